"""The search for the most nodes that can be eliminated within a tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mor_plugins.rc.elimination import choose, choose_quickest, widest_stars, without
from mor_plugins.rc.lag import with_lag_of
from mor_plugins.rc.network import Edges, PortCheck, RcNetwork

# A node with the time constant t costs an error of about omega t, and often less: so start higher.
FIRST_LIMIT = 4.0
_FIRST_LIMIT_WITH_LAG, _ROUNDS_WITH_LAG = 12.0, 20  # where the error is of the next order
ROUNDS = 12  # of tightening, after which a net that still fails stays as it is
# Coupling between many nets fills a factorization, so they are checked in tiles of this many nodes.
TILE_NODES = 4000
STEEPEST_CUT = 0.1  # of a limit in one round, lest one huge error undo all elimination
MARGIN = 0.85  # The error falls in steps, so each round aims this much lower than the last.


def eliminate_within(network: RcNetwork, fmax: float, tol: float) -> tuple[RcNetwork, float]:
    """A network with fewer nodes and no more elements, and its error up to `fmax` hertz.

    Coupling lets one net's elimination change another's error. So each round treats and checks the
    whole network, where `tighten` can set aside the nets that have passed.
    """
    limits = np.full(network.size, FIRST_LIMIT * tol / (2 * math.pi * fmax))
    with suppress(np.linalg.LinAlgError):  # What cannot be checked stays as it is.
        check = _TiledCheck(network, fmax)
        for turn in range(ROUNDS):
            order, reduced = without_growth(network, limits)
            errors = check.errors(reduced, order)
            if not (failed := errors > tol).any():
                return reduced, float(errors.max())
            limits[failed] *= _shrinkage(errors[failed] / tol, turn) if turn < ROUNDS - 2 else -1
    return network, 0.0


class NetByNet:
    """Coarser networks than `eliminate_within` finds, in which each net has its lag restored.

    Each net is checked with all others at rest and has a limit of its own, so the caller must
    check the whole. Raises `LinAlgError` if the nets cannot be checked.
    """

    def __init__(self, network: RcNetwork, fmax: float, tol: float) -> None:
        self.network, self._check = network, _TiledCheck(network, fmax, network.nets)
        self._limits = np.full(network.size, _FIRST_LIMIT_WITH_LAG * tol / (2 * math.pi * fmax))

    def within(self, tol: float) -> RcNetwork:
        """Limits only fall, so each call goes on from the last."""
        limits = self._limits
        for _ in range(_ROUNDS_WITH_LAG):
            order, reduced = without_growth(self.network, limits)
            reduced = with_lag_of(self.network, reduced)
            errors = self._check.errors(reduced, order)
            if not (failed := errors > tol).any():
                break
            # The error now falls as the square of the limit.
            limits[failed] *= _shrinkage(np.sqrt(errors[failed] / tol), 0)
        return reduced


def eliminate_count(
    network: RcNetwork, count: int, fmax: float | None
) -> tuple[RcNetwork, float | None]:
    """The network without its `count` quickest nodes, and its error if there is a band."""
    order = choose_quickest(network, max(count, 0))
    reduced = without(network, order)
    return reduced, None if fmax is None else port_error(network, reduced, fmax)


def port_error(network: RcNetwork, reduced: RcNetwork, fmax: float) -> float:
    """The error of the admittance at the terminals. Both networks number their nodes alike."""
    if _is_same(network, reduced):
        return 0.0
    try:
        return float(_TiledCheck(network, fmax).errors(reduced, np.arange(network.size)).max())
    except np.linalg.LinAlgError:
        return math.inf


def _is_same(a: RcNetwork, b: RcNetwork) -> bool:
    """Even networks that cannot be checked do not differ from themselves."""
    for ours, theirs in (a.resistors, b.resistors), (a.capacitors, b.capacitors):
        M = ours.laplacian(a.size)
        if (abs(M - theirs.laplacian(a.size)) - 1e-12 * abs(M)).max() > 0:
            return False
    return True


class _TiledCheck:
    """Each tile of whole nets with the others at rest: a capacitor between two goes to ground.

    The error grows with frequency unless the wiring shields it, so two frequencies are enough.
    """

    def __init__(self, network: RcNetwork, fmax: float, tiles: np.ndarray | None = None) -> None:
        if tiles is None:
            tiles = (np.cumsum(np.bincount(network.nets)) // TILE_NODES)[network.nets]
        self.tiles = tiles
        self.check = PortCheck(self.cut(network), [2 * math.pi * fmax / step for step in (1, 8)])

    def cut(self, network: RcNetwork) -> RcNetwork:
        a, b, _ = network.capacitors
        crosses = self.tiles[a] != self.tiles[b]
        across, inside = network.capacitors.take(crosses), network.capacitors.take(~crosses)
        halves = across._replace(a=0 * across.a), across._replace(b=0 * across.b)
        return replace(network, capacitors=Edges.join(inside, *halves).merged(network.size))

    def errors(self, reduced: RcNetwork, eliminated: np.ndarray) -> np.ndarray:
        """For each node, the error of its cluster."""
        clusters = self.check.network.clusters
        errors = self.check.errors(self.cut(reduced))[clusters]
        return np.where(np.isin(clusters, clusters[eliminated]), errors, 0.0)


def remarks(network: RcNetwork) -> list[str]:
    """What an extractor wrote that its user may not expect."""
    return oddities(int((network.capacitors.values < 0).sum()), int(network.floating.sum()))


def oddities(negative: int, floating: int) -> list[str]:
    notes = []
    if negative:
        notes.append(f"negative capacitors ({negative}) were carried over with their sign")
    if floating:
        notes.append(f"floating nodes ({floating}) have no path at DC to a pin, and still float")
    return notes


def _shrinkage(excess: np.ndarray, turn: int) -> np.ndarray:
    """The error is about proportional to the limit."""
    return np.asarray(np.maximum(1 / excess, STEEPEST_CUT) * MARGIN ** (turn + 1))


def tighten(
    size: int,
    limit: float,
    tol: float,
    attempt: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes to eliminate, with `limit` lowered net by net until each is within `tol`.

    `attempt(nodes, limits)` treats the uncoupled nets on `nodes`, and gives in their own
    numbers the nodes to eliminate and each node's error. Also returns the final errors by node.
    """
    nodes, limits = np.arange(size), np.full(size, limit)
    errors, orders = np.zeros(size), [nodes[:0]]
    for turn in range(ROUNDS):
        try:
            order, found = attempt(nodes, limits[nodes])
        except np.linalg.LinAlgError:  # What cannot be checked stays as it is.
            break
        passed = found <= tol
        errors[nodes[passed]] = found[passed]
        orders.append(nodes[order[passed[order]]])
        if passed[1:].all():
            break
        limits[nodes[~passed]] *= _shrinkage(found[~passed] / tol, turn)
        passed[0] = False
        nodes = nodes[~passed]
    return np.concatenate(orders), errors


def without_growth(network: RcNetwork, limits: np.ndarray) -> tuple[np.ndarray, RcNetwork]:
    """The count of coupling capacitors is an estimate. Where it was too low, they stay in place."""
    order = choose(network, limits)
    reduced = without(network, order)
    grown = _counts(reduced, network.clusters) > _counts(network, network.clusters)
    if grown.any():
        a, b, _ = network.capacitors
        coupled = np.r_[a[b > 0], b[a > 0]]
        widest = widest_stars(network)
        widest[coupled[grown[network.clusters[coupled]]]] = 0
        order = choose(network, limits, widest=widest)
        reduced = without(network, order)
    return order, reduced


def _counts(network: RcNetwork, clusters: np.ndarray) -> np.ndarray:
    nodes = [np.maximum(edges.a, edges.b) for edges in (network.resistors, network.capacitors)]
    return np.bincount(clusters[np.concatenate(nodes)], minlength=network.size)
