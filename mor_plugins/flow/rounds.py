"""Builds a deck's models and has them examined, until they pass. A failure feeds the next round."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from mor_plugins import registry
from mor_plugins.contracts import PORT_SLACK, Band
from mor_plugins.errors import InputError, MissingSimulatorError, MorError, UnsupportedError
from mor_plugins.flow import transistors
from mor_plugins.flow.blame import FINEST, WIDENING, Blame, in_bench
from mor_plugins.flow.block import Task, reduce_block, untouched
from mor_plugins.flow.exam import Exam
from mor_plugins.flow.exam.long_runs import shorten
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.noise import noisy_blocks
from mor_plugins.flow.request import DEFAULT_METHOD, MEAS, Request
from mor_plugins.flow.source_groups import simplify
from mor_plugins.flow.split import Split
from mor_plugins.flow.stimuli.envelope import natural_band
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.tasks import map_tasks
from mor_plugins.flow.training.trials import Trials
from mor_plugins.flow.worse import how_worse
from mor_plugins.results import BlockResult
from mor_plugins.results.layout import quantity
from mor_plugins.systems.multiport import Multiport
from netlist.analyses import Tran
from netlist.errors import listed
from netlist.mna import check_couplings

log = logging.getLogger(__name__)

_ROUNDS = 5  # A model that fails as often will not come right.
_MOST_JUDGED = 4  # linear blocks. With more, the search judges each by its port response alone.
_FEW_DEVICES = 0.05  # for each state: so few can all stay, and the block then needs no stimuli
_PORT_MARGIN = 0.9  # The exam's port error may differ a little from the search's.
_FINER = 8  # times as accurate as the models are those that stand in for a slow original
_LIKELY_SHARE = 0.7  # of the original's time is expected of models that keep every device
_WORTH_WIDENING = 1.25  # A band that is short by less than this factor is not worth a new build.


class Rounds:
    """After `run`, `failures` has what the last models of the refused blocks failed in."""

    def __init__(
        self, parts: Split, request: Request, exam: Exam | None = None, trials: Trials | None = None
    ) -> None:
        self.blocks, self.request = parts.blocks, request
        self.given = exam.given if exam else Given(parts, request)
        self._gaps = [] if exam else shorten(self.given)
        models, refusals = noisy_blocks(parts.blocks) if request.noise else ([], {})
        self.originals = [simplify(x) for x in models or (block.model for block in parts.blocks)]
        self.trials = trials or Trials(self.given, self.originals)
        self.exam = exam or Exam(self.given)
        self.models: list[Multiport] = list(self.originals)
        self.left: dict[int, str] = refusals
        self.failures: list[Finding] = []
        self._built: dict[Task, BlockResult] = {}
        # What the last models took in the outside simulator. Another method may have run there.
        self._run_seconds = _LIKELY_SHARE * self.exam.outside.seconds
        self._notes: list[str] = []
        self._has_no_run = False
        for k, original in enumerate(self.originals):
            try:
                check_couplings(self.blocks[k].circuit)
            except InputError as error:
                self.left[k] = str(error)
            if not original.is_linear and k not in self.left:
                self._drive_alone(k)
        covered = [k for k in range(len(self.blocks)) if self.trials.covers(k)]
        few = len(covered) <= _MOST_JUDGED
        self.judged = [k for k in covered if few or not self.originals[k].is_linear]
        self.tasks = {k: self._task(k) for k in range(len(self.blocks)) if k not in self.left}
        self._blame = Blame(self.trials, self.judged)
        # What the headers claim. A task's own band may grow beyond it.
        self.bands: dict[int, Band | None] = {
            k: task.band if self.given.band or task.block.is_linear else None
            for k, task in self.tasks.items()
        }

    def run(self) -> tuple[list[BlockResult], Verdict]:
        tol, attempt = self.request.tol, 0
        if self.request.may_leave and not self.can_afford(1):
            reason = "the time for trying models in the bench was used up"
            return [untouched(block, reason) for block in self.blocks], Verdict()
        results = self._build()
        if self._follow_the_devices(results):
            results = self._build()
        while True:
            verdict = self._examine(results, attempt)
            failures = verdict.failures(tol) if tol is not None else []
            self._run_seconds = verdict.timing.reduced or self._run_seconds
            can_run = self.can_afford(1)
            if self._follow_the_devices(results) or self._without_the_bench(results, verdict):
                results = self._build()
            elif self.request.may_leave and verdict.timing.is_no_faster:
                if can_run and self._to_plain_rc(results):
                    results = self._build()
                else:
                    self._give_up(in_bench(self.blocks, results), results, f"{verdict.timing}")
            elif not failures:
                break
            elif attempt < _ROUNDS - 1 and can_run and self._can_improve(results):
                worst = failures[0].overlay
                log.info("error %.1e in %s: building again", worst.counted, worst.stimulus)
                is_last = attempt == _ROUNDS - 2 or not self.can_afford(2)
                self._blame.doubt(failures[0], is_last)
                self.tasks |= self._blame.learn(self.tasks, failures, results, verdict, attempt)
                results, attempt = self._rebuilt(results, failures[0], verdict), attempt + 1
            elif self.request.may_leave:
                self.failures = failures
                for failure, blocks in self._blame.to_leave(failures, results, can_run):
                    self._give_up(blocks, results, verdict.why(failure))
            else:
                self.failures = failures
                break
        verdict.notes += self._notes
        for k, result in enumerate(results):
            if not result.reason:
                results[k] = verdict.stated(k, self.blocks[k], result, self.bands[k])
        return results, verdict

    def at(self, tol: float) -> Rounds:
        """The same work at another tolerance. It reuses those runs of the original that it can."""
        given = copy(self.given)
        given.request = request = replace(self.request, tol=tol)
        is_alike = not self.exam.alone and request.rtol == self.request.rtol
        trials = self.trials.afresh() if is_alike else None
        return Rounds(given.split, request, Exam(given, self.exam.outside), trials)

    def _drive_alone(self, k: int) -> None:
        """Stimuli for a nonlinear block from `--range`, or from a bench that only ngspice runs."""
        block, trials, stimuli = self.blocks[k], self.trials, []
        has_few = block.model.system.device_count <= _FEW_DEVICES * self.originals[k].order
        if ranges := self.given.ranges[k]:
            stimuli = self.given.over_ranges(k, trials.held_ranges(k) | ranges)
        elif trials.obstacle and block.sites and not (has_few and self.request.may_leave):
            obstacle = trials.obstacle
            for stimulus in self.exam.bench:
                if isinstance(stimulus.analysis, Tran) and not stimuli:
                    try:
                        span = self.exam.outside.span(stimulus)
                        tran = replace(stimulus.analysis, stop=span.end)
                        stimuli = self.given.as_recorded(k, tran, span.waves)
                    except MorError as error:
                        if isinstance(error, MissingSimulatorError) and self.exam.outside.is_asked:
                            raise
                        obstacle += f", and {error}"
            if not stimuli:
                self.left[k] = f"{obstacle}: give --range with --fmax"
        elif not (trials.covers(k) or block.sites):
            skipped = "".join(f" ({error})" for error in self.given.split.deck.unsupported[:1])
            raise InputError(
                f"{block.name} is nonlinear, so its model depends on the amplitudes: give --bench "
                f"with a deck that drives it, or --range PIN=LOW:HIGH with --fmax{skipped}",
                block.where,
            )
        trials.add(stimuli)
        self.exam.alone += stimuli
        if trials.is_idle(k):
            self.left[k] = "the bench does not drive it: give --range with --fmax"

    def _task(self, k: int) -> Task:
        block, original, trials = self.blocks[k], self.originals[k], self.trials
        start = np.zeros(original.system.order)
        if trials.covers(k) and not original.is_linear:
            start = trials.start(k)
        if (band := self.given.band) is None:
            if not self.given.bench and self.request.tol is not None:
                advice = "give --fmax, or --bench with a deck that drives it"
                raise InputError(f"the band of {block.name} is unknown: {advice}", block.where)
            band = natural_band(original, start)
        request, aim = replace(self.request, executor=None, bench=None), self.request.tol
        if aim is not None and k not in self.judged:
            # The bench will decide, where only another simulator can run it.
            aim *= _PORT_MARGIN * (PORT_SLACK if trials.obstacle and block.sites else 1.0)
        task = Task(untouched(block, ""), original, request, aim, band, start, trials.held(k))
        if k not in self.judged:
            return task
        kinds = [each.analysis.kind for each in self.given.bench if block.sites]
        task = replace(task, has_noise_analysis="noise" in kinds, only_sweeps="tran" not in kinds)
        own_runs = partial(trials.own_trajectories, k)
        return replace(task, training=partial(trials.trajectories, k), own_runs=own_runs)

    def _build(self) -> list[BlockResult]:
        results = {k: untouched(self.blocks[k], reason) for k, reason in self.left.items()}
        results |= self._side_by_side({k: t for k, t in self.tasks.items() if k not in self.judged})
        self.models = list(self.originals)
        self.trials.misses.clear()
        for k, result in results.items():
            self.models[k] = result.model or self.originals[k]
        # Each block is judged with those before it reduced, so their errors share the tolerance.
        judged = [k for k in self.judged if k in self.tasks]
        for done, k in enumerate(judged, 1):
            task = self.tasks[k]
            share = task.tol and task.tol * done / len(judged)
            results[k] = reduce_block(
                replace(task, tol=share, judge=partial(self._judge, k, share))
            )
            self.models[k] = results[k].model or self.originals[k]
            log.info("%s: %d of %d blocks done", results[k].name, len(results), len(self.blocks))
        return [self._writable(k, results[k]) for k in range(len(self.blocks))]

    def _rebuilt(
        self, before: Sequence[BlockResult], failure: Finding, verdict: Verdict
    ) -> list[BlockResult]:
        """A block for which there is now no model says what became of its last one."""
        results = self._build()
        for k in self._blame.blamed(failure, before):
            if reason := results[k].reason:
                self.failures = [failure]
                results[k] = replace(
                    results[k], reason=f"{verdict.why(failure)}; after that, {reason}"
                )
        return results

    def _writable(self, k: int, result: BlockResult) -> BlockResult:
        """Not every dialect can express every model, and none may be worse than its block."""
        if self.request.may_leave and (fault := how_worse(result, self.originals[k])):
            return untouched(self.blocks[k], fault)
        try:
            if result.model is not None:
                registry.render(result.model, self.blocks[k].prefix, self.given.split.deck.dialect)
        except UnsupportedError as refusal:
            return untouched(self.blocks[k], refusal.cause)
        return result

    def _side_by_side(self, tasks: Mapping[int, Task]) -> dict[int, BlockResult]:
        """Only tasks that have changed are done again."""
        new = [task for task in tasks.values() if task not in self._built]
        built = map_tasks(self.request.executor, reduce_block, new)
        for done, (task, result) in enumerate(zip(new, built, strict=True), 1):
            self._built[task] = result
            log.info("%s: %d of %d blocks done", result.name, done, len(self.blocks))
        return {k: self._built[task] for k, task in tasks.items()}

    def _judge(self, k: int, limit: float | None, model: Multiport) -> float:
        return self.trials.measure([*self.models[:k], model, *self.models[k + 1 :]], k, limit)

    def _examine(self, results: Sequence[BlockResult], attempt: int) -> Verdict:
        if all(result.reason for result in results):
            return Verdict()
        verdict = self.exam.sit(results, self.bands, attempt, partial(self._finer, results))
        verdict.skipped(None, *self._gaps)
        varying = [card for card in self.given.surroundings.varying if ".step" not in card.varies]
        if varying and any(not block.model.is_linear for block in self.blocks):
            names = listed(card.name for card in varying)
            verdict.skipped(None, f"other values of {names}, though {varying[0].varies}")
        return verdict

    def _finer(self, results: Sequence[BlockResult]) -> list[BlockResult]:
        """Much finer models of the blocks that are judged at their ports. Others stay as typed."""
        request = replace(self.request, method=DEFAULT_METHOD, options={}, order=None)
        request, tasks = replace(request, executor=None, bench=None), {}
        for k, task in self.tasks.items():
            if k not in self.judged and not results[k].reason:
                band = task.band[0], WIDENING[0] * task.band[1]
                tasks[k] = replace(
                    task, request=request, band=band, tol=max(results[k].error / _FINER, FINEST)
                )
        finer = self._side_by_side(tasks)
        return [finer.get(k) or untouched(block, "exact") for k, block in enumerate(self.blocks)]

    def _follow_the_devices(self, results: Sequence[BlockResult]) -> bool:
        """Extend the band to the fastest edge that transistors make, if that lies beyond it.

        `--fmax` stands, unless it is below the circuit's own frequency.
        """
        if not self.trials.obstacle or not in_bench(self.blocks, results):
            return False
        for stimulus in self.exam.bench:
            with suppress(MorError):  # The exam will meet it again, and say so.
                self.exam.outside.span(stimulus)
        runs, fmax = [*self.exam.outside.runs, *self.exam.outside.stood_in], self.request.fmax
        own = transistors.own_frequency(runs)
        if fmax is not None:
            if own <= fmax:
                return False
            self._notes.append(
                f"the circuit runs at {quantity(own, 'Hz')}, so the band goes beyond --fmax"
            )
        return self._widen(max(transistors.edge_band(runs), _WORTH_WIDENING**2 * own))

    def _widen(self, top: float) -> bool:
        is_wider = False
        for k, task in self.tasks.items():
            if k not in self.judged and (band := self.bands[k]) and top > _WORTH_WIDENING * band[1]:
                self.bands[k], is_wider = (band[0], top), True
                self.tasks[k] = replace(task, band=(band[0], max(top, task.band[1])))
        return is_wider

    def _without_the_bench(self, results: Sequence[BlockResult], verdict: Verdict) -> bool:
        """The pins alone decide, in all the band that the bench may use. True if that is news."""
        if not verdict.unrun:
            return False
        if self.request.judge == MEAS and not verdict.has_run_bench:
            raise InputError(f"--judge meas has nothing to judge in {verdict.unrun}")
        trans = [s.analysis for s in self.exam.bench if isinstance(s.analysis, Tran)]
        if self._has_no_run or self.request.fmax is not None or not trans:
            return False
        self._has_no_run = True
        if not any(transistors.may_oscillate(self.given, tran) for tran in trans):
            return self._widen(max(map(transistors.resolved_band, trans)))
        for k in in_bench(self.blocks, results):
            self.left[k] = f"the circuit's own frequency is unknown ({verdict.unrun}): give --fmax"
            del self.tasks[k]
        return True

    def _to_plain_rc(self, results: Sequence[BlockResult]) -> bool:
        """A projection may be slower than was estimated. False if no model is one."""
        models = {
            k: results[k].model for k in in_bench(self.blocks, results) if k not in self.judged
        }
        dense = [k for k, x in models.items() if x and not x.signals and not self.tasks[k].plain_rc]
        self.tasks |= {k: replace(self.tasks[k], plain_rc=True) for k in dense}
        return bool(dense)

    def can_afford(self, runs: int) -> bool:
        return not self.trials.obstacle or self.exam.outside.can_afford(runs * self._run_seconds)

    def _can_improve(self, results: Sequence[BlockResult]) -> bool:
        """Not if the size is given, nor if the search itself fell short."""
        request = self.request
        if request.order is not None or any(x in request.options for x in request.reducer.sizes):
            return False
        return all(results[k].error <= (task.tol or 0.0) for k, task in self.tasks.items())

    def _give_up(self, blocks: Sequence[int], results: list[BlockResult], reason: str) -> None:
        for k in blocks:
            results[k] = untouched(self.blocks[k], reason)
