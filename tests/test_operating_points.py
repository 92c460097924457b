"""Circuits whose operating point is hard to find, or is not settled by their resistors."""

import logging
import time

import numpy as np
import pytest

import mor_plugins as mor
from mor_plugins.cli import console
from mor_plugins.simulation import progress
from netlist.spice import parse_deck


def run(cards, dialect=None, simulator="builtin", **settings):
    deck = parse_deck("title\n" + cards.replace(" | ", "\n") + "\n", dialect=dialect)
    return mor.simulate(deck, simulator=simulator, **settings)[0]


@pytest.mark.parametrize(
    ("cards", "probe", "value"),
    [
        ("V1 a 0 2 | C1 a b 1f | C2 b 0 3f", "v(b)", 0.5),
        ("V1 a 0 2 | C1 a b 1u | R1 b c 1m | C2 c d 1u | C3 d 0 2u", "v(d)", 0.4),
        ("V1 a 0 2 | C1 a b 1n | V2 b c 1 | C2 c 0 1n", "v(c)", 0.5),
        ("V1 a 0 2 | C1 a b 1n | D1 b c d | .model d d rs=9 | C2 c 0 3n", "v(c)", 0.5),
        ("V1 a 0 2 | C1 a b 1n | C2 b 0 3n | .print op i(c2)", "v(b)", 0.5),
        ("V1 a 0 2 | C1 a b 1n | C2 b 0 Q=1n*v(b)**3", "v(b)", 1.0),
        ("V1 a 0 2 | C1 a b 1n | C2 b 0 3n | .ic v(b)=7", "v(b)", 0.5),
        ("I1 0 a 4 | L1 a 0 1m | L2 0 a 3m", "i(l1)", 3.0),
        ("I1 0 a 4 | L1 a b 1m | V1 b 0 0 | L2 a 0 4m | K1 L1 L2 0.25", "i(l2)", 0.5),
    ],
)
def test_a_conserved_charge_or_flux_is_zero_at_rest(cards, probe, value, caplog):
    assert run(f"{cards} | .op | .print op {probe}")[probe][0] == pytest.approx(value, rel=1e-5)
    assert "taken as zero" in caplog.text


def test_a_source_across_an_inductor_starts_from_no_current():
    waves = run("V1 p 0 SIN(0 1 1k) | L1 p 0 10m | .tran 1u 1m | .print tran i(l1)")
    omega = 2e3 * np.pi
    exact = (1 - np.cos(omega * waves.axis)) / (omega * 10e-3)
    assert waves["i(l1)"] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("V1 a 0 1 | L1 a 0 1m", ":3: a loop of voltage sources and inductors: v1, l1"),
        ("I1 0 a 1n | C1 a 0 1p", ":2: node a is floating"),
        ("V1 a 0 1 | R1 b c 1", ":3: nodes b, c are floating"),
    ],
)
def test_what_never_comes_to_rest_is_named(cards, cause):
    with pytest.raises(mor.InputError, match=cause):
        run(f"{cards} | .op")


def test_laws_that_have_no_value_near_zero():
    cards = "V1 a 0 3 | B1 b 0 V=cosh(v(a)) | B2 c 0 V=acosh(v(b)) | B3 d 0 V=acosh(v(c)-1) | .op"
    assert run(cards)["v(d)"][0] == pytest.approx(np.arccosh(2))


def test_couplings_that_give_out_energy_are_refused_or_named(caplog, ngspice):
    cards = (
        "V1 a 0 sin(0 1 1k) | R1 a p 1 | L1 p 0 10m | L2 q 0 10m | L3 r 0 10m | R2 q 0 1k"
        " | R3 r 0 1k | K1 L1 L2 .9 | K2 L1 L3 .9"
    )
    with pytest.raises(mor.InputError, match=r":9: the couplings of l1, l2, l3 are not positive"):
        run(f"{cards} | .tran 1u 10u")
    for simulator in "builtin", "ngspice":
        caplog.clear()
        run(f"{cards} | .op", simulator=simulator)
        assert "not positive definite" in caplog.text


@pytest.mark.parametrize(
    ("dialect", "phase"), [("ngspice", -np.pi / 4), ("xyce", -45), ("hspice", -45), ("pspice", -45)]
)
def test_a_phase_has_the_dialects_unit(dialect, phase):
    cards = (
        "V1 a 0 ac 1 | R1 a b 1k | C1 b 0 1u | .ac lin 1 159.154943 159.154943 | .print ac vp(b)"
    )
    assert run(cards, dialect)["vp(b)"][0] == pytest.approx(phase)


@pytest.mark.parametrize(
    ("cards", "dialect"),
    [
        (".tran 1n 1", "ngspice"),
        ("B1 c 0 V=v(b)*time | .tran 1n 1", "xyce"),
        ("E1 c 0 b 0 2 | .tran 1n 1 0 1m", "ngspice"),
    ],
)
def test_a_tiny_print_step_does_not_set_the_solvers(cards, dialect):
    rc = "V1 a 0 pulse(0 1 0.1 1u 1u 5) | R1 a b 100k | C1 b 0 1u | .print tran v(b)"
    waves = run(f"{rc} | {cards}", dialect, timeout=100)
    assert abs(waves["v(b)"] + np.expm1(-10 * np.maximum(waves.axis - 0.1, 0))).max() < 2e-4


