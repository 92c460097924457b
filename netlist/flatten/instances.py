"""The instances of a deck's definitions, with their parameters and flat names."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from netlist.deck import GROUND, NGSPICE, Card, Deck, Scope
from netlist.errors import InputError, UnsupportedError
from netlist.expr import Const
from netlist.expr.syntax import Formula
from netlist.memory import paused_collector
from netlist.spice.hierarchy import check_hierarchy
from netlist.spice.parameters import BUILT_IN_NAMES, Environment, located
from netlist.spice.words import Value


class Binding(NamedTuple):
    """A scope under one set of parameters, which all its instances with that set share."""

    environment: Environment
    params: Mapping[str, float]


@dataclass(eq=False, repr=False)
class Instance:
    """One use of a scope. `path` is "x1.x2", or "" for the root.

    `params` has the value of every parameter that the scope or anything below it uses, so two
    instances with equal `params` are the same circuit. `pins` are flat node names, and
    `multiplier` is the product of every `m=` on the way.
    """

    scope: Scope
    path: str
    params: Mapping[str, float]
    multiplier: float
    pins: tuple[str, ...]
    card: Card | None
    parent: Instance | None
    environment: Environment = field(kw_only=True)

    @property
    def prefix(self) -> str:
        return f"{self.path}." if self.path else ""

    @cached_property
    def _outside(self) -> dict[str, str]:
        deck = self.environment.deck
        names = {
            **dict.fromkeys(deck.grounds, GROUND),
            **dict(zip(self.scope.pins, self.pins, strict=True)),
        }
        if self.parent and "gnd" in deck.grounds and deck.dialect not in ("pspice", "xyce"):
            if names["gnd"] not in (GROUND, "gnd"):
                deck.note(
                    f"the pin gnd of {self.scope.name} is ground, whatever it is connected to"
                )
            names["gnd"] = GROUND
        return {**names, GROUND: GROUND}

    def node(self, local: str) -> str:
        """The flat name of a node of this instance."""
        if local in self.environment.deck.globals:
            return local
        return self._outside.get(local) or self.prefix + local

    def nodes(self, names: list[str]) -> list[str]:
        outside, prefix, shared = self._outside, self.prefix, self.environment.deck.globals
        return [n if n in shared else outside.get(n) or prefix + n for n in names]

    def element(self, local: str) -> str:
        """The flat name of an element of this instance."""
        return self.prefix + local

    def __repr__(self) -> str:
        return f"Instance({self.path!r} of {self.scope.name!r})"


class Hierarchy:
    """Makes instances, and evaluates each distinct call once."""

    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self._calls: dict[tuple[Environment, Card], tuple[Binding, float]] = {}
        self._bindings: dict[object, Binding] = {}

    def root(
        self, scope: Scope, params: Mapping[str, float] | None, listed: bool = True
    ) -> Instance:
        """`scope` in its own names. Its `params` are worked out only if `listed`."""
        outer = None
        for enclosing in reversed(list(scope.outward())[1:]):
            outer = Environment(self.deck, enclosing, outer)
            outer.is_stand_in = True
        given = {name.lower(): (1.0 * v, None, None) for name, v in (params or {}).items()}
        environment = Environment(self.deck, scope, outer, given)
        values = _values(environment)[0] if listed else {}
        return Instance(scope, "", values, 1.0, scope.pins, None, None, environment=environment)

    def call(self, parent: Instance, card: Card) -> Instance:
        key = parent.environment, card
        if key not in self._calls:
            with located(card):
                self._calls[key] = self._bind(*key)
        (environment, params), multiplier = self._calls[key]
        return Instance(
            environment.scope,
            parent.element(card.name),
            params,
            parent.multiplier * multiplier,
            tuple(parent.nodes(list(card.nodes))),
            card,
            parent,
            environment=environment,
        )

    def _bind(self, caller: Environment, card: Card) -> tuple[Binding, float]:
        scope, arguments = card.target, card.spec.params
        assert scope is not None
        multiplier = call_multiplier(caller, card)
        for name in arguments.keys() - scope.formulas.keys() - {"m", *scope.uses}:
            self.deck.note(f"{scope.name} has no parameter {name}, so {name}= has no effect")
        # What the caller does not define may be another argument of the same call.
        beside = {
            name: (value, card, None)
            for name, value in arguments.items()
            if not caller.owner(name) and name not in BUILT_IN_NAMES
        }
        contexts: list[Environment | None] = [Environment(self.deck, Scope(), caller, beside)]
        if self.deck.dialect in NGSPICE:  # It looks in the subcircuit first, if that is no circle.
            contexts.insert(0, None)
            self._note_shadowed(caller, scope, arguments)
        for context in contexts:
            given = {name: (value, card, context) for name, value in arguments.items()}
            environment = Environment(self.deck, scope, caller, given)
            params, complete = _values(environment)
            if complete:
                key = scope, tuple(params.items())
                return self._bindings.setdefault(key, Binding(environment, params)), multiplier
        return Binding(environment, params), multiplier

    def _note_shadowed(
        self, caller: Environment, scope: Scope, arguments: Mapping[str, Value]
    ) -> None:
        for name, value in arguments.items():
            if name not in scope.uses or not isinstance(value, Formula):
                continue
            for shadowed in sorted(value.template.names.intersection(scope.formulas) - {name}):
                if caller.owner(shadowed):
                    self.deck.note(
                        f"in calls of {scope.name}, {shadowed} means the subcircuit's own "
                        "parameter, as in ngspice, and not the caller's"
                    )


def positive_multiplier(value: float) -> float:
    if value < 0:
        raise InputError(f"m={value:g} must be positive")
    if not value:  # ngspice runs it, with the card switched off.
        raise UnsupportedError("m=0 is not modelled: only a positive m is")
    return value


def call_multiplier(caller: Environment, card: Card) -> float:
    """The `m=` of a call, unless its subcircuit has a parameter of that name."""
    assert card.target is not None
    if "m" not in card.spec.params or "m" in card.target.formulas:
        return 1.0
    return positive_multiplier(caller.number(card.spec.params["m"]))


def _values(environment: Environment) -> tuple[dict[str, float], bool]:
    """The parameters in use, and whether all are numbers. A faulty one is reported by its user."""
    values, complete = {}, True
    for name in environment.scope.uses:
        if owner := environment.owner(name):
            with contextlib.suppress(InputError):
                if isinstance(result := owner.parameter(name), Const):
                    values[name] = result.value
            complete = complete and name in values
    return values, complete


def is_active(environment: Environment, card: Card) -> bool:
    """Whether every `.if` around a card chooses it."""
    tests = environment.scope.conditions.get(card)
    if not tests:
        return True
    with located(card):
        return all(bool(environment.number(test)) == wanted for test, wanted in tests)


def instances(deck: Deck, scope: Scope | None = None) -> dict[Scope, list[Instance]]:
    """Every instance of every definition that the top level, or `scope`, reaches: itself first."""
    scope = scope or deck.top
    check_hierarchy(deck, scope)
    hierarchy = Hierarchy(deck)
    found: dict[Scope, list[Instance]] = {}
    calls: dict[Scope, list[Card]] = {}
    pending = [hierarchy.root(scope, None)]
    with paused_collector():
        while pending:
            instance = pending.pop()
            found.setdefault(instance.scope, []).append(instance)
            if instance.scope not in calls:
                calls[instance.scope] = [
                    c for c in instance.scope.cards if c.target and not c.opaque
                ]
            for card in reversed(calls[instance.scope]):
                if is_active(instance.environment, card):
                    with contextlib.suppress(UnsupportedError):  # `flatten` passes it through.
                        pending.append(hierarchy.call(instance, card))
    return found
