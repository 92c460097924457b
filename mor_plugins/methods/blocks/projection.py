"""Picks, from a family of projections, the model that an order or a tolerance asks for."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import PORT_SLACK, Band, Goal, Reduced
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.measure.interpolant import Spectrum
from mor_plugins.measure.reference import FINEST, Reference, reference
from mor_plugins.measure.surrogate import MOST_COLUMNS, MOST_ENTRIES, ROUNDING
from mor_plugins.memo import Memo
from mor_plugins.methods.blocks.branches import can_have_branches, with_branches
from mor_plugins.methods.blocks.congruence import Family, taper
from mor_plugins.methods.blocks.sections import hubs_of, in_sections, narrows_of
from mor_plugins.methods.blocks.truth import FARTHEST, Truth
from mor_plugins.search.contest import MOST_PINS
from mor_plugins.search.order import tightened
from mor_plugins.synthesis.cost import elements
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import is_dissipative
from mor_plugins.systems.proper import ProperPart

log = logging.getLogger(__name__)

# build(reference, corner, columns) gives a family of at least so many columns, if they exist.
Builder = Callable[[Reference, float, int], Family]
References = Callable[[Band], Reference]

_ATTEMPTS = 8  # Each costs a simulation, and two or three are usual.
_TRIMS = 3  # further ones, on smaller models, once one has passed
_WORTH_TRIMMING = 0.9  # of the columns at most must be left, to repay one
_DENSE_DISCOUNT = 2.0  # An element of a projection costs about half as much as one of a network.
_MARGIN = 0.9  # Estimates follow the measured error closely.
_OUT_OF_BAND = 2.0  # An error so many times its estimate comes from beyond the band.
# Beside a resonance of this Q, the bench's own loads alone can magnify an error so many times.
_CRYSTAL, _MAGNIFIED = 1e3, 30.0
_PLENTY = 3.0  # times the columns that failed are then chosen from: fewer err twice as much
_FEWEST_GROUPS = 6  # A smaller model would grow too much by filling its last group.
_BOLDEST = 2.0, 5.0  # times as many columns are tried after a miss: without ringing, and with it
# Other stimuli find up to a quarter more error in a line's model. So it is given so many times
# the columns if it uses more than this share of the tolerance, which is cheaper than a second exam.
_PADDING, _SPARE = 1.07, 0.8
_HARMLESS = 0.18  # of the tolerance: a resonance that changes by less may become a branch
_WORTH_OF_SECTIONS = 1.5  # times the cost of a model that keeps no stop band
_MORE_WITH_BRANCHES = 1.5  # times the states fit into as many elements
_KNEE = 2 / np.pi  # where the spectrum of an edge of half a period of the band's top falls off


class Pick(NamedTuple):
    family: Family
    columns: int
    model: Multiport
    error: float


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
    pick = _Search(truth, goal, build, tol, branches).run()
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


@dataclass
class _Search:
    """Estimates pick each candidate, and each measured error corrects the next pick.

    The corners of a bench's waveforms reach far beyond its band, and a line with little loss passes
    them on. Where that shows, the family is built for a wider band.
    """

    truth: Truth
    goal: Goal
    build: Builder
    tol: float
    branches: bool = False
    family: Family | None = None

    def run(self) -> Pick:
        target, fewest = PORT_SLACK * self.tol, 0
        picks: list[Pick] = []
        for _ in range(_ATTEMPTS):
            family, columns = self._meeting(target, fewest)
            if picks and columns <= picks[-1].columns:
                break
            picks.append(pick := self._measured(family, columns))
            if pick.error <= self.tol:
                return self._trimmed(pick, _too_few(picks))
            estimate, excess = family.error(columns), pick.error / self.tol
            if estimate > target and self.truth.reach == 1:
                break
            if _OUT_OF_BAND * estimate < pick.error < ROUNDING:
                break
            is_magnified = self.truth.reach == 1 and family.reference.rings(_CRYSTAL)
            if (_MAGNIFIED if is_magnified else _OUT_OF_BAND) * estimate < pick.error < np.inf:
                if is_magnified and len(hubs_of(family.reference.block)):
                    break  # A wider band only adds spurious modes, which sections treat better.
                # The error of a line falls only in proportion to its states.
                rings = family.reference.surrogate.oscillates and self.goal.has_bench
                fewest = int(columns * np.clip(1.1 * excess, 1.2, _BOLDEST[rings]))
                if rings:
                    self.truth.widen_for(fewest, self.tol)
                elif not family.reference.one_peak:  # Matrices are measured within the band.
                    self._widen(max(fewest, int(_PLENTY * columns)))
            else:
                target, fewest = tightened(estimate, pick.error, self.tol, _MARGIN), columns + 1
        return min(picks, key=lambda pick: pick.error)

    def _measured(self, family: Family, columns: int) -> Pick:
        model = self._model(family, columns)
        if self.goal.exceeds_budget(model):  # The search ends: a better model only costs more.
            return Pick(family, columns, model, 0.0)
        try:
            error = self.goal.measure(model)
        except InputError:  # There is nothing to measure with.
            error = family.error(columns)
        log.info("projection onto %d vectors: error %.2g", columns, error)
        return Pick(family, columns, model, error)

    def _model(self, family: Family, columns: int) -> Multiport:
        if not (self.branches and self.truth.rings_beyond):
            return family.model(columns)
        allowed = min(_HARMLESS * self.tol, family.error(columns))
        return with_branches(
            family.model(columns),
            lambda omega: allowed / taper(family.reference, omega, family.corner),
        )

    def _built(self, target: float, columns: int) -> Family:
        truth = self.truth.reference
        changed = self.truth.refine(target)
        family = self.family
        if changed or family is None or family.reference is not truth or len(family) < columns:
            corner = np.inf if self.truth.reach == 1 else 2 * np.pi * _KNEE * self.truth.band[1]
            wanted = max(4 * truth.surrogate.full.inputs, 16, 2 * columns)
            self.family = family = self.build(truth, corner, wanted)
        return family

    def _meeting(self, target: float, fewest: int) -> tuple[Family, int]:
        """A family, grown as far as needed, and the columns whose estimate meets the target."""
        family = self._built(target, fewest)
        while True:
            columns, size = family.least(target, self._whole(family, fewest) - 1), len(family)
            if family.error(columns) <= target or size >= MOST_COLUMNS // 2:
                return family, self._whole(family, columns)
            if len(wider := self._built(target, size + 1)) <= size:
                return family, columns
            family = wider

    def _whole(self, family: Family, columns: int) -> int:
        """Coupled lines ring in groups of a state for each pin. Half of one is worse than none."""
        group = max(len(family.reference.block.pins), 1)
        if self.truth.rings_beyond and self.goal.has_bench and columns >= _FEWEST_GROUPS * group:
            columns += -columns % group
        return min(columns, len(family))

    def _widen(self, columns: int) -> None:
        """Double the band, and again until its family has this many columns."""
        while self.family is not None and self.truth.reach < FARTHEST:
            states = self.family.reference.block.system.order
            if self.truth.reach > 1 and len(self.family) >= min(columns, states, MOST_COLUMNS // 2):
                break
            self.truth.widen(2, self.tol)
            self._built(self.tol, columns)

    def _trimmed(self, pick: Pick, failed: int) -> Pick:
        """Spend a margin in hand, though a block with pins keeps what other loads may need."""
        family, has_pins = pick.family, bool(pick.family.reference.block.pins)
        allowed = self.tol * (
            _SPARE if has_pins and self.goal.has_bench and self.truth.reach > 1 else 1.0
        )
        if pick.error > allowed:
            larger = self._measured(family, self._whole(family, int(_PADDING * pick.columns) + 1))
            return larger if 0 < larger.error < pick.error else pick
        for _ in range(_TRIMS):
            if failed:
                columns = (failed + pick.columns + 1) // 2
                if self.truth.rings_beyond and self.goal.has_bench:
                    expected = int(pick.columns * np.sqrt(pick.error / allowed))
                    columns = self._whole(family, max(columns, expected))
            elif not has_pins and 0 < pick.error < self.tol / 3:
                gain = min(0.6 * self.tol / pick.error, 30)
                columns = family.least(gain * family.error(pick.columns))
            else:
                break
            if columns > _WORTH_TRIMMING * pick.columns:
                break
            if family.error(columns) > PORT_SLACK * self.tol and has_pins:
                failed = columns
            elif (smaller := self._measured(family, columns)).error <= allowed:
                pick = smaller
            else:
                failed = columns
        return pick


def _too_few(picks: list[Pick]) -> int:
    """Columns that are taken to fail. One that failed in a narrower band may pass in the last."""
    *failed, last = picks
    if len(failed) > 1 and failed[-1].family.reference is not last.family.reference:
        failed.pop()
    return failed[-1].columns if failed else 0


def _result(family: Family, columns: int) -> Reduced:
    notes = []
    if columns < family.static:
        notes.append(f"exactness at DC needs order {family.model(family.static).order}")
    return Reduced(
        family.model(columns), notes, {"estimate": family.error(columns), "congruence": True}
    )
