import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from touchstone_cases import HERTZ, LADDER, ladder, line, s_of, series, shunt, write_s

import mor_plugins as mor
from mor_plugins import registry
from mor_plugins.cli import run
from mor_plugins.flow.fitting.response import of_block
from mor_plugins.systems.pole_residue import PoleResidue
from mor_plugins.systems.scattering import never_gains

skrf = pytest.importorskip("skrf")


def response(result, hertz, ohms=50.0):
    ports = len(result.blocks[0].model.pins)
    blank = mor.SParameters(hertz, np.zeros((len(hertz), ports, ports)), ohms)
    return of_block(result.blocks[0].model, blank)


def said(result):
    return " ".join(result.blocks[0].notes)


def spice(ngspice, folder, cards, analysis, signals):
    control = f".control\nset wr_singlescale\n{analysis}\nwrdata out.dat {signals}\nquit\n.endc"
    (folder / "bench.cir").write_text(f"bench\n{cards}\n{control}\n.end\n")
    subprocess.run([ngspice, "-b", "bench.cir"], cwd=folder, capture_output=True, timeout=60)
    return np.loadtxt(folder / "out.dat")


@pytest.fixture(scope="module")
def cable(tmp_path_factory):
    """A lossless line, which no rational function equals, and which leaves no room for gain."""
    path = write_s(tmp_path_factory.mktemp("cable") / "my cable.s2p", HERTZ, s_of(line()))
    result = mor.reduce(path, tol=1e-3)
    return path, result, mor.write(result, path.with_name("cable.sub"))


def test_ngspice_finds_the_error_that_is_reported(cable, ngspice):
    path, result, model = cable
    cards = f".include {model.name}\n"
    for k, (source, load) in enumerate(["ab", "dc"]):
        cards += f"V{k} s{k} 0 dc 0 ac 2\nRs{k} s{k} {source} 50\nRl{k} {load} 0 50\n"
    cards += "X1 a b my_cable\nX2 c d my_cable"
    table = spice(ngspice, path.parent, cards, "ac lin 101 0 5e9", "v(a) v(c) v(b) v(d)")
    S = (table[:, 1::2] + 1j * table[:, 2::2]).reshape(-1, 2, 2) - np.eye(2)
    assert abs(S - s_of(line())).max() == pytest.approx(result.error, rel=1e-3)
    assert result.met and not result.unexamined


def test_with_mismatched_loads_it_rings_as_the_line_does(cable, ngspice):
    path, _, model = cable
    cards = f".include {model.name}\nB1 s 0 v=0.5+0.5*tanh((time-1.5n)/0.25n)\n"
    for k in 1, 2:
        cards += f"R{k} s a{k} 10\nRl{k} b{k} 0 10k\nC{k} b{k} 0 0.5p\n"
    cards += "X1 a1 b1 my_cable\nT1 a2 0 b2 0 z0=70 td=0.4n"
    _, ours, ideal = spice(ngspice, path.parent, cards, "tran 2p 15n", "v(b1) v(b2)").T
    assert ideal.max() > 1.4
    assert abs(ours - ideal).max() < 3e-3


def test_passive_data_gives_a_model_without_gain_at_any_frequency(cable):
    path, result, _ = cable
    hertz = np.append(np.linspace(0, 2e10, 1500), np.geomspace(2.1e10, 1e14, 100))

    def gain(result):
        return np.linalg.norm(response(result, hertz), 2, axis=(1, 2)).max()

    assert result.blocks[0].passive and gain(result) <= 1 + 1e-9
    assert abs(response(result, np.zeros(1)) - [[0, 1], [1, 0]]).max() < 1e-5  # It does not leak.
    forced = mor.reduce(
        write_s(path.with_name("a.s2p"), HERTZ, 1.1 * s_of(line())),
        "vector-fit",
        order=24,
        passive=True,
    )
    assert gain(forced) <= 1 + 1e-9 and "a passive model cannot have" in said(forced)


@pytest.mark.parametrize("height", [0.999, 1.001])
def test_gain_in_a_narrow_band_is_found(height):
    pole = -1e3 + 1e9j
    peak = PoleResidue(np.array([pole]), np.full((1, 1, 1), 1e3 * height + 0j), np.zeros((1, 1)))
    assert never_gains(peak.linear) == (height < 1)


