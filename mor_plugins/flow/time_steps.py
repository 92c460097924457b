"""Whether two decks differ by the fault of the model, or by that of the simulator's time steps."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mor_plugins import registry
from mor_plugins.errors import MorError
from mor_plugins.flow.exam.windows import AFFORDABLE, FINER_STEP, in_finer_steps
from mor_plugins.flow.request import Request
from mor_plugins.flow.stimuli.watch import Watch
from mor_plugins.results import Overlay
from mor_plugins.results.layout import quantity
from netlist.analyses import Analysis, Tran
from netlist.deck import Deck

log = logging.getLogger(__name__)

_MOST_REFINEMENTS = 2  # The second has steps sixteen times as short, and the finest tolerance.
_FALLING = 0.5  # An error that finer steps bring below this share of itself was mostly theirs.
# A model that is off by so much, and not by a drift in time, is wrong at any step.
_PLAINLY_WRONG = 0.5
_PATIENCE = 5.0  # A finer run is stopped after this many times the seconds that it may take.


class Case(NamedTuple):
    """One analysis of both decks, with what was found and the seconds that both runs took."""

    full: Deck
    reduced: Deck
    analysis: Analysis
    watch: Watch
    overlay: Overlay
    seconds: float


class Finding(NamedTuple):
    """`error` is the one with finer steps, or None where those were not run."""

    error: float | None = None
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


def with_finer_steps(
    missed: Sequence[Case], is_drift: bool, tol: float, request: Request
) -> Finding:
    """Runs the transients that missed again, the worst first, until one misses again."""
    missed = sorted(missed, key=lambda case: -case.overlay.error)
    if not missed or not all(isinstance(case.analysis, Tran) for case in missed):
        return Finding()
    if not missed[0].overlay.error < (math.inf if is_drift else _PLAINLY_WRONG):
        return Finding()
    rerun, refined = _Rerun(request), []
    for case in missed:
        try:
            refined.append((case, finer := rerun.until_settled(case, tol)))
        except MorError as error:
            return Finding(notes=[f"the simulator's time steps were not ruled out: {error}"])
        if finer.overlay.error > tol:
            break
    case, finer = max(refined, key=lambda pair: pair[1].overlay.error)
    return _finding(case, finer, tol, request.simulator)


class _Rerun:
    def __init__(self, request: Request) -> None:
        self.request, self.left = request, request.timeout or AFFORDABLE

    def until_settled(self, case: Case, tol: float) -> Case:
        finer = self._finer(case)
        for _ in range(_MOST_REFINEMENTS - 1):
            if tol < finer.overlay.error < _FALLING * case.overlay.error and self._affords(finer):
                case, finer = finer, self._finer(finer)
        return finer

    def _affords(self, case: Case) -> bool:
        return case.seconds / FINER_STEP <= self.left

    def _finer(self, case: Case) -> Case:
        if not self._affords(case):
            needed = math.ceil(case.seconds / FINER_STEP)
            raise MorError(f"a finer run would take about {needed} s, which --timeout can allow")
        assert isinstance(case.analysis, Tran)
        log.info("%s misses the tolerance: running it with finer steps", case.overlay.stimulus)
        full, tran = in_finer_steps(case.full, case.analysis)
        reduced = in_finer_steps(case.reduced, case.analysis)[0]
        run = registry.simulator(self.request.simulator).run
        limit = self.request.timeout or _PATIENCE * self.left
        b, a = (run(replace(deck, analyses=[tran]), limit)[0] for deck in (reduced, full))
        seconds = (a.seconds or 0.0) + (b.seconds or 0.0) or case.seconds / FINER_STEP
        self.left -= seconds
        overlay = case.watch.judge(case.overlay.stimulus, a, b)
        return Case(full, reduced, tran, case.watch, overlay, seconds)


def _finding(case: Case, finer: Case, tol: float, simulator: str) -> Finding:
    assert isinstance(finer.analysis, Tran) and finer.analysis.max_step
    error, name = finer.overlay.error, case.overlay.stimulus
    step, reltol = quantity(finer.analysis.max_step, "s"), finer.full.options["reltol"]
    result = f"with finer steps (at most {step}, and reltol={reltol:g}) the error is {error:.2e}"
    if error > max(tol, _FALLING * case.overlay.error):
        return Finding(error, notes=[f"the miss in {name} is the model's own: {result}"])
    moved = case.watch.judge(name, finer.overlay.full, case.overlay.full).error
    whose = "the built-in simulator's" if simulator == "builtin" else f"{simulator}'s"
    if error > tol:
        text = f"most of the error in {name} comes from {whose} own time steps, but not all"
    else:
        text = f"the miss in {name} comes from {whose} own time steps"
    # If the original's run was right as it was, then it is the model that is hard to integrate.
    side = "so it is the model that needs them" if moved < tol / 2 else "so your bench needs them"
    return Finding(error, [f"{text}: {result}. They change the original by {moved:.2e}, {side}"])
