"""Couplings between nets are regrouped into fewer, and every node keeps its total to each net."""

import numpy as np
import pytest

from mor_plugins.rc.couplings import regrouped
from mor_plugins.rc.network import Edges, RcNetwork

NETS, NODES = 3, 6


def network():
    """Three lines, with a capacitor between every two nodes and from each to ground."""
    n = 1 + NETS * NODES
    starts = np.array([k for k in range(1, n) if k % NODES])
    a, b = np.triu_indices(n, 1)
    farads = np.random.default_rng(0).uniform(0.1, 1, len(a))
    resistors = Edges(starts, starts + 1, np.ones(len(starts)))
    return RcNetwork(np.arange(n) % NODES < 2, resistors, Edges(a, b, farads))


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_each_node_keeps_its_capacitance_to_each_net(share):
    full = network()
    small = regrouped(full, share)
    members = full.nets[:, None] == np.unique(full.nets)
    before, after = (x.capacitors.laplacian(full.size) @ members for x in (full, small))
    np.testing.assert_allclose(after, before, atol=1e-12)
    assert (small.capacitors.values > 0).all() and small.elements < full.elements
    a, b, _ = small.capacitors
    couplings = np.count_nonzero((a > 0) & (full.nets[a] != full.nets[b]))
    assert share < 1 or couplings <= 3 * (2 * NODES - 1)
