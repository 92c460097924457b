"""An output that cannot hold the result is refused before any work. An odd name gets a warning."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import mor_plugins as mor
from mor_plugins import api, circuits
from mor_plugins.circuits import routed
from mor_plugins.cli import run
from mor_plugins.testing.samples import matrices

LOW_PASS = """low pass
V1 in 0 2 AC 1
R1 in out 1k
C1 out 0 1u
.ac lin 3 100 300
.op
.print ac v(out)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    circuits.write("ladder", folder, 20)
    circuits.write("coupled_bus", folder, 10)
    routed.write(folder, 3)
    mor.write(matrices(), folder / "rod.mat")
    mor.write(mor.assemble(folder / "ladder.cir", as_="quadratic-bilinear"), folder / "qb.mat")
    (folder / "rc.cir").write_text(LOW_PASS)
    (folder / "load.s1p").write_text("# Hz S RI\n" + "".join(f"{k} 0.5 0\n" for k in range(9)))
    body = "".join(f"R{k} n{k} n{k + 1} 1\nC{k} n{k} 0 1p\n" for k in range(60))
    (folder / "two.sub").write_text("".join(f".subckt {x} n0 n60\n{body}.ends\n" for x in "ab"))
    return folder


@pytest.fixture
def idle(folder, monkeypatch):
    """Any real work ends a command with status 1."""

    def work(*_, **__):
        raise mor.MorError("the work began")

    monkeypatch.chdir(folder)
    for name in "reduce", "simulate", "verify", "compare", "assemble":
        monkeypatch.setattr(api, name, work)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("reduce ladder.cir -o x.spef", "read from SPEF"),
        ("reduce ladder.cir -o x.cir --format dspf", "read from DSPF"),
        ("reduce ladder.cir -o x.mat", "nonlinear"),
        ("reduce ladder.cir -o x.mtx --method tpwl", "nonlinear"),
        ("reduce ladder.cir -o x.ts --method bai-skoogh", "nonlinear"),
        ("reduce qb.mat -o x.mat", "nonlinear"),
        ("reduce coupled_bus.cir -o x.s2p", "8 ports"),
        ("reduce load.s1p -o x.s2p", "suffix is .s1p"),
        ("reduce two.sub --fmax 1G --method prima -o x.mat", "pick one with --subckt"),
        ("reduce rc.cir -o x.mat", "mor assemble"),
        ("reduce routed_nets.spef -o x.npz", "are nets"),
        ("reduce routed_nets.spef -o x.va", "are nets"),
        ("assemble rc.cir -o x.spef", "read from SPEF"),
        ("assemble rc.cir -o x.html", "needs a model"),
    ],
)
def test_it_is_refused_with_the_file_and_the_cause(idle, capsys, line, cause):
    assert run(line.split()) == 2
    message = capsys.readouterr().err
    assert cause in message and "error: x." in message
    assert not list(Path().glob("x.*"))


@pytest.mark.parametrize(
    "line",
    [
        "reduce ladder.cir -o x.mat --method bai-skoogh",
        "reduce ladder.cir -o x.mat --method qb-krylov",
        "reduce ladder.cir -o x.ts --method linearized",
        "reduce ladder.cir -o x.npz",
        "reduce ladder.cir -o x.cir.gz",
        "reduce ladder.cir -o x.whatever --report x",
        "reduce ladder.cir -o x.csv --format spice",
        "reduce qb.mat -o x.mat --method prima",
        "reduce coupled_bus.cir -o x.s8p",
        "reduce two.sub --fmax 1G --subckt b -o x.s2p",
        "reduce routed_nets.spef -o x.dspf",
        "sim rc.cir -o x.dat",
        "assemble rc.cir -o x.s1p",
    ],
)
def test_what_may_fit_is_let_through(idle, capsys, line):
    assert run(line.split()) == 1
    assert "the work began" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "name", "start", "warning"),
    [
        ("reduce rod.mat --order 4 -o", "x.csv", b"*", "will hold a SPICE netlist"),
        ("reduce rod.mat --order 4 -o", "x.z1p", b"*", "will hold a SPICE netlist"),
        ("reduce rod.mat --order 4 -o", "x.mat.gz", b"MATLAB", "will not be compressed"),
        ("reduce rod.mat --order 4 --report", "x.pdf", b"<!", "will hold a web page"),
        ("verify rod.mat rod.mat --report", "x.cir", b"<!", "will hold a web page"),
        ("sim rc.cir -o", "x.raw", b"frequency,", "will hold CSV"),
        ("sim rc.cir -o", "x.s2p", b"frequency,", "will hold CSV"),
        ("sim rc.cir -o", "x.csv.gz", b"frequency,", "will not be compressed"),
    ],
)
def test_a_misleading_name_is_written_with_a_warning(
    folder, tmp_path, monkeypatch, capsys, line, name, start, warning
):
    monkeypatch.chdir(folder)
    assert run([*line.split(), str(tmp_path / name)]) == 0
    assert capsys.readouterr().err.count(f"{name} {warning}") == 1
    assert (tmp_path / name).read_bytes().startswith(start)


def test_write_warns_of_a_misleading_name_too(tmp_path, caplog):
    waves = mor.Waveforms("op", None, np.zeros(1), {"v(a)": np.ones(1)})
    assert mor.write(waves, tmp_path / "w.json").read_text().startswith("v(a)")
    assert mor.write(waves, tmp_path / "w.csv", format="spice").read_text().startswith("v(a)")
    assert ".subckt" in mor.write(matrices(), tmp_path / "m.json").read_text()
    assert caplog.text.count("which its name does not suggest") == 3


def test_two_blocks_may_give_the_one_model_that_a_file_holds(idle, capsys):
    assert run(["reduce", "two.sub", "--fmax", "1G", "-o", "x.mat"]) == 1
    message = capsys.readouterr().err
    assert "--subckt picks one" in message and "the work began" in message


def test_waveforms_are_written_in_the_format_of_the_suffix(folder, tmp_path):
    for name in "w.mat", "w.npz":
        assert run(["sim", str(folder / "rc.cir"), "-o", str(tmp_path / name)]) == 0
    expected = 1 / (1 + 2e-3j * np.pi * np.array([100, 200, 300]))
    found = scipy.io.loadmat(tmp_path / "w.mat", simplify_cells=True)
    assert list(found["names"]) == ["frequency", "v(out)"]
    assert list(found["variables"]) == ["frequency", "v_out"]
    assert np.allclose(found["v_out"], expected) and found["frequency"].tolist() == [100, 200, 300]
    assert scipy.io.loadmat(tmp_path / "w.op.mat")["v_out"] == pytest.approx(2)
    with np.load(tmp_path / "w.npz") as archive:
        assert np.allclose(archive["v(out)"], expected)


def test_probes_that_matlab_would_spell_alike_stay_apart(tmp_path):
    columns = {"v(a.b)": np.ones(1), "v(a,b)": np.zeros(1), "2*v(a)": np.full(1, 2.0)}
    path = mor.write(mor.Waveforms("op", None, np.zeros(1), columns), tmp_path / "w.mat")
    found = scipy.io.loadmat(path, simplify_cells=True)
    assert [found[name] for name in ("v_a_b", "v_a_b_2", "x2_v_a")] == [1, 0, 2]
