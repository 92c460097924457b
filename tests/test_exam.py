"""The exam: each way in which a model was once wrong with status 0, and what a header claims."""

import re
from dataclasses import replace

import numpy as np
import pytest
from exam_cases import Case, junctions, line

import mor_plugins as mor
from mor_plugins import registry
from mor_plugins.flow.header import headers
from mor_plugins.flow.stimuli.corners import Region
from mor_plugins.measure import resonances

N = 50


def strip(folder, ohms, farads, *more, capacitors=0.0):
    model, diode = junctions(farads, N)
    return Case(folder, "a b", [*model, *line("n", "a", "b", N, ohms, capacitors, diode), *more])


def rc(folder):
    return Case(folder, "a b", line("n", "a", "b", 2 * N, 1000, 1e-8))


def test_a_notch_between_the_points_of_the_search_is_kept(tmp_path, ngspice):
    case = strip(tmp_path, 50, 5e-11, "Lm b x 12.66515m", "Cm x y 20f", "Rm y 0 10")
    cards = "V1 s 0 DC 1 AC 1\nRs s a 50\nRl b 0 200\n.print ac v(b)\n"
    assert case.reduce(cards + ".ac lin 400 1meg 21.3meg", tol=1e-2).replaced
    assert case.error(cards + ".ac lin 201 9.999meg 10.001meg", "mag(v(b))") < 3e-2


@pytest.mark.parametrize("is_linear", [True, False])
def test_resonances_that_were_not_all_found_are_named(tmp_path, monkeypatch, is_linear):
    for name in ("_SMALL", "LARGEST_FOR_POLES", "_EFFORT"):
        monkeypatch.setattr(resonances, name, 0)
    tank = "Lm b x 1m", "Cm x y 1p", "Rm y 0 10"
    if is_linear:
        case = Case(tmp_path, "a b", [*line("n", "a", "b", N, 50, 5e-11), *tank])
    else:
        case = strip(tmp_path, 50, 5e-11, *tank)
    cards = "V1 s 0 DC 1 AC 1\nRs s a 50\nRl b 0 200\n.print ac v(b)\n.ac lin 40 1meg 20meg"
    result = case.reduce(cards, tol=1e-2)
    assert result.replaced
    assert any("many resonances" in gap for gap in result.unexamined)


def test_microvolts_on_a_large_bias_count(tmp_path, ngspice):
    case = strip(tmp_path, 1e4, 1e-9, "Ihit n25 0 PULSE(0 10n 0.2u 0.1u 0.1u 0.5u 3u)")
    cards = ".options gmin=1e-18\nVb s 0 60\nRb s a 1k\nCl b 0 5p\n.tran 5n 3u\n.print tran v(b)"
    assert case.reduce(cards, tol=1e-2).replaced
    assert case.error(cards, "v(b)") < 1e-2


@pytest.mark.parametrize("simulator", ["builtin", "ngspice"])
@pytest.mark.parametrize(
    ("cards", "ohms"),
    [
        ("V1 a 0 PWL(0 0 1 1)\nRl b 0 1e15\n.print tran i(v1)", 1e15),
        ("V1 s 0 60\nRs s a 1\nI1 0 b PWL(0 0 1 1n)\n.print tran v(b)", 1e4),
    ],
    ids=["femtoamps", "microvolts"],
)
def test_verify_sees_faint_signals(tmp_path, simulator, cards, ohms, ngspice):
    case = Case(tmp_path, "a b", [f"R1 a b {ohms:g}"])
    case.small.write_text(case.full.read_text().replace(f"{ohms:g}", f"{1.5 * ohms:g}"))
    found = case.verify(cards + "\n.tran 0.1 1", simulator=simulator).error
    assert found == pytest.approx(1 - 2 / 2.5 if ohms > 1e9 else 0.5, rel=1e-2)


