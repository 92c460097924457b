from dataclasses import replace

import numpy as np
import pytest
from block_cases import AWKWARD, BAND, RC, RLC, block, gap, line, mesh, voltages, written
from exam_cases import Case
from linear_cases import rc_grid, rlc_line

import mor_plugins as mor
from mor_plugins import circuits
from mor_plugins.contracts import Goal
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.measure.port_error import PortError
from mor_plugins.reducers.prima import prima, sprim
from mor_plugins.systems.linear import LinearSystem

OHMS = {"megohms": 1e8, "microohms": 1e-3}
HERTZ = np.array([3e4, 7e6, 9e7, 3.3e8, 6.1e8, 1e9])


def within(full, tol=1e-3):
    return Goal(tol=tol, band=BAND, measure=PortError(full, BAND))


@pytest.mark.parametrize("name", AWKWARD)
def test_a_model_holds_under_loads_it_has_not_seen(name):
    full = block(*AWKWARD[name])
    model = written(prima(full, within(full)).model)
    assert model.order <= 12
    for seed in range(2):
        ohms = OHMS.get(name, 100) * 20 ** np.random.default_rng(seed).uniform(
            -1, 1, len(full.pins)
        )
        assert gap(full, model, ohms, HERTZ) < 3e-3


@pytest.mark.parametrize("method", [prima, sprim])
@pytest.mark.parametrize("points", [(), (0.0,), (1e8, 1e9)])
@pytest.mark.parametrize("order", [1, 4])
def test_any_order_is_passive_and_exact_at_dc(method, points, order):
    full = block([*RLC, "R1 ab7 0 300", "R2 ab20 0 70"])
    reduced = method(full, Goal(order=order, band=BAND), points=points)
    model = reduced.model
    E, A = model.system.E.toarray(), model.system.A.toarray()
    assert model.order <= order
    assert np.linalg.eigvalsh(E).min() > -1e-12 * E.max()
    assert np.linalg.eigvalsh(A + A.T).max() < 1e-12 * np.abs(A).max()
    if reduced.notes:
        assert method is sprim and "exactness at DC needs order" in reduced.notes[0]
    else:
        assert gap(full, model, np.array([10.0, 1e3]), [0]) < 1e-10


def test_the_model_interpolates_at_its_points():
    full = block(line("a", "b", ohms=10, henries=1e-7))
    model = prima(full, Goal(order=8, band=BAND), points=(2e8, 9e8)).model
    ohms = np.array([20.0, 500.0])
    assert gap(full, model, ohms, [2e8, 9e8]) < 1e-9 < 1e-5 < gap(full, model, ohms, [5e8])


def test_compression_beats_moments_of_the_same_order():
    full = block(mesh(14), "m0_0 m9_4 m13_13")
    error, goal = PortError(full, BAND), Goal(order=5, band=BAND)
    assert error(prima(full, goal).model) < error(prima(full, goal, points=(0.0,)).model) / 3


def test_sprim_keeps_the_blocks_of_an_rlc_network_and_so_reciprocity():
    full = block([*RLC, "R1 ab7 0 300"])
    model = sprim(full, Goal(order=6, band=BAND)).model
    E, A = model.system.E.toarray(), model.system.A.toarray()
    is_current = E[0] == 0
    across = np.ix_(is_current, ~is_current)
    assert 0 < is_current.sum() < 6 and not E[across].any()
    assert np.allclose(A[across], -A.T[across], rtol=0, atol=1e-12 * np.abs(A).max())
    H = voltages(model, np.array([50.0, 50.0]), 2e10j)
    assert H[0, 1] == pytest.approx(H[1, 0], rel=1e-9)


@pytest.mark.parametrize("method", ["prima", "sprim"])
@pytest.mark.parametrize("make", [lambda: rc_grid(14), lambda: rlc_line(70, drive="V")])
def test_matrices_reduce_to_a_tolerance(method, make):
    system = make()
    (result,) = mor.reduce(system, method, tol=1e-4, fmax=1e9).blocks
    points = 2j * np.pi * np.r_[0, HERTZ]
    H, G = (np.array([s.transfer(z) for z in points]) for s in (system, result.system))
    assert np.abs(H - G).max() < 1e-4 * np.linalg.norm(H, 2, axis=(1, 2)).max()
    assert np.allclose(H[0], G[0], rtol=1e-8)
    assert result.order < system.order / 2 and result.passive


def test_matrices_need_no_band():
    system = rc_grid(12)
    model = mor.reduce(system, "prima", tol=1e-3).blocks[0].system
    for s in 1j * np.geomspace(1e7, 1e15, 9):
        assert (
            np.abs(system.transfer(s) - model.transfer(s)).max() < 2e-3 * system.transfer(0).max()
        )


