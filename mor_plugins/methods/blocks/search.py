"""The search among a family of projections for the smallest that meets a tolerance."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mor_plugins.contracts import PORT_SLACK, Goal
from mor_plugins.errors import InputError
from mor_plugins.measure.reference import Reference
from mor_plugins.measure.surrogate import MOST_COLUMNS, ROUNDING
from mor_plugins.methods.blocks.branches import with_branches
from mor_plugins.methods.blocks.congruence import Family, taper
from mor_plugins.methods.blocks.sections import hubs_of
from mor_plugins.methods.blocks.truth import FARTHEST, Truth
from mor_plugins.search.order import PROGRESS, tightened
from mor_plugins.systems.multiport import Multiport

log = logging.getLogger(__name__)

# build(reference, corner, columns) gives a family of at least so many columns, if they exist.
Builder = Callable[[Reference, float, int], Family]

_ATTEMPTS = 8  # Each costs a simulation, and two or three are usual.
_TRIMS = 3  # further ones, on smaller models, once one has passed
_WORTH_TRIMMING = 0.9  # of the columns at most must be left, to repay one
_MARGIN = 0.9  # Estimates follow the measured error closely.
_OUT_OF_BAND = 2.0  # An error so many times its estimate comes from beyond the band.
# Beside a resonance of this Q, the bench's own loads alone can magnify an error so many times.
_CRYSTAL, _MAGNIFIED = 1e3, 30.0
_PLENTY = 3.0  # times the columns that failed are then chosen from: fewer err twice as much
_FEWEST_GROUPS = 6  # A smaller model would grow too much by filling its last group.
# So many times as many columns are tried after a miss. What rings gets the second factor, as far as
# that stays within this share of the useful order.
_BOLDEST, _BOLD_SHARE = (2.0, 5.0), 0.7
# Other stimuli may find somewhat more error in a line's model. So it is given so many times
# the columns if it uses more than this share of the tolerance, which is cheaper than a second exam.
_PADDING, _SPARE = 1.07, 0.9
_HARMLESS = 0.18  # of the tolerance: a resonance that changes by less may become a branch
_KNEE = 2 / np.pi  # where the spectrum of an edge of half a period of the band's top falls off


class Pick(NamedTuple):
    family: Family
    columns: int
    model: Multiport
    error: float


@dataclass
class Search:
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
            is_far = (_MAGNIFIED if is_magnified else _OUT_OF_BAND) * estimate < pick.error < np.inf
            if is_far and not self._gains_within_the_band(picks):
                if is_magnified and len(hubs_of(family.reference.block)):
                    break  # A wider band only adds spurious modes, which sections treat better.
                if self.truth.rings_beyond and columns * np.sqrt(excess) > self.truth.useful:
                    break  # Not even an error that fell as the square of the states would do.
                fewest = self._widened(columns, excess)
            else:
                target, fewest = tightened(estimate, pick.error, self.tol, _MARGIN), columns + 1
        return min(picks, key=lambda pick: pick.error)

    def _widened(self, columns: int, excess: float) -> int:
        """The columns to try after a miss beyond the band, for which the band is then widened."""
        reference = self.truth.reference
        rings = reference.surrogate.oscillates and self.goal.has_bench
        # The error of a line falls only in proportion to its states.
        most = (
            np.clip(_BOLD_SHARE * self.truth.useful / columns, *_BOLDEST) if rings else _BOLDEST[0]
        )
        growth = 1.1 * excess
        if self.truth.rings_beyond and rings:  # So near the end, too many cost more than a trial.
            growth = np.sqrt(growth)
        fewest = int(columns * np.clip(growth, 1.2, most))
        if rings:
            self.truth.widen_for(fewest, self.tol)
        elif not reference.one_peak:  # Matrices are measured within the band.
            self._widen(max(fewest, int(_PLENTY * columns)))
        return fewest

    def _gains_within_the_band(self, picks: list[Pick]) -> bool:
        """A sweep may magnify an error, as `vdb` does. Only the exam's edges reach further."""
        is_gaining = len(picks) < 2 or picks[-1].error < PROGRESS * picks[-2].error
        return self.goal.only_sweeps and self.truth.reach == 1 and is_gaining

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
