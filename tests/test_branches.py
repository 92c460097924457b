"""Resonances beyond the band as RLC branches, on coupled lines."""

import numpy as np
import pytest
from block_cases import block, gap, line, voltages, written

from mor_plugins.contracts import Goal
from mor_plugins.measure.reference import Reference
from mor_plugins.methods.blocks.branches import can_have_branches, with_branches
from mor_plugins.methods.blocks.truth import Truth
from mor_plugins.reducers.prima import prima
from mor_plugins.synthesis.cost import elements

OHMS = np.array([30.0, 45.0, 500.0, 80.0])
SECTIONS, HENRIES, FARADS = 60, 5e-9, 1.5e-12


@pytest.fixture(scope="module")
def pair():
    """Two unlike lines, so that their losses mix their modes."""
    lines = []
    for name, ohms, henries in ("p", 30, HENRIES), ("q", 50, 1.2 * HENRIES):
        nodes = [f"{name}a", *(f"{name}{k}" for k in range(1, SECTIONS)), f"{name}b"]
        for k in range(SECTIONS):
            lines += [
                f"R{name}{k} {nodes[k]} x{name}{k} {ohms / SECTIONS}",
                f"L{name}{k} x{name}{k} {nodes[k + 1]} {henries / SECTIONS}",
                f"C{name}{k} {nodes[k + 1]} 0 {FARADS / SECTIONS}",
            ]
    lines += [f"Cc{k} p{k} q{k} {0.3 * FARADS / SECTIONS}" for k in range(1, SECTIONS)]
    return block(lines, "pa qa pb qb")


@pytest.fixture(scope="module")
def projected(pair):
    return prima(pair, Goal(order=44, band=(1e5, 5e10))).model


def test_branches_take_fewer_elements_and_change_what_was_allowed(pair, projected):
    assert can_have_branches(pair)
    plainer = with_branches(projected, lambda omega: np.minimum(omega / 1e12, 0.1))
    assert elements(written(plainer)) < 0.85 * elements(written(projected))
    assert gap(projected, written(plainer), OHMS, np.linspace(1e9, 5e10, 50)) < 0.1
    assert gap(projected, written(plainer), OHMS, [1e8, 1e9]) < 2e-3
    assert with_branches(projected, np.zeros_like) is projected


def test_any_branches_are_passive_exact_at_dc_and_written_as_they_are(pair, projected):
    plainer = with_branches(projected, lambda omega: np.full(len(omega), 10.0))
    E, A = plainer.system.E.toarray(), plainer.system.A.toarray()
    scale = np.outer(*[E.diagonal() ** -0.5] * 2)
    assert np.linalg.eigvalsh(E * scale).min() > -1e-10
    assert np.linalg.eigvalsh((A + A.T) * scale).max() < 1e-10 * abs(A * scale).max()
    assert gap(pair, written(plainer), OHMS, [0]) < 1e-9
    for s in 1e9j, 7e10j, 3e11j:
        expected = voltages(plainer, OHMS, s)
        assert voltages(written(plainer), OHMS, s) == pytest.approx(
            expected, abs=1e-7 * abs(expected).max()
        )


def test_the_band_widens_to_about_the_modes_that_are_wanted(pair):
    truth = Truth(Reference(pair, (1e4, 1e9)), (1e4, 1e9), np.inf)
    truth.widen_for(40, 1e-2)
    # Each line has two states for each half wavelength.
    delay = np.sqrt(1.1 * HENRIES * 1.3 * FARADS)
    assert 0.8 * 40 < 2 * 2 * (2 * delay * truth.reach * 1e9) < 2 * 40


def test_a_lossless_line_is_all_branches_with_no_change():
    full = block(line("a", "b", 80, ohms=0, henries=1e-8))
    model = prima(full, Goal(order=25, band=(1e5, 2e10))).model
    plainer = with_branches(model, lambda omega: np.full(len(omega), 1e-3))
    assert elements(written(plainer)) < elements(written(model))
    assert gap(model, written(plainer), OHMS[:2], [0, 1e8, 3e9, 1.7e10]) < 5e-3
