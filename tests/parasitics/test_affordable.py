"""Benches with transistors: windows, stand-ins, the clock, and which block is blamed."""

import re
from dataclasses import replace

import numpy as np
import pytest

import mor_plugins as mor
from mor_plugins.flow import decks
from mor_plugins.flow.exam import outside
from mor_plugins.flow.exam.verdict import Timing
from mor_plugins.flow.rounds import Rounds
from mor_plugins.simulation.budget import Budget, within

MODELS = [
    ".model n nmos level=1 vto=0.5 kp=200u cgso=1n cgdo=0.3n",
    ".model p pmos level=1 vto=-0.5 kp=100u cgso=1n cgdo=0.3n",
    "Vdd vdd 0 1.8",
]
CLOCK = "Vin a0 0 PULSE(0 1.8 0.1n 0.1n 0.1n 0.9n 2n)"
DELAY = ".meas tran delay trig v(a0) val=0.9 rise=2 targ v(a2) val=0.9 rise=2"


def stage(k, end, ohms=600.0, sections=12):
    """An inverter from `a{k}` and a wire to `end`."""
    nodes = [*(f"w{k}_{j}" for j in range(sections)), end]
    lines = [f"Mn{k} w{k}_0 a{k} 0 0 n w=2u l=0.2u", f"Mp{k} w{k}_0 a{k} vdd vdd p w=4u l=0.2u"]
    for j in range(sections):
        lines.append(f"R{k}_{j} {nodes[j]} {nodes[j + 1]} {ohms / sections}")
        lines.append(f"C{k}_{j} {nodes[j + 1]} 0 {60e-15 / sections}")
    return lines


def deck(folder, *lines):
    (path := folder / "tb.cir").write_text("\n".join(["* test", *MODELS, *lines, ".end", ""]))
    return path


def chain(folder, stop, *cards, source=CLOCK):
    stages = *stage(0, "a1"), *stage(1, "a2")
    return deck(folder, source, *stages, f".tran 5p {stop}", ".print tran v(a2)", *cards)


def ring(folder, *cards):
    """It oscillates at about 2 GHz, which its time step does not show."""
    stages = [line for k in range(3) for line in stage(k, f"a{(k + 1) % 3}")]
    return deck(folder, *stages, ".ic v(a0)=0", ".tran 1n 10n 0 5p", ".print tran v(a0)", *cards)


@pytest.fixture
def slow(monkeypatch, ngspice):
    """A clock by which the original takes `rates[0]` seconds for a nanosecond, and a model
    `rates[1]`. It stops a run as ngspice's adapter does. `spent` has each run's seconds.
    """
    run = outside.Outside._run

    def clocked(self, text, stimulus, budget, finer):
        rate = 1e9 * clocked.rates[text is not self.original]
        stop = min(stimulus.analysis.stop, budget.seconds / rate)
        short = replace(stimulus, analysis=replace(stimulus.analysis, stop=stop))
        waves = replace(run(self, text, short, Budget(60.0), finer), seconds=rate * stop)
        self.spent += waves.seconds * (text is not self.original)
        clocked.spent.append(waves.seconds)
        if stop < stimulus.analysis.stop:
            budget.partial = waves
            raise mor.TimeLimitError("stopped")
        return waves

    clocked.rates, clocked.spent = (4.0, 2.0), []
    monkeypatch.setattr(outside.Outside, "_run", clocked)
    return clocked


@pytest.fixture
def by_blocks(monkeypatch):
    """`auto` does not try to merge devices."""
    monkeypatch.setattr(decks, "reduce_layouts", lambda parts, request, other: other(None))


def test_ngspice_hands_over_what_it_ran_before_it_was_stopped(tmp_path, ngspice):
    path, budget = (
        deck(tmp_path, "V1 a 0 SIN(0 1 1meg)", ".tran 1n 1", ".print tran v(a)"),
        Budget(0.3),
    )
    with within(budget), pytest.raises(mor.TimeLimitError):
        mor.simulate(path, simulator="ngspice")
    start = budget.partial
    assert 0 < start.axis[-1] < 1
    assert start["v(a)"] == pytest.approx(np.sin(2e6 * np.pi * start.axis), abs=1e-6)


def test_a_run_that_shows_too_little_goes_on_from_where_it_is(tmp_path, ngspice):
    path = deck(tmp_path, "V1 a 0 SIN(0 1 1meg)", ".tran 1n 1", ".print tran v(a)")
    ends = []
    budget = Budget(0.2, suffices=lambda waves: ends.append(waves.axis[-1]), longest=0.6)
    with within(budget), pytest.raises(mor.TimeLimitError):
        mor.simulate(path, simulator="ngspice")
    (first,), start = ends, budget.partial
    assert start.axis[-1] > first
    assert start["v(a)"] == pytest.approx(np.sin(2e6 * np.pi * start.axis), abs=1e-6)


