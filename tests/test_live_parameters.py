"""Models that follow parameters and the temperature, against their originals in ngspice."""

import logging
import re
import subprocess

import numpy as np
import pytest
import scipy.sparse as sp

import mor_plugins as mor
from mor_plugins import circuits
from mor_plugins.cli import run
from mor_plugins.flow.header import headers
from mor_plugins.flow.split import split
from mor_plugins.flow.split.blocks import multiport
from mor_plugins.systems.box import Box
from netlist.flatten import flatten
from netlist.spice import parse_deck
from netlist.spice.ranges import swept_ranges

TOL = 1e-2
BENCH = """V1 in 0 PULSE(0 1 0 20n 20n 300n 1u) ac 1
Rs in a 50
X1 a b line {call}
RL b 0 2k
.tran 2n 700n
.print tran v(a) v(b)
"""


def line(section, count=300, header="r=1 c=1", extra="", call="", bench=BENCH):
    """A deck whose subcircuit repeats `section`, from node <a> to node <b> with the number <k>."""
    nodes = ["a", *(f"n{k}" for k in range(1, count)), "b"]
    cards = [
        section.replace("<k>", str(k)).replace("<a>", nodes[k]).replace("<b>", nodes[k + 1])
        for k in range(count)
    ]
    body = "\n".join([f".subckt line a b {header}", extra, *cards, ".ends"])
    return f"line\n{body}\n{bench.replace('{call}', call)}.end\n"


RC = "R<k> <a> <b> {(2+<k>/200)*r}\nC<k> <b> 0 {0.2p+<k>*0.002p*c}"


def saved(folder, text, name="full.cir"):
    (folder / name).write_text(text)
    return folder / name


def in_ngspice(path, folder, commands, probe="v(b)"):
    """The probe after these commands of a control block, which the product never sees."""
    script = [*commands, "run", "linearize", f"wrdata out.txt {probe}"]
    text = re.sub(r"(?m)^\.(end|print.*)$", "", path.read_text())
    control = "\n".join([".options reltol=1e-5", ".control", *script, "quit", ".endc", ".end\n"])
    saved(folder, text + control, "run.cir")
    subprocess.run(["ngspice", "-b", "run.cir"], cwd=folder, capture_output=True, timeout=60)
    values = np.loadtxt(folder / "out.txt")[:, 1]
    (folder / "out.txt").unlink()
    return values


def error_in_ngspice(full, small, commands, probe="v(b)"):
    a, b = (in_ngspice(path, full.parent, commands, probe) for path in (full, small))
    return abs(a - b).max() / np.ptp(a)


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    full = saved(folder, line(RC))
    result = mor.reduce(full, tol=TOL, params={"r": (0.2, 5), "c": (0, 3)})
    return full, mor.write(result, folder / "small.cir"), result


@pytest.mark.parametrize(("r", "c"), [(0.2, 0), (5, 3), (3.3, 0.4)])
def test_alterparam_reaches_the_model(reduced, r, c, ngspice):
    full, small, result = reduced
    assert result.blocks[0].reduced_elements < result.blocks[0].elements
    commands = [f"alterparam line r={r}", f"alterparam line c={c}", "reset"]
    assert error_in_ngspice(full, small, commands) < TOL
    nominal, moved = (in_ngspice(full, full.parent, each) for each in ([], commands))
    assert abs(nominal - moved).max() > 5 * TOL


def test_a_call_may_set_it_and_verify_warns_outside_the_range(reduced, tmp_path, caplog):
    full, small, _ = reduced
    (header,) = headers(mor.read(small))
    assert header.live == {"c": (0, 3), "r": (0.2, 5)} and not header.parameters
    for r, is_outside in ((4, False), (9, True)):
        texts = (x.read_text().replace("X1 a b line", f"X1 a b line r={r}") for x in (full, small))
        checked = mor.verify(
            *(saved(tmp_path, t, f"{k}.cir") for k, t in enumerate(texts)), tol=TOL
        )
        assert checked.met or is_outside
        warned = "x1 has r=9, outside the range of line, 0.2 to 5" in checked.warnings
        assert warned == is_outside == bool(checked.warnings)


def test_it_is_passive_all_over_its_ranges(reduced):
    system = reduced[2].blocks[0].model.system
    for point in Box(system.ranges).covering(24, np.random.default_rng(5)):
        plain = system.at(point)
        for M in (plain.E.toarray(), -plain.A.toarray()):
            values = np.linalg.eigvalsh(M + M.T)
            assert values[0] > -1e-9 * values[-1]


