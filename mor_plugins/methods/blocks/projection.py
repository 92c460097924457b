"""Picks, from a family of projections, the model that an order or a tolerance asks for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Band, Goal, Reduced
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.measure.interpolant import Spectrum
from mor_plugins.measure.reference import FINEST, Reference, reference
from mor_plugins.measure.surrogate import MOST_ENTRIES
from mor_plugins.memo import Memo
from mor_plugins.methods.blocks.branches import can_have_branches
from mor_plugins.methods.blocks.congruence import Family
from mor_plugins.methods.blocks.search import Builder, Search
from mor_plugins.methods.blocks.sections import hubs_of, in_sections, narrows_of
from mor_plugins.methods.blocks.truth import Truth
from mor_plugins.search.contest import MOST_PINS
from mor_plugins.synthesis.cost import elements
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import is_dissipative
from mor_plugins.systems.proper import ProperPart

References = Callable[[Band], Reference]

_DENSE_DISCOUNT = 2.0  # An element of a projection costs about half as much as one of a network.
_WORTH_OF_SECTIONS = 1.5  # times the cost of a model that keeps no stop band
_MORE_WITH_BRANCHES = 1.5  # times the states fit into as many elements


def project(
    system: Multiport | LinearSystem, goal: Goal, build: Builder, is_free: bool = False
) -> Reduced:
    """The model of `goal.order`, or the smallest found that meets `goal.tol`.

    A search that `is_free` may leave the family: for `branches`, or for `sections`.
    """
    if isinstance(system, LinearSystem):
        return _project_matrices(system, goal, build)
    if not system.is_linear:
        raise UnsupportedError(
            "the block has nonlinear devices, and this method is for linear ones"
        )
    if goal.band is None:
        raise InputError("this method needs the band: give --fmax or --bench")
    if (len(system.pins) + len(system.sources)) * system.system.order > MOST_ENTRIES // 8:
        raise UnsupportedError(
            "the block has too many pins and sources for a projection: try ticer"
        )
    useful = _useful_order(system, goal)
    # Inductors ring just beyond the band, where edges still reach. With no bench to show how much
    # that matters, an octave more is covered.
    reach = 2.0 if system.pins and system.is_current.any() and not goal.has_bench else 1.0
    branches = is_free and goal.has_bench and can_have_branches(system)
    useful *= _MORE_WITH_BRANCHES if branches and system.is_current.any() else 1
    band = goal.band

    def whole(goal: Goal, most: float = np.inf) -> Reduced:
        references = partial(reference, system)
        return _project(references, band, goal, build, min(useful, most), reach, branches)

    if is_free and goal.order is None and goal.has_bench and system.pins and system.signals:
        return _whole_or_in_sections(system, goal, whole)
    return whole(goal)


def _whole_or_in_sections(block: Multiport, goal: Goal, whole: Callable[..., Reduced]) -> Reduced:
    """Sections keep a stop band. Between hubs they are cheap, and in a line a last resort."""

    def passes(reduced: Reduced, goal: Goal) -> bool:
        model = reduced.model
        return not goal.exceeds_budget(model) and goal.measure(model) <= (goal.tol or 0.0)

    if found := in_sections(block, hubs_of(block), goal):
        harder = replace(goal, budget=min(goal.budget, goal.cost(found.model) / _WORTH_OF_SECTIONS))
        with suppress(UnsupportedError):
            if passes(reduced := whole(harder, found.model.order), harder):
                return reduced
        return found
    try:
        if passes(reduced := whole(goal), goal):
            return reduced
    except UnsupportedError:
        if found := in_sections(block, narrows_of(block), goal):
            return found
        raise
    return in_sections(block, narrows_of(block), goal) or reduced


def _useful_order(block: Multiport, goal: Goal) -> float:
    """The order beyond which a model would exceed the budget, so that the search can give up."""
    if goal.budget == np.inf:
        return np.inf
    p, ports = len(block.pins), len(block.pins) + len(block.sources)
    allowed = elements(block) * min(_DENSE_DISCOUNT * goal.budget / goal.cost(block), 1.0)
    # The pins are all coupled, and it takes about a state for each to follow any dynamics.
    fewest = p * (p + 1) // 2 + ports * (ports + len(block.taps) + 2)
    if ports > MOST_PINS or fewest >= allowed:
        raise UnsupportedError("it has too many terminals for a projection to be smaller")
    useful = elements(block) // (2 * ports + len(block.taps) + 2)
    return useful if block.is_current.any() else 2 * useful  # An RC model is symmetric.


def _project(
    references: References,
    band: Band,
    goal: Goal,
    build: Builder,
    useful: float = np.inf,
    reach: float = 1.0,
    branches: bool = False,
) -> Reduced:
    if goal.order is not None:
        family = _wide_enough(references(band), build, goal.order)
        return _result(family, family.columns_for(goal.order))
    if goal.tol is None:
        raise InputError("this method needs --order or --tol")
    tol = max(goal.tol, FINEST)  # Chasing less would only add the states of rounding.
    truth = Truth(references((band[0], reach * band[1])), band, useful, reach)
    pick = Search(truth, goal, build, tol, branches).run()
    return replace(_result(pick.family, pick.columns), model=pick.model)


def _project_matrices(system: LinearSystem, goal: Goal, build: Builder) -> Reduced:
    """A system is a block with no pins: its inputs are sources, and its outputs taps."""
    block = Multiport.around(_with_passive_signs(system))
    matrices = Memo(Multiport.as_system)
    asked = replace(goal, measure=lambda model: goal.measure(matrices(model)))
    references = partial(Reference, block, one_peak=True)
    reduced = _project(references, goal.band or _whole_band(system), asked, build)
    return replace(reduced, model=matrices(reduced.model))


def _with_passive_signs(system: LinearSystem) -> LinearSystem:
    """Some tools negate the branch equations for symmetry, which hides a passive structure."""
    stored, lost = system.E.diagonal(), -system.A.diagonal()
    negative = (stored < 0) | ((stored == 0) & (lost < 0))
    for flipped in (negative, negative | ((stored == 0) & (lost == 0))):
        S = sp.diags_array(np.where(flipped, -1.0, 1.0))
        if is_dissipative(S @ system.E, S @ system.A):
            return LinearSystem(S @ system.A, S @ system.B, system.C, system.D, S @ system.E)
    return system


def _whole_band(system: LinearSystem) -> Band:
    try:
        part = ProperPart.of(system)
    except UnsupportedError as error:
        raise InputError(f"{error.cause}, so its band is unknown: give --fmax") from error
    band = Spectrum.of(part).band(None, bool(part.M.any()))
    return band.low / (2 * np.pi), band.high / (2 * np.pi)


def _wide_enough(truth: Reference, build: Builder, order: int) -> Family:
    """A family that reaches this order, from a surrogate more accurate than that model."""
    columns, error = order + len(truth.block.pins), 1e-2
    truth.refine(error)
    while True:
        family = build(truth, np.inf, columns)
        error = min(error, family.error(columns) if columns < len(family) else error / 1e3)
        if not truth.refine(error):
            return family


def _result(family: Family, columns: int) -> Reduced:
    notes = []
    if columns < family.static:
        notes.append(f"exactness at DC needs order {family.model(family.static).order}")
    return Reduced(
        family.model(columns), notes, {"estimate": family.error(columns), "congruence": True}
    )