def test_a_hopeless_run_ends_after_a_share_of_its_time():
    def stopped_at(whole):
        budget = Budget(40.0, stop=1.0)
        return next((t for t in range(1, whole) if not budget.allows_more(t, t / whole)), None)

    assert [stopped_at(whole) for whole in (30, 60, 100, 1000)] == [None, 41, 13, 41]


def test_a_long_bench_is_examined_on_its_start(tmp_path, slow):
    result = mor.reduce(chain(tmp_path, "200n"), "ticer", tol=1e-2)
    assert result.met and "after 10 ns of 200 ns" in result.unexamined[0]
    assert sum(slow.spent) < 0.2 * 200 * 4
    small = mor.write(result, tmp_path / "small.cir")
    assert "not examined: the bench's .tran after 10 ns" in small.read_text()


def test_finer_models_stand_in_beyond_the_window(tmp_path, slow):
    slow.rates = 4.0, 1.0
    result = mor.reduce(chain(tmp_path, "200n"), "ticer", tol=1e-2)
    assert result.met and "finer models stood in for the original up to 40 ns" in result.notes[0]


def test_a_window_that_holds_every_measurement_leaves_no_gap(tmp_path, slow):
    result = mor.reduce(chain(tmp_path, "200n", DELAY), "ticer", tol=1e-2, judge="meas")
    assert result.met and not result.unexamined and slow.spent[-1] < 3 * 2.0
    assert [each["name"] for each in result.as_dict()["measurements"]] == ["delay"]


@pytest.mark.parametrize(
    "late", ["max v(a2)", "when v(a2)=0.9 rise=last", "when v(a2)=0.9 rise=50"]
)
def test_edges_stand_in_for_a_measurement_beyond_the_window(tmp_path, slow, late):
    path = chain(tmp_path, "200n", DELAY, f".meas tran late {late}")
    result = mor.reduce(path, "ticer", tol=1e-2, judge="meas")
    names = [each["name"] for each in result.as_dict()["measurements"]]
    assert "delay" in names and "v(a2) period" in names and "late" not in names
    assert len(result.unexamined) == 1 and "and so .meas late" in result.unexamined[0]


def test_a_window_must_hold_activity(tmp_path, slow):
    path = chain(tmp_path, "200n", source=CLOCK.replace("1.8 0.1n", "1.8 30n"))
    assert "after 40 ns" in mor.reduce(path, "ticer", tol=1e-2).unexamined[0]
    hurried = mor.reduce(path, "ticer", tol=1e-2, timeout=20)
    assert "too little happens" in hurried.unexamined[0] and "within" not in str(hurried)
    with pytest.raises(mor.InputError, match="nothing to judge"):
        mor.reduce(path, "ticer", tol=1e-2, timeout=20, judge="meas")


def test_a_simulator_that_leaves_nothing_is_given_shorter_runs(tmp_path, ngspice, monkeypatch):
    run = outside.Outside._run

    def silent(self, text, stimulus, budget, finer):
        if stimulus.analysis.stop > 6e-9:
            raise mor.TimeLimitError("stopped")
        return run(self, text, stimulus, budget, finer)

    monkeypatch.setattr(outside.Outside, "_run", silent)
    monkeypatch.setattr(outside.Outside, "further", lambda *_: None)
    assert "after 5 ns" in mor.reduce(chain(tmp_path, "320n"), "ticer", tol=1e-2).unexamined[0]


def test_auto_leaves_a_deck_that_the_clock_finds_no_faster(tmp_path, slow, by_blocks):
    slow.rates = 4.0, 3.9
    result = mor.reduce(chain(tmp_path, "4n"), tol=1e-2)
    assert not result.replaced and "took 15.6 s where the original took 16 s" in str(result)
    assert sum(slow.spent) < 4 * 16


@pytest.mark.parametrize(
    ("seconds", "is_no_faster"),
    [((0.2, 0.3, 0), False), ((5, 5, 4.5), False), ((0.5, 2.5, 0), True), ((6, 5.7, 4), False)],
)
def test_the_clock_allows_for_noise_and_start_up(seconds, is_no_faster):
    assert Timing(*seconds).is_no_faster == is_no_faster


def test_a_build_that_keeps_failing_stays_within_four_runs(tmp_path, slow):
    slow.rates = 2.0, 1.6
    result = mor.reduce(ring(tmp_path), tol=1e-4, fmax=3e9)
    assert sum(slow.spent) <= 4 * 20 and result.met


def test_a_model_is_tried_first_where_the_last_one_failed(tmp_path, slow, by_blocks):
    slow.rates = 2.0, 0.4
    stages = *stage(0, "a1", 5.0), *stage(1, "a2", 3000.0, 60)
    path = deck(tmp_path, CLOCK, *stages, ".tran 5p 16n", ".print tran v(a2)")
    result = mor.reduce(path, tol=5e-3, fmax=6e8)
    original, first, *glances, last = slow.spent
    assert result.met and result.replaced and not result.unexamined
    assert first == last == pytest.approx(0.2 * original) and min(glances) < first / 4


