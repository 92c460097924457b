"""Elimination of quick nodes from a network of resistors and capacitors.

A node with the conductances g_k to its neighbours, G in all, and the capacitance C follows them at
frequencies well below G / C: v = sum of g_k v_k / G. Eliminating it joins each pair of neighbours
by g_i g_j / G, and hands each neighbour the share g_k / G of every capacitor. That is exact at DC,
keeps the capacitance between any two nets and every Elmore delay, and makes no negative element.

B. N. Sheehan, "TICER: Realizable reduction of extracted RC circuits", ICCAD 1999.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mor_plugins.rc.network import Edges, RcNetwork

# A node with more resistors stays. With the bounds on fill, this keeps the time near linear.
WIDEST_STAR = 48
WIDEST_IN_MESH = 512  # a mesh with few terminals pays only by way of wide stars
FILL_PER_ELEMENT = 8  # room for new resistors, so that memory stays linear in the network
FILL_ALLOWANCE = 4_000_000  # room that any network may take, however small
LARGEST_MESH = 12_000  # nodes: the work grows faster than the mesh
# A node on a dead end counts in full once it holds this share of its net's capacitance.
HEAVY_SHARE = 0.25


class Shares(NamedTuple):
    """How items, such as the ends of coupling capacitors, are dealt out among nodes.

    items      The item of each piece, in ascending order.
    nodes      The node on which each piece lands.
    fractions  The share of its item that each piece is.
    """

    items: np.ndarray
    nodes: np.ndarray
    fractions: np.ndarray


class _Run(NamedTuple):
    order: np.ndarray
    growth: np.ndarray
    starts: np.ndarray
    star_nodes: np.ndarray
    star_g: np.ndarray
    resistors: Edges


def choose(
    network: RcNetwork,
    limits: np.ndarray | float,
    *,
    widest: np.ndarray | None = None,
    contacts: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """The nodes to eliminate, in order: each has a time constant within its limit.

    This is a dry run that counts the fill. It goes on through steps that add elements, since later
    ones may win them back, and then cuts each net's steps off where that net had the fewest.
    `contacts` are the capacitors to count, as nodes and the nets that they couple to.
    """
    if contacts is None:
        a, b, _ = network.capacitors
        contacts = np.r_[a, b], network.nets[np.r_[b, a]]
    heavy, widest = _heavy(network), widest_stars(network) if widest is None else widest
    run = _run(network, limits=limits, heavy=heavy, widest=widest, contacts=contacts)
    if not len(run.order):
        return run.order
    nets = network.nets[run.order]
    by_net = np.argsort(nets, kind="stable")
    first, net = _runs(nets[by_net])
    count = _running_sums(run.growth[by_net], first, net)
    fewest = np.minimum(np.minimum.reduceat(count, first), 0)
    steps = np.arange(len(count))
    last = np.maximum.reduceat(np.where(count == fewest[net], steps, -1), first)
    return run.order[np.sort(by_net[steps <= last[net]])]


def widest_stars(network: RcNetwork) -> np.ndarray:
    """For each node, the most resistors with which it is worth trying to eliminate it.

    A mesh passes through wide stars on its way to a clique, which pays if it has few terminals.
    The work grows faster than the mesh, so a large one is left to projection.
    """
    nodes, terminals = np.bincount(network.nets), np.bincount(network.nets, network.terminals)
    pays = (terminals**2 < 4 * nodes) & (nodes <= LARGEST_MESH)
    return np.where(pays, WIDEST_IN_MESH, WIDEST_STAR)[network.nets]


def choose_quickest(network: RcNetwork, count: int) -> np.ndarray:
    """`count` nodes to eliminate whatever the fill, or as many as can go."""
    return _run(network, heavy=_heavy(network), widest=network.size, count=count).order


@dataclass(frozen=True, eq=False)
class Elimination:
    """The resistors that are left, and where the capacitors of the eliminated nodes go.

    Connected eliminated nodes form a region, and `region` is -1 for a node that stays.
    """

    resistors: Edges
    region: np.ndarray
    _run: _Run
    _offsets: np.ndarray
    _weights: np.ndarray

    @property
    def spans(self) -> np.ndarray:
        """For each region, a bound on the resistance between two nodes of its border."""
        run = self._run
        steps = np.repeat(np.arange(len(run.order)), np.diff(run.starts))
        return np.bincount(steps, 1 / run.star_g, len(run.order)).astype(float)

    def shares(self, nodes: np.ndarray) -> Shares:
        """How something at each of `nodes` spreads over the nodes that stay."""
        starts, region = self._run.starts, self.region[nodes]
        items, slots = expand(np.where(region < 0, 1, starts[region + 1] - starts[region]))
        targets, fractions = nodes[items], np.ones(len(items))
        moved = region[items] >= 0
        fractions[moved] = self._weights[self._offsets[targets[moved]] + slots[moved]]
        targets[moved] = self._run.star_nodes[starts[region[items[moved]]] + slots[moved]]
        return Shares(items, targets, fractions)

    def whole_shares(self, nodes: np.ndarray, sizes: np.ndarray, kinds: np.ndarray) -> Shares:
        """Like `shares`, but most items move in one piece.

        Each node still gets the same total of `sizes` from the items of one kind and sign in one
        region. Those are lined up by position and dealt out in turn, so that a region with d border
        nodes splits at most d - 1 of them.
        """
        exact = self.shares(nodes)
        region, items = self.region[nodes], np.arange(len(nodes))
        moves = (region >= 0) & (sizes != 0)
        if not moves.any():
            return exact
        slots = np.arange(len(exact.items)) - np.searchsorted(exact.items, items)[exact.items]
        position = np.bincount(exact.items, slots * exact.fractions)
        keys = np.stack([sizes < 0, kinds, region])
        line = items[moves][np.lexsort((position[moves], *keys[:, moves]))]
        first, group = _runs(*keys[:, line])
        group_of = np.full(len(nodes), -1)
        group_of[line] = group

        # Group k is the interval from k to k + 1: items tile it once, and border nodes once more.
        weight = np.zeros(len(nodes))
        weight[line] = np.abs(sizes[line]) / np.add.reduceat(np.abs(sizes[line]), first)[group]
        border = self.shares(nodes[line[first]])
        border_first = np.searchsorted(border.items, np.arange(len(first)))
        dealt = moves[exact.items]
        places = border_first[group_of[exact.items[dealt]]] + slots[dealt]
        quota = np.bincount(places, (weight[exact.items] * exact.fractions)[dealt])
        item_ends = _interval_ends(weight[line], first, group)
        node_ends = _interval_ends(quota, border_first, border.items)
        lows = np.r_[0.0, item_ends[:-1]]
        begin = np.minimum(np.searchsorted(node_ends, lows, "right"), len(node_ends) - 1)
        end = np.searchsorted(node_ends, item_ends)
        begin = np.minimum(begin, end)
        piece, step = expand(end - begin + 1)
        place = begin[piece] + step
        lengths = np.minimum(node_ends[place], item_ends[piece])
        lengths -= np.maximum(np.r_[0.0, node_ends][place], lows[piece])
        lengths = np.maximum(lengths, 1e-300)
        real = lengths > 1e-7 * np.bincount(piece, lengths)[piece]
        piece, place, lengths = piece[real], place[real], lengths[real]
        fractions = lengths / np.bincount(piece, lengths)[piece]

        parts = (line[piece], border.nodes[place], fractions)
        columns = [np.r_[old[~dealt], new] for old, new in zip(exact, parts, strict=True)]
        by_item = np.argsort(columns[0], kind="stable")
        return Shares(*(column[by_item] for column in columns))


def eliminate(network: RcNetwork, order: np.ndarray) -> Elimination:
    """Star-mesh transforms of the nodes in `order`. They never subtract, so they lose no digits."""
    from mor_plugins.rc.kernel import back_substitute  # Loading numba is slow.

    run = _run(network, script=order, count=len(order))
    region, offsets, weights = back_substitute(network.size, run.order, *run[2:5])
    return Elimination(run.resistors, region, run, offsets, weights)


def without(network: RcNetwork, order: np.ndarray) -> RcNetwork:
    """The network without the nodes in `order`. The others keep their numbers."""
    done = eliminate(network, order)
    a, b, values = network.capacitors
    near = done.whole_shares(a, values, network.nets[b])
    far = done.whole_shares(b, values, network.nets[a])
    items, a, b, fractions = pair_shares(near, far)
    capacitors = Edges(a, b, values[items] * fractions).merged(network.size)
    return RcNetwork(network.terminals, done.resistors, capacitors)


def pair_shares(near: Shares, far: Shares) -> tuple[np.ndarray, ...]:
    """The pieces of items whose two ends both spread: the item, its two nodes and its fraction."""
    first = np.searchsorted(far.items, near.items)
    i, step = expand(np.searchsorted(far.items, near.items, "right") - first)
    j = first[i] + step
    return near.items[i], near.nodes[i], far.nodes[j], near.fractions[i] * far.fractions[j]


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count says, and beside it 0, 1, 2 and so on."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


def _heavy(network: RcNetwork) -> np.ndarray:
    """A dead end only loads its net, so its error is in proportion to its part of that load."""
    dead_ends, heavy = _run(network, widest=1).order, np.zeros(network.size)
    loads = np.bincount(network.nets, network.capacitors.at_nodes(network.size))
    heavy[dead_ends] = HEAVY_SHARE * loads[network.nets[dead_ends]]
    return heavy


def _runs(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal keys begins, and each entry's run."""
    begins = np.r_[True, np.any([key[1:] != key[:-1] for key in keys], axis=0)]
    return np.flatnonzero(begins), np.cumsum(begins) - 1