@pytest.mark.parametrize("analysis", [".tran 1n 1", ".dc V1 0 1 2u"])
def test_a_long_run_reports_and_keeps_its_time_limit(analysis, caplog, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    cards = "V1 a 0 1 | R1 a b 1 | C1 b 0 1 | E1 c 0 b 0 2"
    run(f"{cards} | .tran 0.1 1")  # It may have to be compiled first.
    with caplog.at_level(logging.INFO), pytest.raises(mor.TimeLimitError):
        run(f"{cards} | {analysis}", timeout=0.5)
    assert f"{analysis.split()[0]} is at" in caplog.text


def test_the_command_line_breaks_a_silence(capsys, monkeypatch):
    monkeypatch.setattr(console, "_SILENT_SECONDS", 0.05)
    said, deadline = "", time.monotonic() + 30
    with console.reporting(quiet=False, verbose=False):
        logging.getLogger("mor_plugins.flow").info("factorizing")
        while "still at work: factorizing" not in said and time.monotonic() < deadline:
            time.sleep(0.02)
            said += capsys.readouterr().err
    assert "still at work: factorizing" in said


def test_huge_currents_that_cancel_do_not_drown_the_others():
    """An amplifier's clamps with the supplies reversed. Newton's steps become small at 1e57 V."""
    op = run(
        "E1 e n g m 0.5 | VP p 0 -5 | G2 m g b m 3m | G3 out n e n 1m | D1 h p d | R5 f 0 10k"
        " | VL g l 1 | R2 b m 500 | E0 m 0 poly(2) p 0 n 0 0 0.5 0.5 | D2 n l d | .model d d"
        " | R4 out f 10k | VH h g 1 | G4 a 0 f 0 1m | R1 a n 20k | VN n 0 5 | R3 out 0 10k"
        " | G1 m b a n 1m | .op"
    )
    assert [op[f"v({node})"][0] for node in ("g", "out", "a")] == pytest.approx([0, 0, 5], abs=1e-5)
    assert max(abs(column[0]) for column in op.columns.values()) == pytest.approx(5)


def test_rounding_that_a_high_gain_amplifies_does_not_stop_a_run():
    """A macromodel's output stage feeds back its clamps' currents, which are mostly rounding."""
    waves = run(
        "VP p 0 5 | VO out 0 pwl(0 0.1 1u 0.09997 2u 0.1) | VC p h 1 | D1 out h d"
        " | .model d d is=1e-15 rs=1 | B1 a 0 I=1e7*(i(vb)-i(vc)+i(vu)-i(vd)) | R1 a 0 100"
        " | VS a s 0 | R2 s out 50 | H1 m 0 VS 1k | D2 m u d | VU u 0 40 | D3 w m d | VD 0 w 40"
        " | C1 g a 30p | R3 g b 100k | VB b 0 0 | .tran 20n 3u | .print tran i(vo)"
    )
    # The clamps' gmin gets through the gain: D1's at 3.9 V, and the others' as 2 ohms in series.
    assert waves["i(vo)"][-1] == pytest.approx((-0.1 + 100 * 1e7 * 3.9e-12) / 152, rel=1e-3)


def test_a_block_whose_pins_a_source_ties_is_still_simulated(ngspice):
    """An amplifier's offset source lies between two of the pins, so both cannot be driven."""
    poles = "".join(
        f" | Gp{k} 0 p{k + 1} p{k} 0 1u | Rp{k} p{k + 1} 0 1meg | Cp{k} p{k + 1} 0 2f"
        for k in range(5)
    )
    cards = (
        "title | .subckt amp ip im vp vn out | It vp t 200u | J1 d1 im t j | J2 d2 ofs t j"
        " | Rd1 d1 vn 4k | Rd2 d2 vn 4k | .model j pjf beta=1m vto=-1 | Eos ofs ip cm r 1"
        " | Gcm r cm ip r 1n | Rcm cm r 1k | Ra vp mid 50k | Rb mid vn 50k | Em r 0 mid 0 1"
        " | G1 r p0 d1 d2 100u | Rg p0 r 1g | Cg p0 r 100p"
        f" | Dh p0 h d | Vh vp h 1.5 | Dl l p0 d | Vl l vn 1.5 | .model d d{poles}"
        " | Eo o 0 p5 0 1 | Ro o out 50 | .ends | VP vp 0 5 | VN vn 0 -5 | RI in m 10k"
        " | VI in 0 pulse(-0.1 -0.25 1u 0.1u) | RF m out 10k | XU 0 m vp vn out amp"
        " | .tran 50n 3u | .print tran v(out)"
    )
    (block,) = mor.reduce(parse_deck(cards.replace(" | ", "\n") + "\n"), tol=1e-2).blocks
    assert "operating point" not in block.reason


def test_a_vendors_table_with_a_bracket_too_many():
    cards = (
        "V1 7 0 2.5 | R1 3 0 1 | R2 a 0 1 | G1 0 a TABLE {V(7,3)} ((-1,-1)(0,0)(2,1))(3,5)) | .op"
    )
    assert run(cards)["v(a)"][0] == pytest.approx(3)


def test_an_inductor_starts_from_its_initial_current_without_uic(tmp_path):
    cards = "V1 a 0 4\nL1 a b 1m IC=0\nR1 b 0 2\nB1 c 0 V=V(b)*V(b)\nR2 c 0 1"
    (deck := tmp_path / "l.cir").write_text(f"*\n{cards}\n.tran 10u 2m\n.print tran v(b)\n.end\n")
    (run,) = mor.simulate(mor.read(deck, dialect="pspice"))
    assert run["v(b)"] == pytest.approx(4 * (1 - np.exp(-2e3 * run.axis)), abs=2e-3)
