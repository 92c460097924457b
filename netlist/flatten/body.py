"""The numbers of one scope under one set of parameters, in its local names."""

from __future__ import annotations

from dataclasses import dataclass, field

from netlist.circuit import Behavioural, Controlled, Diode, Independent, Opaque, ResistorNoise
from netlist.deck import GROUND, Card


@dataclass
class Columns:
    names: list[str] = field(default_factory=list)
    a: list[int] = field(default_factory=list)
    b: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    cards: list[Card] = field(default_factory=list)


@dataclass(eq=False)
class Body:
    """Terminals index `nodes`. An inner node or element is named after its card, as `l1#rser`."""

    nodes: dict[str, int] = field(default_factory=lambda: {GROUND: 0})
    branches: dict[str, Columns] = field(default_factory=lambda: {k: Columns() for k in "rcl"})
    couplings: list[tuple[str, str, str, float, Card]] = field(default_factory=list)
    sources: list[Independent] = field(default_factory=list)
    controlled: list[Controlled] = field(default_factory=list)
    behavioural: list[Behavioural] = field(default_factory=list)
    diodes: list[Diode] = field(default_factory=list)
    opaque: list[Opaque] = field(default_factory=list)
    calls: list[Card] = field(default_factory=list)
    varying: list[Card] = field(default_factory=list)
    initial: dict[str, float] = field(default_factory=dict)
    initial_uic: list[tuple[str, str | None, float]] = field(default_factory=list)
    noise: dict[str, ResistorNoise] = field(default_factory=dict)

    def node(self, name: str) -> int:
        return self.nodes.setdefault(name, len(self.nodes))

    def add(self, kind: str, name: str, a: str, b: str, value: float, card: Card) -> None:
        columns = self.branches[kind]
        columns.names.append(name)
        columns.a.append(self.node(a))
        columns.b.append(self.node(b))
        columns.values.append(value)
        columns.cards.append(card)

    def set_noise(self, name: str, noise: ResistorNoise) -> None:
        if noise != ResistorNoise():
            self.noise[name] = noise

    def add_plain(self, kind: str, cards: list[Card]) -> None:
        """Many cards of one kind that are nothing but two nodes and a number."""
        columns, nodes = self.branches[kind], self.nodes
        ends = [nodes.setdefault(name, len(nodes)) for card in cards for name in card.nodes]
        columns.names += [card.name for card in cards]
        columns.a += ends[::2]
        columns.b += ends[1::2]
        columns.values += [card.spec for card in cards]
        columns.cards += cards
