"""The steps from a deck's cells to a `Reduction`."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

from mor_plugins import registry
from mor_plugins.contracts import DEFAULT_TOL, Reduced
from mor_plugins.errors import Location, UnsupportedError
from mor_plugins.flow.exam import Exam
from mor_plugins.flow.exam.scope import unexamined
from mor_plugins.flow.header import describe
from mor_plugins.flow.layouts import trial
from mor_plugins.flow.layouts.cells import Cell, find_cells
from mor_plugins.flow.layouts.exam import CellExam
from mor_plugins.flow.layouts.recording import nodes_to_record, with_activity
from mor_plugins.flow.layouts.search import Attempt, Search
from mor_plugins.flow.layouts.writing import Rewritten, with_header
from mor_plugins.flow.request import MEAS, Request
from mor_plugins.flow.split import Split
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.watch import DRIFT_ADVICE
from mor_plugins.measure.timing import is_drift
from mor_plugins.results import BlockResult, Reduction, Waveforms
from mor_plugins.simulation.choice import BUILT_IN, FALLBACK
from mor_plugins.synthesis.cost import cost, layout_cost
from mor_plugins.systems.layout import Layout
from netlist.deck import Deck

log = logging.getLogger(__name__)

# In a bench this quick, coarse wiring alone gains too little to give up holding for any load.
_QUICK_SECONDS = 0.5
_MISMATCH = "merged devices vary as one, so use the original for mismatch and Monte Carlo runs"
_OWN_M = "do not call it with m=, which ngspice does not pass to cards that have their own"


class Layouts:
    """`notes` say what the user should know even if the result is not used."""

    def __init__(self, parts: Split, request: Request) -> None:
        self.parts, self.request = parts, request
        self.world = parts.bench or parts.deck
        self.simulator = request.simulator if request.simulator != BUILT_IN else FALLBACK
        self.notes: list[str] = []
        self._cost = 0.0  # of the models, in each time step
        self.exam: Exam | None = None
        self.layouts: dict[Cell, Layout] = {}
        for cell in find_cells(parts, only_unmodelled=request.reducer.chooses):
            layout = cell.layout()
            try:  # Before any run is spent, a method says whether it applies.
                model = Search({cell: layout}, request).build(DEFAULT_TOL).layouts[cell]
            except UnsupportedError:
                continue
            if model.elements < layout.elements or (parts.bench and cell.wiring):
                self.layouts[cell] = layout

    def reduce(self) -> Reduction:
        """Raises `UnsupportedError` with the reason if there is nothing to gain."""
        if not self.layouts:
            self._refuse("there are no devices in parallel, and none on wiring that a bench drives")
        if self.request.order is not None:
            self._refuse("devices are merged to a tolerance: give --tol, and no --order")
        permits = trial.permits(self.world, self.layouts, self._simulate)
        self.notes += permits.notes
        layouts = {cell: cell.layout(permits.kinds[cell]) for cell in self.layouts}
        if self.parts.bench is None:
            return self._without_bench(layouts)
        self.exam = Exam(Given(self.parts, self.request))
        recorded = [node for pair in layouts.items() for node in nodes_to_record(*pair)]
        exam = CellExam(self.exam, list(layouts), recorded)
        active = {cell: with_activity(cell, x, exam.recordings) for cell, x in layouts.items()}
        exam.recordings.clear()  # They are large.
        best = Search(active, self.request).best(exam)
        if not best.edits:
            self._refuse("no device or node can go")
        if self.request.may_leave:
            self._require_a_gain(best)
        return self._reduction(best, dict.fromkeys(layouts, best.verdict.error), [])

    def _require_a_gain(self, best: Attempt) -> None:
        verdict, tol = best.verdict, self.request.tol or DEFAULT_TOL
        if failures := verdict.failures(tol):
            if self.request.judge != MEAS and all(is_drift(x.overlay, tol) for x in failures):
                self.notes.append(DRIFT_ADVICE)
            self._refuse(verdict.why(failures[0]))
        if verdict.timing.is_no_faster:
            self._refuse(str(verdict.timing))
        if best.cost >= sum(max(len(c.uses), 1) * layout_cost(x) for c, x in self.layouts.items()):
            self._refuse("the tolerance allows nothing cheaper than the original")
        has_merged = any(len(x.fingers) < len(cell.devices) for cell, x in best.layouts.items())
        if verdict.timing.full < _QUICK_SECONDS and not has_merged:
            self._refuse("no devices are in parallel, and the bench is quick as it is")

    def leaves_much(self, reduction: Reduction) -> bool:
        """Whether the blocks that it left as typed cost enough that their models may gain more."""
        rewritten = reduction.split.edits
        touched = {card for edits in rewritten.values() for card in edits}
        left = 0.0
        for block in self.parts.blocks:
            share = sum(card not in touched for card in block.cards) / len(block.cards)
            if share > 0.5 or not self.parts.bench:
                left += max(len(block.sites), 1) * share * cost(block.model)
        return left > self._cost

    def _without_bench(self, layouts: Mapping[Cell, Layout]) -> Reduction:
        attempt = Search(layouts, self.request).build(self.request.tol or DEFAULT_TOL)
        if not attempt.edits:
            self._refuse("no device can go")
        errors = trial.merging_errors(self.world, attempt.layouts, self._simulate)
        if self.request.may_leave and max(errors.values()) > (self.request.tol or DEFAULT_TOL):
            self._refuse(f"a merged card erred by {max(errors.values()):.1e}")
        attempt.verdict.skipped(None, *unexamined(self.world))
        note = "with no bench, each merged card was compared with its members, and the wiring stays"
        return self._reduction(attempt, errors, [note])

    def _reduction(
        self, attempt: Attempt, errors: Mapping[Cell, float], notes: Sequence[str]
    ) -> Reduction:
        edits, verdict, results, self._cost = attempt.edits, attempt.verdict, {}, attempt.cost
        for cell, reduced in attempt.models.items():
            if cell.scope in edits:
                result = self._result(cell, reduced, errors[cell])
                skipped = verdict.unexamined.get(None, [])
                results[cell] = replace(result, unexamined=skipped, judge=verdict.judge)
                edits[cell.scope] = with_header(
                    edits[cell.scope], describe(results[cell]), cell.scope
                )
        overlays = [finding.overlay for finding in verdict.findings]
        deck, split = self.parts.deck, Rewritten(self.parts, list(results), edits)
        notes = [*deck.notes, *verdict.notes, *notes, *filter(None, [verdict.stall]), *self.notes]
        error = max(result.error for result in results.values())
        return Reduction(
            deck, [*results.values()], error, self.request.tol, 0.0, overlays, notes, split
        )

    def _result(self, cell: Cell, reduced: Reduced, error: float) -> BlockResult:
        model, facts, layout = reduced.model, dict(reduced.facts), self.layouts[cell]
        assert isinstance(model, Layout)
        before, after = len(cell.devices), len(model.fingers)
        limits = [_MISMATCH, *[_OWN_M] * bool(cell.scope.name)] * (after < before)
        if self.parts.bench and len(layout.network.resistors.a):
            bench = self.world.path.name
            limits.append(f"the wiring was coarsened for {bench}, and holds for benches like it")
        if self.parts.bench and any(x.kind == "noise" for x in self.parts.bench.analyses):
            facts["noise_in_bench"] = True
        if cell.ties:
            limits.append("its callers must join the same pins as they do now")
        counts = f"devices {before:,} -> {after:,}, resistors and capacitors "
        counts += f"{len(cell.wiring):,} -> {model.network.elements:,}"
        return BlockResult(
            cell.name,
            layout.order,
            facts.pop("method"),
            model.order,
            error,
            before + len(cell.wiring),
            model.elements,
            notes=[counts, *limits, *reduced.notes],
            facts=facts | {"devices": before, "reduced_devices": after, "limits": limits},
        )

    def _simulate(self, deck: Deck) -> Waveforms:
        return registry.simulator(self.simulator).run(deck, self.request.timeout)[0]

    def _refuse(self, cause: str) -> NoReturn:
        if not self.request.may_leave:  # No summary will follow to show the notes.
            cause = "; ".join([cause, *self.notes])
        raise UnsupportedError(cause, Location(str(self.parts.deck.path)))
