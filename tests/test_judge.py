"""`--judge meas`: results decide, or edge times and levels, and a drift in time does not."""

import json
import math

import numpy as np
import pytest

import mor_plugins as mor
from mor_plugins.cli import run as main
from mor_plugins.flow.stimuli.watch import Watch, probe_of
from mor_plugins.results import Waveforms

PERIOD = ".meas tran period trig v(out) val=0 rise=5 targ v(out) val=0 rise=6"
NEVER = ".meas tran never when v(out)=5"


def deck(path, *lines):
    path.write_text("\n".join(["* test", *lines, ".print tran v(out)", ".end", ""]))
    return path


def sine(path, hertz, *cards, volts=1.0):
    source = f"V1 in 0 SIN(0 {2 * volts} {hertz})"
    return deck(path, source, "R1 in out 1k", "R2 out 0 1k", ".tran 5m 20.2", *cards)


def ring(path, *cards):
    """An inverting limiter around an RC line, which oscillates at about 630 kHz."""
    nodes = ["a", *(f"n{k}" for k in range(1, 30)), "out"]
    line = [f"R{k} {nodes[k]} {nodes[k + 1]} 2k\nC{k} {nodes[k + 1]} 0 2p" for k in range(30)]
    loop = "B1 a 0 V=-tanh(60*v(out))", "X1 a out line", "Cl out 0 20p", ".ic v(out)=0.1"
    return deck(path, *loop, ".subckt line a out", *line, ".ends", ".tran 10n 30u", *cards)


def test_a_result_is_judged_by_its_own_value_and_listed(tmp_path, capsys):
    full, small = sine(tmp_path / "a.cir", 1, PERIOD), sine(tmp_path / "b.cir", 1.005, PERIOD)
    command = ["verify", str(full), str(small), "--judge", "meas", "--json"]
    assert main([*command, "--tol", "1e-2"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["measurements"]
    assert found["name"] == "period" and found["original"] == pytest.approx(1, rel=1e-4)
    assert found["model"] == pytest.approx(1 / 1.005, rel=1e-4)
    assert main([*command, "--tol", "3e-3"]) == 3


def test_the_default_names_the_flag_for_a_drift_alone(tmp_path):
    full = sine(tmp_path / "a.cir", 1)
    late = mor.verify(full, sine(tmp_path / "b.cir", 1.005), tol=1e-2)
    weak = mor.verify(full, sine(tmp_path / "c.cir", 1.005, volts=0.9), tol=1e-2)
    assert not late.met and "--judge meas" in str(late)
    assert not weak.met and "--judge meas" not in str(weak)


def test_reduce_names_the_flag_where_its_last_model_drifts(tmp_path):
    full = ring(tmp_path / "ring.cir")
    assert "--judge meas" in str(mor.reduce(full, "prima", order=5, tol=1e-2))
    assert "--judge meas" not in str(mor.reduce(full, "prima", order=3, tol=1e-2))


def test_a_small_result_is_not_excused_by_a_large_swing(tmp_path):
    def step(name, low):
        source = f"V1 in 0 PWL(0 {low} 1 {low} 2 2)"
        cards = "R1 in out 1", "R2 out 0 1", ".tran 0.1 3", ".meas tran low find v(out) at=0.5"
        return deck(tmp_path / name, source, *cards)

    found = mor.verify(step("a.cir", 2e-5), step("b.cir", 3e-5), judge="meas")
    assert found.error == pytest.approx(0.5)


def test_a_result_that_the_original_lacks_is_named_and_none_at_all_fails(tmp_path):
    both = sine(tmp_path / "a.cir", 1, PERIOD, NEVER)
    assert "never" in mor.verify(both, both, judge="meas").unexamined[0]
    assert mor.verify(both, sine(tmp_path / "b.cir", 0.1), judge="meas").error == math.inf
    for card in NEVER, ".meas tran odd err1 v(out) v(in)":
        none = ring(tmp_path / "c.cir", card)
        for attempt in (
            lambda x: mor.verify(x, x, judge="meas"),
            lambda x: mor.reduce(x, judge="meas"),
        ):
            with pytest.raises(mor.InputError, match=r"c\.cir.*nothing to judge"):
                attempt(none)
    with pytest.raises(mor.InputError, match="did you mean 'meas'"):
        mor.verify(both, both, judge="measure")


TIMES = np.linspace(0, 40.3, 20_000)


def clock(t, sharpness=6.0):
    return np.tanh(sharpness * np.sin(2 * np.pi * t))


@pytest.mark.parametrize(
    ("model", "name", "error"),
    [
        (clock(TIMES / 1.002), "period", 0.002),
        (clock(TIMES * 1.02), "period", 0.02 / 1.02),
        (0.9 * clock(TIMES), "highest level", 0.05),
        (clock(TIMES, 5.0), "rise time", 0.2),
        (np.where(abs(TIMES - 20.25) < 0.02, -1, clock(TIMES)), "mean level between edges", 0.08),
        (np.where(TIMES < 30, clock(TIMES), -1), None, None),
        (0 * TIMES, None, None),
    ],
    ids=["slower", "faster", "weaker", "softer", "glitch", "stops", "dead"],
)
def test_without_measurements_edges_and_levels_are_measured(model, name, error):
    runs = (Waveforms("tran", "time", TIMES, {"v(out)": y}) for y in (clock(TIMES), model))
    found = Watch([probe_of("v(out)")], judged_by="meas").judge("", *runs)
    if name is None:
        assert found.error > 0.4
    else:
        assert found.errors[f"v(out) {name}"] == pytest.approx(error, rel=0.03)
        assert found.error < 1.1 * error or name != "period"


def test_an_oscillator_without_transistors_is_reduced(tmp_path, ngspice):
    full = ring(tmp_path / "ring.cir", PERIOD)
    result = mor.reduce(full, tol=1e-2, judge="meas")
    small = mor.write(result, tmp_path / "small.cir")
    assert result.met and result.order < 10 and "judged by: the bench's meas" in small.read_text()
    periods = []
    for each in full, small:
        (run,) = mor.simulate(each, simulator="ngspice")
        rises = run.axis[1:][np.diff(np.sign(run["v(out)"])) > 0]
        periods.append(np.diff(rises[4:]).mean())
    assert periods[1] == pytest.approx(periods[0], rel=1e-2)
    (listed,) = result.as_dict()["measurements"]
    assert listed["original"] == pytest.approx(periods[0], rel=1e-2)
    assert "period" in mor.write(result, tmp_path / "report.html").read_text()
    assert mor.read(mor.write(result, tmp_path / "saved.npz")).as_dict()["measurements"] == [listed]

    refused = mor.reduce(full, "prima", order=result.order, tol=1e-2)
    assert not refused.met and "--judge meas" in str(refused)


def test_a_very_long_transient_is_built_and_examined_on_its_start(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    line = [f"R{k} n{k} n{k + 1} 10\nC{k} n{k + 1} 0 1p" for k in range(20)]
    cards = "V1 n0 0 PULSE(0 1 0 2n 2n 8n 20n)", *line, "Ro n20 out 1", ".tran 20p 1m"
    result = mor.reduce(deck(tmp_path / "long.cir", *cards), "prima", tol=1e-2)
    assert result.met and result.order < 10 and "us of 1 ms" in result.unexamined[0]
