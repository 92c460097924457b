"""The exam, whose error is the only one that is reported.

It compares the text that will be written, read back, with the user's original: in the user's own
analyses at every point, and then under new stimuli that span all that the header will claim. It
takes none of the search's shortcuts, and holds none of its models, sweeps or runs.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from mor_plugins.contracts import DEFAULT_TOL, PORT_SLACK, Band
from mor_plugins.errors import MissingSimulatorError, MorError, TimeLimitError
from mor_plugins.flow.exam import scope
from mor_plugins.flow.exam.claims import Claims
from mor_plugins.flow.exam.edges import examine_edges
from mor_plugins.flow.exam.inside import Inside
from mor_plugins.flow.exam.noise import NoiseExam
from mor_plugins.flow.exam.outside import Outside
from mor_plugins.flow.exam.points import Points
from mor_plugins.flow.exam.quiet_pins import quiet_misses
from mor_plugins.flow.exam.supplies import ripple_misses
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.exam.windows import Run
from mor_plugins.flow.request import MEAS
from mor_plugins.flow.split import Block
from mor_plugins.flow.split.groups import scales_oddly
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.flow.stimuli.watch import not_occurring, require_a_result
from mor_plugins.measure.port_exam import PortExam
from mor_plugins.results import BlockResult, Overlay
from mor_plugins.results.layout import quantity
from mor_plugins.systems.box import in_words
from netlist.deck import Deck
from netlist.expr.live import TEMPERATURE, Point

log = logging.getLogger(__name__)

_OWN_M = (
    "do not call it with m=, which ngspice applies to some of the original's cards in another way"
)
_EXAGGERATED = 1.1  # times its error in the whole run is the most that a short window may show


class Exam:
    """Its stimuli depend on the original and the seed alone, so they are the same for any method.

    `alone` has further stimuli that the user gave, each for one block by itself.
    """

    def __init__(self, given: Given, outside: Outside | None = None) -> None:
        self.given, self.original = given, Text(given.split)
        self.inside = Inside(self.original, given)
        self.outside = outside or Outside(self.original, given.request)
        self.claims = Claims(self.inside, self.outside)
        self.noise = NoiseExam(self.claims)
        self.alone: list[Stimulus] = []
        self.points = Points(self.inside)
        self._ports: dict[tuple[int, Band, str], PortExam] = {}
        self._early: dict[Stimulus, tuple[Run, set[str]]] = {}
        self.bench = list(given.bench)
        if given.bench and self.original.steps[0][0]:
            self.bench, typed = [], given.split.space.typed
            for step, (values, deck) in enumerate(self.original.steps):
                known = {**values, TEMPERATURE: deck.temperature}
                point = {name: known.get(name, value) for name, value in typed.items()}
                for each, analysis in zip(given.bench, deck.analyses, strict=True):
                    name = f"{each.name} at {_at(values)}"
                    self.bench.append(
                        replace(each, name=name, analysis=analysis, step=step, point=point)
                    )

    def sit(
        self,
        results: Sequence[BlockResult],
        bands: Mapping[int, Band | None],
        attempt: int,
        stand_in: Callable[[], Sequence[BlockResult]],
    ) -> Verdict:
        """Each later `attempt` adds new stimuli, since the search has learnt from the old ones.

        `stand_in()` gives much finer models, for where the original is too slow.
        """
        blocks, verdict = self.given.blocks, Verdict(judge=self.given.request.judge)
        model = Text(self.given.split, results)
        replaced = [k for k, block in enumerate(blocks) if block in model.lines]
        own = [each for each in self.alone if each.block in replaced]
        if any(blocks[k].sites for k in replaced):
            own = self.bench + own
        log.info("examining the written models")

        far = self.points.far(own)
        for stimulus in own + far:
            if (overlay := self.inside.compare(stimulus, model, is_own=True)) is not None:
                verdict.findings.append(self._own(stimulus, overlay))
        for stimulus in self.inside.variations(own, attempt):
            if (overlay := self.inside.compare(stimulus, model)) is not None:
                verdict.findings.append(Finding(overlay, stimulus.block, stimulus))
        verdict.findings += self.points.of_runs(own, model, attempt, verdict)

        def finer() -> Text:
            return Text(self.given.split, stand_in())

        for stimulus in own + far:
            if stimulus.block is None:
                self._in_simulator(stimulus, model, finer, attempt, verdict)
        self.name_the_unmeasured(verdict)
        self.noise.remark(verdict)

        for k in replaced:
            if not blocks[k].model.is_linear:
                self.claims.examine(k, model, bands[k], verdict)
                if tol := self.given.request.tol:
                    runs = [each.overlay for each in verdict.findings if each.block is None]
                    verdict.limits[k] = quiet_misses(blocks[k], runs, tol)
                    if (band := bands[k]) and verdict.error <= tol:
                        verdict.limits[k] += ripple_misses(self.inside, k, model, band, tol)
            elif (band := bands[k]) is not None:
                self._at_ports(k, model, band, attempt, verdict)
            if self.given.request.noise:
                self.noise.examine(k, model, bands[k], own, verdict)
            if _has_own_multipliers(blocks[k], self.given.split.deck):
                verdict.limits.setdefault(k, []).append(_OWN_M)
        verdict.notes += self.points.remarks()
        verdict.skipped(None, *scope.unexamined(self.given.split.bench or self.given.split.deck))
        return verdict

    def name_the_unmeasured(self, verdict: Verdict) -> None:
        missing, found = set[str](), set[str]()
        for overlay, block, stimulus, is_own in verdict.findings:
            if is_own and block is None and stimulus and stimulus.watch.measurements:
                start = getattr(stimulus.analysis, "start", 0.0)
                if math.isfinite(overlay.error):
                    absent = stimulus.watch.unmeasured(overlay.full, start)
                    missing.update(absent)
                    found |= {each.name for each in stimulus.watch.measurements} - {*absent}
        verdict.skipped(None, *not_occurring(sorted(missing)))
        if verdict.judge == MEAS and self.given.split.bench is not None:
            require_a_result(self.given.split.bench, missing - found)

    def _own(self, stimulus: Stimulus, overlay: Overlay) -> Finding:
        return Finding(overlay, stimulus.block, self.inside.for_training(stimulus), is_own=True)

    def _in_simulator(
        self,
        stimulus: Stimulus,
        model: Text,
        stand_in: Callable[[], Text],
        attempt: int,
        verdict: Verdict,
    ) -> None:
        """The model's run in ngspice: against the built-in run of the original, if there is one."""
        outside, known = self.outside, self.inside.reference(stimulus, is_own=True)
        tol = self.given.request.tol
        is_needed = known is None or outside.is_asked
        if not is_needed and not verdict.error <= (tol or 1.0):
            return  # It has failed already.
        try:
            if is_needed:
                self._against_original(stimulus, model, stand_in, attempt, verdict)
            else:
                assert known is not None
                allowed = tol or max(2 * verdict.error, DEFAULT_TOL)
                overlay = outside.confirm(stimulus, model, known.waveforms, allowed)
                if overlay is not None:
                    verdict.findings.append(self._own(stimulus, overlay))
                elif self.given.request.may_leave:
                    verdict.timing = verdict.timing.plus(outside.race(stimulus, model))
        except MorError as error:
            if isinstance(error, MissingSimulatorError) and outside.is_asked:
                raise
            is_innocent = isinstance(error, MissingSimulatorError | TimeLimitError)
            if not is_innocent and outside.can_start(stimulus):
                verdict.stall = f"with the model in place, {error}"
                lost = stimulus.failed(known.waveforms if known else None)
                verdict.findings.append(self._own(stimulus, lost))
            elif is_needed:
                verdict.unrun = f"{stimulus.name}: {error}" if known is None else verdict.unrun
                verdict.skipped(None, f"{stimulus.name}: {error}")
            elif not isinstance(error, MissingSimulatorError):
                verdict.notes.append(f"{stimulus.name} was not confirmed in ngspice: {error}")

    def _against_original(
        self,
        stimulus: Stimulus,
        model: Text,
        stand_in: Callable[[], Text],
        attempt: int,
        verdict: Verdict,
    ) -> None:
        """As far as the original can be afforded, and beyond that against finer models."""
        outside, tol = self.outside, self.given.request.tol or math.inf
        try:
            span = outside.span(stimulus)
        except TimeLimitError:
            if (found := outside.further(stimulus, model, stand_in, None)) is None:
                raise
            gap = f"{stimulus.name} against the original itself, for time"
        else:
            gap, found = self._on_span(span, model, attempt, verdict), None
            if gap and verdict.error <= tol:
                found = outside.further(stimulus, model, stand_in, verdict.timing)
        if found is not None:
            watched = replace(stimulus, watch=stimulus.watch.varied)
            verdict.findings.append(self._own(watched, found))
            far = f" up to {quantity(found.full.axis[-1], 's')}" * (found.full.kind == "tran")
            verdict.notes.append(f"much finer models stood in for the original{far}")
        verdict.skipped(None, gap)
        verdict.notes.append(f"the bench was run in {outside.simulator}")

    def _on_span(self, span: Run, model: Text, attempt: int, verdict: Verdict) -> str:
        """Returns what that leaves unexamined. It looks first where models have failed early."""
        outside, tol = self.outside, self.given.request.tol or math.inf
        if span.whole in self._early:
            glance, names = self._early[span.whole]
            found = outside.tried(model, glance)[0]
            errors = {name: error for name, error in found.errors.items() if name in names}
            if max(errors.values(), default=0.0) > tol:
                verdict.findings.append(self._own(glance.stimulus, replace(found, errors=errors)))
                return outside.gap(glance)
        found, timing = outside.tried(model, span)
        verdict.timing = verdict.timing.plus(timing)
        if attempt > 1 and found.error > tol:
            with suppress(TimeLimitError):
                found = outside.with_finer_steps(model, span)
        if self.given.request.may_leave and tol < found.error < math.inf:
            self._note_if_early(span, found, tol)
        span = span.as_compared(found)
        verdict.findings.append(self._own(span.stimulus, found))
        return outside.gap(span)

    def _note_if_early(self, span: Run, found: Overlay, tol: float) -> None:
        """Keep a short window that shows this failure, and does not exaggerate it."""
        if (glance := self.outside.glance(span)) is span or found.reduced.axis[-1] < glance.end:
            return
        start = replace(span, waves=found.reduced).until(glance.end)
        early = glance.stimulus.judge(glance.waves, start.waves).errors
        if names := {
            x for x, e in early.items() if tol < e <= _EXAGGERATED * found.errors.get(x, 0.0)
        }:
            self._early[span.whole] = glance, names

    def _at_ports(self, k: int, model: Text, band: Band, attempt: int, verdict: Verdict) -> None:
        """A linear model under any load. Where the bench was run, those are the extreme cases."""
        block = self.given.blocks[k]
        in_bench = bool(block.sites) and verdict.has_run_bench
        if in_bench and not block.model.pins:
            return

        def examined_at(point: Point) -> Finding:
            if (key := (k, band, repr(point))) not in self._ports:
                is_live = block.circuit_at is not None
                original = self.original.multiport(k, point=point) if is_live else block.model
                self._ports[key] = PortExam(original, band)
            overlay = self._ports[key].examine(model.multiport(k, point=point))
            verdict.skipped(k, self._ports[key].unexamined)
            name = f"the response at the pins of {block.name}"
            name += f" at {in_words(point)}" if point else ""
            slack = PORT_SLACK if in_bench else 1.0
            return Finding(replace(overlay, stimulus=name, slack=slack, point=point), k)

        verdict.findings += [examined_at({}), *self.points.of_pins(k, examined_at, attempt)]
        if not block.sites and verdict.error <= (self.given.request.tol or 0.0):
            examine_edges(self.inside, k, model, band, verdict)


def _has_own_multipliers(block: Block, deck: Deck) -> bool:
    is_callable = block.scope is not deck.top and deck.dialect.startswith("ngspice")
    return is_callable and any(scales_oddly(card, deck.dialect) for card in block.cards)


def _at(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in values.items())
