"""The parameters that stay live, and a deck at one point of their ranges."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from mor_plugins.errors import InputError, Location, unknown
from mor_plugins.systems.box import Box, Ranges
from netlist.deck import Deck, Scope
from netlist.expr import Const
from netlist.expr.live import TEMPERATURE, Point
from netlist.flatten import instances
from netlist.spice.changes import sets_temperature, users_of
from netlist.spice.parameters import ABSOLUTE_ZERO, Environment
from netlist.spice.ranges import swept_ranges
from netlist.spice.settings import read_settings

_VERSION = re.compile(r"_\d+$")  # ends the name of a second version of a definition
_SAMPLES = 64  # points at which a temperature that is a formula is worked out


@dataclass(frozen=True, eq=False)
class Space:
    """`box` has the ranges, by `name` or `subcircuit.name`. `owners` has, for each of those, the
    names of the scopes whose parameter it is, and `typed` the first value that the deck gives it.
    """

    box: Box = field(default_factory=lambda: Box({}))
    owners: Mapping[str, frozenset[str]] = field(default_factory=dict)
    typed: Point = field(default_factory=dict)
    _definitions: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.box)

    @property
    def names(self) -> set[str]:
        """As a control block or a `.step` card may spell them."""
        return {word for label in self.box.ranges for word in label.split(".")}

    def owns(self, scope: Scope) -> list[str]:
        """The labels of the parameters that this scope defines."""
        name = scope.name if scope.name in self._definitions else _VERSION.sub("", scope.name)
        return [label for label, owners in self.owners.items() if name in owners]

    def deck_at(self, deck: Deck, point: Point) -> Deck:
        """The original deck or a reduced one, with these values in every use of their owners."""
        if not point:
            return deck
        settings = {}
        for scope in deck.top.walk():
            values = {own_name(x): point[x] for x in self.owns(scope) if x in point}
            if values := {name: value for name, value in values.items() if name in scope.formulas}:
                settings[scope] = values
        celsius = point.get(TEMPERATURE, deck.temperature)
        return replace(deck, settings=settings, temperature=celsius)


def own_name(label: str) -> str:
    return label.rpartition(".")[2]


def space_of(deck: Deck, asked: Ranges) -> Space:
    """The ranges that were asked for and those that `deck` sweeps, with the values that it has."""
    ranges: dict[str, tuple[float, float]] = {}
    owners, typed = dict[str, frozenset[str]](), dict[str, float]()
    for label, span in {**swept_ranges(deck), **asked}.items():
        try:
            scopes = _owners(deck, label)
        except InputError:
            if label in asked:
                raise
            continue  # Whatever depends on it stays as typed.
        # `--param tim` and `alterparam block tim` may mean the same one.
        names = frozenset(scope.name for scope in scopes)
        values = [*_typed_values(deck, label, scopes), *span]
        for other in [x for x in ranges if own_name(x) == own_name(label) and owners[x] & names]:
            values += ranges.pop(other)
            names |= owners.pop(other)
        if label == TEMPERATURE and min(values) <= ABSOLUTE_ZERO:
            raise InputError(f"a temperature of {min(values):g} C is impossible")
        if min(values) < max(values):
            ranges[label], owners[label] = (min(values), max(values)), names
            typed[label] = values[0]
    definitions = frozenset(scope.name for scope in deck.top.walk())
    space = Space(Box(ranges), owners, {x: typed[x] for x in ranges}, definitions)
    return _with_temperature(space, deck)


def _owners(deck: Deck, label: str) -> list[Scope]:
    """The deck's own parameter if it is used, or else that of the outermost definitions."""
    where, (owner, _, name) = Location(str(deck.path)), label.rpartition(".")
    scopes = [x for x in deck.top.walk() if name in x.formulas and owner in ("", x.name)]
    if name == TEMPERATURE and scopes:
        raise InputError("temp is the temperature here: give your parameter another name", where)
    if label == TEMPERATURE:
        return []
    if not scopes:
        known = [name for scope in deck.top.walk() for name in scope.formulas]
        raise unknown("parameter in --param", label, [*known, TEMPERATURE])
    if deck.top in scopes and (name in deck.top.uses or len(scopes) == 1):
        _refuse_a_choice(deck, name)
        return [deck.top]
    scopes = [scope for scope in scopes if scope is not deck.top]
    called = _called_by(scopes)
    return [scope for scope in scopes if scope not in called]


def _called_by(scopes: list[Scope]) -> set[Scope]:
    found, pending = set[Scope](), list(scopes)
    while pending:
        targets = {card.target for card in pending.pop().intricate if card.target}
        pending += targets - found
        found |= targets
    return found


def _refuse_a_choice(deck: Deck, name: str) -> None:
    """The top level's `.if` and options are settled once, when the deck is read."""
    for card in users_of(deck, name):
        if not sets_temperature(card):
            cause = f"{name} cannot stay live, since this {card.kind} depends on it"
            raise InputError(cause, card.where)


def _with_temperature(space: Space, deck: Deck) -> Space:
    """If `.temp` follows a live parameter, the temperature is live over all that this gives."""
    if not any(users_of(deck, name) for name in space.owns(deck.top)):
        return space
    values = [deck.temperature, *space.box.ranges.get(TEMPERATURE, ())]
    for point in space.box.covering(_SAMPLES, np.random.default_rng(0)):
        moved = replace(space.deck_at(deck, point), options={}, notes=[])
        read_settings(moved)
        values.append(moved.temperature)
    if min(values) == max(values):
        return space
    box = Box({**space.box.ranges, TEMPERATURE: (min(values), max(values))})
    return replace(space, box=box, typed={**space.typed, TEMPERATURE: deck.temperature})


def _typed_values(deck: Deck, label: str, scopes: list[Scope]) -> list[float]:
    """A model is examined in the bench as it was typed, so its ranges must hold those values."""
    if label == TEMPERATURE:
        return [deck.temperature]
    name, values = own_name(label), []
    uses = {} if deck.is_library or scopes == [deck.top] else instances(deck)
    for scope in scopes:
        outer = None if scope is deck.top else Environment(deck, deck.top)
        environments = [x.environment for x in uses.get(scope, ())]
        for environment in environments or [Environment(deck, scope, outer)]:
            with suppress(InputError):  # Whatever uses a faulty one reports it.
                if isinstance(found := environment.parameter(name), Const):
                    values.append(found.value)
    return values
