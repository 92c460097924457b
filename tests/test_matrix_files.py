import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
from linear_cases import awkward, network, rc_grid, rlc_line, worst_deviation

import mor_plugins as mor
from mor_plugins import circuits
from mor_plugins.cli import run
from mor_plugins.simulation.transient import respond
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.polynomial import PolynomialSystem
from mor_plugins.systems.quadratic_bilinear import QuadraticBilinearSystem
from mor_plugins.systems.second_order import SecondOrderSystem

OMEGAS = np.geomspace(1e7, 1e12, 7)
VERSION_1 = Path(__file__).parent / "data" / "version1.npz"
LINEAR = mor.LinearSystem([[-1, 0.5], [0, -2]], [1, 1])


def assert_same_response(system, other, tol=1e-9):
    error, peak = worst_deviation(system, other, OMEGAS)
    assert error <= tol * peak


@pytest.mark.parametrize("suffix", [".mat", ".mtx", ".npz"])
def test_a_linear_system_survives_a_file(tmp_path, suffix):
    system, again = awkward(20), mor.read(mor.write(awkward(20), tmp_path / f"system{suffix}"))
    assert_same_response(system, again, 1e-13)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_the_command_reduces_plain_matrices(tmp_path, capsys, suffix):
    system, full, small = rc_grid(8), tmp_path / f"full{suffix}", tmp_path / f"small{suffix}"
    matrices = {"E": system.E.toarray(), "A": system.A.toarray(), "B": system.B.astype(np.uint8)}
    scipy.io.savemat(full, matrices) if suffix == ".mat" else np.savez(full, **matrices)
    assert (
        run(["reduce", str(full), "--method", "bt", "--order", "12", "-o", str(small), "--json"])
        == 0
    )
    error = json.loads(capsys.readouterr().out)["error"]
    found = scipy.io.loadmat(small) if suffix == ".mat" else np.load(small)
    assert found["A"].shape == (12, 12)
    assert_same_response(system, mor.LinearSystem(*(found[name] for name in "ABCDE")), error * 1.01)
    assert run(["verify", str(full), str(small), "--tol", str(2 * error)]) == 0


def test_bilinear_terms_lie_side_by_side(tmp_path):
    N = np.arange(8.0).reshape(2, 4)
    scipy.io.savemat(tmp_path / "in.mat", {"A": -np.eye(2), "B": np.eye(2), "N": sp.csc_array(N)})
    system = mor.read(tmp_path / "in.mat")
    assert np.array_equal(system.N[1], N[:, 2:])
    assert np.array_equal(scipy.io.loadmat(mor.write(system, tmp_path / "out.mat"))["N"], N)


@pytest.mark.parametrize("pattern", ["grid.{}.mtx", "grid_{}.mtx", "{}.mtx"])
def test_matrix_market_files_find_each_other(tmp_path, pattern):
    system = rc_grid(4)
    scipy.io.mmwrite(tmp_path / pattern.format("A"), system.A)
    with pytest.raises(mor.InputError, match="no matrix B"):
        mor.read(tmp_path / pattern.format("A"))
    for name in "EB":
        scipy.io.mmwrite(tmp_path / pattern.format(name), getattr(system, name))
    assert_same_response(system, mor.read(tmp_path / pattern.format("B")))


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({"B": np.ones((2, 1))}, "no matrix A"),
        ({"A": np.ones((2, 3)), "B": np.ones((2, 1))}, "shape"),
        ({"A": -np.eye(2), "B": np.ones((3, 1))}, "B has shape"),
        ({"A": np.full((2, 2), np.nan), "B": np.ones((2, 1))}, "NaN"),
        ({"A": 1j * np.eye(2), "B": np.ones((2, 1))}, "complex"),
        ({"A": "text", "B": np.ones((2, 1))}, "not a matrix of numbers"),
    ],
)
def test_wrong_matrices_are_named(tmp_path, matrices, message):
    scipy.io.savemat(tmp_path / "bad.mat", matrices)
    with pytest.raises(mor.InputError, match=f"bad.mat: .*{message}"):
        mor.read(tmp_path / "bad.mat")


