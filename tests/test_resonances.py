"""Poles are found rather than hoped for, and the search and the measures see them."""

import numpy as np
import pytest
import scipy.sparse as sp
from block_cases import BAND, RC, block, gap, line, mesh, trap, written

import mor_plugins as mor
from mor_plugins.measure import resonances
from mor_plugins.measure.port_error import PortError
from mor_plugins.measure.resonances import can_ring, find_resonances
from mor_plugins.measure.response_error import ResponseError
from mor_plugins.reducers.prima import prima
from mor_plugins.systems import loading

LONG = line("a", "b", 350, ohms=10, henries=1e-8)  # too large for dense eigenvalues
HERTZ = 2.8137e7


def resonant_frequencies(E, A, band):
    return find_resonances(E, A, band).frequencies(band)


def pencil(lines, pins="a b"):
    full = block(lines, pins)
    return full.system.E, loading.with_loads(full, np.full(len(full.pins), 0.02))


def across(hertz, quality):
    return hertz * (1 + np.linspace(-2, 2, 9) / quality)


@pytest.mark.parametrize("around", [RC, LONG], ids=["small", "large"])
def test_a_cluster_of_sharp_poles_is_resolved(around):
    # A source holds each trap, so its pole is known. Capacitors across make the index two, and a
    # floating node makes A singular.
    centres = HERTZ * (1 + np.array([0, 0, 1, 3, 40, 1e6]) / 1e7)
    lines = [*around, "V1 h 0 0", "Ch h 0 1p", "Cf a floating 1p", "Cg floating 0 1p"]
    for k, hertz in enumerate(centres.tolist()):
        lines += trap("h", hertz, 1e7, name=f"t{k}")
    found = resonant_frequencies(*pencil(lines), (0, 1e9))
    for centre in centres:
        widths = (found - centre) / (centre / 2e7)
        assert all(np.abs(widths - offset).min() < 0.25 for offset in (-1, 0, 1))


def test_a_faint_resonance_decades_below_all_other_poles_is_found():
    found = resonant_frequencies(*pencil([*LONG, *trap("ab99", 3.0, 1e4, ohms=1e4)]), (0, 1e9))
    assert np.abs(found / 3.0 - 1).min() < 1e-4


def test_every_mode_of_a_lossless_ladder_is_found_and_none_is_hit():
    n = 400  # With both ends open, mode k lies at sin(k pi / 2n) of the cutoff.
    lines = [f"C{k} n{k} 0 1p" for k in range(n)] + [f"L{k} n{k} n{k - 1} 1n" for k in range(1, n)]
    system = block(lines, "n0").system
    exact = 2 / np.sqrt(1e-21) * np.sin(np.arange(1, 31) * np.pi / (2 * n)) / (2 * np.pi)
    found = find_resonances(system.E, system.A, (0, 1.01 * exact[-1]))
    gaps = np.abs(found.frequencies((0, np.inf))[:, None] / exact - 1).min(axis=0)
    assert found.complete_to == np.inf and gaps.min() > 1e-9 and gaps.max() < 1e-8


def test_a_search_that_runs_out_says_how_far_it_came(monkeypatch):
    monkeypatch.setattr(resonances, "LARGEST_FOR_POLES", 0)
    monkeypatch.setattr(resonances, "_EFFORT", 1e7)
    tanks = np.geomspace(1e6, 1e9, 400)
    E = sp.diags_array(np.repeat(1 / (2 * np.pi * tanks), 2))
    A = sp.block_diag([np.array([[-1e-6, 1], [-1, -1e-6]])] * len(tanks))
    found = find_resonances(E, A, (9e5, 1e9))
    assert tanks[1] < found.complete_to < 1e9
    hertz = resonant_frequencies(E, A, (9e5, 1e9))
    assert np.abs(hertz[:, None] / tanks[tanks < found.complete_to] - 1).min(axis=0).max() < 3e-7


def test_only_what_has_real_poles_is_spared_the_search():
    assert not can_ring(*pencil([*RC, "V1 ab3 ab7 1"]))
    gyrated = ["C1 a 0 1p", "C2 b 0 1p", "G1 a 0 b 0 1", "G2 b 0 a 0 -1"]
    assert (
        np.abs(resonant_frequencies(*pencil(gyrated), (0, 1e12)) * 2e-12 * np.pi - 1).min() < 1e-9
    )
    # Symmetric, with no negative diagonal in E, and yet a tank.
    assert can_ring(np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]))


@pytest.mark.parametrize("quality", [1e3, 1e7])
@pytest.mark.parametrize(
    "around", [LONG, [*mesh(18), "R1 a m0_0 1", "R2 b m9_9 1", "R3 ab99 m4_4 1"]]
)
def test_prima_keeps_a_trap_that_no_grid_would_hit(around, quality):
    full = block([*around, *trap("ab99", HERTZ, quality)])
    error = PortError(full, BAND)
    model = written(prima(full, mor.Goal(tol=1e-3, band=BAND, measure=error)).model)
    assert model.order < 15
    assert gap(full, model, np.array([30.0, 200.0]), across(HERTZ, quality)[::2]) < 1e-3
    assert error(block(around)) > 0.1


def test_a_trap_is_seen_among_many_pins():
    nets = [card for k in range(70) for card in (f"R{k} p{k} n{k} 50", f"C{k} n{k} 0 1p")]
    pins = " ".join(f"p{k}" for k in range(70))
    with_trap, without = block([*nets, *trap("n7", HERTZ, 1e7)], pins), block(nets, pins)
    assert PortError(with_trap, BAND)(without) > 0.3 < PortError(without, BAND)(with_trap)


@pytest.mark.parametrize("method", ["bt", "prima"])
@pytest.mark.parametrize(("hertz", "ohms"), [(HERTZ, 5e3), (287.0, 50.0)], ids=["faint", "slow"])
def test_a_matrix_file_keeps_its_trap_and_reports_the_true_error(method, hertz, ohms):
    full = block([*LONG, *trap("ab99", hertz, 1e7, ohms)])
    system = loading.loaded(full, np.full(2, 0.02))
    result = mor.reduce(system, method, tol=1e-3, fmax=1e9)
    points = 2j * np.pi * across(hertz, 1e7)
    model, peak = result.blocks[0].system, ResponseError(system, (0, 1e9)).peak
    true = max(np.linalg.norm(system.transfer(s) - model.transfer(s), 2) for s in points) / peak
    assert result.met and true <= 1.5 * result.error


def test_an_accuracy_below_rounding_gives_a_small_model():
    full = block(LONG)
    error = PortError(full, BAND)
    model = prima(full, mor.Goal(tol=1e-15, band=BAND, measure=error)).model
    assert model.order < 25 and error(model) < 1e-7


def test_a_bench_that_magnifies_the_error_does_not_widen_the_band():
    # Forty spurs lie in the octave above the band, and a model must not spend states on them.
    spurs = [trap("ab9", 1.1e9 + 2e7 * k, 1e5, 500.0, f"s{k}") for k in range(40)]
    full = block([*RC, *trap("ab20", HERTZ, 1e5), *(card for spur in spurs for card in spur)])
    error = PortError(full, BAND)
    goal = mor.Goal(tol=1e-3, band=BAND, measure=lambda model: 20 * error(model), has_bench=True)
    model = prima(full, goal).model
    assert model.order < 20 and goal.measure(model) <= 1e-3
