"""The wiring faults that make a circuit's equations singular, reported by name."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from netlist.circuit import Behavioural, Branches, Circuit, Controlled, Independent
from netlist.deck import Card, where
from netlist.errors import InputError, listed
from netlist.expr import ZERO

_COUPLING_SLACK = 1e-9  # so that perfect coupling passes despite rounding


class Conserved(NamedTuple):
    """A charge or a flux that no resistor lets go, and that leaves the operating point open.

    The equations of those `signals` that exist, summed with these signs, give its rate of change.
    `fault` is the
    error for a circuit in which a source keeps adding to it.
    """

    signals: dict[str, float]
    fault: InputError


class _Edge(NamedTuple):
    name: str
    a: int
    b: int
    card: Card | None


def check_topology(circuit: Circuit, *, dc: bool = True) -> None:
    """Raise `InputError` for a floating node or a loop of voltage sources.

    With `dc`, an operating point is needed: capacitors are open and inductors are shorts.
    Nodes that `.ic` sets then count as held from outside.
    """
    for loop in _loops(circuit, dc):
        raise loop.fault
    if floating := floating_nodes(circuit, dc=dc):
        raise _floating_fault(circuit, floating, _first_cards(circuit), dc)


def conserved_quantities(circuit: Circuit) -> list[Conserved]:
    """Each group of nodes with only capacitors around it, and each loop with no resistance."""
    found = list(_loops(circuit, dc=True))
    if not (floating := floating_nodes(circuit)):
        return found
    labels, cards = _parts(circuit, True, []), _first_cards(circuit)
    groups: dict[int, list[str]] = {}
    for node in floating:
        groups.setdefault(labels[circuit.index[node]], []).append(node)
    islands = {
        label: Conserved(
            {f"v({node})": 1.0 for node in nodes}, _floating_fault(circuit, nodes, cards, True)
        )
        for label, nodes in groups.items()
    }
    # An ammeter or a diode's series resistance may add a node behind an element's first.
    for edge in _edges(circuit):
        if island := islands.get(labels[edge.a]):
            island.signals.update({f"v({edge.name}#meter)": 1.0, f"v({edge.name}#internal)": 1.0})
    return [*found, *islands.values()]


def free_pins(circuit: Circuit, pins: Sequence[str]) -> list[str]:
    """Those of `pins` that a voltage source each can drive at once.

    It cannot drive one that the circuit's own sources or inductors tie to ground or to an earlier
    one, as the output of an E element is tied.
    """
    edges = [*(e for e in _sources(circuit) if e.kind == "v"), *_branch_edges(circuit.inductors)]
    ends = np.array([(edge.a, edge.b) for edge in edges], dtype=np.intp).reshape(-1, 2)
    labels = _labels(ends[:, 0], ends[:, 1], len(circuit.nodes))
    taken, free = {labels[0]}, []
    for pin in pins:
        if pin not in circuit.index:
            free.append(pin)
        elif (label := labels[circuit.index[pin]]) not in taken:
            taken.add(label)
            free.append(pin)
    return free


def _floating_fault(
    circuit: Circuit, nodes: Sequence[str], cards: Mapping[int, Card | None], dc: bool
) -> InputError:
    subject = f"node {nodes[0]} is" if len(nodes) == 1 else f"nodes {listed(nodes)} are"
    card = cards.get(circuit.index[nodes[0]])
    return InputError(f"{subject} floating: no {'DC ' * dc}path to ground", where(card))


def _first_cards(circuit: Circuit) -> dict[int, Card | None]:
    """For each node a card that connects to it, or else one that reads it."""
    cards: dict[int, Card | None] = {}
    for edge in _edges(circuit):
        cards.setdefault(edge.a, edge.card)
        cards.setdefault(edge.b, edge.card)
    for element in _readers(circuit):
        for node in _nodes_read(circuit, element, False):
            cards.setdefault(node, element.card)
    return cards


def check_couplings(circuit: Circuit) -> None:
    """Raise `InputError` if coupled inductors can give out energy, so that a transient explodes."""
    k, size = circuit.couplings, len(circuit.inductors)
    if not len(k):
        return
    graph = sp.csr_array((k.values, (k.a, k.b)), shape=(size, size))
    whole = sp.csr_array(graph + graph.T + (1 + _COUPLING_SLACK) * sp.eye_array(size))
    if _is_definite(whole):
        return
    labels = connected_components(graph, directed=False)[1]
    for label in np.unique(labels[k.a]):
        group = np.flatnonzero(labels == label)
        if not _is_definite(whole[group][:, group]):
            names = listed([circuit.inductors.names[j] for j in group.tolist()])
            card = k.cards[int(np.argmax(labels[k.a] == label))] if k.cards else None
            raise InputError(f"the couplings of {names} are not positive definite", where(card))


def _is_definite(M: sp.csr_array) -> bool:
    """A symmetric matrix is positive definite if elimination on its diagonal keeps that so."""
    try:
        lu = splu(M.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return np.array_equal(lu.perm_r, lu.perm_c) and bool((lu.U.diagonal() > 0).all())


def floating_nodes(circuit: Circuit, *, dc: bool = True) -> list[str]:
    """The nodes whose voltage nothing fixes."""
    # A controlled current fixes a voltage only if some such current flows into that part of the
    # circuit and some equation reads it, as in a conductance or a gyrator.
    flows, reads = [], []
    for element in _readers(circuit):
        reads += [(0, node) for node in _nodes_read(circuit, element, dc)]
        if element.kind == "i" and _signals(element, dc):
            flows.append((element.a, element.b))
    floating = np.zeros(len(circuit.nodes), dtype=bool)
    for links in [flows, reads] if flows or reads else [[]]:
        labels = _parts(circuit, dc, links)
        floating |= labels != labels[0]
    return [circuit.nodes[k] for k in np.flatnonzero(floating).tolist()]


def _parts(circuit: Circuit, dc: bool, extra: list[tuple[int, int]]) -> np.ndarray:
    """A label for each node, which those share that are joined, by `extra` links too."""
    passive = [circuit.resistors, circuit.inductors, *([] if dc else [circuit.capacitors])]
    pairs = [(e.a, e.b) for e in circuit.diodes]
    pairs += [(e.a, e.b) for e in _sources(circuit) if e.kind == "v"]
    pairs += [(device.nodes[0], node) for device in circuit.opaque for node in device.nodes]
    held = [signal[2:-1] for signal in circuit.initial if dc]
    pairs += [(0, circuit.index[name]) for name in held if name in circuit.index]
    links, size = np.array(pairs + extra, dtype=np.intp).reshape(-1, 2), len(circuit.nodes)
    a = np.concatenate([links[:, 0], *(branches.a for branches in passive)])
    b = np.concatenate([links[:, 1], *(branches.b for branches in passive)])
    return _labels(a, b, size)


def _labels(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    graph = sp.coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def _readers(circuit: Circuit) -> list[Controlled | Behavioural]:
    return [*circuit.controlled, *circuit.behavioural]


def _nodes_read(circuit: Circuit, element: Controlled | Behavioural, static: bool) -> list[int]:
    names = (signal[2:-1] for signal in _signals(element, static) if signal[0] == "v")
    return [circuit.index[name] for name in names if name in circuit.index]


def _signals(element: Controlled | Behavioural, static: bool = False) -> list[str]:
    if isinstance(element, Controlled):
        return [signal for signal, _ in element.terms + (() if static else element.rates)]
    if static and element.expr == ZERO:
        return []
    return [signal for terms in element.reads for signal, _ in terms]


def _sources(circuit: Circuit) -> list[Independent | Controlled | Behavioural]:
    return [*circuit.sources, *circuit.controlled, *circuit.behavioural]


def _branch_edges(branches: Branches) -> Iterator[_Edge]:
    cards: Sequence[Card | None] = branches.cards or [None] * len(branches)
    return map(_Edge, branches.names, branches.a.tolist(), branches.b.tolist(), cards)


def _edges(circuit: Circuit) -> Iterator[_Edge]:
    yield from (_Edge(e.name, e.a, e.b, e.card) for e in _sources(circuit))
    yield from (_Edge(e.name, e.a, e.b, e.card) for e in circuit.diodes)
    for branches in (circuit.capacitors, circuit.inductors, circuit.resistors):
        yield from _branch_edges(branches)


def _loops(circuit: Circuit, dc: bool) -> Iterator[Conserved]:
    """Independent loops of voltage sources, and with `dc` of inductors too."""
    # A source that reads a current may be a resistor, and a current that is read may be fixed so.
    currents = {
        e.name: [s[2:-1] for s in _signals(e, dc) if s[0] == "i"] for e in _readers(circuit)
    }
    sensed = {name for names in currents.values() for name in names}
    edges = [_Edge(e.name, e.a, e.b, e.card) for e in _sources(circuit) if e.kind == "v"]
    edges += _branch_edges(circuit.inductors) if dc else []
    roots: dict[int, int] = {}

    def root(node: int) -> int:
        while (parent := roots.get(node, node)) != node:
            roots[node] = node = roots.get(parent, parent)
        return node

    forest: list[_Edge] = []
    closing: list[_Edge] = []
    for edge in edges:
        a, b = root(edge.a), root(edge.b)
        roots[a] = b
        (closing if a == b else forest).append(edge)
    if not closing:
        return
    tree, inductors = _Forest(forest), set(circuit.inductors.names)
    for edge in closing:
        path = tree.path(edge.a, edge.b)
        names = [*reversed(path), edge.name]
        if sensed.intersection(names) and any(name in currents for name in names):
            continue
        kinds = (
            "voltage sources and inductors" if inductors.intersection(names) else "voltage sources"
        )
        signs = {f"i({edge.name})": 1.0} | {f"i({name})": -sign for name, sign in path.items()}
        yield Conserved(signs, InputError(f"a loop of {kinds}: {listed(names)}", where(edge.card)))


class _Forest:
    def __init__(self, edges: Iterable[_Edge]) -> None:
        neighbours: dict[int, list[tuple[int, _Edge]]] = {}
        for edge in edges:
            neighbours.setdefault(edge.a, []).append((edge.b, edge))
            neighbours.setdefault(edge.b, []).append((edge.a, edge))
        self.depth: dict[int, int] = {}
        self.upward: dict[int, tuple[int, _Edge]] = {}
        for top in neighbours:
            pending = deque([] if top in self.depth else [top])
            self.depth.setdefault(top, 0)
            while pending:
                node = pending.popleft()
                for other, edge in neighbours[node]:
                    if other not in self.depth:
                        self.depth[other], self.upward[other] = self.depth[node] + 1, (node, edge)
                        pending.append(other)

    def path(self, start: int, end: int) -> dict[str, float]:
        """The edges from `start` to `end`, each with 1 if it points that way, or else -1."""
        rising, falling = [], []
        while start != end:
            if self.depth[start] >= self.depth[end]:
                start, edge = self.upward[start]
                rising.append((edge.name, 1.0 if edge.b == start else -1.0))
            else:
                end, edge = self.upward[end]
                falling.append((edge.name, 1.0 if edge.a == end else -1.0))
        return dict(rising + falling[::-1])
