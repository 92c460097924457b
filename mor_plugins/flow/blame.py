"""Which blocks a failed exam is held against, and what the next round asks of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mor_plugins.flow import transistors
from mor_plugins.flow.block import Task
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.split import Block
from mor_plugins.flow.training.trials import Trials
from mor_plugins.results import BlockResult
from mor_plugins.search.order import PROGRESS, tightened

FINEST = 1e-8  # port error that is asked for: below it, rounding decides
WIDENING = 3.0, 100.0  # the least and the most by which the search's band grows in one round
_MOST_LESSONS = 3  # from one exam: each slows the search, and the worst usually cure the rest
_MOST_LEAVINGS = 4  # exams after which only the suspects are given up: each costs a run


def in_bench(blocks: Sequence[Block], results: Sequence[BlockResult]) -> list[int]:
    """The blocks that have a model, and that the bench uses."""
    return [k for k, result in enumerate(results) if not result.reason and blocks[k].sites]


class Blame:
    """The search measures the `judged` blocks in `trials`, and the others at their ports."""

    def __init__(self, trials: Trials, judged: Sequence[int]) -> None:
        self.trials, self.judged = trials, judged
        self._errors: dict[int, float] = {}  # that each block was last blamed for
        self._last_error, self._setbacks, self._doubts, self._leavings = np.inf, 0, 0, 0

    @property
    def tol(self) -> float:
        return self.trials.request.tol or 0.0

    def blamed(
        self,
        failure: Finding,
        results: Sequence[BlockResult],
        doubts: int = transistors.ALL_IN_DOUBT,
    ) -> list[int]:
        if failure.block is not None:
            return [failure.block]
        blocks = self.trials.given.blocks
        if not self.trials.obstacle:
            return in_bench(blocks, results)
        errors = {k: results[k].error for k in in_bench(blocks, results)}
        return transistors.suspects(blocks, errors, failure.overlay, self.tol, doubts)

    def doubt(self, worst: Finding, is_last: bool) -> None:
        """Suspects alone are tightened while that helps, and while a further round can follow."""
        error = worst.overlay.counted
        self._setbacks += not error < PROGRESS * self._last_error
        self._last_error, self._doubts = error, self._setbacks + is_last

    def learn(
        self,
        tasks: Mapping[int, Task],
        failures: Sequence[Finding],
        results: Sequence[BlockResult],
        verdict: Verdict,
        attempt: int,
    ) -> dict[int, Task]:
        """Train on what is new. Where nothing is, give the blocks to blame harder tasks."""
        errors, harder = dict[int, float](), {}
        for number, failure in enumerate(failures):
            is_new = number >= _MOST_LESSONS
            if failure.stimulus is not None and not is_new and not verdict.stall:
                is_new = self.trials.learn(failure.stimulus, failure.overlay)
            for k in self.blamed(failure, results, self._doubts):
                if not (is_new and k in self.judged):
                    errors[k] = max(errors.get(k, 0.0), failure.overlay.counted)
                elif attempt:
                    errors.setdefault(k, self.tol)
        for k, error in errors.items():
            task = tasks[k]
            aim = task.tol or self.tol
            if verdict.stall:
                # A simulator that stalls on a projection may still run plain R and C.
                error, task = self.tol, replace(task, plain_rc=k not in self.judged or attempt > 1)
            if k not in self.judged:
                aim = min(aim, results[k].error or aim)
                if any(failure.block is None for failure in failures):
                    top = task.band[1] * self._widening(task, k, error)
                    task = replace(task, band=(task.band[0], top))
            harder[k] = replace(task, tol=max(tightened(aim, error, self.tol), FINEST))
            self._errors[k] = error
        return harder

    def to_leave(
        self, failures: Sequence[Finding], results: Sequence[BlockResult], can_run: bool
    ) -> Iterator[tuple[Finding, list[int]]]:
        """The blocks that fail by themselves or, if there are none, those of the bench.

        Suspects go first, while the others can still be examined without them.
        """
        self._leavings += 1
        doubts = 0 if can_run and self._leavings <= _MOST_LEAVINGS else transistors.ALL_IN_DOUBT
        for failure in [each for each in failures if each.block is not None] or failures[:1]:
            yield failure, self.blamed(failure, results, doubts)

    def _widening(self, task: Task, k: int, error: float) -> float:
        """By how much the search's band grows when a model that holds in it fails in the bench.

        A line with little loss passes on what the corners of an edge hold beyond the band. A start
        from `uic` has all frequencies, and its error falls only as the root of the band.
        """
        has_uic = any(getattr(each.analysis, "uic", False) for each in self.trials.given.bench)
        if has_uic or error > PROGRESS * self._errors.get(k, np.inf):
            return float(np.clip((error / self.tol) ** 2, *WIDENING))
        return WIDENING[0] if task.block.is_current.any() else 1.0