def test_a_current_that_is_zero_is_not_judged_by_its_rounding(tmp_path):
    case = Case(tmp_path, "a b", line("n", "a", "b", 7, 3))
    case.small.write_text("* dut\n.subckt dut a b\nR1 a b 3\nR2 a 0 1e14\n.ends\n")
    assert case.verify("V1 a 0 1\n.dc V1 0.1 1 0.3\n.print dc i(v1) v(b)").error < 1e-3


def test_only_the_window_that_is_shown_sets_the_swing(tmp_path, ngspice):
    case = strip(tmp_path, 100, 1e-8, capacitors=2e-7)
    cards = "V1 s 0 PULSE(0 12 0 1u 1u 4u 10u)\nRs s a 10\nRl b 0 1k\n.tran 0.1u 200u 180u\n"
    assert case.reduce(cards + ".print tran v(b)", tol=1e-2).replaced
    assert case.error(cards, "v(b)") < 1e-2


def test_decibels_are_judged_as_such(tmp_path, ngspice):
    case, cards = rc(tmp_path), "V1 s 0 AC 1\nRs s a 50\n.ac dec 10 100 3meg\n.print ac vdb(b)"
    case.reduce(cards.replace("vdb", "v"))
    assert case.verify(cards).error == pytest.approx(case.error(cards, "vdb(b)"), rel=1e-3)
    assert not case.verify(cards).met
    assert case.reduce(cards).replaced and case.error(cards, "vdb(b)") < 1e-3


def test_a_node_that_only_a_measurement_names_is_judged_by_itself(tmp_path, ngspice):
    loud, quiet = line("p", "a", "b", N, 500, 4e-12), line("q", "c", "d", N, 2000, 4e-12)
    case = Case(tmp_path, "a b c d", [*loud, *quiet, "Cx p10 q40 0.5f"])
    cards = "V1 s 0 PULSE(0 3 1n 1n 1n 9n 20n)\nRs s a 100\nRq c 0 100\n.tran 20p 20n\n"
    reduction = case.reduce(cards + ".print tran v(b)\n.meas tran bump pp v(d)", tol=1e-2)
    assert reduction.replaced and reduction.overlays[0].errors[".meas bump"] < 1e-2
    assert case.error(cards, "v(d)") < 1e-2


def test_a_short_bench_gives_a_model_that_holds_down_to_dc(tmp_path, ngspice):
    die = [f"B{k} n{k} n{k + 1} I=V(n{k},n{k + 1})*100/(1+V(n{k})/250)" for k in range(10)]
    die += [f"C{k} n{k} 0 1m" for k in range(10)]
    case = Case(tmp_path, "n0", [*die, *line("s", "n10", "sink", 4 * N, 1, 5), "Ra sink 0 0.2"])
    short = "I1 0 n0 PULSE(0 1k 0.1m 0.1m 0.1m 0.5m 1)\n.tran 2u 3m\n.print tran v(n0)"
    (block,) = case.reduce(short).replaced
    slow = "I1 0 n0 PULSE(0 50 0.1 0.1 0.1 4 10)\n.tran 10m 10\n.print tran v(n0)"
    assert block.band[0] == 0 and not case.verify(slow).warnings
    assert case.error(slow, "v(n0)") < 3e-3


