"""The user's analyses in a real simulator: ngspice, or the one that was asked for.

The original is run once, as far as a time budget allows. Models are run on that `span`, or on a
shorter window of it, and every run is timed.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from mor_plugins import registry
from mor_plugins.errors import MorError, StalledError, TimeLimitError
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.exam.verdict import Timing
from mor_plugins.flow.exam.windows import (
    AFFORDABLE,
    FINER_STEP,
    Run,
    in_finer_steps,
    longest_step,
    rounded_down,
)
from mor_plugins.flow.request import MEAS, Request
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.flow.stimuli.watch import held_voltages
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.results.layout import quantity
from mor_plugins.simulation.budget import Budget, within
from mor_plugins.simulation.choice import BUILT_IN, FALLBACK, runnable_by
from netlist.analyses import Tran
from netlist.errors import listed

log = logging.getLogger(__name__)

_FOR_ACTIVITY = 4.0  # times that the budget are spent on a run in which nothing has happened yet
_BUSY = 4.0  # A budget may take this many times as long by the wall clock, on a busy machine.
# One model is stopped once it has taken this many times as long as the original, and some seconds.
_PATIENCE, _GRACE_SECONDS = 1.2, 2.0
# All models together may take this many times as long as the original, or these seconds.
_ALL_MODELS, _LEAST_SECONDS = 2.3, 15.0
_SHORTENING, _MOST_SHORTENINGS = 8, 3  # for a simulator that leaves nothing when it is stopped
_PAST_THE_LAST = 1.1  # A window goes this far beyond its last measurement, as a model may be late.
_GLANCES = 1 / 16, 1 / 8, 1 / 4  # of a span: the lengths of the short windows that are tried
_WORTH_A_GLANCE = 0.35  # A short window saves too little if it takes more than this share.
_FAR_FASTER = 3.0  # A model that is this much faster can be examined further than the original.
_STAND_IN_SHARE = 0.75  # of an error is seen against a finer model, which errs by a quarter itself
_SURE = 2.5  # times as fast as the original's estimate: its error and the machine explain less
# A model is slower if the best of so many runs exceeds the original's by this ratio and seconds.
_HEATS, _CLOSE, _JITTER = 3, 1.03, 0.01


class Outside:
    """Runs of the original are kept, since they are dear. `spent` has the seconds of all others."""

    def __init__(self, original: Text, request: Request) -> None:
        self.original, self.request = original, request
        self.is_asked = request.simulator != BUILT_IN
        self.simulator = request.simulator if self.is_asked else FALLBACK
        self.budget, self.spent = request.timeout or AFFORDABLE, 0.0
        self.stood_in: list[tuple[Stimulus, Waveforms]] = []  # the runs of finer models
        self._runs: dict[tuple[Stimulus, bool], Run | MorError] = {}
        self._confirmed: dict[Stimulus, float] = {}  # the seconds of the last model in `confirm`

    @property
    def runs(self) -> list[tuple[Stimulus, Waveforms]]:
        """What is known of the original."""
        return [(run.stimulus, run.waves) for run in self._runs.values() if isinstance(run, Run)]

    def span(self, stimulus: Stimulus, nodes: Sequence[str] = ()) -> Run:
        """The original's run: whole, or a window at its start that holds real activity.

        Raises `TimeLimitError` if the budget allows neither. The first call may ask for the
        voltages of further `nodes`, which only its own result has.
        """
        if (stimulus, False) in self._runs or not nodes:
            run = self._original(stimulus, False)
        else:
            run = self._recorded(stimulus, nodes)
        if not self.is_telling(run):
            reached = f"the {quantity(run.end, 's')} that {self.simulator} ran in the time allowed"
            raise TimeLimitError(f"too little happens in {reached}: --timeout raises the limit")
        return run

    def glance(self, span: Run) -> Run:
        """The shortest window of `span` that holds real activity: a cheap first look at a model.

        It is `span` itself where that would save little.
        """
        for share in _GLANCES if isinstance(span.whole.analysis, Tran) else ():
            window = span.until(rounded_down(share * span.end))
            if window.seconds > _WORTH_A_GLANCE * span.seconds:
                break
            if self.is_telling(window):
                return window
        return span

    def tried(self, model: Text, span: Run, finer: bool = False) -> tuple[Overlay, Timing]:
        """A model against a `span` or a `glance`, as far as the model gets in its time.

        One that is so slow that it shows nothing is a `StalledError`.
        """
        allowed = _PATIENCE * span.seconds + _GRACE_SECONDS
        if not (span.seconds and self.request.may_leave):
            allowed = max(allowed, self.budget)
        too_slow = StalledError(f"{self.simulator} took far longer than for the original")
        try:
            run = self._as_far_as(model, span.stimulus, Budget(allowed), finer)
        except TimeLimitError:
            raise too_slow from None
        if not run.is_whole and not self.is_telling(span := span.until(run.end)):
            raise too_slow
        timing = Timing(span.seconds, run.seconds, span.budget.start_up)
        name = f"{span.stimulus.name} in {self.simulator}" + ", with finer steps" * finer
        return replace(span.stimulus.judge(span.waves, run.waves), stimulus=name), timing

    def gap(self, span: Run) -> str:
        """What of its analysis a span leaves unexamined."""
        tran = span.whole.analysis
        if not isinstance(tran, Tran) or span.is_whole or self._last_needed(span) is not None:
            return ""
        text = f"{span.whole.name} after {quantity(span.end, 's')} of {quantity(tran.stop, 's')}"
        if late := span.stimulus.watch.beyond:
            text += f", and so .meas {listed(each.name for each in late)}"
        return f"{text} (--timeout allows more time)"

    def is_telling(self, run: Run) -> bool:
        """Whether it is whole, or holds every measurement that is to judge, or real activity."""
        if run.is_whole or self._last_needed(run) is not None:
            return True
        return run.is_active(held_voltages(self.original.deck))

    @property
    def seconds(self) -> float:
        """What the original's runs have taken, without those with finer steps."""
        spans = [run for (_, finer), run in self._runs.items() if not finer]
        return sum(run.seconds for run in spans if isinstance(run, Run))

    def can_afford(self, seconds: float) -> bool:
        """Whether further runs of models that take so long would keep the build affordable."""
        allowed = max(_ALL_MODELS * self.seconds, _LEAST_SECONDS)
        return not self.seconds or self.spent + seconds <= allowed

    def further(
        self, stimulus: Stimulus, model: Text, stand_in: Callable[[], Text], timing: Timing | None
    ) -> Overlay | None:
        """The model against much finer ones, if that reaches well beyond the original's run."""
        if timing is not None and timing.full < _FAR_FASTER * timing.reduced:
            return None
        budget = Budget(timing.full) if timing and timing.full else self._budget(stimulus)
        with suppress(TimeLimitError):
            finer = self._as_far_as(stand_in(), stimulus, budget, False)
            self.stood_in.append((finer.stimulus, finer.waves))
            if self.is_telling(finer):
                found = self.tried(model, finer)[0]
                errors = {name: error / _STAND_IN_SHARE for name, error in found.errors.items()}
                name = f"{found.stimulus}, against much finer models"
                return replace(found, stimulus=name, errors=errors, readings=())
        return None

    def with_finer_steps(self, model: Text, span: Run) -> Overlay:
        """Raises `TimeLimitError` if that is not affordable."""
        if not self.can_afford(2 * span.seconds / FINER_STEP):
            raise TimeLimitError("finer steps would take too long")
        if not (finer := self._original(span.stimulus, True)).is_whole:
            raise TimeLimitError("finer steps take too long")
        found = self.tried(model, finer, True)[0]
        # As at a switch's jump, which the simulator places only to within a step.
        if (
            (own := span.stimulus.judge(finer.waves, span.waves).error)
            > found.error
            > (self.request.tol or math.inf)
        ):
            name = f"{found.stimulus} (which change the original itself by {own:.1e})"
            return replace(found, stimulus=name)
        return found

    def confirm(
        self, stimulus: Stimulus, model: Text, known: Waveforms, allowed: float
    ) -> Overlay | None:
        """The model's run here, if it differs from the built-in run of the original by its fault.

        A simulator's own time steps may err by more than is `allowed`, and so may our reading of
        the original. So a difference counts only if it outlasts finer steps and the original's run.
        """
        levels = (False, True) if isinstance(stimulus.analysis, Tran) else (False,)
        runs = {}
        for finer in levels:
            runs[finer] = self._run(model, stimulus, Budget(self.budget), finer)
            self._confirmed[stimulus] = runs[False].seconds or 0.0
            if stimulus.judge(known, runs[finer]).error <= allowed:
                return None
        too_slow = TimeLimitError("the model's run differs there, and the original is too slow")
        saving = max(model.costs[0] - model.costs[1], 0.0) * len(runs[False].axis)
        if (runs[False].seconds or 0.0) + saving > _BUSY * self.budget:
            raise too_slow
        for finer in levels:
            if not (original := self._original(stimulus, finer)).is_whole:
                raise too_slow
            if (found := stimulus.judge(original.waves, runs[finer])).error <= allowed:
                return None
        name = f"{stimulus.name} in {self.simulator}" + ", with finer steps" * finer
        return replace(found, stimulus=name)

    def race(self, stimulus: Stimulus, model: Text) -> Timing:
        """The times of a confirmed model that is slower than the original, or else none.

        An estimate cannot know how many steps and iterations the simulator takes. So unless the
        model is far ahead of it, the original is run too, for no longer than the model took.
        """
        tran, seconds, full = stimulus.analysis, self._confirmed[stimulus], math.inf
        if not isinstance(tran, Tran):
            return Timing()
        if _SURE * (seconds - _JITTER) < model.costs[0] * tran.stop / longest_step(tran):
            return Timing()
        for heat in range(_HEATS):
            try:
                if heat:
                    again = self._run(model, stimulus, Budget(self.budget), False)
                    seconds = min(seconds, again.seconds or 0.0)
                original = self._run(self.original, stimulus, Budget(seconds), False)
            except MorError:
                return Timing()
            full = min(full, original.seconds or math.inf)
            if seconds <= _CLOSE * full + _JITTER:
                return Timing()
        return Timing(full, seconds, lost=1)

    def can_start(self, stimulus: Stimulus) -> bool:
        """Whether the original runs here, or does not fail within the budget."""
        try:
            self._original(stimulus, False)
        except MorError as error:
            return isinstance(error, TimeLimitError)
        return True

    def _original(self, stimulus: Stimulus, finer: bool) -> Run:
        if (key := (stimulus, finer)) not in self._runs:
            log.info("simulating the original in %s: %s", self.simulator, stimulus.name)
            try:
                self._runs[key] = self._affordable(stimulus, finer)
            except MorError as error:
                self._runs[key] = error
        if isinstance(run := self._runs[key], MorError):
            raise run
        return run

    def _recorded(self, stimulus: Stimulus, nodes: Sequence[str]) -> Run:
        wider = replace(
            stimulus, watch=replace(stimulus.watch, pins=[*stimulus.watch.pins, *nodes])
        )
        try:
            run = self._original(wider, False)
        finally:
            self._runs[stimulus, False] = self._runs.pop((wider, False), TimeLimitError("stopped"))
        is_whole, run = run.is_whole, replace(run, whole=stimulus, stimulus=stimulus)
        run = run if is_whole else run.until(run.end)
        self._runs[stimulus, False] = run.narrowed()
        return run

    def _affordable(self, stimulus: Stimulus, finer: bool) -> Run:
        budget, longest = self._budget(stimulus), _FOR_ACTIVITY * self.budget

        def suffices(waves: Waveforms) -> bool:
            run = Run(stimulus, stimulus, waves, budget)
            return self.is_telling(run.until(rounded_down(run.end)))

        if may_go_on := not (finer or self.request.timeout):
            budget.suffices, budget.longest = suffices, longest
        run = self._as_far_as(self.original, stimulus, budget, finer)
        # Not every simulator can be asked to go on.
        if may_go_on and budget.seconds < longest and not self.is_telling(run):
            log.info("little has happened so far: running the original for longer")
            run = self._as_far_as(self.original, stimulus, Budget(longest), finer)
        if not run.is_whole and (last := self._last_needed(run)):
            return run.until(min(_PAST_THE_LAST * last, run.end))
        return run

    def _budget(self, stimulus: Stimulus) -> Budget:
        """The user's time limit is spent in full."""
        if not isinstance(stimulus.analysis, Tran):
            return Budget(_FOR_ACTIVITY * self.budget)  # A part of a sweep is of no use.
        return Budget(self.budget, None if self.request.timeout else stimulus.analysis.stop)

    def _last_needed(self, run: Run) -> float | None:
        return run.last_needed() if self.request.judge == MEAS else None

    def _as_far_as(self, text: Text, stimulus: Stimulus, budget: Budget, finer: bool) -> Run:
        """Raises `TimeLimitError` if nothing at all can be had."""
        asked, tran = stimulus, stimulus.analysis
        for shortenings in range(_MOST_SHORTENINGS + 1):
            try:
                run = Run(stimulus, stimulus, self._run(text, asked, budget, finer), budget)
                return run.until(run.end) if shortenings else run
            except TimeLimitError:
                if (partial := budget.partial) is not None:
                    run = Run(stimulus, stimulus, partial, budget)
                    return run.until(rounded_down(run.end))
                # Only a simulator that does not report can have been well on its way.
                is_silent = isinstance(tran, Tran) and not budget.is_heeded
                if not is_silent or shortenings == _MOST_SHORTENINGS:
                    raise
            assert isinstance(tran, Tran)
            tran = replace(tran, stop=tran.stop / _SHORTENING, max_step=longest_step(tran))
            asked = replace(stimulus, analysis=tran)
        raise AssertionError

    def _run(self, text: Text, stimulus: Stimulus, budget: Budget, finer: bool) -> Waveforms:
        deck, analysis = text.deck_for(stimulus), stimulus.analysis
        if isinstance(analysis, Tran):
            analysis = replace(analysis, start=0.0)  # The pins' ranges include what is not shown.
            if finer:
                deck, analysis = in_finer_steps(deck, analysis)
        deck = replace(deck, analyses=[analysis], probes=stimulus.watch.columns)
        if analysis.kind == "noise":
            deck = runnable_by(self.simulator, deck)
        limit = self.request.timeout or _BUSY * max(budget.seconds, budget.longest)
        try:
            with within(budget):
                waves = registry.simulator(self.simulator).run(deck, limit)[0]
            budget.spent = waves.seconds or 0.0
        finally:
            self.spent += budget.spent * (finer or text is not self.original)
        return waves