def test_a_static_block_with_no_pins_needs_no_state():
    full = block([*line("a", "b", 200, farads=0), "V1 a 0 1", "R1 b 0 50"], "", "b")
    model = written(prima(full, within(full)).model)
    assert model.order == 0 and model.system.D[0, 0] == pytest.approx(0.2)


def test_what_does_not_apply_is_refused():
    goal = Goal(order=2, band=BAND)
    with pytest.raises(UnsupportedError, match="nonlinear"):
        prima(block([*RC, "B1 ab3 0 I=V(ab3)*V(ab3)"]), goal)
    with pytest.raises(InputError, match="hertz"):
        prima(block(RC), goal, points=(-1.0,))
    tangled = LinearSystem(np.random.default_rng(0).normal(size=(5, 5)) - 4 * np.eye(5), np.ones(5))
    with pytest.raises(UnsupportedError, match="voltages and currents"):
        sprim(tangled, goal)


def test_a_thermal_model_holds_on_a_heat_sink(tmp_path, ngspice):
    deck = circuits.write("thermal_stack", tmp_path, 4)
    small = tmp_path / "small.sub"
    mor.write(mor.reduce(deck.with_suffix(".sub"), bench=deck), small)
    sink = [
        "X1 j1 j2 case thermal_stack",
        "Rsink case air 2",
        "Csink case 0 0.05",
        "Vair air 0 40",
        "I1 0 j1 SIN(4 4 11)",
        "I2 0 j2 PULSE(0 8 30m 25m 25m 0.1 0.3)",
        ".options reltol=1e-5",
        ".tran 0.5m 0.5",
        ".print tran v(j1) v(j2) v(case)",
        ".end",
    ]
    for name in ("thermal_stack", "small"):
        (tmp_path / f"{name}_sink.cir").write_text(
            "\n".join(["sink", f".include {name}.sub", *sink])
        )
    decks = tmp_path / "thermal_stack_sink.cir", tmp_path / "small_sink.cir"
    assert mor.verify(*decks, simulator="ngspice").error < 3e-3
    assert small.stat().st_size < deck.with_suffix(".sub").stat().st_size


def test_a_vendor_connector_holds_in_ngspice(tmp_path, ngspice, realworld):
    library, small = realworld / "large" / "CONN.LIB", tmp_path / "conn.sub"
    reduction = mor.reduce(library, "prima", subckt="MPSMT25", fmax="3G")
    assert reduction.order < 100 and reduction.blocks[0].passive
    mor.write(reduction, small)
    pins = [f"p{k}" for k in range(16)]
    bench = [
        f"X1 {' '.join(pins)} MPSMT25",
        "V1 s 0 PULSE(0 1 0.1n 1n 1n 1n 9n)",
        *(f"R{pin} {pin} {'s' if pin == 'p0' else 0} 50" for pin in pins),
        ".tran 10p 4n",
        f".print tran {' '.join(f'v({pin})' for pin in pins)}",
        ".end",
    ]
    decks = tmp_path / "full.cir", tmp_path / "small.cir"
    for deck, source in zip(decks, (library, small), strict=True):
        deck.write_text("\n".join(["connector", f'.include "{source}"', *bench]))
    assert mor.verify(*decks, simulator="ngspice").error < 1e-2


def test_a_floating_node_does_not_load_the_rest_of_its_block_in_the_search(tmp_path):
    body = [*line("a", "m", 60, 1e5, 1e-12), "Cx m f 1p", "Cy f 0 3p", "Cz f g 2p"]
    case = Case(tmp_path, "a b", body + line("g", "b", 60, 1e5, 1e-13))
    bench = (
        "V1 s 0 PULSE(0 5 10n 20n 20n 300n)\nRs s a 1k\nRl b 0 10g\n.tran 2n 0.5u\n.print tran v(b)"
    )
    (found,) = case.reduce(bench, tol=1e-2).blocks
    assert not found.reason and found.order < 12
    # One picofarad charges three, and the 2p in series with the second line's 0.1p.
    passed = 2 / 2.1
    (run,) = mor.simulate(
        case.bench(bench.replace("300n", "9u").replace("0.5u", "2u"), "small.sub")
    )
    assert run["v(b)"][-1] == pytest.approx(5 * passed / (4 + 0.1 * passed), rel=1e-2)


def test_what_a_sweep_magnifies_is_mended_within_the_band():
    full = block(line("a", "b", 70, ohms=10, henries=1e-7))
    error = PortError(full, BAND)
    goal = Goal(tol=1e-3, band=BAND, measure=lambda model: 100 * error(model), has_bench=True)
    model = prima(full, replace(goal, only_sweeps=True)).model
    assert gap(full, written(model), np.array([100.0, 300.0]), HERTZ) < 2e-5
    assert model.order < 16 < prima(full, goal).model.order