def test_the_exam_tries_every_corner_and_points_between(reduced):
    points = {(each.point["r"], each.point["c"]) for each in reduced[2].overlays if each.point}
    assert {(0.2, 0), (0.2, 3), (5, 0), (5, 3)} < points
    assert sum(0.2 < r < 5 and 0 < c < 3 for r, c in points) >= 6


def impedances(model, hertz=3e6):
    form, pins = model.system, np.eye(model.system.order, 2)
    K = sp.csr_array(2j * np.pi * hertz * form.E - form.A).toarray()
    return pins.T @ np.linalg.solve(K, pins)


def test_it_is_saved_and_evaluated_at_a_point(reduced, tmp_path, caplog):
    full, _, result = reduced
    model = mor.read(mor.write(result, tmp_path / "model.npz")).blocks[0].model
    assert isinstance(model.system, mor.ParametricSystem)
    deck = mor.read(full)
    exact = multiport(flatten(deck, deck.top.find("line"), params={"r": 4, "c": 2}), ["a", "b"])
    assert np.allclose(impedances(model.at(r=4, c=2)), impedances(exact), rtol=3 * TOL)
    with pytest.raises(mor.InputError, match="tim"):
        model.at(tim=2)
    with caplog.at_level(logging.WARNING):
        model.at(r=50)
        mor.assemble(model)
    assert "r=50 is outside its range" in caplog.text and "taken at c=1, r=1," in caplog.text


def test_the_report_plots_the_error_over_each_parameter(reduced, tmp_path):
    page = mor.write(reduced[2], tmp_path / "report.html").read_text()
    section = page.partition("Error over each parameter")[2].partition("<h2>")[0]
    assert section.count("<figure>") == 2


def test_a_method_that_knows_no_parameters_works_at_the_typed_values(tmp_path, caplog):
    full = saved(tmp_path, line(RC, call="r=2"))
    result = mor.reduce(full, "prima", tol=TOL, params={"r": (0.2, 5)})
    (header,) = headers(mor.read(mor.write(result, tmp_path / "small.cir")))
    assert header.parameters == {"c": 1, "r": 2} and not header.live
    assert "prima knows no parameters" in caplog.text


FORMS = {
    "a formula and a function": (
        "R<k> <a> <b> {f(r)*(3+<k>)+w}\nC<k> <b> 0 {2p/sqrt(c)} m={r}",
        ".func f(x) {exp(x/4)+max(x,1)}\n.param w={r>1 ? 2*c : log10(10+c)}",
    ),
    "coupled inductors": (
        "R<k> <a> m<k> 1\nL<k> m<k> <b> {1n*r}\nC<k> <b> 0 1p\nLs<k> s<k> 0 {2n*c}\n"
        "Rs<k> s<k> 0 5\nK<k> L<k> Ls<k> {0.1*r}",
        "",
    ),
    "controlled sources": (
        "R<k> <a> <b> 10\nG<k> <b> 0 <a> 0 {1u*r}\nE<k> e<k> 0 <b> 0 {c/2}\nC<k> e<k> <a> 1p\n"
        "B<k> <b> 0 I={1u*c*v(<a>)+2u*r}\nI<k> 0 <b> {1u*r*c}",
        "",
    ),
    "calls": (
        "X<k> <a> <b> cell ohms={10*r}",
        ".subckt cell p q ohms=1\nR1 p q {ohms}\nC1 q 0 {1p*c} tc1=2m\n.ends",
    ),
    "temperature coefficients": (
        "R<k> <a> <b> {10*r} tc1={1m+<k>*0.1m} tc2=1u\nC<k> <b> 0 1p\nRt<k> <b> 0 {1meg+temper*1k}",
        "",
    ),
    "a default that follows another": ("R<k> <a> <b> {w}\nC<k> <b> 0 {1p*r}", ""),
    "diodes": (
        "R<k> <a> <b> 10\nD<k> <b> 0 dd area={r*(1+<k>/10)}",
        ".model dd d(is={1e-14*c} n={1+r/10} rs={2*c} trs=1m cjo={1p*(r-0.5)} bv={4+c} tt=1n)",
    ),
    "behavioural laws": (
        "R<k> <a> <b> 10\nB<k> <b> 0 I={1u*r*(exp(v(<b>)/(c*(temper+273)/1k))-1)}\n"
        "C<k> <b> 0 C={1p*c*(1+r*v(<b>)**2)}",
        "",
    ),
}
RANGES = {"r": (0.5, 4), "c": (0.5, 2), "temp": (-40, 125)}


