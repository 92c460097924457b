"""Fewer capacitors between two nets, with the same total at every node."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mor_plugins.rc.network import Edges, RcNetwork

_CRUMB = 1e-9  # of what moves between two nets: a smaller remainder is rounding


def regrouped(network: RcNetwork, share: float) -> RcNetwork:
    """The network with this `share` of its couplings, the smallest, dealt out again.

    Each node keeps its capacitance to each other net, so every Elmore delay stays. Between m nodes
    of one net and n of another, fewer than m + n are then left of up to m n, and far less fills
    in when a simulator factorizes.
    """
    a, b, farads = network.capacitors
    swapped = network.nets[a] > network.nets[b]
    a, b = np.where(swapped, b, a), np.where(swapped, a, b)
    movable = (network.nets[a] != network.nets[b]) & (farads > 0) & (a > 0) & (b > 0)
    if not movable.any():
        return network
    movable &= farads <= np.quantile(farads[movable], share)
    pairs: dict[tuple[int, int], list[tuple[int, int, float]]] = defaultdict(list)
    nets = network.nets.tolist()
    for k in np.flatnonzero(movable)[np.argsort(-farads[movable], kind="stable")].tolist():
        pairs[nets[a[k]], nets[b[k]]].append((int(a[k]), int(b[k]), float(farads[k])))
    table = np.array([row for rows in pairs.values() for row in _dealt(rows)]).reshape(-1, 3)
    dealt = Edges(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2])
    capacitors = Edges.join(network.capacitors.take(~movable), dealt).merged(network.size)
    return replace(network, capacitors=capacitors)


def _dealt(largest_first: list[tuple[int, int, float]]) -> list[tuple[int, int, float]]:
    """Each capacitor in turn takes all that one of its nodes has left. New ones join the rest."""
    near: dict[int, float] = defaultdict(float)
    far: dict[int, float] = defaultdict(float)
    for a, b, farads in largest_first:
        near[a] += farads
        far[b] += farads
    found, crumb = [], _CRUMB * largest_first[0][2]

    def join(a: int, b: int) -> None:
        if a in near and b in far:
            found.append((a, b, farads := min(near[a], far[b])))
            for left, node in (near, a), (far, b):
                left[node] -= farads
                if left[node] <= crumb:
                    del left[node]

    for a, b, _ in largest_first:
        join(a, b)
    while near and far:
        join(next(iter(near)), next(iter(far)))
    return found if len(found) < len(largest_first) else largest_first
