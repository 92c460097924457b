import numpy as np
import pytest
import scipy.sparse as sp
from linear_cases import awkward, network

from mor_plugins.simulation import ac


@pytest.fixture(params=["compiled", "plain"], autouse=True)
def path(request, monkeypatch):
    monkeypatch.setattr(ac, "_WORTH_COMPILING", 0.0 if request.param == "compiled" else np.inf)


@pytest.mark.parametrize("sections", [12, 70])
def test_a_stop_band_keeps_its_relative_accuracy(sections):
    n, omegas = sections, np.geomspace(1e6, 2e11, 150)
    inductors = [(k, k + 1, 1e-9) for k in range(n)]
    capacitors = [(k, -1, 1e-12) for k in range(n + 1)]
    system = network(n + 1, [(n, -1, 30.0)], capacitors, inductors, I=[0])
    # From one volt at the far end back to the current that it takes.
    volts, amperes = np.ones_like(omegas), 1 / 30 + 1e-12j * omegas
    for _ in range(n):
        volts = volts + 1e-9j * omegas * amperes
        amperes = amperes + 1e-12j * omegas * volts
    H = ac.sweep(system.E, system.A, system.B, sp.eye_array(1, system.order, k=n), omegas)[:, 0, 0]
    assert abs(H[-1] / H[0]) < 1e-15
    assert np.abs(H * amperes - 1).max() < 1e-9


def test_pivots_follow_a_sweep_over_many_decades():
    system, omegas = awkward(), np.append(0.0, np.geomspace(1e-3, 1e15, 200))
    H = ac.sweep(system.E, system.A, system.B, system.C, omegas)
    for w, found in zip(omegas, H, strict=True):
        expected = system.transfer(1j * w)
        assert np.abs(found - expected).max() <= 1e-9 * np.abs(expected).max()


def test_only_the_singular_point_has_no_value():
    tank, omegas = network(1, C=[(0, -1, 1.0)], L=[(0, -1, 1.0)], I=[0]), np.arange(1, 41) / 8
    H = ac.sweep(tank.E, tank.A, tank.B, tank.C, omegas)[:, 0, 0]
    others = omegas[omegas != 1]
    assert np.isnan(H[omegas == 1]).all()
    assert H[omegas != 1] == pytest.approx(1j * others / (1 - others**2))