@pytest.mark.parametrize("form", FORMS)
def test_the_terms_give_the_circuit_at_any_point(form):
    section, extra = FORMS[form]
    text = line(section, 30, "r=1 c=1 w={9/c}" if "{w}" in section else "r=1 c=1", extra)
    (block,) = split(parse_deck(text), live=RANGES).blocks
    assert block.whole and len(block.model.system.terms) < 14
    for r, c, celsius in ((0.5, 2, -40), (3.1, 0.7, 100)):
        typed = text.replace("r=1 c=1", f"r={r} c={c}").replace(".tran", f".temp {celsius}\n.tran")
        (exact,) = split(parse_deck(typed)).blocks
        point = {"r": r, "c": c, "temp": celsius}
        ours = block.model.at({x: point[x] for x in block.model.system.ranges if x in point})
        x = 0.3 * np.cos(np.arange(ours.system.order))
        pair = [
            (m.system.charge(x), m.system.force(x, np.array([s.bias for s in m.sources])))
            for m in (ours, exact.model)
        ]
        for found, expected in zip(*pair, strict=True):
            assert np.allclose(found, expected, rtol=1e-6, atol=1e-7 * abs(expected).max())


def test_elements_that_no_term_can_hold_stay_as_typed():
    waves = "\nRw<k> <b> 0 {1k*(2+sin(r*<k>*3))}"
    parts = split(parse_deck(line(RC + waves, 60)), live={"r": (0.2, 5)})
    assert any("in more than 32 ways" in note for note in parts.notes)
    pulsed = line(RC, extra="I1 0 n9 PULSE(0 {1m*r} 0 1n 1n 9n)\nRz n5 0 {agauss(1k,9,1)*r}")
    parts = split(parse_deck(pulsed), live={"r": (0.2, 5)})
    assert any("cannot follow" in note and "i1" in note for note in parts.notes)
    assert any("random" in reason for reason in parts.left)
    assert not {"i1", "rz"} & {card.name for block in parts.blocks for card in block.cards}


def test_a_step_gives_the_range_and_calls_may_differ(tmp_path):
    bench = BENCH + ".param k=1\nX2 b d line r=7\nRd d 0 1k\n.step param k 0.5 2 0.1\n"
    full = saved(tmp_path, line(RC, call="r={k*k}", bench=bench))
    result = mor.reduce(full, tol=TOL)
    (block,) = result.replaced
    assert block.parameters == {"r": (0.25, 7)}
    assert mor.verify(full, result, tol=TOL).met


@pytest.mark.parametrize(
    ("cards", "ranges"),
    [
        (".control\nalterparam k=2\nalterparam k = 0.5k\n.endc", {"k": (2, 500)}),
        (".control\nforeach x 3 1 2\nalterparam line r=$x\nend\n.endc", {"line.r": (1, 3)}),
        (".control\nalterparam k=2\nalterparam k=$&y\n.endc", {}),
        (".control\nset temp=85\n.endc\n.temp -40 27", {"temp": (-40, 85)}),
        (".control\ndc temp -40 125 5\n.endc", {"temp": (-40, 125)}),
        (".dc temp 0 100 50\n.step param k list 4 3", {"temp": (0, 100), "k": (3, 4)}),
    ],
)
def test_ranges_that_a_bench_gives(cards, ranges):
    assert swept_ranges(parse_deck(line(RC, 3, bench=f"{BENCH}.param k=1\n{cards}\n"))) == ranges


def test_a_library_with_no_bench_follows_the_temperature(tmp_path, ngspice):
    section = "R<k> <a> <b> {30*r} tc1=4m\nC<k> <b> 0 2p tc1=-2m"
    library = saved(tmp_path, line(section, 200, bench=""), "line.sub")
    small = tmp_path / "small.sub"
    words = ["--param", "temp=-40:125", "--param", "r=1:2", "--fmax", "25meg", "--tol", "1e-2"]
    assert run(["reduce", str(library), "-o", str(small), *words]) == 0
    assert "live parameter: temp from -40 to 125" in small.read_text()
    bench = BENCH.replace("{call}", "r=1.5")
    pair = [
        saved(tmp_path, f"t\n.include {x.name}\n{bench}", f"{x.stem}.cir") for x in (library, small)
    ]
    for celsius in (-40, 110):
        assert error_in_ngspice(*pair, [f"set temp={celsius}"]) < TOL


