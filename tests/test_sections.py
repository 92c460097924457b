"""Filters whose bench looks into their stop band."""

from itertools import pairwise

import numpy as np
import pytest
from block_cases import block, voltages, written
from exam_cases import Case, line

from mor_plugins.methods.blocks.sections import Sections, hubs_of, narrows_of
from mor_plugins.systems.passivity import is_dissipative

SOURCE = "V1 s 0 AC 1 SIN(1 1 7meg 0 0 -90)\nRs s in 200\nRl out 0 200\n"
SWEEP = SOURCE + ".ac lin 201 9.99meg 10.02meg\n.print ac vdb(out)"


def crystal_ladder(crystals, spurs, spur_farads=2e-16):
    rng, nodes = np.random.default_rng(1), ["in", *(f"n{k}" for k in range(1, crystals)), "out"]
    cards = [f"Cs{node} {node} 0 80p" for node in nodes[1:-1]]
    for a, b in pairwise(nodes):
        cards += [f"Co{a} {a} {b} 3p", f"Rk{a} {b} 0 10meg"]
        modes = [(1e7, 2e-14, 10)] + [(f, spur_farads, 300) for f in rng.uniform(1.1e7, 5e7, spurs)]
        for k, (hertz, farads, ohms) in enumerate(modes):
            cards += [
                f"L{a}_{k} {a} x{a}_{k} {1 / (2 * np.pi * hertz) ** 2 / farads:.12g}",
                f"C{a}_{k} x{a}_{k} y{a}_{k} {farads:g}",
                f"R{a}_{k} y{a}_{k} {b} {ohms}",
            ]
    return cards


def test_a_line_in_sections_is_passive_and_follows_its_closed_form_down_to_200_db():
    full = block(line("n", "a", "b", 400, 1e4, 1e-9))
    model = Sections(full, narrows_of(full), (1e2, 2e7)).model(1e-3)
    assert model.order < 50 and is_dissipative(model.system.E, model.system.A)
    for hertz in 0, 1e5, 2e7:
        s, ohms = 2j * np.pi * hertz, np.array([50.0, 1e3])
        stage = np.array([[1, 25], [0, 1]]) @ np.array([[1, 0], [s * 2.5e-12, 1]])
        volts, amperes = np.linalg.matrix_power(stage, 400) @ [1, 1 / ohms[1]]
        expected = 1 / (volts + ohms[0] * amperes)
        assert voltages(written(model), ohms, s)[1, 0] == pytest.approx(expected, rel=1e-4, abs=0)
    assert abs(expected) < 1e-10


def test_only_the_nodes_between_crystals_are_hubs():
    full = block(crystal_ladder(3, 9), "in out")
    assert {full.signals[k] for k in hubs_of(full)} == {"v(n1)", "v(n2)"}


def test_a_crystal_filter_keeps_its_stop_band_and_its_response_to_edges(tmp_path, ngspice):
    case = Case(tmp_path, "in out", crystal_ladder(5, 8, 5e-17))
    (found,) = case.reduce(SWEEP, tol=1e-3).blocks
    assert not found.reason and found.order < 30 and not found.is_ac_only
    other = SWEEP.replace("Rl out 0 200", "Rl out 0 350").replace("9.99meg", "9meg")
    assert case.error(other, "db(v(out))") < 1e-4
    assert case.error(SOURCE + ".tran 1n 0.5u", "v(out)") < 3e-3


def test_a_model_that_edges_would_defeat_claims_sweeps_alone(tmp_path, ngspice):
    case = Case(tmp_path, "in out", crystal_ladder(3, 11, 1e-15))
    reduction = case.reduce(SWEEP, tol=1e-3)
    assert reduction.blocks[0].is_ac_only and "use it in .ac only" in str(reduction)
    assert "AC only" in case.small.read_text()
    assert case.error(SWEEP, "db(v(out))") < 1e-3 and not case.verify(SWEEP).warnings
    assert "AC only" in case.verify(SOURCE + ".tran 10n 0.2u\n.print tran v(in)").warnings[0]
