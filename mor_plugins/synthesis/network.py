"""A network of plain elements, and the nodal equations from which it is made."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from netlist.devices import DiodeCard, Matrix
from netlist.expr import ONE, Expr
from netlist.sources import Source

GROUND = -1
STIFF = 512.0  # siemens


class Elements(NamedTuple):
    """Elements of one kind: a row of `nodes` for each of `values`."""

    nodes: np.ndarray
    values: np.ndarray


def elements(values: ArrayLike, *terminals: ArrayLike) -> Elements:
    values = np.atleast_1d(np.asarray(values, dtype=float))
    columns = [np.broadcast_to(np.asarray(t, dtype=np.intp), values.shape) for t in terminals]
    return Elements(np.column_stack(columns), values)


def joined(*parts: Elements) -> Elements:
    return Elements(np.vstack([p.nodes for p in parts]), np.concatenate([p.values for p in parts]))


def _none() -> Elements:
    return elements([], [], [])


class Drive(NamedTuple):
    """An independent source. `kind` is "v" or "i"."""

    kind: str
    a: int
    b: int
    source: Source


class Junction(NamedTuple):
    """A diode whose area is `weight` times that of its card."""

    a: int
    b: int
    card: DiodeCard
    weight: float = 1.0


class Behaviour(NamedTuple):
    """A current from `a` to `b`: `gain` times `expr`, with these parameters.

    Argument k of `expr` is gain * v(plus, minus) + offset, from `arguments[k]` in that order.
    """

    a: int
    b: int
    gain: float
    expr: Expr
    arguments: tuple[tuple[float, int, int, float], ...]
    params: dict[str, float]


class LiveElements(NamedTuple):
    """Elements whose value is a constant plus a share of each of `weights`, all in one row.

    `nominal` has the weights as the netlist gives them, and `currents` are steady sources.
    """

    weights: list[Expr]
    nominal: list[float]
    capacitors: Elements
    controlled: Elements
    currents: Elements


@dataclass(eq=False)
class Network:
    """Nodes are indices into `names`, where None leaves the name open, or `GROUND`.

    `conductors` are in siemens and positive. `couplings` index `inductors`. A row of `controlled`
    is (a, b, plus, minus): its value times v(plus, minus) flows from a to b.
    """

    names: list[str | None]
    conductors: Elements = field(default_factory=_none)
    capacitors: Elements = field(default_factory=_none)
    inductors: Elements = field(default_factory=_none)
    couplings: Elements = field(default_factory=_none)
    controlled: Elements = field(default_factory=lambda: elements([], [], [], [], []))
    drives: list[Drive] = field(default_factory=list)
    junctions: list[Junction] = field(default_factory=list)
    behaviours: list[Behaviour] = field(default_factory=list)
    is_noisy: np.ndarray | None = None  # for each conductor, if the model keeps its noise
    live: LiveElements | None = None
    factors: tuple[Expr, Expr] = ONE, ONE  # on every conductance, and on every C and L

    def __len__(self) -> int:
        linear = self.conductors, self.capacitors, self.inductors, self.couplings, self.controlled
        others = len(self.drives) + len(self.junctions) + len(self.behaviours)
        live = self.live[2:] if self.live else ()
        return sum(len(part.values) for part in (*linear, *live)) + others


class Vector(NamedTuple):
    """A sparse row or column over the nodes."""

    nodes: np.ndarray
    values: np.ndarray

    def as_branch(self) -> tuple[float, int, int] | None:
        """(gain, a, b) if this is gain times node a minus node b, with a positive gain."""
        if len(self.nodes) == 1:
            node, value = int(self.nodes[0]), float(self.values[0])
            return (value, node, GROUND) if value > 0 else (-value, GROUND, node)
        if len(self.nodes) == 2 and self.values[0] == -self.values[1]:
            a, b = self.nodes if self.values[0] > 0 else self.nodes[::-1]
            return abs(float(self.values[0])), int(a), int(b)
        return None


def rows_of(M: Matrix) -> list[Vector]:
    M = sp.csr_array(M, dtype=float, copy=True)
    M.sum_duplicates()
    M.eliminate_zeros()
    bounds = zip(M.indptr[:-1].tolist(), M.indptr[1:].tolist(), strict=True)
    return [Vector(M.indices[a:b], M.data[a:b]) for a, b in bounds]


class Stamps:
    """A square matrix that grows by entries, which add up."""

    def __init__(self) -> None:
        self._parts: list[list[np.ndarray]] = [[np.zeros(0, np.intp)] * 2 + [np.zeros(0)]]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        self._parts.append([np.ravel(a) for a in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, size: int) -> sp.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        kept = (rows != GROUND) & (columns != GROUND)
        M = sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))
        M.eliminate_zeros()
        return M


class Draft:
    """A network in the making. The current that leaves the nodes is E v' + G v - `injected`, plus
    that of the elements already in `network`.
    """

    def __init__(self, names: list[str | None], conductance: float) -> None:
        self.network = Network(names)
        self.conductance = conductance
        self.E, self.G = Stamps(), Stamps()
        self.injected: dict[int, float] = {}
        self.shunts: list[Elements] = []  # conductances too small to survive a sum in G
        # The ends of junctions whose law has no gmin. Older saved models have it in their matrix.
        self.with_stamped_gmin: set[frozenset[int]] = set()
        self.keeps_noise = False

    @property
    def size(self) -> int:
        return len(self.network.names)

    def node(self, name: str | None = None) -> int:
        self.network.names.append(name)
        return self.size - 1

    def sum(self, terms: Vector, offset: float = 0.0, name: str | None = None) -> int:
        """A new node at the voltage terms . v + offset. It loads nothing."""
        node, g = self.node(name), self.conductance
        self.G.add(node, node, g)
        self.G.add(node, terms.nodes, -g * terms.values)
        self.injected[node] = g * offset
        return node

    def mirror(self, reads: Vector, offset: float, feeds: Vector) -> tuple[int, int]:
        """Two new nodes, reads . v + offset apart. A current between them is drawn through `feeds`.

        The current i returns through a conductance g, so the lower node is at i / g. The law of the
        upper node, i + g (v_upper - 2 v_lower - reads . v - offset) = 0, then holds them apart
        exactly. A large g keeps round-off in i below the simulator's voltage tolerance.

        Unlike a buffer with F sources this needs no branch currents, and scales with `m=`. Both
        diagonals are strong, so a simulator eliminates the pair first and little fills in.
        """
        upper, lower = self.node(), self.node()
        self.G.add([lower, upper, upper], [lower, upper, lower], [STIFF, STIFF, -2 * STIFF])
        self.G.add(upper, reads.nodes, -STIFF * reads.values)
        self.G.add(feeds.nodes, lower, STIFF * feeds.values)
        self.injected[upper] = STIFF * offset
        return upper, lower
