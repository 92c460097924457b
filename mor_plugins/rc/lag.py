"""Gives the nodes that stay the lag of those that were eliminated.

With its terminals moving together, a net draws the current s sum(c) - s^2 c^T G^-1 c + ..., where c
and G belong to its inner nodes. Elimination keeps the first term, and always loses a part of the
second. So the errors of a chain of nets add up.

Dividing the inner nodes' conductances by one factor multiplies that term by it. Resistors between
the terminals then make up what is lost at DC, so their Elmore delays stay too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mor_plugins.linalg.factor import Factor
from mor_plugins.rc.elimination import eliminate
from mor_plugins.rc.network import Edges, RcNetwork

_MOST_TERMINALS = (
    3  # around a group of inner nodes: more would need too many resistors between them
)
_MOST_SLOWING = 2.0  # Beyond this factor, the third term errs more than the second did.


def with_lag_of(original: RcNetwork, reduced: RcNetwork) -> RcNetwork:
    """`reduced` with the second moment of each net restored, as far as its inner nodes allow."""
    n, nets, (a, b, siemens) = original.size, original.nets, reduced.resistors
    is_inner = ~reduced.terminals & reduced.used & ~original.floating
    groups = reduced.resistors.take(is_inner[a] & is_inner[b]).components(n)
    inside, outside = np.where(is_inner[a], a, b), np.where(is_inner[a], b, a)
    borders = np.unique(np.c_[groups[inside], outside][is_inner[a] != is_inner[b]], axis=0)
    is_slowed = is_inner & (np.bincount(borders[:, 0], minlength=n)[groups] <= _MOST_TERMINALS)
    if not is_slowed.any():
        return reduced

    lags = _lags(reduced)
    lost = np.bincount(nets, _lags(original) - lags)
    held = np.bincount(nets, lags * is_slowed)
    factors = (1 + lost / np.where(held > 0, held, np.inf)).clip(1, _MOST_SLOWING)[nets]
    touches = is_slowed[inside]
    slowed = Edges(a, b, np.where(touches, siemens / factors[inside], siemens))
    remainder = Edges(a, b, siemens - slowed.values).take(slowed.values < siemens)
    order = np.intersect1d(np.flatnonzero(is_slowed), np.r_[remainder.a, remainder.b])
    bridges = eliminate(replace(reduced, resistors=remainder), order).resistors
    return replace(reduced, resistors=Edges.join(slowed, bridges).merged(n))


def _lags(network: RcNetwork) -> np.ndarray:
    """Each inner node's part of c^T G^-1 c, with the other nets at rest."""
    a, b, _ = network.capacitors
    farads = network.capacitors.take(network.nets[a] != network.nets[b]).at_nodes(network.size)
    inner = np.flatnonzero(~network.terminals & network.used & ~network.floating)
    G, lags = network.resistors.laplacian(network.size), np.zeros(network.size)
    lags[inner] = farads[inner] * Factor(G[inner][:, inner]).solve(farads[inner])
    return lags