def _running_sums(values: np.ndarray, first: np.ndarray, run: np.ndarray) -> np.ndarray:
    sums = np.cumsum(values)
    return np.asarray(sums - (sums - values)[first][run])


def _interval_ends(lengths: np.ndarray, first: np.ndarray, run: np.ndarray) -> np.ndarray:
    """The ends of pieces that tile the interval from k to k + 1 for each run k."""
    ends = np.clip(_running_sums(lengths, first, run), 2.0**-26, 1)
    ends[np.r_[first[1:], len(ends)] - 1] = 1
    return np.asarray(run + ends)


def _run(
    network: RcNetwork,
    *,
    limits: np.ndarray | float = np.inf,
    heavy: np.ndarray | None = None,
    widest: np.ndarray | int = 0,
    contacts: tuple[np.ndarray, np.ndarray] | None = None,
    script: np.ndarray | None = None,
    count: int | None = None,
) -> _Run:
    from mor_plugins.rc import kernel  # Loading numba is slow.

    n, edges = network.size, network.resistors
    edges = edges.take(edges.a != edges.b)
    if contacts is not None:
        edges = Edges.join(edges, Edges(contacts[0], n + contacts[1], np.zeros(len(contacts[0]))))
    a, b = edges.a.astype(np.int64), edges.b.astype(np.int64)
    limits, widest = np.full(n, limits, dtype=float), np.where(network.terminals, 0, widest)
    script = np.zeros(0, np.int64) if script is None else script.astype(np.int64)
    room = 3 * len(a) + 1000
    while True:
        nodes = np.tile([-1, 0], (max(n, b.max(initial=0) + 1), 1))
        links, g = np.empty((2 * room, 2), np.int32), np.empty(room)
        graph = np.full(2 << room.bit_length(), -1, np.int32), links, nodes, g
        order, growth, starts = np.zeros((3, n + 1), np.int64)
        star_nodes, star_g = np.empty(room, np.int64), np.empty(room)
        steps, used, is_full = kernel.star_mesh(
            graph,
            a,
            b,
            edges.values.astype(float),
            network.capacitors.at_nodes(n),
            limits,
            np.zeros(n) if heavy is None else heavy,
            widest.astype(np.int64),
            script,
            count is None,
            n if count is None else count,
            (order, growth, starts, star_nodes, star_g),
        )
        if not is_full or (count is None and room > max(FILL_PER_ELEMENT * len(a), FILL_ALLOWANCE)):
            break
        room *= 3
    ends = links[: 2 * used, kernel.TARGET].astype(np.int64)
    left = Edges(ends[1::2], ends[::2], g[:used])
    stays = nodes[:, kernel.DEGREE] != kernel.GONE
    stars = star_nodes[: starts[steps]], star_g[: starts[steps]]
    left = left.take(stays[left.a] & stays[left.b] & (left.b < n))
    return _Run(order[:steps], growth[:steps], starts[: steps + 1], *stars, left)
