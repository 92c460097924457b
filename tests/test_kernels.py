"""The simulator's factorizations and elementary functions."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from mor_plugins.simulation import newton, pivots
from mor_plugins.simulation.engine import CURRENT, VOLTAGE, Engine
from mor_plugins.simulation.laws import law_values
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, Law, argument
from netlist.expr import TIME, Var, call

X = argument(0)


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
    sizes = [len(engine.layout.net.lu.pattern.index) for engine in (layered, flat)]
    assert sizes[0] < 1.1 * sizes[1] + 14 * n


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 37])
def test_a_dense_matrix_of_any_size_gets_its_pivots(n):
    rng = np.random.default_rng(n)
    G, b = rng.standard_normal((n, n)) * (1 - np.eye(n) * (n > 1)), rng.standard_normal(n)
    x = engine_of(sp.csr_array(G), sp.csr_array((n, n))).solve(np.zeros(n), b)
    np.testing.assert_allclose(x, np.linalg.solve(G, b), rtol=1e-9)


def test_a_guessed_pivot_that_cancels_is_replaced():
    """Every diagonal entry is large, but the second pivot of each triple is all but zero."""
    triple = np.array([[1, 1, 0], [1, 1 + 1e-15, 1], [0, 1, 1]])
    G, b = sp.csr_array(sp.block_diag([triple] * 20)), np.cos(np.arange(60))
    G.eliminate_zeros()
    x = engine_of(G, 0 * G).solve(np.zeros(60), b, 1.0)
    assert abs(G @ x - b).max() < 1e-13


def test_a_result_does_not_depend_on_what_was_solved_before():
    G, b = mesh(12), np.cos(np.arange(144))
    pivots._remembered.clear()
    first = engine_of(G).solve(0 * b, b, 1.0)
    pivots._remembered.clear()
    engine_of(sp.csr_array(G - 4.02 * sp.eye_array(144) + 1e-9 * abs(G))).solve(0 * b, b, 1e-9)
    assert np.array_equal(engine_of(G).solve(0 * b, b, 1.0), first)


@pytest.mark.parametrize(
    ("law", "points", "exact"),
    [
        (call("exp", X), np.r_[np.linspace(-699, 709, 999), 0, 1e-9, 711, np.inf, np.nan], np.exp),
        (call("exp", X), np.array([-701, -1e300, -np.inf]), np.zeros_like),
        (X**0.67, np.geomspace(1e-290, 1e290, 999), lambda x: x**0.67),
        (X**-5.0, np.linspace(-3, 3, 1000), lambda x: x**-5.0),
    ],
)
def test_exponentials_and_powers_are_exact_to_rounding(law, points, exact):
    eye = sp.eye_array(len(points), format="csr")
    devices = (Devices(Law(1, law), (eye,), eye),)
    layout = Engine(NonlinearSystem(-eye, np.zeros((len(points), 1)), eye, devices=devices)).layout
    layout.evaluate(points)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(layout.laws.current, exact(points), rtol=2e-13)


def test_many_values_of_a_law_match_the_expression_tree():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 300)
    law = Law(2, Var("k") * call("exp", X) * argument(1) + TIME, call("tanh", X))
    reads = tuple(rng.standard_normal((2, 200, 3)))
    group = Devices(law, reads, reads[0].T, {"k": rng.random(200)}, rng.random((2, 200)))
    states = rng.standard_normal((3, 300))
    for found, expr in zip(
        law_values(group, states, times), (law.current, law.charge), strict=True
    ):
        np.testing.assert_allclose(found, group.evaluate(expr, states, times), 1e-12, 1e-13)


def test_an_engine_that_was_sent_to_another_process_still_solves():
    G, b = mesh(8), np.cos(np.arange(64))
    engine = engine_of(G)
    engine.solve(0 * b, b, 1.0)
    x = pickle.loads(pickle.dumps(engine)).solve(0 * b, b, 2.0)
    assert abs(G @ x + 2 * x - b).max() < 1e-12


def test_many_laws_may_have_other_parameters_in_each_column():
    rng, reads = np.random.default_rng(0), sp.eye_array(400, format="csr")
    gains = np.outer(rng.random(300), np.ones(400))
    group = Devices(Law(arity=1, current=Var("k") * X * X), (reads,), reads, {"k": gains})
    states = rng.standard_normal((400, 300))
    np.testing.assert_allclose(law_values(group, states, np.zeros(300))[0], gains.T * states**2)