def test_the_order_follows_the_tolerance(cable):
    path, result, _ = cable
    loose, sized = mor.reduce(path, tol=3e-2), mor.reduce(path, order=14)
    assert loose.met and loose.order < result.order
    assert sized.order <= 14 and sized.blocks[0].passive and sized.error > result.error


def test_a_lumped_circuit_is_recovered_with_unequal_references():
    result = mor.reduce(mor.SParameters(HERTZ, s_of(ladder(), 20, 120), [20, 120]))
    beyond = np.geomspace(1e3, 5e10, 30)
    assert result.order == 4
    assert np.allclose(response(result, beyond), s_of(ladder(beyond)), atol=1e-6)


def test_ports_keep_their_places_in_a_larger_part():
    S, first, second = (
        np.zeros((len(HERTZ), 4, 4), complex),
        np.ix_([0, 2], [0, 2]),
        np.ix_([3, 1], [3, 1]),
    )
    S[:, *first], S[:, *second] = s_of(ladder()), s_of(ladder(HERTZ / 2))
    result = mor.reduce(mor.SParameters(HERTZ, S))
    assert result.order == 8 and np.allclose(response(result, HERTZ), S, atol=1e-6)


def test_milliohms_are_not_taken_for_a_short():
    hertz = np.geomspace(1e4, 1e8, 81)
    s = 2j * np.pi * hertz
    ohms = 1 / (1 / (1e-3 + s * 1e-9) + 1 / (2e-3 + s * 1e-11 + 1 / (s * 1e-4)))
    result = mor.reduce(mor.SParameters(hertz, ((ohms - 50) / (ohms + 50)).reshape(-1, 1, 1)))
    S = response(result, hertz)[:, 0, 0]
    assert np.allclose(50 * (1 + S) / (1 - S), ohms, rtol=1e-2, atol=0)


def test_a_method_never_sees_the_points_that_judge_it():
    given = []

    def flat(data, goal):
        """Nothing comes back."""
        given.extend(data.hertz)
        return mor.LinearSystem([[-1.0]], [[0.0]])

    S = np.zeros((len(HERTZ), 1, 1))
    S[7] = 0.5
    with registry.temporarily(mor.Reducer("flat", mor.SParameters, flat)):
        result = mor.reduce(mor.SParameters(HERTZ, S), "flat", order=1)
    held = result.overlays[0].full.axis
    assert len(held) == 20 and sorted([*given, *held]) == HERTZ.tolist()
    assert [overlay.error for overlay in result.overlays] == pytest.approx([1, 0])


def test_the_error_is_that_of_the_written_text(monkeypatch):
    render = registry.render
    monkeypatch.setattr(registry, "render", lambda *given: [*render(*given), "Rextra p1 0 50"])
    result = mor.reduce(mor.SParameters(HERTZ, np.zeros((len(HERTZ), 1, 1))))
    assert result.error == pytest.approx(1 / 3 / 0.1)


def test_noisy_data_is_named_with_a_tolerance_that_works():
    noise = np.random.default_rng(0).normal(size=(len(HERTZ), 2, 2, 2)) @ [3e-3, 3e-3j]
    data = mor.SParameters(HERTZ, s_of(ladder()) + noise)
    result = mor.reduce(data)
    assert not result.met and re.search("noisy: it scatters by about 0.00[45]", said(result))
    again = mor.reduce(data, tol=re.search(r"--tol (\S+)", said(result))[1])
    assert again.met and again.blocks[0].passive
    assert abs(response(again, HERTZ) - s_of(ladder())).max() < abs(noise).max()


def test_points_that_are_too_far_apart_are_named():
    hertz = HERTZ[::5]
    result = mor.reduce(mor.SParameters(hertz, s_of(line(hertz, delay=1.7e-9))))
    assert not result.met and "too far apart" in said(result)


