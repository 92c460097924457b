"""What an exam found, and what a model's header may therefore claim."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mor_plugins.contracts import Band
from mor_plugins.flow.request import WAVEFORM
from mor_plugins.flow.split import Block
from mor_plugins.flow.stimuli.corners import Region
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.results import BlockResult, Overlay
from mor_plugins.results.layout import quantity
from netlist.expr.live import TEMPERATURE

_TIMED_SECONDS = 1.0  # Below this, the clock shows little but the machine's other work.
_NOISE = 0.1  # of a run's time: two runs of one deck differ by as much


class Finding(NamedTuple):
    """One comparison, of one `block` or of all those in the bench. The search can train on its
    `stimulus`, if it has one. `is_own` marks what the user gave.
    """

    overlay: Overlay
    block: int | None = None
    stimulus: Stimulus | None = None
    is_own: bool = False


class Timing(NamedTuple):
    """The CPU seconds of the original and of the model, and those before the first time step.

    `lost` counts the runs in which the model stayed the slower when both were timed repeatedly.
    """

    full: float = 0.0
    reduced: float = 0.0
    start_up: float = 0.0
    lost: int = 0

    def plus(self, other: Timing) -> Timing:
        return Timing._make(a + b for a, b in zip(self, other, strict=True))

    @property
    def is_no_faster(self) -> bool:
        """False for runs that are too short to time, so that their results stay the same."""
        if self.lost:
            return True
        if self.full - self.start_up < _TIMED_SECONDS:
            return self.reduced - self.full > max(_TIMED_SECONDS, self.full)
        return self.full - self.reduced < _NOISE * (self.full - self.start_up)

    def __str__(self) -> str:
        model, original = quantity(self.reduced, "s"), quantity(self.full, "s")
        return f"the bench took {model} where the original took {original}"


@dataclass
class Verdict:
    """`unexamined` is by block, or under None for the bench. `stall` is a simulator's complaint.

    `timing` sums the runs that were timed, and `unrun` says why an analysis could not be run.
    """

    findings: list[Finding] = field(default_factory=list)
    regions: dict[int, Region] = field(default_factory=dict)
    unexamined: dict[int | None, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    stall: str = ""
    judge: str = WAVEFORM
    timing: Timing = field(default_factory=Timing)
    unrun: str = ""
    limits: dict[int, list[str]] = field(default_factory=dict)  # for the header of each block

    @property
    def error(self) -> float:
        return max((each.overlay.counted for each in self.findings), default=0.0)

    @property
    def has_run_bench(self) -> bool:
        return any(each.is_own and each.block is None for each in self.findings)

    def failures(self, tol: float) -> list[Finding]:
        failed = [each for each in self.findings if not each.overlay.counted <= tol]
        return sorted(failed, key=lambda each: -each.overlay.counted)

    def why(self, failure: Finding) -> str:
        found = failure.overlay
        worst = max(found.errors, key=found.errors.__getitem__)
        if not len(found.full.axis):  # The column is named after what went wrong.
            return self.stall or f"{worst}, in {found.stimulus}"
        return self.stall or f"a model erred by {found.error:.1e} at {worst} in {found.stimulus}"

    def skipped(self, block: int | None, *texts: str) -> None:
        self.unexamined.setdefault(block, []).extend(filter(None, texts))

    def stated(self, k: int, block: Block, result: BlockResult, band: Band | None) -> BlockResult:
        """The result with the exam's error, and with no claim but the exam's."""
        scopes: Sequence[int | None] = [k, None] if block.sites else [k]
        mine = [each for each in self.findings if each.block in scopes]
        facts, notes = dict(result.facts), list(result.notes)
        own = [each.overlay.counted for each in mine if each.is_own]
        unseen = [each.overlay.counted for each in mine if not each.is_own]
        if self.unrun and block.sites and not own:
            facts["bench_was_run"] = False
        if own:
            facts["bench_error"] = max(own)
        if own and unseen:
            facts["unseen_error"] = max(unseen)
            notes.append(f"error {max(own):.1e} on the given stimuli, {max(unseen):.1e} on others")
        if limits := self.limits.get(k):
            facts["limits" if k in self.regions else "cautions"], notes = limits, notes + limits
        analyses = [each.stimulus.analysis for each in mine if each.is_own and each.stimulus]
        region = self.regions.get(k)
        return replace(
            result,
            error=max([*own, *unseen], default=result.error),
            facts=facts,
            notes=notes,
            ranges=region.ranges if region else {},
            differences=region.differences if region else {},
            band=band and (0.0, band[1]),
            judge=self.judge if analyses else WAVEFORM,
            temperature=None if TEMPERATURE in block.live else block.circuit.temperature,
            parameters=block.live,
            uic=any(getattr(analysis, "uic", False) for analysis in analyses),
            unexamined=list(dict.fromkeys(x for at in scopes for x in self.unexamined.get(at, ()))),
        )