def test_diodes_follow_the_temperature(tmp_path, ngspice):
    full = circuits.write("solar_params", tmp_path, 9)
    result = mor.reduce(full, tol=TOL, params={"sheet": (0.5, 2), "temp": (0, 80)})
    assert result.blocks[0].model.system.device_count < 12
    small = mor.write(result, tmp_path / "small.cir")
    for sheet, celsius in ((0.6, 75), (1.9, 5)):
        commands = [f"alterparam solar_params sheet={sheet}", "reset", f"set temp={celsius}"]
        assert error_in_ngspice(full, small, commands, "i(vload)") < TOL


@pytest.mark.parametrize(
    ("cards", "words", "cause"),
    [
        ("", "rr=1:2", "did you mean 'r'"),
        ("", "r=2:1", "from low to high"),
        ("", "temp=-300:0", "impossible"),
        (".param k=1\n.if (k>1)\nR9 b 0 1\n.endif\n", "k=0:2", r"full.cir:\d+: k cannot stay live"),
    ],
)
def test_bad_ranges_are_refused(cards, words, cause, tmp_path, capsys):
    full = saved(tmp_path, line(RC, bench=BENCH + cards))
    assert run(["reduce", str(full), "-o", str(tmp_path / "small.cir"), "--param", words]) == 2
    assert re.search(cause, capsys.readouterr().err)


def test_wiring_that_is_scaled_as_a_whole_stays_plain_rc(tmp_path, ngspice):
    """With a pin at every tenth node, no projection would be smaller."""
    pins = " ".join(f"n{k}" for k in range(10, 300, 10))
    loads = "".join(f"Rload{k} n{k} 0 50k\n" for k in range(10, 300, 10))
    bench = BENCH.replace("a b line", f"a b {pins} line") + loads
    section = "R<k> <a> <b> {(2+<k>/200)*r}\nC<k> <b> 0 {0.2p*c*c}"
    full = saved(tmp_path, line(section, header=f"{pins} r=1 c=1", bench=bench))
    result = mor.reduce(full, tol=TOL, params={"r": (0.5, 2), "c": (0.7, 1.5)})
    assert result.method == "ticer" and result.blocks[0].reduced_elements < 200
    small = mor.write(result, tmp_path / "small.cir")
    commands = ["alterparam line r=1.9", "alterparam line c=1.4", "reset"]
    assert error_in_ngspice(full, small, commands) < TOL


@pytest.mark.parametrize(
    ("section", "cards", "span", "value"),
    [
        ("R<k> <a> <b> rm l=1u w=1u", ".model rm r rsh={2*k}", (1, 3), 2.5),
        ("R<k> <a> <b> 2 tc1=9m", ".temp {k}", (1, 125), 120),
        ("R<k> <a> <b> 2 tc1=9m", ".param hot={k+20}\n.options temp={hot}", (1, 125), 120),
    ],
)
def test_a_parameter_may_act_through_a_top_level_card(section, cards, span, value, tmp_path):
    text = line(f"{section}\nC<k> <b> 0 0.3p", header="", bench=f"{BENCH}.param k=1\n{cards}\n")
    result = mor.reduce(saved(tmp_path, text), "pod-greedy", order=5, params={"k": span})
    texts = text, mor.write(result, tmp_path / "small.cir").read_text()
    moved = [parse_deck(each.replace(".param k=1", f".param k={value}")) for each in texts]
    assert mor.verify(*moved, tol=TOL).met
    assert not mor.verify(parse_deck(text), moved[1], tol=TOL).met


def test_a_resistance_that_passes_through_zero_stays_as_typed():
    parts = split(parse_deck(line(RC, 40)), live={"r": (-1, 2)})
    assert any("it is zero" in note for note in parts.notes)


def test_verify_warns_of_a_sweep_that_a_fixed_model_ignores(tmp_path):
    bench = BENCH + ".param k=1\n"
    full = saved(tmp_path, line(RC, call="r={2*k}", bench=bench))
    fixed = mor.reduce(full, "prima", order=4)
    swept = full.read_text().replace(".tran", ".control\nalterparam k=9\n.endc\n.tran")
    warnings = mor.verify(parse_deck(swept), fixed, tol=TOL).warnings
    assert "a control block changes r, but line was built for 2 alone" in warnings