def test_an_amplifier_keeps_its_gain_and_is_called_active():
    s = 1j * HERTZ / 1e9
    S = np.array([[0.3 * s / (1 + s), 0 * s], [-10 / (1 + s), 0.4 + 0 * s]]).transpose(2, 0, 1)
    result = mor.reduce(mor.SParameters(HERTZ, S))
    assert result.blocks[0].passive is False and "active, with a gain of up to 20 dB" in said(
        result
    )
    assert np.allclose(response(result, HERTZ), S, atol=1e-6)


def test_a_slight_gain_in_clean_data_is_not_taken_for_noise():
    result = mor.reduce(mor.SParameters(HERTZ, 1.02 * s_of(ladder())))
    assert result.met and "active, with a gain of up to 0.1" in said(result)


def test_a_tight_tolerance_is_met_without_gain():
    result = mor.reduce(mor.SParameters(HERTZ, s_of(series(2 + 0 * HERTZ) @ line())), tol=1e-5)
    assert result.met and result.blocks[0].passive


def test_a_resonance_between_two_points_is_named():
    s = 2j * np.pi * (hertz := np.linspace(1e6, 2e7, 40))
    crystal = series(1 / (s * 3e-12 + 1 / (10 + s * 0.01 + 1 / (s * 2.5e-14))))
    result = mor.reduce(mor.SParameters(hertz, s_of(crystal)), tol=1e-6)
    assert "a resonance of the model at 10.0" in result.unexamined[1]


def test_a_signal_below_the_error_is_named():
    s = 2j * np.pi * HERTZ
    S = s_of(shunt(0.02 + 0 * s) @ series(1e6 + 0 * s) @ shunt(0.02 + 0 * s))
    S[:, 1, 0] = S[:, 0, 1] = 2e-5 * np.exp(-s * 1e-9)
    assert "is mostly near -94 dB" in said(mor.reduce(mor.SParameters(HERTZ, S)))


def test_a_measured_antenna_has_no_low_frequencies(tmp_path):
    path = Path(skrf.__file__).parent / "data" / "ring slot measured.s1p"
    result = mor.reduce(path, tol=0.07)
    assert result.met and result.blocks[0].passive and "no low frequencies" in said(result)
    assert "75 GHz to 110 GHz" in repr(result) and "DC to" not in repr(result)
    assert (
        "not examined: DC and all below 75 GHz" in mor.write(result, tmp_path / "a.sub").read_text()
    )


def test_the_commands(tmp_path, monkeypatch, capsys):
    def command(text):
        status = run([*text.split(), "--json"])
        return status, json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    write_s(tmp_path / "part.s2p", HERTZ, s_of(ladder()))
    status, info = command("info part.s2p")
    assert (status, info["ports"], info["highest_hertz"], info["passive"]) == (0, 2, 5e9, True)
    for model in "part.sub", "part.npz", "part.mat", "part.ts":
        assert command(f"reduce part.s2p -o {model}")[0] == 0
        status, found = command(f"verify part.s2p {model} --tol 1e-6")
        assert (status, found["names"], found["warnings"]) == (0, ["part.s2p", model], [])
    assert ".subckt part p1 p2" in Path("part.sub").read_text()
    Path("other.sub").write_text(LADDER.replace("1.5p", "1.6p"))
    assert command("verify part.s2p other.sub")[0] == command("verify other.sub part.s2p")[0] == 3
    assert "vector-fit" in command("reduce part.s2p --method bt")[1]["failure"]
    assert "at least 5" in command("reduce part.s2p --fmax 100Meg")[1]["failure"]
    assert command("reduce part.s2p --fmax 1G")[1]["blocks"][0]["band"] == [0, 1e9]


def test_verify_runs_a_transmission_line_in_ngspice(cable, ngspice):
    path = cable[0].with_name("ideal.sub")
    path.write_text(".subckt ideal a b ref\nT1 a ref b ref z0=70 td=0.4n\n.ends\n")
    verification = mor.verify(cable[0], path, tol=1e-6)
    assert verification.met and verification.simulator == "ngspice"


def test_without_the_extra_it_says_what_to_install(cable, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf", None)
    with pytest.raises(mor.UnsupportedError, match=r"mor-plugins\[touchstone\]"):
        mor.reduce(cable[0])
    assert mor.verify(cable[0], cable[2]).error == pytest.approx(cable[1].error)
