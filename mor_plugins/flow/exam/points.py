"""The values of the live parameters at which models are examined."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mor_plugins.flow.exam.inside import Inside
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.systems.box import Box
from mor_plugins.systems.parametric import box_of
from netlist.expr.live import Point
from netlist.spice.sweeps import step_points

_STREAM = 3  # sets these random numbers apart from the search's, and from the exam's others
# Corners and inner points for each attempt. A run of the bench is far dearer than the response at
# the pins of a linear block. A tour takes the pins of a nonlinear one to their own corners.
FOR_RUNS, FOR_PINS, FOR_TOURS = (8, 2), (16, 6), (4, 0)
_FAR = 2, 0  # the corners at which the real simulator runs the bench too


def points_of(box: Box, counts: tuple[int, int], seed: int, attempt: int = 0) -> list[Point]:
    """Those of this attempt and of all before it. The first two are opposite corners."""
    found: list[Point] = []
    for turn in range(attempt + 1 if box else 0):
        rng = np.random.default_rng([seed, _STREAM, turn])
        drawn = box.corners(counts[0], rng) + box.spread(counts[1], rng)
        found += [point for point in drawn if point not in found]
    return found


class Points:
    """Takes corners and points between them, and then seeks a worse corner near the worst."""

    def __init__(self, inside: Inside) -> None:
        self.inside, self.given, self.request = inside, inside.given, inside.request
        self._moved: dict[tuple[Stimulus, str], Stimulus] = {}

    def far(self, own: Sequence[Stimulus]) -> list[Stimulus]:
        """The bench with all parameters low and with all high, unless a `.step` goes there."""
        if all(each.block is not None for each in own):
            return []
        points = points_of(self.given.split.space.box, _FAR, self.request.seed)
        new = [point for point in points if all(point != each.point for each in own)]
        return [self._at(base, point) for point in new for base in self.given.bench]

    def of_runs(
        self, own: Sequence[Stimulus], model: Text, attempt: int, verdict: Verdict
    ) -> list[Finding]:
        """The user's stimuli at other values. Those that `verdict` has are not repeated."""
        bases = [each for each in own if each.block is not None]
        bases += self.given.bench if len(bases) < len(own) else []
        found = []
        for base in bases:
            points = points_of(self.given.box(base), FOR_RUNS, self.request.seed, attempt)
            found += self._search(self.given.box(base), points, partial(self._run, base, model))
        done = {each.overlay.stimulus for each in verdict.findings}
        return [each for each in found if each.overlay.stimulus not in done]

    def of_pins(
        self, k: int, examined_at: Callable[[Point], Finding], attempt: int
    ) -> list[Finding]:
        box = box_of(self.given.blocks[k].model.system)
        return self._search(box, points_of(box, FOR_PINS, self.request.seed, attempt), examined_at)

    def remarks(self) -> list[str]:
        split = self.given.split
        if not (split.space and split.bench):
            return []
        runs = len(self.inside.original.steps)
        is_sample = len(step_points(split.bench)) > runs
        return [f"{runs} points of .step were run, and others within its ranges"] * is_sample

    def _search(
        self, box: Box, points: Sequence[Point], examined_at: Callable[[Point], Finding | None]
    ) -> list[Finding]:
        findings = []

        def error_at(point: Point) -> float:
            if (finding := examined_at(point)) is None:
                return 0.0
            findings.append(finding)
            return finding.overlay.counted

        if tried := [(point, error_at(point)) for point in points]:
            box.climb(error_at, tried, self.request.tol or math.inf)
        return findings

    def _run(self, base: Stimulus, model: Text, point: Point) -> Finding | None:
        overlay = self.inside.compare(stimulus := self._at(base, point), model)
        return None if overlay is None else Finding(overlay, stimulus.block, stimulus)

    def _at(self, base: Stimulus, point: Point) -> Stimulus:
        """The same object each time, since the original's runs are kept by their stimuli."""
        return self._moved.setdefault((base, repr(point)), base.at(point))