def test_rails_that_only_rose_together_are_claimed_only_together(tmp_path, ngspice):
    model, diode = junctions(1e-8, N)
    rails = [*line("p", "a", "c", N, 5, 1e-7, diode), *line("q", "b", "d", N, 5, 1e-7, diode)]
    clamps = [f"Dx{k} p{k} q{k} clamp" for k in range(5, N, 10)] + [
        ".model clamp d(is=1e-20 n=2 rs=2)"
    ]
    case = Case(tmp_path, "a b c d", [*model, *rails, *clamps])

    def cards(second):
        supplies = f"Va sa 0 PWL(0 0 1u 3.3)\nVb sb 0 {second}\nRa sa a 1\nRb sb b 1\n"
        return (
            supplies
            + "Il c 0 PULSE(0 20m 10u 1u 1u 10u 30u)\n.tran 0.2u 120u\n.print tran v(c) v(d)"
        )

    (block,) = case.reduce(cards("PWL(0 0 1u 3.3)"), tol=1e-2).replaced
    apart = cards("PWL(0 0 20u 0 25u 3.3)")
    warnings = " ".join(case.verify(apart).warnings)
    assert case.error(apart, "v(d)") < 3e-2 or "v(a,b) spans" in warnings
    assert block.differences["a,b"][1] < 1 and "v(a,b) from" in case.small.read_text()
    assert not case.verify(cards("PWL(0 0 1u 3.3)")).warnings


SWITCHED = ".model sw sw(vt=0.5 ron=200 roff=1g)\nVg g 0 PULSE(0 1 1u 0.2u 0.2u 2u 5u)\n"
SWITCHED += "S1 s a g 0 sw\nV1 s 0 1\nCl b 0 3n\nRl b 0 10k\n.print tran v(b)\n"


def test_a_start_from_uic_is_examined_or_else_not_claimed(tmp_path, ngspice):
    case, charged = rc(tmp_path), SWITCHED + ".ic v(b)=1\n.tran 10n 5u uic"
    assert case.reduce(SWITCHED + ".tran 10n 5u", tol=1e-2).replaced[0].uic is False
    assert "start from uic" in " ".join(case.verify(charged).warnings)
    assert case.reduce(charged, tol=1e-2).replaced[0].uic
    assert not case.verify(charged).warnings and case.error(charged, "v(b)") < 1e-2


DRIVEN = "V1 s 0 PULSE(0 1 1u 1u 1u 9u 20u)\nRs s a 100\n.tran 50n 20u\n.print tran v(b)\n"


def test_the_text_is_examined_and_not_the_matrices(tmp_path, monkeypatch):
    render = registry.render

    def miswritten(model, *others):
        return [*render(model, *others), "Rslip b 0 10k"]

    monkeypatch.setattr(registry, "render", miswritten)
    case = rc(tmp_path)
    named = mor.reduce(case.full, "prima", order=10, bench=case.bench(DRIVEN))
    assert named.blocks[0].facts["bench_error"] > 0.05
    assert "erred by" in case.reduce(DRIVEN).blocks[0].reason


def test_a_model_that_only_ngspice_reads_otherwise_is_caught(tmp_path, ngspice):
    run = registry.simulator("ngspice").run

    def misreading(deck, timeout):
        (waves,) = run(deck, timeout)
        gain = 1.02 if "mr1_" in deck.text() else 1.0
        return [replace(waves, columns={x: gain * v for x, v in waves.columns.items()})]

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(
            registry._registry().offers["mor_simulators"],
            "ngspice",
            mor.Simulator("ngspice", misreading),
        )
        assert "in ngspice" in rc(tmp_path).reduce(DRIVEN).blocks[0].reason


def test_every_point_of_a_step_is_examined(tmp_path):
    case = strip(tmp_path, 1e3, 1e-8)
    cards = DRIVEN.replace("PULSE(0 1", "PULSE(0 {top}") + ".param top=1\n.step param top list 1 4"
    reduction = case.reduce(cards, tol=1e-2)
    assert reduction.replaced[0].ranges["b"][1] > 3.5 and not reduction.unexamined
    check = case.verify(cards, tol=1e-2)
    assert [each.stimulus for each in check.overlays] == [".tran top=1", ".tran top=4"]
    assert check.met and not check.warnings


