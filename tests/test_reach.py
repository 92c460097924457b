"""Kinds of nonlinear circuit that a plain projection cannot reduce, and the advice on the rest."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import mor_plugins as mor
from mor_plugins.measure.waveform_error import overlay
from mor_plugins.simulation.analyses import Closed
from netlist.flatten import flatten
from netlist.mna import assemble
from netlist.spice import parse_deck


def deck(path, pins, body, bench):
    lines = ["* test", f".subckt block {pins}", *body, ".ends", f"X1 {pins} block", *bench]
    path.write_text("\n".join([*lines, ".options reltol=1e-5", ".end", ""]))
    return path


def error_in_ngspice(full, reduction, change=("", "")):
    """Of the written deck, with one text of the bench replaced by another."""
    small, runs = mor.write(reduction, full.with_name("small.cir")), []
    for path in full, small:
        other = path.with_name(f"other_{path.name}")
        other.write_text(path.read_text().replace(*change))
        runs.append(mor.simulate(other, simulator="ngspice"))
    return max(overlay("", a, b).error for a, b in zip(*runs, strict=True))


def line(sections, shunt, ohms=1e3):
    body = [f"R{k} n{k} n{k + 1} {ohms / sections}" for k in range(sections)]
    return f"n0 n{sections}", body + [shunt.format(k=k + 1) for k in range(sections)]


PULSED = ["V1 s 0 PULSE(0 2 1u 1u 1u 4u 20u)", "Rs s n0 300", ".tran 0.1u 8u"]


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("0.2+0.8/(1+V(a)*V(a)/25)", lambda v: 0.2 + 0.8 / (1 + v * v / 25)),
        ("3/(5+2*V(a)+V(a)**2)", lambda v: 3 / (5 + 2 * v + v * v)),
        ("2/(1+V(a)/7)**0.4", lambda v: 2 / (1 + v / 7) ** 0.4),
        ("2-tanh(1-2*V(a))", lambda v: 2 - np.tanh(1 - 2 * v)),
        ("exp(-V(a)/3)/2+V(a)", lambda v: np.exp(-v / 3) / 2 + v),
    ],
)
def test_a_usual_capacitance_becomes_its_charge(tmp_path, text, law):
    (tmp_path / "c.cir").write_text(f"*\nC1 0 a C='{text}'\nR1 a 0 1\n.end\n")
    equations = assemble(flatten(mor.read(tmp_path / "c.cir")))
    (group,) = equations.devices
    for volts in -3.0, 0.5, 4.0:
        charge = group.feeds @ group.evaluate(group.law.charge, np.array([volts]))
        assert charge == pytest.approx([quad(law, 0, volts)[0]], rel=1e-9)


def test_a_capacitance_with_no_closed_charge_is_projected_with_its_rate(tmp_path, ngspice):
    pins, body = line(40, "C{k} n{k} 0 C='25p*(0.3+0.7/cosh(V(n{k})))'")
    full = deck(tmp_path / "a.cir", pins, body, [*PULSED, ".print tran v(n40)"])
    reduction = mor.reduce(full, "pod-ecsw", order=12)
    assert reduction.order <= 12 and error_in_ngspice(full, reduction) < 3e-3


def test_a_stack_of_cells_keeps_a_few_of_them(tmp_path, ngspice):
    body = []
    for k in range(30):
        body += [
            f"B{k} a{k} {f'n{k}' if k else 0} V=pwl(V(q{k}), -1,4.6, 0,4.1, 0.5,3.7, 2,2)",
            f"V{k} a{k} b{k} 0\nF{k} 0 q{k} V{k} 1\nCq{k} q{k} 0 {9000 + 30 * k}\nRq{k} q{k} 0 1k",
            f"Rp{k} b{k} c{k} 10m\nCp{k} b{k} c{k} 1k\nRo{k} c{k} n{k + 1} 20m",
        ]
    bench = ["Il n30 0 PULSE(0 10 20 10 10 200 500)", ".tran 4 1500", ".print tran v(n30)"]
    full = deck(tmp_path / "a.cir", "n30", body, [*bench, ".options abstol=1e-4 vntol=1e-5"])
    reduction = mor.reduce(full, tol=3e-3)
    (block,) = reduction.replaced
    assert block.order < 10 and block.model.system.device_count < 15
    # Its range is that of a battery in use, and not of one that has been drained for years.
    assert 80 < block.ranges["n30"][0] < block.ranges["n30"][1] < 130
    assert error_in_ngspice(full, reduction, ("0 10 20 10 10 200", "0 6 50 30 30 350")) < 9e-3


def test_crosstalk_through_clamps_that_are_off_is_kept(tmp_path, ngspice):
    body = [".model d d(is=1e-14 cjo=1e-17)"]
    for k in range(40):
        body += [f"R{x}{k} {x}{k} {x}{k + 1} 25\nC{x}{k} {x}{k + 1} 0 25p" for x in "nm"]
        body.append(f"D{k} n{k + 1} m{k + 1} d")
    bench = [*PULSED, "Rm m0 0 300", ".print tran v(m40)"]
    full = deck(tmp_path / "a.cir", "n0 n40 m0 m40", body, bench)
    reduction = mor.reduce(full, "pod-ecsw", tol=1e-2)
    sweep = ".tran 0.1u 8u", ".ac dec 3 1k 300k\nIac 0 n0 AC 1\n.print ac v(m40)"
    assert reduction.met and reduction.order < 20
    assert error_in_ngspice(full, reduction, sweep) < 3e-2


def test_a_plain_switch_in_the_bench_is_run_as_it_is(tmp_path, ngspice):
    pins, body = line(60, "C{k} n{k} 0 15p\nB{k} n{k} 0 I=2u*sinh(V(n{k}))")
    bench = ["V1 s 0 3", "Rs s n0 300", "Vg g 0 PULSE(0 1 1u 1u 1u 4u 20u)", "Cl n60 0 300p"]
    bench += ["S1 n60 0 g 0 sw", ".model sw sw(vt=0.4 ron=2k roff=1meg)", ".tran 10n 8u"]
    full = deck(tmp_path / "a.cir", pins, body, [*bench, ".print tran v(n60)"])
    reduction = mor.reduce(full, tol=1e-2)
    (ours, *_), (theirs,) = reduction.overlays, mor.simulate(full, simulator="ngspice")
    assert ours.stimulus == "the bench's .tran" and overlay("", ours.full, theirs).error < 1e-2
    assert reduction.order < 6 and error_in_ngspice(full, reduction) < 1e-2


def test_a_model_starts_from_the_originals_operating_point():
    """i = v^3 - v has three roots, and from zero Newton's method finds the middle one."""
    cubic = parse_deck("*\nB1 a 0 I=V(a)*V(a)*V(a)-V(a)\nI1 0 a 0\n.end\n", "cubic.cir")
    closed = Closed.of(assemble(flatten(cubic)))
    assert closed.operating_point(closed.bias) == pytest.approx([0])
    guided = replace(closed, expected={0: np.array([0.9, -0.9])})
    found = [guided.operating_point(closed.bias, point=k)[0] for k in range(2)]
    assert found == pytest.approx([1, -1])


def test_the_advised_tolerance_works_and_a_near_miss_is_no_drift(tmp_path):
    pins, body = line(8, "C{k} n{k} 0 100p\nB{k} n{k} 0 I=70u*sinh(2*V(n{k}))")
    full = deck(tmp_path / "a.cir", pins, body, [*PULSED, ".print tran v(n8)"])
    refused = mor.reduce(full, tol=3e-3)
    advice = re.search(r"--tol (\S+) would give about (\S+)x", refused.blocks[0].reason)
    assert advice and "drift" not in str(refused)
    followed = mor.reduce(full, tol=float(advice[1]))
    (block,) = followed.replaced
    assert followed.met and float(advice[2]) > 1 and block.model.system.device_count < 8