@pytest.mark.parametrize("suffix", [".mat", ".mtx", ".npz"])
def test_damaged_files_are_input_errors(tmp_path, suffix):
    path = mor.write(rlc_line(5), tmp_path / f"system{suffix}")
    whole = path.read_bytes()
    for content in b"", b"no matrices here\n" * 20, whole[: len(whole) // 2]:
        path.write_bytes(content)
        with pytest.raises(mor.InputError, match=path.name):
            mor.read(path)


def test_an_unknown_element_type_does_not_crash_the_reader(tmp_path):
    path, doubles = tmp_path / "system.mat", np.array([9, 32], dtype=np.uint32).tobytes()
    scipy.io.savemat(path, {"A": -np.eye(2), "B": np.ones((2, 1))})
    path.write_bytes(path.read_bytes().replace(doubles, b"\xf0" + doubles[1:]))
    with pytest.raises(mor.InputError, match="damaged"):
        mor.read(path)


def test_a_pickle_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.savez(tmp_path / "inside.npz", A=np.array([Trap()]), B=np.ones(1))
    (tmp_path / "whole.npz").write_bytes(pickle.dumps(Trap()))
    for name in "inside.npz", "whole.npz":
        with pytest.raises(mor.InputError):
            mor.read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def quadratic():
    return QuadraticBilinearSystem.from_matrices(LINEAR, -0.1 * np.ones((2, 4)), 0.2 * np.eye(2))


@pytest.mark.parametrize(
    "make",
    [
        lambda: BilinearSystem(LINEAR.A, 0.3 * np.eye(2), LINEAR.B, series=[[[0.5]]]),
        quadratic,
        lambda: quadratic().lower(),
        lambda: PolynomialSystem(
            LINEAR, {2: quadratic().quadratic.project(np.eye(3, 2), np.eye(2))}
        ),
        lambda: SecondOrderSystem(
            [[1]], [[1]], [[2]], [1], load=lambda q, u: [u[0] - q[0] ** 3], R=[1]
        ),
    ],
)
def test_every_system_type_is_saved_as_itself(tmp_path, make):
    system = make()
    again = mor.read(mor.write(system, tmp_path / "model.npz"))
    assert type(again) is type(system)
    runs = [respond(s, lambda t: np.sin([t]), np.linspace(0, 3, 9)) for s in (system, again)]
    assert runs[0].states == pytest.approx(runs[1].states)


@pytest.mark.parametrize("method", ["pod-ecsw", "bai-skoogh", "tpwl"])
def test_a_saved_result_exports_and_simulates_as_before(tmp_path, method):
    result = mor.reduce(circuits.write("ladder", tmp_path, 12), method, order=4)
    loaded = mor.read(mor.write(result, tmp_path / "model.npz"))
    (before,), (after,) = result.blocks, loaded.blocks
    assert (loaded.method, loaded.order, loaded.error) == (method, result.order, result.error)
    assert (after.ranges, after.band) == (before.ranges, before.band)
    assert type(after.system) is type(before.system)
    assert mor.verify(result, tmp_path / "model.npz", tol=1e-9).met
    texts = [mor.write(b.model, tmp_path / "m.sub").read_text() for b in (before, after)]
    assert texts[0] == texts[1]


def test_version_1_still_loads_and_runs(tmp_path, ngspice):
    loaded = mor.read(VERSION_1)
    model = loaded.blocks[0].model
    assert (loaded.method, model.pins) == ("pod-ecsw", ("in", "out"))
    assert model.sources and model.system.devices[0].cards
    full = VERSION_1.with_suffix(".cir")
    assert mor.verify(full, loaded, tol=1e-2, simulator="ngspice").met
    assert ".subckt line in out" in mor.write(loaded, tmp_path / "line.sub").read_text()


def test_a_newer_version_is_refused(tmp_path):
    entries = dict(np.load(mor.write(LINEAR, tmp_path / "model.npz")))
    np.savez(tmp_path / "newer.npz", **entries | {"mor_version": 3})
    with pytest.raises(mor.UnsupportedError, match=r"version 3.*upgrade"):
        mor.read(tmp_path / "newer.npz")


@pytest.mark.parametrize("target", ["scipy", "control", "pymor"])
def test_other_libraries_see_the_same_response(target):
    pytest.importorskip(target)
    system, s = rlc_line(6), 2e10j
    theirs = mor.convert(system, target)
    if target == "scipy":
        H = theirs.C @ np.linalg.solve(s * np.eye(len(theirs.A)) - theirs.A, theirs.B) + theirs.D
    else:
        H = theirs(s) if target == "control" else theirs.transfer_function.eval_tf(s)
    assert np.allclose(H, system.transfer(s), rtol=1e-9)
    result = mor.reduce(theirs, "bt", tol=1e-3)
    assert_same_response(system, mor.read(mor.convert(result, target)), 1e-3)


def test_what_state_space_cannot_hold_is_refused():
    assert mor.read(scipy.signal.lti([1], [1, 2])).transfer(2.0).item() == pytest.approx(0.25)
    with pytest.raises(mor.UnsupportedError, match="discrete"):
        mor.read(scipy.signal.dlti([1], [1, 0.5]))
    with pytest.raises(mor.UnsupportedError, match="grows"):
        mor.convert(awkward(), "scipy")


@pytest.mark.parametrize("system", [rc_grid(6), awkward()])
def test_pymors_reductor_agrees_with_ours(system):
    pytest.importorskip("pymor")
    ours, theirs = (mor.reduce(system, m, order=6).blocks[0].system for m in ("bt", "pymor-bt"))
    assert_same_response(ours, theirs, 1e-6)


@pytest.mark.parametrize("suffix", [".s2p", ".ts"])
def test_touchstone_of_a_one_way_two_port(tmp_path, suffix):
    skrf = pytest.importorskip("skrf")
    system = mor.LinearSystem([[-1e9]], [[1e9, 0]], [[20], [70]], np.diag([5.0, 30]))
    found = skrf.Network(str(mor.write(system, tmp_path / f"amplifier{suffix}")))
    assert found.z == pytest.approx(
        np.array([system.transfer(2j * np.pi * f) for f in found.f]), abs=1e-8
    )


def test_touchstone_of_a_floating_block(tmp_path):
    skrf = pytest.importorskip("skrf")
    star = network(6, R=[(k, 5, 10.0) for k in range(5)], I=[])
    block = mor.Multiport(star.lower(), tuple("abcde"))
    found = skrf.Network(str(mor.write(block, tmp_path / "star.s5p")))
    assert found.port_names == list("abcde")
    assert found.s[-1] == pytest.approx(np.full((5, 5), 1 / 3) - np.eye(5) * 2 / 3)
    with pytest.raises(mor.InputError, match=r"\.s5p"):
        mor.write(block, tmp_path / "star.s2p")
    with pytest.raises(mor.UnsupportedError, match="linear"):
        mor.write(quadratic(), tmp_path / "star.s1p")


def second_order():
    """Two masses and their response, whose outputs read a position and a velocity."""
    M, K = np.diag([1.0, 2.0]), np.array([[5.0, -2.0], [-2.0, 3.0]])
    damping, B, Cp, Cv = 0.1 * K, np.array([[1.0], [0]]), np.diag([0, 1.0]), np.diag([1.0, 0])
    s = 1j * np.array([0.0, 1.0, 2.3, 9.0])[:, None, None]
    H = (Cp + s * Cv) @ np.linalg.solve(s * s * M + s * damping + K, B[None])
    return (M, damping, K, B, Cp, Cv), s.ravel(), H


@pytest.mark.parametrize("names", ["M D K B C Cv feedthrough", "M E K B Cp Cv D"])
def test_second_order_matrices_come_from_matlab(tmp_path, names):
    matrices, s, H = second_order()
    direct = np.array([[0.5], [0]])
    found = dict(zip(names.split(), [*matrices, direct], strict=True))
    scipy.io.savemat(tmp_path / "beam.mat", {"beam": found | {"K": sp.csc_array(found["K"])}})
    system = mor.read(tmp_path / "beam.mat")
    assert isinstance(system, SecondOrderSystem)
    assert system.transfer(s) == pytest.approx(H + direct)
    for suffix in ".mat", ".mtx", ".npz":
        again = mor.read(mor.write(system, tmp_path / f"again{suffix}"))
        assert again.transfer(s) == pytest.approx(H + direct)
    scipy.io.savemat(tmp_path / "bad.mat", found | {"M": np.eye(3)})
    with pytest.raises(mor.InputError, match=r"bad\.mat: M has shape"):
        mor.read(tmp_path / "bad.mat")


def test_second_order_matrices_come_from_pymor_and_go_back():
    models = pytest.importorskip("pymor.models.iosys")
    matrices, s, H = second_order()
    system = mor.read(models.SecondOrderModel.from_matrices(*matrices))
    assert system.transfer(s) == pytest.approx(H)
    assert mor.convert(system, "pymor").transfer_function.eval_tf(s[2]) == pytest.approx(H[2])


def test_a_linear_second_order_system_is_judged_by_its_frequency_response():
    K = 100 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20)).toarray()
    chain = SecondOrderSystem(np.eye(20), 0.3 * K, K, np.eye(20, 1))
    result = mor.reduce(chain, tol=1e-3)
    s = 1j * np.geomspace(0.01, 1e3, 400)
    H = np.linalg.inv(s[:, None, None] ** 2 * np.eye(20) + (1 + 0.3 * s[:, None, None]) * K)[
        :, 0, 0
    ]
    error = abs(result.blocks[0].system.transfer(s)[:, 0, 0] - H).max() / abs(H).max()
    assert result.order < 20 and error == pytest.approx(result.error, rel=0.1)
    assert mor.verify(chain, result).error == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(
    "rates", [np.arange(1.0, 50), np.geomspace(1e-4, 0.1, 49), np.geomspace(1e3, 1e6, 49)]
)
def test_a_transfer_function_of_high_order_reduces_like_its_modal_form(rates):
    top = sum(np.poly(-np.delete(rates, k)) for k in range(49))
    modal = mor.LinearSystem(np.diag(-rates), np.ones(49))
    companion = scipy.signal.lti(top, np.poly(-rates))
    result, s = mor.reduce(companion, "bt"), 1j * np.geomspace(rates[0] / 100, rates[-1] * 10, 50)
    H = (1 / (s[:, None] + rates)).sum(axis=1)
    assert result.order == mor.reduce(modal, "bt").order
    assert result.blocks[0].system.transfer(s).ravel() == pytest.approx(H, abs=1e-3 * abs(H[0]))
    assert mor.verify(companion, result).met


def test_zeros_and_poles_are_never_multiplied_out():
    hertz = np.geomspace(1, 1e4, 60)
    butterworth = scipy.signal.lti(*scipy.signal.butter(49, 200 * np.pi, analog=True, output="zpk"))
    gain = abs(mor.reduce(butterworth, "bt").blocks[0].system.frequency_response(hertz)).ravel()
    assert gain == pytest.approx((1 + (hertz / 100) ** 98) ** -0.5, abs=1e-3)
    zeros, poles = [0, 3j, -3j, -7], [-1, -2 + 5j, -2 - 5j, -40, 0]
    H = scipy.signal.freqs_zpk(zeros, poles, 6.0, hertz)[1]
    assert mor.read(scipy.signal.lti(zeros, poles, 6.0)).transfer(
        1j * hertz
    ).ravel() == pytest.approx(H)
