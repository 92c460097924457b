import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from block_cases import block, line, written

from mor_plugins.contracts import Goal
from mor_plugins.reducers.prima import prima
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.realization import sparsify
from netlist.devices import Devices, Law, argument


def passive(n, rank=None, skew=0.0, decades=3, seed=0):
    """A dense passive system with one source and one tap."""
    rng = np.random.default_rng(seed)
    Q, F, S = (rng.normal(size=(n, n)) for _ in range(3))
    Q = la.qr(Q)[0][:, :rank] * np.logspace(0, -decades / 2, rank or n)
    A = -F @ F.T / n - skew * (S - S.T)
    B, C = rng.normal(size=(n, 1)), rng.normal(size=(1, n))
    return NonlinearSystem(A, B, C, E=1e-12 * Q @ Q.T, c=rng.normal(size=n))


def response(system, pins, s):
    """From pin currents, inputs and the constant to pin voltages and outputs."""
    E, A = system.jacobians(np.zeros(system.order))
    P = np.eye(system.order)[:, :pins]
    X = la.solve((s * E - A).toarray(), np.column_stack([P, system.B.toarray(), system.c]))
    H = np.vstack([X[:pins], system.C @ X])
    H[pins:, pins:] += np.column_stack([system.D.toarray(), system.d])
    return H


def assert_same(system, model, pins, points=(0, 1e10j, 1e12j, 1e14j)):
    for s in points:
        expected = response(system, pins, s)
        assert np.abs(response(model, pins, s) - expected).max() < 1e-7 * np.abs(expected).max()


@pytest.mark.parametrize("pins", [0, 3])
@pytest.mark.parametrize("rank", [None, 22])
@pytest.mark.parametrize("skew", [0.0, 5.0])
@pytest.mark.parametrize("decades", [2, 9])
def test_the_interior_becomes_block_diagonal(pins, rank, skew, decades):
    system = passive(30, rank, skew, decades)
    model = sparsify(system, pins)
    assert_same(system, model, pins)
    assert model.order == (30 if rank is None else rank + pins)
    E, A = model.E.toarray(), model.A.toarray()
    assert np.count_nonzero(E[pins:]) == model.order - pins and not E[:pins, pins:].any()
    assert np.count_nonzero(A[pins:, pins:], axis=1).max() == (2 if skew else 1)


def test_an_rc_model_stays_symmetric_with_states_the_size_of_its_pins():
    full = passive(20)
    system = NonlinearSystem(full.A, np.zeros((20, 0)), np.zeros((0, 20)), E=full.E)
    A = sparsify(system, 2).A.toarray()
    assert np.allclose(A, A.T, rtol=1e-9, atol=0)
    assert np.allclose(np.abs(A[2:, :2]).max(axis=1), -A.diagonal()[2:])


def test_a_lossless_pair_offers_a_pivot_at_dc():
    full = passive(22, skew=1e6)
    system = NonlinearSystem(full.A, np.zeros((22, 0)), np.zeros((0, 22)), E=full.E)
    A = np.abs(sparsify(system, 2).A.toarray())
    assert np.all(A.diagonal()[2:] > 5e-3 * A.max(axis=0)[2:])


def test_modes_that_cannot_be_separated_share_a_block():
    rng = np.random.default_rng(1)
    jordan = la.block_diag(np.eye(4, k=1) - np.eye(4), -np.diag(np.arange(2.0, 12)))
    Q = la.qr(rng.normal(size=(14, 14)))[0]
    system = LinearSystem(Q @ jordan @ Q.T, rng.normal(size=14)).lower()
    model = sparsify(system, 0)
    assert_same(system, model, 0, (0, 1j, 10j))
    assert model.A.nnz <= 10 + 16


def test_a_derivative_of_the_input_survives():
    rng = np.random.default_rng(2)
    E = la.block_diag(np.eye(2, k=1), np.eye(10))
    A = la.block_diag(np.eye(2), -np.diag(np.arange(1.0, 11)))
    Q, Z = (la.qr(rng.normal(size=(12, 12)))[0] for _ in range(2))
    system = LinearSystem(Q @ A @ Z, rng.normal(size=12), E=Q @ E @ Z).lower()
    model = sparsify(system, 0)
    assert_same(system, model, 0, (0, 1j, 1e3j))
    assert model.A.nnz < 50


@pytest.mark.parametrize("rank", [None, 12])
@pytest.mark.parametrize("touched", [slice(None), slice(5, 7)])
def test_devices_are_carried_along(touched, rank):
    base, reads = passive(20, rank), np.zeros((2, 20))
    reads[:, touched] = np.random.default_rng(3).normal(size=reads[:, touched].shape)
    x = argument(0)
    devices = Devices(Law(1, x + x * x * x, 1e-12 * x), (reads,), reads.T)
    system = NonlinearSystem(base.A, base.B, base.C, E=base.E, devices=(devices,))
    model = sparsify(system, 2)
    assert_same(system, model, 2)
    assert model.A.nnz < 0.5 * system.A.nnz


def test_a_sparse_system_is_not_filled_in():
    n = 40
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    system = NonlinearSystem(A, sp.eye_array(n), sp.eye_array(n))
    assert sparsify(system, 0) is system


def test_a_faint_leak_outlasts_the_rounding_of_fast_modes():
    full = block([*line("a", "b", 150, ohms=15e3, farads=2e-12), "Rleak ab75 0 1e12"])
    model = written(prima(full, Goal(order=20, band=(1.0, 1e13))).model)
    A = model.system.A.toarray()
    conductances = A[:2, 2:] @ np.linalg.solve(A[2:, 2:], A[2:, :2]) - A[:2, :2]
    assert conductances.sum() == pytest.approx(1e-12, rel=1e-3, abs=0)
