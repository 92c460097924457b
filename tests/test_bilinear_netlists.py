"""The bilinear methods from a netlist or matrices to a model that runs."""

import re
import subprocess
import sys
from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest
from bilinear_cases import mismatch, random_bilinear

import mor_plugins as mor
from mor_plugins import circuits

METHODS = ["bai-skoogh", "phillips", "two-sided"]
METHODS += [f"bilinear-{name}" for name in ("krylov", "descriptor", "bt", "irka")]

# Two pins and a tap, junction charges, and a nonlinear resistor at a node with no capacitor.
DETECTOR = """biased detector
.subckt cell a b
.model dj d(is=1e-9 n=1.5 cjo=2n tt=20n)
{line}
Rb n6 b 200
Bb b 0 I=2m*V(b)+3m*V(b)*V(b)
.ends
X1 a b cell
V1 s 0 SIN(0.4 0.04 200k)
Rs s a 100
I2 0 b SIN(0 0.1m 70k)
.options reltol=1e-5
.tran 20n 20u
.print tran v(a) v(b) v(x1.n3)
.end
"""


def detector(folder):
    nodes = ["a", *(f"n{k}" for k in range(1, 7))]
    line = [f"R{k} {nodes[k - 1]} n{k} 50\nD{k} n{k} 0 dj" for k in range(1, 7)]
    path = folder / "detector.cir"
    path.write_text(DETECTOR.format(line="\n".join(line)))
    return path


def in_bench(reduction):
    return reduction.blocks[0].facts["bench_error"]


def in_ngspice(deck, reduction):
    mor.write(reduction, small := deck.with_name("small.cir"))
    return mor.verify(deck, small, simulator="ngspice").error


def test_the_papers_ladder_runs_in_ngspice_with_the_reported_error(ngspice, tmp_path):
    deck = circuits.write("ladder", tmp_path)
    reduction = mor.reduce(deck, "bai-skoogh", q1=20, p2=1, q2=1)
    assert (reduction.order, reduction.blocks[0].facts["bilinear_states"]) == (21, 40_200)
    assert reduction.error < 0.08
    assert in_ngspice(deck, reduction) == pytest.approx(in_bench(reduction), rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_beats_linearization_in_ngspice(ngspice, tmp_path, method):
    deck = detector(tmp_path)
    reduction = mor.reduce(deck, method, order=14)
    assert reduction.blocks[0].stable
    error = in_ngspice(deck, reduction)
    assert error == pytest.approx(in_bench(reduction), abs=1e-3)
    # Phillips spends the first moment of the second kernel at infinity, and gains less.
    linear = in_bench(mor.reduce(deck, "linearized", order=8))
    assert error < (1 if method == "phillips" else 0.5) * linear


def test_degree_3_is_more_accurate(tmp_path):
    deck = circuits.write("ladder", tmp_path, 10)
    second, third = (mor.reduce(deck, "bilinear-bt", order=20, degree=d).error for d in (2, 3))
    assert third < second / 4


def test_a_pin_in_series_with_an_inductor(tmp_path):
    deck = circuits.write("varactor_line", tmp_path, 3)
    deck.write_text(deck.read_text().replace("PULSE(1 5", "PULSE(1 1.5"))
    error = mor.reduce(deck, "bilinear-bt", order=20).error
    assert error < 0.3 * mor.reduce(deck, "linearized", order=8).error


def test_a_tolerance_is_searched_for_or_the_truncation_is_blamed(tmp_path):
    deck = circuits.write("ladder", tmp_path, 20)
    reachable = mor.reduce(deck, "bai-skoogh", tol=0.08)
    assert reachable.met
    assert reachable.order < 12
    assert not any("auto" in note for note in reachable.blocks[0].notes)
    missed = mor.reduce(deck, "two-sided", tol=1e-3)
    assert not missed.met
    (note,) = (note for note in missed.blocks[0].notes if "truncation itself" in note)
    assert 0.02 < float(re.search(r"about ([\d.]+\d)", note)[1]) < 0.1
    assert "auto" in note


def test_an_unstable_model_is_reported(tmp_path):
    block = mor.reduce(circuits.write("ladder", tmp_path), "phillips", q1=12, p2=3, q2=3).blocks[0]
    assert block.stable is False
    assert block.facts["unstable_pole"] > 1


def test_the_polynomial_parts_survive_a_matrix_file_and_ngspice(ngspice, tmp_path):
    system = random_bilinear(n=20, m=2, algebraic=4, size=0.1)
    reduction = mor.reduce(system, "bilinear-descriptor", points="0,2", q1=1)
    mor.write(reduction, tmp_path / "rom.mat")
    model = mor.read(tmp_path / "rom.mat")
    assert max(mismatch(system, model, powers, 2.0) for powers in [(1,), (1, 1)]) < 1e-8
    mor.write(reduction, tmp_path / "rom.sub")
    lines = ["at rest", ".include rom.sub", "X1 a b y system", "Va a 0 0.5", "Vb b 0 -0.8", ".op"]
    (tmp_path / "rest.cir").write_text("\n".join(lines) + "\n")
    u = np.array([0.5, -0.8])
    x = np.linalg.solve(model.A + model.N[0] * u[0] + model.N[1] * u[1], -model.B @ u)
    powers = accumulate([u] * 4, np.kron)
    y = model.C @ x + sum(D @ v for D, v in zip((model.D, *model.series), powers, strict=True))
    (rest,) = mor.simulate(tmp_path / "rest.cir", simulator="ngspice")
    assert rest["v(y)"] == pytest.approx(y, rel=1e-5)


EXAMPLES = ["actuator", "descriptor_line", "descriptor_random"]


def test_the_paper_examples_run_and_plot(tmp_path):
    pytest.importorskip("matplotlib")
    script = "import runpy, sys; sys.path.append('.')\n"
    script += f"for name in {EXAMPLES}: runpy.run_path(name + '.py', run_name='__main__')"
    command = [sys.executable, "-B", "-c", script, "--quick", "--out", tmp_path]
    folder = Path(__file__).parents[1] / "examples" / "papers"
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert {path.stem for path in tmp_path.glob("*.png")} >= {*EXAMPLES}