@pytest.mark.parametrize(
    "asked",
    [
        ".control\nnoise v(b) V1 dec 2 10 $top\n.endc",
        ".control\npz s 0 b 0 vol pz\n.endc",
        ".sens v(b)",
    ],
)
def test_an_analysis_that_cannot_be_examined_is_never_altered_silently(tmp_path, asked):
    case, kind = rc(tmp_path), re.search("noise|pz|sens", asked)[0]
    assert kind in case.reduce(DRIVEN + asked).blocks[0].reason
    named = case.reduce(DRIVEN + asked, "prima")
    assert named.as_dict()["unexamined"] == [f".{kind}"]
    assert f"NOT examined  .{kind}" in repr(named).splitlines()[1]
    assert f"not examined: .{kind}" in case.small.read_text()
    assert "NOT compared" in repr(case.verify(DRIVEN + asked)).splitlines()[1]


def test_a_deck_with_no_probe_gets_advice_and_verify_needs_something_to_compare(tmp_path):
    full, small = tmp_path / "full.cir", tmp_path / "small.cir"
    cards = ["flat", "V1 a 0 PULSE(0 1 0 1u)", *line("n", "a", "b", N, 1e3, 1e-8), ".tran 1u 20u"]
    full.write_text("\n".join(cards))
    with pytest.raises(mor.InputError, match="--keep"):
        mor.reduce(full)
    assert mor.verify(full, mor.reduce(full, keep=["b"])).met
    small.write_text("\n".join([*cards[:2], "R1 a 0 1k", cards[-1]]))
    with pytest.raises(mor.InputError, match="nothing to compare"):
        mor.verify(full, small)


def test_verify_warns_of_another_temperature_analysis_or_band(tmp_path):
    case = strip(tmp_path, 1e3, 1e-8)
    swept = "V1 s 0 -1 AC 1\nRs s a 100\n.dc V1 -0.8 0 0.02\n.print dc v(b)\n"
    case.reduce(swept, "pod-ecsw", order=4)
    assert "DC only" in case.small.read_text() and not case.verify(swept).warnings
    assert "at 85 C" in case.verify(swept + ".temp 85").warnings[0]
    assert "DC only" in case.verify(swept + ".ac dec 2 1k 1meg").warnings[0]
    case.reduce(DRIVEN, "pod-ecsw", order=4)
    assert "outside the band" in case.verify(DRIVEN.replace("1u 1u 9u", "10n 10n 9u")).warnings[0]


def test_a_header_of_the_last_release_is_still_read(tmp_path):
    case = Case(tmp_path, "a b", ["R1 a b 1k"])
    header = [
        "* Reduced by mor-plugins: dut",
        "*   method: pod-ecsw",
        "*   order: 2 (from 49)",
        "*   measured error: 1.68e-04",
        "*   valid range: v(b) from -0.105 to 0.675 V",
        "*   band: 0.25 to 25000 Hz",
        "*   fixed parameter: r=20",
    ]
    case.small.write_text(case.full.read_text().replace("R1", "\n".join([*header, "R1"])))
    (found,) = headers(mor.read(case.small))
    assert (found.ranges, found.band) == ({"b": (-0.105, 0.675)}, (0.25, 25000))
    assert (found.parameters, found.temperature, found.uic) == ({"r": 20}, None, None)
    assert "outside the valid range" in case.verify(DRIVEN + ".temp 85").warnings[-1]


def test_all_methods_meet_the_same_stimuli_and_show_one_figure(tmp_path):
    case = strip(tmp_path, 1e3, 1e-8)
    rows = mor.compare(
        case.full, ["pod-ecsw", "linearized"], order=5, bench=case.bench(DRIVEN)
    ).rows
    first, second = ({x.stimulus: x.full for x in row.reduction.overlays[:4]} for row in rows)
    assert all(np.array_equal(first[name]["v(b)"], second[name]["v(b)"]) for name in first)
    for row in rows:
        assert row.error == max(each.counted for each in row.reduction.overlays)
        assert f"{row.error:.2e}" in repr(row.reduction)
        assert (
            f"measured error: {row.error:.2e}" in mor.write(row.reduction, case.small).read_text()
        )


