"""What each card depends on, through parameters, functions and models.

This settles which signals a card reads, whether we can model it, and whether it changes from run
to run. It works by name and not by instance, so it errs on the side of too much.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

from netlist.deck import GROUND, Card, Deck, Scope
from netlist.errors import InputError
from netlist.expr.functions import KNOWN, RANDOM
from netlist.expr.syntax import Formula
from netlist.spice.changes import swept_names
from netlist.spice.models import has_tolerance
from netlist.spice.parameters import TEMPERATURE_NAMES
from netlist.spice.specs import Spec
from netlist.spice.words import mentioned_signals

# A parameter, or a function if it ends in "(", in one scope or, with None, in whichever has it.
Key = tuple[Scope | None, str]

_MODEL_TYPES = {"d": "diode", "r": "resistor", "c": "capacitor", "l": "inductor"}


def trace_dependencies(deck: Deck) -> None:
    """Fill in the cards and each scope's `uses`."""
    swept = {name: why for name, why in swept_names(deck).items() if name not in deck.live}
    graph = _Graph(deck, swept)
    for scope in deck.top.walk():
        alike: dict[Spec, Card] = {}
        for card in scope.intricate:
            spec = card.spec
            if (
                card.kind[0] == "."
                or not isinstance(spec, Spec)
                or (card.opaque and not spec.model)
            ):
                continue
            twin = card if card.varies else alike.setdefault(spec, card)
            if (
                twin is card
                or twin.opaque
                or twin.varies
                or twin.reads_nodes
                or twin.reads_elements
            ):
                graph.describe(scope, card)
        for name in [name for name in swept if name in scope.by_name]:
            card = scope.by_name[name]
            card.varies = card.varies or f"{swept[name]} changes it"
        if blocked := next(
            (c for c in scope.intricate if c.kind[0] == "." and ".if" in c.opaque), None
        ):
            for card in scope.elements:
                card.varies = card.varies or blocked.opaque
    ordered = list(_callees_first(deck))
    for scope in ordered:
        graph.settle_uses(scope)
    _protect_unseen_instances(ordered[::-1])


def _protect_unseen_instances(callers_first: list[Scope]) -> None:
    """What an opaque call reaches has instances whose parameters we do not know."""
    unseen: dict[Scope, Card] = {}
    for scope in callers_first:
        for card in scope.intricate:
            call = unseen.get(scope)
            if call and isinstance(card.spec, Spec) and any(card.spec.formulas()):
                card.varies = card.varies or f"{call.name} sets parameters that are not known"
            if card.target and (call or card.opaque):
                unseen.setdefault(card.target, call or card)


def _callees_first(deck: Deck) -> Iterator[Scope]:
    seen: set[Scope] = set()
    stack = [(scope, False) for scope in deck.top.walk()]
    while stack:
        scope, expanded = stack.pop()
        if expanded:
            yield scope
        elif scope not in seen:
            seen.add(scope)
            stack.append((scope, True))
            stack += ((target, False) for target in {c.target for c in scope.intricate if c.target})


def _references(formula: Formula, bound: Iterable[str] = ()) -> list[str]:
    template = formula.template
    return [*template.names.difference(bound), *(f"{name}(" for name in template.functions)]


