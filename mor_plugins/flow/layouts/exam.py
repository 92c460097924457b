"""The exam of a deck whose cells were rewritten: its text against the original's, in the bench."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from mor_plugins.errors import MorError
from mor_plugins.flow.exam import Exam, scope
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.exam.windows import Run
from mor_plugins.flow.layouts.cells import Cell
from mor_plugins.flow.layouts.writing import Edits
from mor_plugins.flow.split import Split
from mor_plugins.results import Waveforms
from netlist.analyses import Ac, Noise
from netlist.deck import GROUND, Deck, Scope
from netlist.spice import parse_deck

_MOST_NODES = 200  # of the top level that are compared: beyond this, an evenly spread sample


class Edited(Text):
    def __init__(self, split: Split, edits: Mapping[Scope, Edits]) -> None:
        super().__init__(split)
        self.edits = edits

    @cached_property
    def deck(self) -> Deck:
        bench = self.split.bench
        assert bench is not None
        deck = parse_deck(self.split.edited_bench(self.edits), bench.path, dialect=bench.dialect)
        return replace(deck, analyses=bench.analyses, probes=bench.probes)


class CellExam:
    """The original is run once, as far as can be afforded, with the nodes `recorded` besides.

    `exam` keeps those runs, so that they also serve if the deck is then reduced block by block.
    """

    def __init__(self, exam: Exam, cells: Sequence[Cell], recorded: Sequence[str]) -> None:
        self.exam, self.outside, self.split = exam, exam.outside, exam.given.split
        pins = _outer_pins(cells, self.split.keep)
        self.spans: list[Run] = []
        self.recordings: list[Waveforms] = []
        for stimulus in exam.bench:
            span = self.outside.span(stimulus, [*pins, *recorded])
            if isinstance(stimulus.analysis, Noise):  # It gives no voltages, but its sweep does.
                sweep = replace(stimulus, analysis=Ac(stimulus.analysis.frequencies))
                self.recordings.append(self.outside.span(sweep, [*pins, *recorded]).waves)
            else:
                self.recordings.append(span.waves)
            own = replace(stimulus, watch=replace(stimulus.watch, pins=pins))
            narrow = replace(span, whole=own, stimulus=own).narrowed()
            self.spans.append(narrow if span.is_whole else narrow.until(span.end))

    def sit(self, edits: Mapping[Scope, Edits]) -> Verdict:
        model, verdict = Edited(self.split, edits), Verdict(judge=self.exam.given.request.judge)
        for span in self.spans:
            try:
                overlay, timing = self.outside.tried(model, span)
            except MorError as error:
                verdict.stall = f"with the model in place, {error}"
                verdict.findings.append(Finding(span.stimulus.failed(span.waves), is_own=True))
                return verdict
            span = span.as_compared(overlay)
            verdict.findings.append(Finding(overlay, None, span.stimulus, is_own=True))
            verdict.timing = verdict.timing.plus(timing)
            verdict.skipped(None, self.outside.gap(span))
        verdict.notes.append(f"in {self.outside.simulator}, {verdict.timing}")
        self.exam.name_the_unmeasured(verdict)
        self.exam.noise.remark(verdict)
        verdict.skipped(None, *scope.unexamined(self.split.bench or self.split.deck))
        return verdict


def _outer_pins(cells: Sequence[Cell], keep: Sequence[str]) -> list[str]:
    """The nodes at which the bench meets the cells. Those further in may be merged away."""
    pins = [name.strip().lower().removeprefix("v(").removesuffix(")") for name in keep]
    for cell in cells:
        for use in cell.uses:
            while use.parent and use.parent.parent:
                use = use.parent
            pins += use.pins
    top = next((cell for cell in cells if not cell.scope.name), None)
    if top is not None:
        staying = sorted(top.held if top.wiring else top.nodes)
        pins = [x for x in pins if x not in top.nodes] + staying[:: len(staying) // _MOST_NODES + 1]
    return [pin for pin in dict.fromkeys(pins) if pin != GROUND]
