"""PySpice circuits in, subcircuits back, and its shared library as a simulator."""

import subprocess
import sys

import numpy as np
import pytest

import mor_plugins as mor
from netlist.spice import parse_deck

netlists = pytest.importorskip("PySpice.Spice.Netlist")

RC = "t\nV1 in 0 DC 1 AC 1 PWL(0 0 1n 1)\nR1 in out 1k\nC1 out 0 1n\n"


@pytest.fixture(scope="module")
def shared_library():
    probe = "from PySpice.Spice.NgSpice.Shared import NgSpiceShared as N; N.new_instance()"
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True)
    if "cannot load library" in done.stderr:
        pytest.skip("ngspice's shared library is not installed")


def add_line(netlist, start, end):
    nodes = [start, *(f"n{k}" for k in range(1, 60)), end]
    for k in range(60):
        netlist.R(k, nodes[k], nodes[k + 1], 10)
        netlist.C(k, nodes[k + 1], 0, "1p")
    return netlist


def response(subcircuit):
    bench = netlists.Circuit("bench")
    bench.subcircuit(subcircuit)
    bench.X(1, subcircuit.name, "in", "out")
    bench.V(1, "in", 0, "AC 1")
    bench.R("load", "out", 0, 300)
    deck = parse_deck(f"{bench}.ac dec 5 1k 20meg\n.print ac v(out)\n.end\n")
    return mor.simulate(deck, simulator="pyspice")[0]["v(out)"]


def test_a_subcircuit_comes_back_as_a_drop_in(shared_library):
    line = add_line(netlists.SubCircuit("Line", "a", "b", gain=2), "a", "b")
    small = mor.convert(mor.reduce(line, "prima", fmax="20meg"), "pyspice")
    assert isinstance(small, netlists.SubCircuit)
    assert (small.name, small.external_nodes, small.parameters) == (
        "Line",
        ("a", "b"),
        {"gain": "2"},
    )
    assert len(str(small).splitlines()) < 60
    assert abs(response(small) - response(line)).max() < 1e-3


def test_a_flat_circuit_comes_back_as_a_subcircuit_or_whole(shared_library):
    circuit = add_line(netlists.Circuit("flat"), "a", "b")
    circuit.V(1, "a", 0, 2)
    reduction = mor.reduce(circuit, "prima", fmax="20meg", keep=["b"])
    original = add_line(netlists.SubCircuit("line", "a", "b"), "a", "b")
    assert abs(response(mor.convert(reduction, "pyspice")) - response(original)).max() < 1e-3
    whole = mor.convert(reduction, "pyspice-circuit")
    whole.R("load", "b", 0, 600)
    assert mor.simulate(parse_deck(f"{whole}.op\n"))[0]["v(b)"] == pytest.approx(1.0)


def test_all_four_analyses_despite_notes_on_standard_error(shared_library):
    # A source with no DC value makes ngspice print a note.
    requests = "V2 x 0 SIN(1 1 1k)\nRx x 0 1\n.op\n.dc V1 0 2 1\n.ac dec 2 1k 1meg\n.tran 10n 5u\n"
    op, dc, ac, tran = mor.simulate(parse_deck(f"{RC}{requests}.print v(out)"), simulator="pyspice")
    assert op["v(out)"] == pytest.approx(1.0)
    assert dc["v(out)"] == pytest.approx([0, 1, 2])
    assert ac["v(out)"] == pytest.approx(1 / (1 + 2e-6j * np.pi * ac.axis))
    assert tran["v(out)"] == pytest.approx(1 - np.exp(-tran.axis / 1e-6), abs=2e-3)


def test_nothing_in_a_deck_or_a_start_up_file_runs(shared_library, tmp_path, monkeypatch):
    command = f"echo ran > {tmp_path / 'ran'}"
    (tmp_path / ".spiceinit").write_text(f"{command}\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SPICE_USERINIT_DIR", str(tmp_path))
    deck = parse_deck(f"{RC}*# {command}\n.control\n{command}\n.endc\n.op\n", tmp_path / "deck.cir")
    assert mor.simulate(deck, simulator="pyspice")[0]["v(out)"] == pytest.approx(1.0)
    assert not (tmp_path / "ran").exists()