class _Graph:
    """`users` leads from a name to the definitions that use it, and `bodies` the other way."""

    def __init__(self, deck: Deck, swept: dict[str, str]) -> None:
        self.deck = deck
        self.swept = swept
        self.users: dict[Key, set[Key]] = defaultdict(set)
        self.bodies: dict[Key, list[str]] = defaultdict(list)
        self.defined: set[str] = set()
        self.direct: dict[Scope, set[str]] = defaultdict(set)
        self.incomplete = any(
            card.kind in (".include", ".lib") and card.spec is None
            for scope in deck.top.walk()
            for card in scope.intricate
        )
        sensing: dict[Key, tuple[tuple[str, str], ...]] = {}
        for key, scope, formula, bound in self._definitions():
            self.defined.add(key[1])
            self.users[key].add((None, key[1]))
            if isinstance(formula, Formula):
                self._link(key, scope, formula, bound)
                if formula.signals:
                    sensing[key] = formula.signals
        keys = [*self.users, *((None, name) for name in swept)]
        self.varying = self.spread({key: why for key in keys if (why := self.why_varying(key))})
        self.unknown = self.spread({key: why for key in keys if (why := self.why_unknown(key))})
        self.signals: dict[Key, list[tuple[str, str]]] = defaultdict(list)
        for source, signals in sensing.items():
            for key in self.spread({source: "senses"}):
                self.signals[key] += signals
        self._summaries: dict[Hashable, tuple[str, str, list[tuple[str, str]]]] = {}

    def _definitions(self) -> Iterator[tuple[Key, Scope, object, Iterable[str]]]:
        """What each defines, where it is written, its formula, and the names that it binds."""
        for scope in self.deck.top.walk():
            for name, (formula, _) in scope.formulas.items():
                yield (scope, name), scope, formula, ()
            for name, function in scope.functions.items():
                yield (scope, f"{name}("), scope, function.body, function.arguments
            for card in scope.intricate:
                if card.target is not None and isinstance(card.spec, Spec):
                    for name, formula in card.spec.params.items():
                        yield (card.target, name), scope, formula, ()

    def _link(self, key: Key, scope: Scope, formula: Formula, bound: Iterable[str]) -> None:
        owner, defined = key
        is_function, is_argument = defined[-1] == "(", owner is not scope
        names = _references(formula, bound)
        if not is_argument:
            self.bodies[key] += names
        if is_function:
            self.bodies[None, defined] += names
        for name in names:
            self.users[self.key(scope, name)].add(key)
            if is_function or name == defined:  # Either sees the parameters of any caller.
                self.users[None, name].add(key)
            elif is_argument and owner and name in owner.formulas:  # So it is in ngspice.
                self.users[owner, name].add(key)

    def key(self, scope: Scope, name: str) -> Key:
        local = name[:-1] in scope.functions if name[-1] == "(" else name in scope.formulas
        return (scope if local else None), name

    def why_varying(self, key: Key) -> str:
        name = key[1]
        if name in self.swept:
            return f"{self.swept[name]} changes {name}"
        if name in TEMPERATURE_NAMES and "temp" in self.swept and name not in self.defined:
            return f"{self.swept['temp']} changes the temperature"
        return f"{name}) is random" if name[:-1] in RANDOM and name[-1] == "(" else ""

    def why_unknown(self, key: Key) -> str:
        name = key[1]
        if name in self.defined:
            return ""
        if name[-1] == "(":
            return "" if name[:-1] in KNOWN else f"the function {name}) is not supported"
        if name in ("hertz", "freq"):
            return f"a value that depends on {name} is not modelled"
        if self.incomplete and name not in ("time", "temper", "pi"):
            return f"the parameter {name} is not defined in the files that were found"
        return ""

    def spread(self, reasons: dict[Key, str]) -> dict[Key, str]:
        pending = list(reasons)
        while pending:
            key = pending.pop()
            for user in self.users.get(key, ()):
                if user not in reasons:
                    reasons[user] = reasons[key]
                    pending.append(user)
        return reasons

    def summary(self, scope: Scope, formula: Formula) -> tuple[str, str, list[tuple[str, str]]]:
        """Why a formula varies, why it cannot be evaluated, and what it senses indirectly."""
        cached = scope, formula.template
        if cached not in self._summaries:
            names = sorted(_references(formula))
            self.direct[scope].update(names)
            keys = [self.key(scope, name) for name in names]
            self._summaries[cached] = (
                next(filter(None, (self.varying.get(k) or self.why_varying(k) for k in keys)), ""),
                next(filter(None, (self.unknown.get(k) or self.why_unknown(k) for k in keys)), ""),
                [signal for key in keys for signal in self.signals.get(key, ())],
            )
        return self._summaries[cached]

    def describe(self, scope: Scope, card: Card) -> None:
        spec: Spec = card.spec
        formulas = [(scope, formula) for formula in spec.formulas()]
        if spec.model and card.kind in _MODEL_TYPES:
            formulas += self._describe_model(scope, card)
        signals = list(spec.controls)
        for owner, formula in formulas:
            varies, unknown, indirect = self.summary(owner, formula)
            card.varies, card.opaque = card.varies or varies, card.opaque or unknown
            signals += (*formula.signals, *indirect)
            signals += mentioned_signals(formula.text) if unknown else ()
        if "temp" in self.swept and _feels_temperature(card, spec):
            card.varies = card.varies or f"{self.swept['temp']} changes the temperature"
        if signals:
            grounds = self.deck.grounds.difference(scope.pins)
            nodes = (GROUND if name in grounds else name for kind, name in signals if kind == "v")
            card.reads_nodes = tuple(dict.fromkeys(nodes))
            card.reads_elements = tuple(dict.fromkeys(n for kind, n in signals if kind == "i"))
        if card.kind in "vixd" and (
            signals or any("time" in f.template.names for _, f in formulas)
        ):
            card.opaque = card.opaque or "a value that follows a signal is not modelled here"

    def _describe_model(self, scope: Scope, card: Card) -> list[tuple[Scope, Formula]]:
        name = card.spec.model
        found = scope.model(name)
        if found is None:
            card.opaque = f"the model {name} is not defined"
            return []
        owner, model = found
        if isinstance(model.spec, InputError):
            card.opaque, card.spec = model.opaque, model.spec
            return []
        if model.opaque or model.spec.form != card.kind:
            cause = model.opaque or f"it is not a {_MODEL_TYPES[card.kind]} model"
            card.opaque = f"{cause} ({name}, at {model.where})"
            return []
        if name in self.swept:
            card.varies = card.varies or f"{self.swept[name]} changes the model {name}"
        elif card.kind != "d" and has_tolerance(model.text):
            card.varies = card.varies or f"the model {name} has a tolerance"
        formulas = list(model.spec.formulas())
        if owner is not self.deck.top:
            self.direct[scope].update(name for f in formulas for name in _references(f))
        return [(owner, formula) for formula in formulas]

    def settle_uses(self, scope: Scope) -> None:
        names = set(self.direct[scope])
        for card in scope.intricate:
            if card.kind[0] == "." and card.kind != ".model" and isinstance(card.spec, Spec):
                names.update(name for f in card.spec.formulas() for name in _references(f))
        for target in {card.target for card in scope.intricate if card.target}:
            names.update(
                name
                for name in target.uses
                if name not in target.formulas or name in self.bodies[target, name]
            )
        pending = list(names)
        while pending:
            fresh = set(self.bodies.get(self.key(scope, pending.pop()), ())) - names
            names |= fresh
            pending += fresh
        scope.uses = tuple(sorted(name for name in names if name[-1] != "("))


def _feels_temperature(card: Card, spec: Spec) -> bool:
    return card.kind != "x" and bool(spec.model or any(n.startswith("tc") for n in spec.params))
