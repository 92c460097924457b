"""Models that keep their noise, against their originals in ngspice and against closed forms."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from exam_cases import Case, line

import mor_plugins as mor
from adapters.spice.lines import render
from mor_plugins import registry
from mor_plugins.contracts import Simulator
from mor_plugins.errors import InputError
from mor_plugins.flow.split.blocks import multiport
from mor_plugins.measure.port_noise import PortNoise
from mor_plugins.systems.noise import factored, with_noise
from netlist.flatten import flatten
from netlist.spice import parse_deck

SWEEP = "noise v(b) V1 dec 10 1k 100meg"
DRIVEN = f"V1 a 0 ac 1\n.{SWEEP}"
# Loads that the models were not built for, and that make no noise to hide theirs.
OTHER_USES = [
    ("V1 a 0 ac 1\nCl b 0 3p", "v(b)"),
    ("V1 s 0 ac 1\nRs s a 300 noisy=0\nRl b 0 2k noisy=0", "v(a,b)"),
]


def rc(tag="n", first="a", last="b", more=""):
    return [x + more * (x[0] == "R") for x in line(tag, first, last, 60, 3e3, 3e-12)]


def rlc():
    nodes = ["a", *(f"n{k}" for k in range(1, 60)), "b"]
    sections = "R{0} {1} m{0} 0.5", "L{0} m{0} {2} 2n", "C{0} {2} 0 0.8p"
    return [x.format(k, *nodes[k : k + 2]) for k in range(60) for x in sections]


def in_ngspice(case, cards, output):
    """The largest deviation in the density, and that in the total, with no code of the product."""
    runs = []
    for library in "full.sub", "small.sub":
        script = f"{SWEEP.replace('v(b)', output)}\nprint onoise_total\nsetplot noise1"
        control = f".control\nset numdgt=12\n{script}\nwrdata out.txt onoise_spectrum\nquit\n.endc"
        command = ["ngspice", "-b", case.bench(f"{cards}\n{control}", library).name]
        done = subprocess.run(command, cwd=case.folder, capture_output=True, text=True, check=True)
        total = float(re.search(r"onoise_total = (\S+)", done.stdout)[1])
        runs.append(np.append(np.loadtxt(case.folder / "out.txt")[:, 1], total))
    gaps = abs(runs[1] / runs[0] - 1)
    return gaps[:-1].max(), gaps[-1]


def block_of(cards, dialect="ngspice"):
    deck = parse_deck("\n".join(["* dut", ".subckt dut a b", *cards, ".ends", ""]), dialect=dialect)
    return multiport(flatten(deck, deck.top.find("dut")), ["a", "b"], noise=True)


UNEVEN = [*rc("h", "a", "m", " dtemp=200"), *rc("q", "m", "b", " noisy=0")]
BLOCKS = {
    "rlc": (rlc(), "prima"),
    "floating": ([x.replace(" 0 ", " a ") for x in rc()], "prima"),
    "uneven": (UNEVEN, "prima"),
    "eliminated": (line("n", "a", "b", 60, 3e3, 1e-13), "ticer"),
    "fitted": ([*rc(), "Rg n30 0 1k"], "bt"),
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_linear_model_keeps_its_noise_under_other_loads(tmp_path, ngspice, kind):
    cards, method = BLOCKS[kind]
    case = Case(tmp_path, "a b", cards)
    reduction = mor.reduce(case.full, method, fmax=1e8, noise=True)
    mor.write(reduction, case.small)
    (block,) = reduction.blocks
    assert "noise: kept at the pins" in case.small.read_text()
    assert kind == "fitted" or block.reduced_elements < 0.6 * block.elements
    for use in OTHER_USES:
        density, total = in_ngspice(case, *use)
        assert density < 2e-3 and total < 1e-2


def test_a_noise_analysis_implies_it_and_amplifiers_stay(tmp_path, ngspice):
    amplifier = ["G1 0 x f b 1m", "R1 x 0 100meg", "C1 x 0 1p", "E1 b 0 x 0 1"]
    case = Case(tmp_path, "a b", [*line("n", "a", "f", 200, 1e3, 1e-12), *amplifier])
    (block,) = case.reduce(DRIVEN).replaced
    assert block.noise and block.reduced_elements < block.elements / 3
    assert "G1 0 x f b 1m" in case.small.read_text()
    assert max(in_ngspice(case, "V1 a 0 ac 1", "v(b)")) < 1e-3
    check = case.verify(DRIVEN)
    assert check.met and not check.warnings and "inoise_spectrum" in check.overlays[0].errors


def test_a_chain_of_amplifiers_is_reduced_through_its_adjoint(tmp_path, ngspice):
    nodes = ["a", *(f"n{k}" for k in range(1, 30)), "b"]
    stage = "G{0} 0 {2} {1} 0 1m", "R{0} {2} 0 1k", "C{0} {2} 0 30f"
    cards = [x.format(k, *nodes[k : k + 2]) for k in range(30) for x in stage]
    case = Case(tmp_path, "a b", cards)
    reduction = mor.reduce(case.full, "prima", fmax=1e8, noise=True)
    mor.write(reduction, case.small)
    assert reduction.order < 8 and in_ngspice(case, *OTHER_USES[0])[0] < 2e-3


def test_sampled_diodes_keep_their_shot_and_flicker_noise(tmp_path, ngspice):
    ladder = line("n", "a", "b", 24, 2e3, 1e-12, "D{k} {node} 0 d")
    case = Case(tmp_path, "a b", [".model d d is=1e-14 kf=1e-10 af=1.5", *ladder])
    bench = "V1 a 0 dc 0.6 ac 1\n.dc V1 0.4 0.65 0.05\n.print dc v(b)"
    (block,) = case.reduce(bench, "pod-ecsw", order=5, fmax=1e8, noise=True).blocks
    assert block.model.system.device_count <= 16
    for volts in 0.45, 0.63:
        assert in_ngspice(case, f"V1 a 0 dc {volts} ac 1", "v(b)")[0] < 2e-2


def test_a_model_without_noise_says_so_and_fails_verify(tmp_path):
    case = Case(tmp_path, "a b", rc())
    reduction = case.reduce(f"{DRIVEN}\n.ac dec 3 1k 100meg", "prima", noise=False)
    assert "noise: not kept" in case.small.read_text() and ".noise" in reduction.unexamined[0]
    check = case.verify(DRIVEN)
    assert not check.met and "does not keep noise" in check.warnings[0]


def test_the_exam_judges_the_noise_of_the_text(tmp_path, monkeypatch):
    def careless(*arguments):
        return [x.removesuffix(" noisy=0") for x in render(*arguments)]

    monkeypatch.setattr(registry, "render", careless)
    case = Case(tmp_path, "a b", rc())
    *others, noise = mor.reduce(case.full, "prima", order=5, fmax=1e8, noise=True).overlays
    assert noise.full.kind == "noise" and noise.error > 0.3 > 1e-2 > max(x.error for x in others)


@pytest.mark.parametrize(
    ("cards", "why"),
    [
        ([".model poly r kf=1e-10", *rc(more=" poly")], "flicker noise"),
        ([*rc(), "Rx n9 0 -1meg"], "negative resistor"),
        ([x.replace(" 50", " r={50+0*temper}") for x in rc()], "formula"),
    ],
)
def test_a_block_whose_noise_cannot_be_kept_stays(tmp_path, cards, why):
    reduction = Case(tmp_path, "a b", cards).reduce(DRIVEN)
    assert not reduction.replaced and why in repr(reduction)


def test_a_method_that_loses_the_noise_says_so(tmp_path):
    with pytest.raises(InputError, match="ticer cannot keep its noise"):
        mor.reduce(Case(tmp_path, "a b", UNEVEN).full, "ticer", order=5, fmax=1e8, noise=True)


def test_merged_devices_are_judged_by_the_noise_in_the_bench(tmp_path, ngspice):
    fingers = [f"M{k} b g 0 0 nch w=4u l=1u" for k in range(8)]
    case = Case(tmp_path, "a b", [".model nch nmos(level=1 vto=0.5)", "Rg a g 20k", *fingers])
    bias = "V1 a 0 0.8 ac 1\nVd d 0 3\nRl d b 1k"
    (block,) = case.reduce(f"{bias}\n.{SWEEP}", "merge").blocks
    assert "noise: kept in the bench" in case.small.read_text() and block.facts["devices"] == 8
    assert max(in_ngspice(case, bias, "v(b)")) < 1e-3


@pytest.mark.parametrize("dialect", ["ltspice", "hspice", "pspice", "xyce"])
def test_every_dialect_has_silent_resistors(dialect):
    block = block_of(["R1 a m 1k noisy=0", "R2 m b 2k dtemp=100", "R3 m 0 5k", "C1 m 0 1p"])
    written = block_of(render(block, "m", dialect), dialect)
    assert PortNoise(block, (1e3, 1e9)).error(written) < 1e-9


def test_the_correlation_between_pins_is_judged():
    block = block_of(["R1 a b 1k", "R2 a 0 1k", "R3 b 0 1k"])
    Q = block.system.noise.toarray()
    judge = PortNoise(block, (1e3, 1e6))
    assert judge.error(with_noise(block, 1.02**2 * Q)) == pytest.approx(0.02, rel=1e-3)
    assert judge.error(with_noise(block, np.diag(Q.diagonal()))) > 0.1


def test_one_pin_among_many_is_judged_by_its_own_noise():
    pins = [f"p{k}" for k in range(100)]
    deck = parse_deck("\n".join(["t", *(f"R{x} {x} 0 {k + 1}k" for k, x in enumerate(pins)), ""]))
    block = multiport(flatten(deck), pins, noise=True)
    louder = with_noise(block, block.system.noise.toarray() * np.r_[np.ones(99), 1.02])
    assert PortNoise(block, (1e3, 1e6)).error(louder) == pytest.approx(0.01, rel=0.02)


def test_a_false_slow_current_shows_with_the_pins_open():
    block = block_of(["R1 a b 10", "C1 b 0 1p"])
    leaky = with_noise(block, block.system.noise.toarray() + np.diag([0, 1e-10]))
    assert PortNoise(block, (1e4, 1e9)).error(leaky) > 0.01


@pytest.mark.parametrize("rank", [1, 3, 8])
def test_a_covariance_has_as_many_sources_as_its_rank(rank):
    rng = np.random.default_rng(rank)
    root = rng.standard_normal((8, rank)) * np.logspace(-6, 3, 8)[:, None]
    F = factored(root @ root.T).toarray()
    size = np.linalg.norm(root, axis=1)
    assert (
        F.shape[1] == rank and abs((F @ F.T - root @ root.T) / np.outer(size, size)).max() < 1e-11
    )


def test_what_is_not_judged_is_named(tmp_path):
    case = Case(tmp_path, "a b", line("n", "a", "b", 60, 1e4, 1e-10))
    coarse = "V1 a 0 ac 1\n.noise v(b) V1 dec 1 1k 100meg\n.print noise onoise_spectrum"
    reduction = case.reduce(coarse, "prima")
    assert "inoise where the gain is 60 dB down" in reduction.unexamined[0]
    assert any(note.startswith("onoise_total differs by") for note in reduction.notes)


def test_an_element_whose_share_is_printed_stays():
    script = f".control\n{SWEEP} 1\nprint onoise_total_rn7_thermal\n.endc"
    deck = parse_deck("\n".join(["flat", "V1 a 0 ac 1", *rc(), script, ".end"]))
    assert "rn7" in deck.named_elements


def test_a_saved_model_keeps_its_noise(tmp_path):
    case = Case(tmp_path, "a b", rc())
    reduction = mor.reduce(case.full, "prima", fmax=1e8, noise=True)
    (saved,) = mor.read(mor.write(reduction, tmp_path / "model.npz")).blocks
    assert render(saved.model, "m") == render(reduction.blocks[0].model, "m") and saved.noise


def test_a_simulator_that_has_no_noise_analysis_is_not_given_one(monkeypatch):
    plain = Simulator("plain", registry.simulator("builtin").run)
    monkeypatch.setattr(registry, "simulator", lambda _name: plain)
    deck = parse_deck(f"t\nR1 a b 1k\n{DRIVEN}\n.op\n.end\n")
    assert [run.kind for run in mor.simulate(deck, simulator="plain")] == ["op"]
    with pytest.raises(InputError, match="plugin for plain does not run"):
        mor.simulate(replace(deck, analyses=deck.analyses[1:]), simulator="plain")
