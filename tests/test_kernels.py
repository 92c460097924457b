"""The simulator's factorizations."""

import numpy as np
import pytest
import scipy.sparse as sp

from mor_plugins.simulation import newton
from mor_plugins.simulation.engine import CURRENT, VOLTAGE, Engine
from mor_plugins.systems.nonlinear import NonlinearSystem


def mesh(side):
    line = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


def engine_of(G, E=None, units=None):
    n = G.shape[0]
    return Engine(NonlinearSystem(-G, np.zeros((n, 0)), np.zeros((0, n)), None, E), units)


@pytest.mark.parametrize("share", [1.0, 0.8])
def test_a_solution_has_no_residual_whether_or_not_the_pattern_is_symmetric(share):
    rng, G = np.random.default_rng(0), mesh(30)
    G.data *= rng.uniform(0.5, 1, G.nnz) * (rng.random(G.nnz) < share)
    G = sp.csr_array(G + 4 * sp.eye_array(900))
    engine, b = engine_of(G), rng.standard_normal(900)
    x = engine.solve(np.zeros(900), b, 1.0)
    assert engine.layout.net.lu.panels.any(axis=1).all()
    assert abs(G @ x + x - b).max() < 1e-12


def test_a_step_length_that_returns_is_not_factorized_again():
    G, b = mesh(40), np.ones(1600)
    engine = engine_of(G)
    for alpha in [1.0, 2.0, 3.0] * 3 + [*range(4, 30), 1.0]:
        x = engine.solve(0 * b, b, float(alpha))
        assert abs(G @ x + alpha * x - b).max() < 1e-12
    assert engine.layout.net.flags[newton.FACTORIZATIONS] == 3 + 26 + 1


def test_vias_between_two_layers_add_little_to_the_factors():
    side, n = 40, 1600
    line = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    one, I = sp.eye_array(side), sp.eye_array(n)
    G = sp.block_array(
        [[sp.kron(line, one), None, I], [None, sp.kron(one, line), -I], [I, -I, None]], format="csr"
    )
    units = np.repeat([VOLTAGE, VOLTAGE, CURRENT], n)
    layered, flat = engine_of(G, 0 * G, units), engine_of(mesh(side), 0 * I)
    x, y = layered.solve(np.zeros(3 * n), np.eye(3 * n)[0]), flat.solve(np.zeros(n), np.eye(n)[0])
    np.testing.assert_allclose(x[:n], y, atol=1e-12)
    sizes = [len(engine.layout.net.lu.L.index) for engine in (layered, flat)]
    assert sizes[0] < 1.1 * sizes[1] + 5 * n