def test_the_corners_of_a_region_reach_its_limits_and_stay_inside():
    rng = np.random.default_rng(0)
    common = rng.uniform(0, 3, 200)
    volts = np.array([common, common + rng.uniform(-0.1, 0.2, 200), rng.uniform(-1, 1, 200)])
    region = Region.reached_by("abc", volts)
    corners = region.corners(rng)
    assert region.contains(volts).all() and region.contains(corners).all()
    assert not region.contains(region.box.corners(rng)).all()
    gaps = corners[0] - corners[1]
    assert (gaps.min(), gaps.max()) == pytest.approx(region.differences["a,b"])
    assert (corners[2].min(), corners[2].max()) == pytest.approx(region.ranges["c"])


def tanks():
    """A line that is smooth up to 1 MHz, with sharp traps a little above."""
    cards = line("n", "a", "b", 4 * N, 100, 1e-9)
    for k in range(1, 5):
        cards += [f"Lt{k} n{40 * k} t{k} {10 / k}u", f"Ct{k} t{k} u{k} 300p", f"Rt{k} u{k} 0 1"]
    return cards


def test_a_model_from_a_sweep_holds_under_the_edges_that_its_band_allows(tmp_path, ngspice):
    case = Case(tmp_path, "a b", tanks())
    assert case.reduce("V1 s 0 AC 1\nRs s a 50\n.ac dec 5 1k 1meg\n.print ac v(b)").replaced
    cards = "V1 s 0 PULSE(0 1 1u 0.5u 0.5u 4u 9u)\nRs s a 30\n.tran 5n 9u\n.print tran v(b)"
    assert not case.verify(cards).warnings and case.error(cards, "v(b)") < 3e-3


def test_edges_that_a_model_from_a_band_does_not_serve_are_named(tmp_path):
    case = Case(tmp_path, "a b", tanks())
    assert "edges of" in mor.reduce(case.full, "bt", fmax=3e5, tol=1e-4).unexamined[0]
    assert not mor.reduce(case.full, fmax=1e8).unexamined


def test_a_resonance_is_judged_by_its_own_peak_and_not_by_the_pass_band(tmp_path, ngspice):
    trap = ["Lt n90 t 0.1", "Ct t u 0.253303p", "Rt u 0 300"]
    case = Case(tmp_path, "a b", [*line("n", "a", "b", 2 * N, 1000, 2e-8), *trap])
    cards = "V1 s 0 AC 1\nRs s a 50\n.print ac v(b)\n"
    assert case.reduce(cards + ".ac dec 5 1k 2meg", tol=1e-2).replaced
    narrow = cards + ".ac lin 101 0.999meg 1.001meg"
    assert case.verify(narrow, simulator="ngspice").error < 3e-2


QUIET = "V1 s 0 SIN(0 0.1 20k)\nRs s a 10\nVc c 0 PULSE(0 1 1u 50n 50n 9u)\nRc c b 1meg\n"


@pytest.mark.parametrize(
    ("hidden", "wave", "stop"),
    [
        (
            ["Lt n3 t 10m", "Ct t u 100p", "Rt u 0 500", "Dt t 0 plain"],
            "SIN(0 0.09 159.15k)",
            "150u",
        ),
        (
            ["Ch a h 1n", "Rh h 0 200", "Bh a 0 I=uramp(v(h)-0.11)"],
            "PULSE(-.09 .09 1u 50n 50n 2u)",
            "5u",
        ),
        (["Bt n25 0 I=v(n25)*0.01*(time>80u)"], "SIN(0 0.09 20k)", "150u"),
    ],
    ids=["on a resonator", "behind a high-pass", "late"],
)
def test_a_device_that_the_bench_never_turns_on_is_kept(tmp_path, ngspice, hidden, wave, stop):
    cards = [*line("n", "a", "b", 3 * N, 300, 1e-9), ".model plain d", *hidden]
    case, probes = Case(tmp_path, "a b", cards), ".print tran v(b)\n"
    assert case.reduce(QUIET + probes + ".tran 50n 60u", tol=1e-2).replaced
    other = QUIET.replace("SIN(0 0.1 20k)", wave) + probes + f".tran 20n {stop}"
    assert case.error(other, "v(b)") < 3e-2