def test_the_band_is_never_below_the_circuits_own_frequency(tmp_path, ngspice, monkeypatch):
    (run,) = mor.simulate(path := ring(tmp_path))
    hertz = np.count_nonzero(np.diff(run["v(a0)"] > 0.9)) / 2 / 10e-9
    for fmax in None, hertz / 3:
        result = mor.reduce(path, "ticer", tol=1e-2, fmax=fmax, judge="meas")
        assert result.met and min(block.band[1] for block in result.replaced) > hertz
    monkeypatch.setenv("PATH", str(tmp_path))
    unrun = mor.reduce(path, tol=1e-2)
    assert not unrun.replaced and "own frequency is unknown" in str(unrun)
    assert "the error in the bench is unknown" in str(mor.reduce(path, tol=1e-2, fmax=1e9))


def test_a_miss_on_one_block_spares_the_others(tmp_path, ngspice, monkeypatch, by_blocks):
    """The second wire is slow, so that a band of 100 MHz does not cover the edges in it."""
    stages = *stage(0, "a1", 5.0, 150), *stage(1, "a2", 6000.0, 150)
    path = deck(tmp_path, CLOCK, *stages, ".tran 2p 2n", ".print tran v(a2)")
    quick, slow = mor.reduce(path, tol=5e-3, fmax=1e8).blocks
    assert quick.order == 0 and 1 < slow.order < 20 and slow.error <= 5e-3

    monkeypatch.setattr(Rounds, "_can_improve", lambda *_: False)
    quick, slow = mor.reduce(path, tol=5e-3, fmax=1e8).blocks
    assert quick.order == 0 and not quick.reason and "a model erred" in slow.reason


def library(folder, *cards):
    lines = [line for k in range(2) for line in stage(k, f"a{k + 1}")]
    text = "\n".join(["* cell", ".subckt cell a0 a2 vdd", *MODELS[:2], *lines, *cards, ".ends", ""])
    (path := folder / "cell.sub").write_text(text)
    return path


def written(result, folder):
    text = mor.write(result, folder / "small.sub").read_text()
    return re.findall(r"(?im)^[rcg].*", text)


def test_negative_capacitors_stay_capacitors(tmp_path):
    path = library(tmp_path, "Cn1 w0_0 a2 -1f", "Cn2 w1_0 0 -40f", "Cn3 w0_3 w1_5 -0.5f")
    result = mor.reduce(path, "ticer", fmax=1e8, tol=1e-2)
    cards = written(result, tmp_path)
    assert len(cards) == result.as_dict()["reduced_elements"] < 15
    assert {card[0].lower() for card in cards} == {"r", "c"}
    between = [x.split() for x in cards if x[0] in "cC" and "0" not in x.split()[1:3]]
    assert sum(float(words[3]) for words in between) == pytest.approx(-1.5e-15, abs=1e-20)


def test_auto_delivers_no_unstable_model(tmp_path):
    result = mor.reduce(library(tmp_path, "Cn w1_6 0 -400f"), fmax=1e10, tol=1e-2)
    assert not result.replaced and "would be unstable" in str(result)


def test_a_negative_capacitor_on_a_node_that_stays_moves_to_a_terminal(tmp_path):
    """Eliminating the hub of a star would add resistors."""
    star = [f"Rs{k} hub p{k} 1\nMs{k} vdd p{k} 0 0 n\nCs{k} p{k} 0 1f" for k in range(6)]
    result = mor.reduce(library(tmp_path, *star, "Cn hub 0 -0.1f"), fmax=1e8, tol=1e-2)
    assert result.blocks[0].stable and "moved to the nearest terminals" in str(result)
    assert not any(re.search(r"(?i)^c.* hub", card) for card in written(result, tmp_path))


@pytest.mark.parametrize("method", ["auto", "ticer", "prima"])
@pytest.mark.parametrize(
    "cards",
    [
        ["Cf1 w0_3 f 2f", "Cf2 f w1_4 2f"],
        ["Cf1 w0_3 f 2f", "Cf2 f g 2f", "Cf3 g 0 2f", "Rf g h 10", "Cf4 h w1_2 1f"],
        ["Cf1 w0_3 f 2f", "Cf2 x y 1f", "Cf3 y z 1f"],
        ["Cf1 w0_3 f 0", "Cf2 f 0 0"],
    ],
    ids=["between", "fill", "island", "zero"],
)
def test_nets_of_capacitors_alone_are_no_obstacle(tmp_path, ngspice, method, cards):
    result = mor.reduce(chain(tmp_path, "2n", *cards), method, tol=1e-2)
    assert result.met and result.order < 14
