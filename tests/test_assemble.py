"""From a netlist to its system, against closed forms and ngspice."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import mor_plugins as mor
from mor_plugins.cli import run
from mor_plugins.simulation.transient import respond
from netlist.spice import parse_deck

HERTZ = np.geomspace(1e3, 1e8, 6)
S = 2j * np.pi * HERTZ
RLC = """series RLC
V1 in 0 DC 1 AC 1
R1 in a 50
L1 a out 1u
C1 out 0 1n
I1 0 out 0
.ac dec 1 1k 100meg
.print ac vdb(out) vp(out) i(v1) v(in,a)
"""
TEE = ".subckt tee a b r=30\nR1 a m {r}\nL1 m b 1u\nR2 m 0 70\nC1 b 0 1n\n.ends\n"
CLAMP = """clamp
V1 in 0 DC 0.8 AC 1
R1 in a 1k
C1 a 0 1n
D1 a 0 junction
R2 a b 2k
C2 b out 2n
R3 b out 5k
B1 out 0 I=1m*v(out)+2m*v(out)*v(a)
C3 out 0 1n
.model junction D(is=1e-12 cjo=200p)
.print v(out) i(v1)
"""
# With these unit values, v' = -v - v^2 + u.
SQUARE = "square\nI1 0 a 0\nC1 a 0 1\nR1 a 0 1\nB1 a 0 I=v(a)*v(a)\n.print v(a)\n"


def test_a_decks_inputs_are_its_sources_and_its_outputs_its_probes():
    system = mor.assemble(parse_deck(RLC))
    assert (system.input_names, system.input_units) == (("v1", "i1"), ("V", "A"))
    assert system.output_names == ("v(out)", "i(v1)", "v(in,a)")
    assert system.output_units == ("V", "A", "V")
    states = dict(zip(system.state_names, system.state_units, strict=True))
    assert states == {"v(in)": "V", "v(a)": "V", "v(out)": "V", "i(l1)": "A", "i(v1)": "A"}
    series, shunt = 50 + S * 1e-6, 1 / (S * 1e-9)
    loop = series + shunt
    H = system.transfer(S)
    assert H.shape == (6, 3, 2)
    assert pytest.approx(np.array([shunt, -1 + 0 * S, 50 + 0 * S]) / loop) == H[:, :, 0].T
    assert H[:, 0, 1] == pytest.approx(series * shunt / loop)
    assert system.frequency_response(HERTZ[2]) == pytest.approx(H[2])


def test_inputs_and_outputs_can_be_chosen():
    system = mor.assemble(parse_deck(RLC), inputs="I1", probes=["i(c1)", "v(out)/50"])
    assert (system.input_names, system.output_units) == (("i1",), ("A", ""))
    series, shunt = 50 + S * 1e-6, 1 / (S * 1e-9)
    expected = np.array([series, series * shunt / 50]) / (series + shunt)
    assert pytest.approx(expected) == system.transfer(S)[:, :, 0].T
    assert "due to v1" in system.labels.notes[0]


def tee_impedance(r=30):
    Y = np.zeros((len(S), 2, 2), complex)
    series, star = 1 / (S * 1e-6), 1 / r + 1 / 70 + 1 / (S * 1e-6)
    Y[:, 0, 0], Y[:, 1, 1] = 1 / r - 1 / r**2 / star, series - series**2 / star + S * 1e-9
    Y[:, 0, 1] = Y[:, 1, 0] = -series / r / star
    return np.linalg.inv(Y)


def as_ports(Z, ports, z0=50):
    one = z0 * np.eye(Z.shape[-1])
    forms = {"admittance": np.linalg.inv(Z), "scattering": (Z - one) @ np.linalg.inv(Z + one)}
    return forms.get(ports, Z)


PORTS = {"impedance": ("i(a)", "V"), "admittance": ("v(a)", "A"), "scattering": ("a(a)", "sqrt(W)")}


@pytest.mark.parametrize("ports", PORTS)
def test_a_subcircuit_at_its_pins(ports):
    z0 = 75 if ports == "scattering" else None
    system = mor.assemble(parse_deck(TEE), ports=ports, z0=z0)
    assert (system.input_names[0], system.output_units[0]) == PORTS[ports]
    assert system.transfer(S) == pytest.approx(as_ports(tee_impedance(), ports, 75))
    for other in PORTS.keys() - {ports}:
        again = mor.assemble(system, ports=other)
        assert again.transfer(S) == pytest.approx(as_ports(tee_impedance(), other))


def test_a_subcircuit_has_the_parameters_of_its_call():
    deck = f"t\n{TEE}V1 in 0 1\nX1 in out tee r=10\n"
    assert mor.assemble(parse_deck(deck), subckt="TEE").transfer(S) == pytest.approx(
        tee_impedance(10)
    )
    twice = mor.assemble(parse_deck(f"{deck}X2 in other tee r=20\n"), subckt="tee")
    assert twice.transfer(S) == pytest.approx(tee_impedance(30))
    assert "default parameters" in twice.labels.notes[0]


def test_touchstone_knows_what_kind_of_ports_it_is_given(tmp_path):
    skrf = pytest.importorskip("skrf")
    system = mor.assemble(parse_deck(TEE), ports="admittance")
    found = skrf.Network(str(mor.write(system, tmp_path / "tee.s2p")))
    assert found.y == pytest.approx(system.frequency_response(found.f), rel=1e-6)
    with pytest.raises(mor.UnsupportedError, match="pins"):
        mor.write(mor.assemble(parse_deck(RLC), probes=["v(a)", "v(out)"]), tmp_path / "rlc.s2p")


def test_ports_that_do_not_exist_are_named(caplog):
    series = parse_deck(".subckt s a b\nR1 a b 100\n.ends\n")
    with pytest.raises(mor.UnsupportedError, match=r"no impedance matrix.*--ports scattering"):
        mor.assemble(series, ports="impedance")
    assert mor.assemble(series).transfer(0) == pytest.approx(np.array([[1, -1], [-1, 1]]) / 100)
    assert "no impedance matrix" in caplog.text
    amplifier = mor.assemble(parse_deck(".subckt amp in out\nE1 out 0 in 0 5\n.ends\n"))
    assert amplifier.transfer(0) == pytest.approx(np.array([[1, 0], [10, -1]]))
    mor.assemble(parse_deck(".subckt rc a b\nR1 a b 100\nC1 b 0 1n\n.ends\n"))
    assert "impedance is infinite at 0 Hz" in caplog.text


def test_the_linearized_circuit_is_what_ngspice_sweeps(ngspice_dialect):
    deck = parse_deck(
        f"{CLAMP}.op\n.ac dec 1 1k 100meg\n.options reltol=1e-7\n", dialect=ngspice_dialect
    )
    op, ac = mor.simulate(deck, simulator="ngspice")
    for system in mor.assemble(deck), mor.assemble(deck, as_="linear"):
        expected = np.array([ac[name] for name in system.output_names])
        assert pytest.approx(expected, rel=1e-4) == system.frequency_response(ac.axis)[:, :, 0].T
        levels = [op[name].item() for name in system.output_names]
        assert system.labels.outputs.levels == pytest.approx(levels, rel=1e-4)
        assert system.labels.inputs.levels == pytest.approx([0.8])


@pytest.mark.parametrize(("ports", "bias"), [("impedance", 6.0), ("admittance", 2.0)])
def test_a_pin_can_be_biased(ports, bias):
    library = parse_deck(".subckt s a\nR1 a 0 1\nB1 a 0 I=v(a)*v(a)\n.ends\n")
    system = mor.assemble(library, ports=ports, bias={"A": bias}, as_="linear")
    assert system.transfer(0).item() == pytest.approx(5 if ports == "admittance" else 1 / 5)
    assert system.labels.outputs.levels == pytest.approx([8 - bias])


def test_the_carleman_form_is_the_textbooks():
    system = mor.assemble(parse_deck(SQUARE), as_="bilinear")
    assert (system.state_names, system.state_units) == (("v(a)", "v(a)*v(a)"), ("V", "V*V"))
    assert system.E.toarray() == pytest.approx(np.eye(2))
    assert system.A.toarray() == pytest.approx(np.array([[-1, -1], [0, -2]]))
    assert system.N[0].toarray() == pytest.approx(np.array([[0, 0], [2, 0]]))
    assert system.transfer(S[:, None], S).shape == (6, 6, 1, 1)
    assert system.transfer([1, 2], 3).ravel() == pytest.approx([-2 / 20 / 2, -2 / 20 / 3])


def drive(volts):
    return lambda t: volts * np.sin(1e6 * t)


def outputs(system, volts, times):
    run = respond(system, drive(volts), times, rtol=1e-8)
    return system.lower().output(run.states, run.inputs)[0]


@pytest.fixture(scope="module")
def clamp():
    """The times, and the change of v(out) in the circuit under a sine of each amplitude."""
    times, runs = np.linspace(0, 8e-6, 41), {}
    for volts in 0.02, 0.04, 0.5:
        text = CLAMP.replace("AC 1", f"SIN(0.8 {volts} {1e6 / 2 / np.pi})")
        (tran,) = mor.simulate(parse_deck(f"{text}.tran 0.2u 8u\n.options reltol=1e-8\n"))
        runs[volts] = np.interp(times, tran.axis, tran["v(out)"] - tran["v(out)"][0])
    return times, runs


def test_the_carleman_form_errs_by_the_cube_of_the_input(clamp):
    (times, runs), deck = clamp, parse_deck(CLAMP)
    for form, growth in ("linear", 4), ("bilinear", 8):
        system = mor.assemble(deck, as_=form)
        small, large = (abs(outputs(system, v, times) - runs[v]).max() for v in (0.02, 0.04))
        assert large / small == pytest.approx(growth, rel=0.15)


@pytest.mark.parametrize("form", [None, "quadratic-bilinear"])
def test_the_exact_forms_follow_the_circuit(clamp, form):
    (times, runs), system = clamp, mor.assemble(parse_deck(CLAMP), as_=form)
    assert outputs(system, 0.5, times) == pytest.approx(runs[0.5], abs=1e-4 * np.ptp(runs[0.5]))


@pytest.mark.parametrize("suffix", [".mat", ".mtx", ".npz"])
@pytest.mark.parametrize("form", ["linear", "bilinear", "quadratic-bilinear"])
def test_every_form_and_its_names_survive_every_file(tmp_path, suffix, form):
    system = mor.assemble(parse_deck(CLAMP), as_=form)
    again = mor.read(mor.write(system, tmp_path / f"full{suffix}"))
    assert (type(again), repr(again)) == (type(system), repr(system))
    assert (again.state_names, again.state_units) == (system.state_names, system.state_units)
    assert again.labels.states.levels == pytest.approx(system.labels.states.levels)
    forms = [each.lower() for each in (system, again)]
    x, u = np.random.default_rng(0).normal(size=forms[0].order), np.array([0.3])
    assert forms[1].force(x, u) == pytest.approx(forms[0].force(x, u))
    assert again.transfer(S) == pytest.approx(system.transfer(S))


@pytest.mark.parametrize("target", ["full.mat", "full.mtx", "scipy", "control", "pymor"])
def test_what_cannot_hold_devices_says_what_to_ask_for(tmp_path, target):
    with pytest.raises(mor.UnsupportedError, match="--as linear, --as bilinear or --as quadratic"):
        deck = parse_deck(SQUARE)
        mor.write(deck, tmp_path / target) if "." in target else mor.convert(deck, target)
    assert not list(tmp_path.iterdir())


def test_a_deck_converts_with_its_names():
    control = pytest.importorskip("control")
    deck = parse_deck(RLC)
    theirs, expected = mor.convert(deck, "control"), mor.assemble(deck).transfer(S[3])
    assert (theirs.input_labels, theirs.output_labels[0]) == (["v1", "i1"], "v(out)")
    assert theirs(S[3]) == pytest.approx(expected)
    assert mor.read(mor.convert(deck, "scipy")).output_units == ("V", "A", "V")
    assert mor.read(control.ss(-1, 1, 1, 0, inputs="heat")).input_names == ("heat",)


@pytest.mark.parametrize("target", ["scipy", "control", "pymor"])
def test_other_libraries_run_the_quadratic_bilinear_form(target):
    library = pytest.importorskip(target)
    # A source behind 1 ohm adds algebraic states: v' = 2 - v - v^2 has v = (1 - e) / (1 + e / 2).
    deck = parse_deck("t\nV1 in 0 0\nR1 in a 1\nC1 a 0 1\nB1 a 0 I=v(a)*v(a)\n.print v(a)\n")
    model, times = (
        mor.convert(mor.assemble(deck, as_="quadratic-bilinear"), target),
        np.linspace(0, 1, 5),
    )
    if target == "scipy":
        run = solve_ivp(model, (0, 1), np.zeros(model.order), args=(2.0,), rtol=1e-5)
        y = model.output(1, run.y[:, -1], 2.0)
    elif target == "control":
        y = library.input_output_response(model, times, np.full(5, 2.0)).outputs
    else:
        y = model.with_(time_stepper=model.time_stepper.with_(nt=50)).output(input="[2.]")
    assert np.ravel(y)[-1] == pytest.approx((1 - np.exp(-3)) / (1 + np.exp(-3) / 2), rel=1e-2)


def test_other_libraries_take_the_carleman_form():
    pytest.importorskip("pymor")
    system = mor.assemble(parse_deck(SQUARE), as_="bilinear")
    assert mor.convert(system, "scipy")(0, [2, 3], [5]) == pytest.approx([-2 - 3 + 5, -6 + 20])
    assert mor.read(mor.convert(system, "pymor")).transfer(1, 3).item() == pytest.approx(-1 / 20)


def test_a_junction_with_a_charge_lifts_to_ordinary_equations(clamp):
    (times, runs), system = clamp, mor.assemble(parse_deck(CLAMP), as_="quadratic-bilinear")
    model, u = mor.convert(system, "scipy"), drive(0.5)
    run = solve_ivp(
        model,
        times[[0, 2]],
        np.zeros(model.order),
        args=(u,),
        rtol=1e-4,
        atol=1e-20,
        first_step=1e-8,
    )
    assert model.output(times[2], run.y[:, -1], u)[0] == pytest.approx(runs[0.5][2], rel=1e-3)


def test_pymor_is_given_a_feedthrough_as_a_state():
    pytest.importorskip("pymor")
    linear = mor.LinearSystem([[-1]], [1], [[1]], [[3]])
    system = mor.QuadraticBilinearSystem.from_matrices(linear, -np.ones((1, 1)))
    model = mor.convert(system, "pymor")
    settled = model.with_(T=50.0, time_stepper=model.time_stepper.with_(nt=5)).output(input="[2.]")
    assert settled[0, -1] == pytest.approx(1 + 3 * 2)


def line(sections, shunt=""):
    cards = [f"R{k} n{k} n{k + 1} 10\nC{k} n{k + 1} 0 1p\n" for k in range(sections)]
    return f".subckt line n0 n{sections}\n{''.join(cards)}{shunt}.ends\n"


def test_a_model_says_which_way_it_is_seen():
    text = line(12, "Rs n12 0 80\n")
    deck = parse_deck(f"t\n{text}V1 a 0 AC 1\nX1 a b line\n.ac dec 2 1k 1g\n.print ac v(b)\n")
    library, result = parse_deck(text), mor.reduce(deck, "bt", order=8)
    own, converted = result.blocks[0].system, mor.read(mor.convert(result, "scipy"))
    assert (own.labels.ports, own.input_names, own.output_names) == (
        "hybrid", ("v(n0)", "i(n12)"), ("i(n0)", "v(n12)"),
    )  # fmt: skip
    assert own.transfer(0)[0, 0] == pytest.approx(1 / 200, rel=1e-2)
    assert (converted.labels.ports, converted.input_units) == ("impedance", ("A", "A"))
    assert converted.transfer(0)[0, 0] == pytest.approx(200, rel=1e-2)
    full, small = (mor.assemble(each, ports="scattering") for each in (library, result))
    assert small.transfer(S) == pytest.approx(full.transfer(S), abs=2e-3)


@pytest.mark.parametrize("method", ["bt", "prima"])
def test_a_floating_model_warns_of_its_impedance(caplog, method):
    result = mor.reduce(parse_deck(line(12)), method, order=8, fmax="1G")
    assert "infinite at 0 Hz" in mor.convert(result, "scipy").labels.notes[0]
    assert "--ports scattering" in caplog.text
    Y = mor.assemble(result, ports="admittance").transfer(0)
    assert pytest.approx(np.array([[1, -1], [-1, 1]]) / 120, rel=1e-2) == Y


def test_the_command_writes_matrices_that_can_be_reduced(tmp_path, capsys):
    library, full, small = (tmp_path / name for name in ("line.sub", "full.mat", "small.mat"))
    library.write_text(line(600))
    assert run(["assemble", str(library), "-o", str(full), "--ports", "admittance", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["outputs"][1] == {
        "name": "i(n600)",
        "unit": "A",
        "level": 0,
    }
    found = scipy.io.loadmat(full, simplify_cells=True)
    assert sp.issparse(found["A"]) and list(found["input_names"]) == ["v(n0)", "v(n600)"]
    DC = found["D"] - found["C"] @ np.linalg.solve(found["A"].toarray(), found["B"])
    assert pytest.approx(np.array([[1, -1], [-1, 1]]) / 6000) == DC
    assert run(["reduce", str(full), "--order", "8", "-o", str(small)]) == 0
    assert mor.read(small).labels.ports == "admittance"
    assert run(["assemble", str(library), "-o", str(library)]) == 2


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("t\nV1 d 0 1\nM1 d d 0 0 n\n.model n nmos\n", {}, r":3: m1"),
        ("t\nR1 a 0 1\n", {}, "no source"),
        ("t\nV1 a 0 1\nV2 a 0 2\n", {}, "loop"),
        (TEE + TEE.replace("tee", "two"), {}, "tee, two: pick one"),
        (RLC, {"ports": "admittance"}, "needs --subckt"),
        (RLC, {"as_": "bilinaer"}, "did you mean 'bilinear'"),
        (RLC, {"inputs": ["v2"]}, "unknown input 'v2'"),
        (RLC, {"probes": ["v(nowhere)"]}, "nowhere"),
        (TEE, {"z0": 75}, "--ports scattering"),
        (TEE, {"ports": "scattering", "z0": 0}, "positive"),
    ],
)
def test_what_cannot_be_assembled_says_why(text, settings, message):
    with pytest.raises(mor.InputError, match=message):
        mor.assemble(parse_deck(text), **settings)


def test_an_exported_system_says_what_its_pins_stand_for(tmp_path):
    text = mor.write(mor.assemble(parse_deck(RLC)), tmp_path / "rlc.sub").read_text()
    assert "* pin u2 stands for i1 [A]\n* pin y1 stands for v(out) [V]\n" in text


def test_names_that_do_not_fit_are_left_out(tmp_path, caplog):
    scipy.io.savemat(tmp_path / "a.mat", {"A": -1, "B": 1, "input_names": ["one", "two"]})
    assert mor.read(tmp_path / "a.mat").input_names == ("u1",)
    assert "2 names for 1 inputs" in caplog.text


def test_the_plots_show_the_right_numbers():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    system = mor.assemble(parse_deck("t\nV1 a 0 1\nR1 a b 1k\nC1 b 0 1u\n.print v(b)\n"))
    gain, phase = system.plot_bode().axes
    hertz, decibels = gain.lines[0].get_data()
    assert hertz[[0, -1]] == pytest.approx(np.array([100, 1e4]) / (2 * np.pi))
    assert decibels == pytest.approx(-10 * np.log10(1 + (2e-3 * np.pi * hertz) ** 2))
    assert phase.lines[0].get_ydata() == pytest.approx(-np.degrees(np.arctan(2e-3 * np.pi * hertz)))
    assert "v(b) / v1 [V/V]" in gain.lines[0].get_label()
    two = mor.LinearSystem(np.diag([-1.0, -4.0]), np.eye(2))  # Each value is 1 / (2 |pole|).
    (axes,) = mor.reduce(two, "bt", order=1).plot_singular_values().axes
    assert axes.lines[0].get_ydata() == pytest.approx([1, 1 / 4])
    with pytest.raises(mor.UnsupportedError, match="no singular values"):
        mor.reduce(two, "rational-krylov", order=1).plot_singular_values()
    pyplot.close("all")