def test_what_a_control_block_derives_is_named(tmp_path):
    script = ".control\nrun\nlet s=vecmax(deriv(v(b)))\nprint s\nmeas tran m avg v(b)\n.endc"
    (text,) = rc(tmp_path).reduce(DRIVEN + script).unexamined
    assert text.endswith("computes by deriv")


def test_small_signals_hold_at_every_bias_in_the_range(tmp_path, ngspice):
    """The clamps turn on one after another, and the gain falls thirtyfold on the way."""
    body = line("n", "a", "b", N, 5e4, 1e-9, "D{k} {node} 0 clamp")
    case = Case(tmp_path, "a b", [".model clamp d(is=1e-13)", *body])
    cards = "V1 a 0 {}\nRl b 0 1meg\n.print {} v(b)\n"
    bench = cards.format("PULSE(0 1.5 10u 30u 30u 100u 1)", "tran") + ".tran 1u 300u"
    assert case.reduce(bench, tol=1e-3).replaced
    for volts in 0.5, 0.9, 1.4:
        sweep = cards.format(f"DC {volts} AC 1", "ac") + ".ac dec 5 10 15k"
        assert case.verify(sweep, simulator="ngspice").error < 3e-3


def test_a_table_has_the_round_corners_that_ngspice_gives_it(tmp_path, ngspice):
    table = "G{k} {node} 0 TABLE {{v({node})}} = (0,0) (1,0) (1.5,100u) (3,150u)"
    case = Case(tmp_path, "a b", line("n", "a", "b", N, 3e3, 5e-11, table))
    cards = "V1 s 0 PULSE(0 3 10n 20n 20n 200n 1)\nRs s a 50\nRl b 0 10k\n.tran 1n 400n"
    case.reduce(cards + "\n.print tran v(b)", "pod-ecsw", tol=1e-3)
    assert case.error(cards, "v(b)") < 1e-3


@pytest.mark.parametrize("own", ["", " m=2"])
def test_a_header_warns_against_a_multiplier_that_ngspice_would_misapply(tmp_path, own):
    case = Case(tmp_path, "a b", line("n", "a", "b", N, 1e3, 1e-9, "Rg{k} {node} 0 1meg" + own))
    assert case.reduce("V1 a 0 SIN(0 1 1meg)\n.tran 10n 2u\n.print tran v(b)").replaced
    assert ("limit: do not call it with m=" in case.small.read_text()) == bool(own)


@pytest.mark.parametrize("is_deaf", [True, False])
def test_a_supply_whose_ripple_a_model_gets_wrong_is_named(tmp_path, is_deaf):
    """Femtofarads to the supply are nothing to the signal, yet they are all that carries ripple."""
    model, diode = junctions(1e-9, 5)
    body = [*model, *line("n", "a", "b", 5, 1e3, 0.0, diode), "Cup n3 vdd 1f"]
    cards = (
        "V1 s 0 PULSE(1 2 1u 1u 1u 3u 1)\nRs s a 100\nVd vdd 0 5\n.tran 50n 8u\n.print tran v(b)"
    )

    def without_it(block, goal):
        """The block itself, with or without its linear capacitor."""
        E = block.system.E * (not is_deaf)
        return replace(block, system=replace(block.system, E=E))

    with registry.temporarily(mor.Reducer("deaf", mor.Multiport, without_it, picks_order=True)):
        (case := Case(tmp_path, "a b vdd", body)).reduce(cards, "deaf", tol=1e-2)
    named = "limit: the response to ripple on vd errs by 1.0e+00"
    assert (named in case.small.read_text()) == is_deaf
