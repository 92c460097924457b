"""Transconductances that are written between pairs of nodes keep their matrix."""

import numpy as np
import pytest

from mor_plugins.synthesis.chains import chained
from mor_plugins.synthesis.network import GROUND, elements


def stamped(sources, n):
    M, is_used = np.zeros((n + 1, n + 1)), np.zeros((n + 1, n + 1), dtype=bool)
    for (a, b, plus, minus), value in zip(*sources, strict=True):
        for place, sign in ((a, plus), 1), ((a, minus), -1), ((b, plus), -1), ((b, minus), 1):
            M[place] += sign * value
            is_used[place] = True
    return M[:n, :n], is_used[:n, :n]


@pytest.mark.parametrize(("density", "decades"), [(1.0, 0), (0.5, 0), (1.0, 12), (0.0, 0)])
def test_each_entry_keeps_its_own_digits_and_none_is_added(density, decades):
    rng, n = np.random.default_rng(0), 20
    M = rng.standard_normal((n, n)) * 10 ** rng.uniform(-decades, 0, (n, n))
    M *= rng.random((n, n)) < density
    rows, columns = M.nonzero()
    sources = chained(elements(M[rows, columns], rows, GROUND, columns, GROUND))
    found, is_used = stamped(sources, n)
    assert len(sources.values) == len(rows) and np.array_equal(is_used, M != 0)
    np.testing.assert_allclose(found, M, rtol=3e-13, atol=0)
    if density == 1 and not decades:
        assert (sources.nodes != GROUND).all(axis=1).mean() > 0.6
