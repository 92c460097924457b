"""Copy each evaluated scope once per instance, under flat names."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from netlist.circuit import (
    GMIN,
    NOMINAL_CELSIUS,
    Behavioural,
    Branches,
    Circuit,
    Controlled,
    Diode,
    Independent,
    Opaque,
    ResistorNoise,
)
from netlist.deck import GROUND, Card, Deck, Scope
from netlist.errors import InputError
from netlist.expr import variables
from netlist.expr.affine import Terms
from netlist.expr.live import array_of
from netlist.flatten.body import Body
from netlist.flatten.evaluation import evaluate_cards
from netlist.flatten.instances import Hierarchy, Instance
from netlist.memory import paused_collector
from netlist.sources import Source
from netlist.spice.hierarchy import check_hierarchy
from netlist.spice.names import resolve_element, resolve_node
from netlist.spice.parameters import Environment, option


def flatten(
    deck: Deck,
    scope: Scope | None = None,
    *,
    cards: Iterable[Card] | None = None,
    params: Mapping[str, float] | None = None,
    without: Collection[Card] | Mapping[str, Collection[Card]] = (),
) -> Circuit:
    """The whole deck, or with `scope` one definition in its own names.

    `cards` picks some of that scope's cards, and `params` overrides its parameters, as
    `Instance.params` does. `without` leaves cards out: everywhere, or by instance path.
    """
    scope = scope or deck.top
    chosen = scope.cards if cards is None else list(cards)
    everywhere = frozenset(() if isinstance(without, Mapping) else without)
    by_path = without if isinstance(without, Mapping) else {}
    if scope is not deck.top:  # The reader has checked the top level.
        check_hierarchy(deck, scope, chosen)
    hierarchy, builder = Hierarchy(deck), _Builder(deck)
    bodies: dict[tuple[Environment, frozenset[Card]], Body] = {}
    pending = [hierarchy.root(scope, params, listed=False)]
    with paused_collector():
        while pending:
            instance = pending.pop()
            left_out = frozenset(by_path[instance.path]) if instance.path in by_path else everywhere
            key = instance.environment, left_out
            if key not in bodies:
                own = instance.scope.cards if instance.parent else chosen
                kept = [card for card in own if card not in left_out] if left_out else own
                bodies[key] = evaluate_cards(instance.environment, kept)
            builder.add(instance, bodies[key])
            pending += reversed([hierarchy.call(instance, card) for card in bodies[key].calls])
        named = (
            variables(*(p.expr for p in deck.probes)) if scope is deck.top and cards is None else []
        )
        return builder.circuit(frozenset(name[2:-1] for name in named if name.startswith("i(")))


class _Builder:
    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self.nodes = {GROUND: 0}
        self.copies: dict[Body, list[tuple[str, float, list[int]]]] = {}
        self.multiplied: set[Body] = set()
        self.couplings: list[tuple[str, str, str, float, Card]] = []
        self.sources: list[Independent] = []
        self.controlled: list[Controlled] = []
        self.behavioural: list[Behavioural] = []
        self.diodes: list[Diode] = []
        self.opaque: list[Opaque] = []
        self.noise: dict[str, ResistorNoise] = {}
        self.initial: dict[str, float] = {}
        self.initial_uic: list[tuple[str | None, str | None, float]] = []

    def add(self, instance: Instance, body: Body) -> None:
        nodes, prefix, m = self.nodes, instance.prefix, instance.multiplier
        names = list(body.nodes)
        if body.calls:
            names = [self._reached(instance, name) for name in names]
        ids = [nodes.setdefault(name, len(nodes)) for name in instance.nodes(names)]
        self.copies.setdefault(body, []).append((prefix, m, ids))
        for name, first, second, k, card in body.couplings:
            pair = (self._element(instance, inductor) for inductor in (first, second))
            self.couplings.append((prefix + name, next(pair), next(pair), k, card))
        for s in body.sources:
            source = _renamed(s.source, prefix)
            gain = s.gain * (m if s.kind == "i" else 1.0)
            self.sources.append(
                Independent(source.name, s.kind, ids[s.a], ids[s.b], source, gain, s.card)
            )
        for d in body.diodes:
            self.diodes.append(
                Diode(
                    prefix + d.name,
                    ids[d.a],
                    ids[d.b],
                    d.junction,
                    d.resistance / m,
                    d.multiplier * m,
                    d.card,
                )
            )
        for name, noise in body.noise.items():
            self.noise[prefix + name] = noise.times(m)
        for o in body.opaque:
            self.opaque.append(
                o._replace(name=prefix + o.name, nodes=tuple(ids[k] for k in o.nodes))
            )
        if m != 1 and body not in self.multiplied:
            self.multiplied.add(body)
            self._note_multiplier(instance.scope)
        if body.controlled or body.behavioural:
            self._add_sensing(instance, body, ids)
        for signal, value in body.initial.items():
            if flat := self._signal(instance, signal):
                self.initial.setdefault(flat, value)  # An outer .ic wins.
        for plus, minus, value in body.initial_uic:
            ends = self._signal(instance, plus), minus and self._signal(instance, minus)
            self._start_at(ends[0], ends[1] or None, value * (m if plus[0] == "i" else 1))

    def _start_at(self, plus: str | None, minus: str | None, value: float) -> None:
        """An element's IC=. PSpice and Xyce hold it in the operating point, even without uic."""
        self.initial_uic.append((plus, minus, value))
        if self.deck.dialect in ("pspice", "xyce"):
            if plus and minus:
                self.deck.note("IC= on a capacitor between two nodes counts only with uic")
            elif signal := plus or minus:
                self.deck.note(f"IC= holds without uic, as in {self.deck.dialect} but not ngspice")
                self.initial.setdefault(signal, value if plus else -value)

    def _add_sensing(self, instance: Instance, body: Body, ids: list[int]) -> None:
        prefix, m = instance.prefix, instance.multiplier

        def flat(terms: Terms, gain: float) -> Terms:
            # A flat current is that of all m copies, and each copy senses its own share.
            signals = ((self._signal(instance, signal), c) for signal, c in terms)
            return tuple((s, gain * c / (m if s[0] == "i" else 1.0)) for s, c in signals if s)

        for c in body.controlled:
            gain = m if c.kind == "i" else 1.0
            terms, rates = flat(c.terms, gain), flat(c.rates, gain)
            offset = c.offset and _renamed(c.offset, prefix)
            self.controlled.append(
                Controlled(
                    prefix + c.name,
                    c.kind,
                    ids[c.a],
                    ids[c.b],
                    terms,
                    rates,
                    offset,
                    c.gain * gain,
                    c.card,
                )
            )
        for e in body.behavioural:
            reads = tuple(flat(terms, 1.0) for terms in e.reads)
            gain = e.gain * (m if e.kind == "i" else 1.0)
            self.behavioural.append(
                Behavioural(
                    prefix + e.name,
                    e.kind,
                    ids[e.a],
                    ids[e.b],
                    e.expr,
                    reads,
                    e.charge,
                    gain,
                    e.card,
                )
            )

    def _note_multiplier(self, scope: Scope) -> None:
        for card in scope.intricate:
            own = card.is_element and "m" in getattr(card.spec, "params", ())
            if own or card.kind in ("b", "f", "h"):
                self.deck.note(
                    f"m= on a call of {scope.name} means copies in parallel; ngspice "
                    "senses the current of all copies and drops an element's own m=, and "
                    "ngspice 39 does not multiply a B source"
                )

    def _reached(self, instance: Instance, name: str) -> str:
        """A local node, where `x1.p` is what the pin p of the call x1 is connected to."""
        if name[0] == "x" and ("." in name or ":" in name):
            found = resolve_node(self.deck, name, instance.scope)
            return found[0] if found else name
        return name

    def _element(self, instance: Instance, name: str) -> str:
        if "." in name or ":" in name:
            found = resolve_element(self.deck, name, instance.scope)
            name = found.name if found else name
        return instance.element(name)

    def _signal(self, instance: Instance, signal: str) -> str | None:
        if signal[0] == "i":
            return f"i({self._element(instance, signal[2:-1])})"
        node = instance.node(self._reached(instance, signal[2:-1]))
        return None if node == GROUND else f"v({node})"

    def _branches(self, kind: str) -> Branches:
        names: list[str] = []
        cards: list[Card] = []
        a, b, values = [], [], []
        for body, copies in self.copies.items():
            columns = body.branches[kind]
            if not columns.names:
                continue
            prefixes, multipliers, ids = zip(*copies, strict=True)
            table, m = np.array(ids, dtype=np.intp), array_of(multipliers)[:, None]
            for prefix in prefixes:
                names += [prefix + name for name in columns.names] if prefix else columns.names
            cards += columns.cards * len(copies)
            a.append(table[:, columns.a].ravel())
            b.append(table[:, columns.b].ravel())
            own = array_of(columns.values)
            values.append((own * m if kind == "c" else own / m).ravel())
        if not names:
            return Branches()
        return Branches(names, np.concatenate(a), np.concatenate(b), np.concatenate(values), cards)

    def _coupled(self, inductors: Branches) -> Branches:
        if not self.couplings:
            return Branches()
        index = {name: k for k, name in enumerate(inductors.names)}
        unmodelled = {e.name for e in self.opaque} | {e.name for e in self.behavioural}
        kept = []
        for name, first, second, k, card in self.couplings:
            missing = next(
                (inductor for inductor in (first, second) if inductor not in index), None
            )
            if missing in unmodelled:
                self.opaque.append(
                    Opaque(name, (), f"it couples {missing}, which is not linear", card)
                )
            elif missing:
                raise InputError(
                    f"{name} couples {missing}, which is not an inductor here", card.where
                )
            else:
                kept.append((name, index[first], index[second], k, card))
        if not kept:
            return Branches()
        names, a, b, values, cards = zip(*kept, strict=True)
        return Branches(list(names), np.array(a), np.array(b), array_of(values), list(cards))

    def circuit(self, probed: frozenset[str]) -> Circuit:
        inductors = self._branches("l")
        couplings = self._coupled(inductors)
        return Circuit(
            nodes=list(self.nodes),
            resistors=self._branches("r"),
            capacitors=self._branches("c"),
            inductors=inductors,
            couplings=couplings,
            sources=self.sources,
            controlled=self.controlled,
            behavioural=self.behavioural,
            diodes=self.diodes,
            opaque=self.opaque,
            varying=list(dict.fromkeys(card for body in self.copies for card in body.varying)),
            probed=probed,
            initial=self.initial,
            initial_uic=self.initial_uic,
            temperature=self.deck.temperature,
            nominal_temperature=option(self.deck, "tnom", NOMINAL_CELSIUS),
            gmin=option(self.deck, "gmin", GMIN),
            dialect=self.deck.dialect,
            noise=self.noise,
        )


def _renamed(source: Source, prefix: str) -> Source:
    return replace(source, name=prefix + source.name) if prefix else source