def test_a_real_failure_is_an_error(shared_library):
    with pytest.raises(mor.SimulationError):
        mor.simulate(parse_deck("t\nV1 a 0 1\nV2 a 0 2\n.tran 1n 9n\n"), simulator="pyspice")


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "PySpice", None)
    with pytest.raises(mor.SimulationError, match=r"pip install 'mor-plugins\[pyspice\]'"):
        mor.simulate(parse_deck(f"{RC}.op\n"), simulator="pyspice")


EVERY_KIND = """every kind
.param big=2k
.subckt Stage a b params: gain=2 r={big}
Rs a m {r * 2} m=2
E1 b 0 m 0 {gain}
Cm m 0 1n ic=0
.ends
V1 top 0 DC 1 AC 1
Vsense top a 0
Ibias 0 a 1m
k1 l1 LB 0.5
L1 a b 1m
Lb c 0 2m
Rb b 0 4.7k
Rc c 0 r=1k
X1 b d Stage params: gain = 3
G1 e 0 d 0 1m
Gv e 0 value={1m*v(c)}
Gp e 0 poly(1) d 0 0 1m
F1 e 0 Vsense 0.1
H1 f 0 Vsense 10
B1 e 0 I = 1m * v(e) + 1u * v(f)
D1 0 e junction area=2
.model junction D(is=1e-12 n=1.5)
"""


@pytest.fixture(params=["PySpice", "InSpice"])
def library(request):
    return request.param.lower(), pytest.importorskip(f"{request.param}.Spice.Netlist")


def test_a_circuit_has_element_objects_and_is_the_same_circuit(library):
    deck = parse_deck(EVERY_KIND)
    circuit = mor.convert(deck, f"{library[0]}-circuit")
    assert isinstance(circuit, library[1].Circuit)
    assert {card.name for card in deck.top.elements} - {
        e.name.lower() for e in circuit.elements
    } == {"gv", "gp"}
    assert (circuit["Rb"].resistance, circuit["G1"].node_names) == (4700, ["e", "0", "d", "0"])
    assert (circuit["X1"].parameters, next(iter(circuit.models))["n"]) == ({"gain": 3}, 1.5)
    assert [e.name for s in circuit.subcircuits for e in s.elements] == ["Rs", "E1", "Cm"]
    hertz, probes = np.array([1e2, 1e5, 1e6]), ["v(d)", "v(e)", "v(c)"]

    def gains(source):
        return mor.assemble(source, probes=probes).frequency_response(hertz)

    assert gains(circuit) == pytest.approx(gains(deck))
    circuit["Rb"].resistance = 100
    assert gains(circuit) == pytest.approx(gains(parse_deck(EVERY_KIND.replace("4.7k", "100"))))


def test_transistors_become_objects_too(library):
    cards = "M1 d g 0 0 n w=1u\nQ1 d g 0 sub q\nQ2 d g 0 q 2\nJ1 d g 0 j\n"
    cards += ".model j njf\n.model n nmos level=1\n.model q npn\n"
    circuit = mor.convert(parse_deck(f"t\n{cards}"), f"{library[0]}-circuit")
    assert [str(element) for element in circuit.elements] == cards.splitlines()[:4]
    assert (circuit["M1"].model, circuit["Q1"].substrate.node.name) == ("n", "sub")


def test_a_definition_keeps_its_parameters_both_ways(library):
    line = add_line(library[1].SubCircuit("Line", "a", "b", shunt=300), "a", "b")
    line.R("shunt", "b", 0, "{shunt}")
    small = mor.convert(mor.reduce(line, "prima", fmax="20meg"), library[0])
    assert isinstance(small, library[1].SubCircuit) and 0 < len(small.elements) < 60
    assert "shunt=300" in str(small)
    assert mor.assemble(small).transfer(0) == pytest.approx(
        np.array([[900, 300], [300, 300]]), rel=1e-3
    )
