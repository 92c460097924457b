"""What would work for a deck whose blocks were refused: a looser tolerance, or another judge."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mor_plugins.errors import MorError
from mor_plugins.flow.ac_only import for_ac_only
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.request import MEAS
from mor_plugins.flow.rounds import Rounds
from mor_plugins.flow.stimuli.watch import DRIFT_ADVICE
from mor_plugins.measure.timing import is_drift
from mor_plugins.results import BlockResult
from mor_plugins.synthesis.cost import cost

log = logging.getLogger(__name__)

_TOLERANCES = [float(f"{digit}e{power}") for power in range(-9, 0) for digit in (1, 2, 5)]
_LOOSEST = 0.1  # A model that errs by more is not worth offering.
_ROOM = 1.5  # times the closest miss: the search needs some room to drop devices in
_BLIND_STEP = 10.0  # times the tolerance, where no faster model was measured
_SECOND_STEP = 4.0  # times the first tolerance, if that did not work either
_PLAIN_MISS = 3.0  # times the tolerance: so small a miss is no drift, whatever its shape


def with_advice(rounds: Rounds) -> tuple[list[BlockResult], Verdict]:
    """The results of `rounds`. A tolerance is advised only after a model has passed at it."""
    results, verdict = rounds.run()
    if found := for_ac_only(rounds, results):
        return found
    tol, left = rounds.request.tol, [k for k in rounds.tasks if results[k].reason]
    if tol is None or not (left or rounds.failures):
        return results, verdict
    misses = _final_misses(rounds, left, tol)
    has_time = any(each.analysis.kind == "tran" for each in rounds.given.bench)
    if has_time and rounds.request.judge != MEAS and _is_drift(misses, tol):
        verdict.notes.append(DRIFT_ADVICE)
    elif rounds.request.may_leave and _matter(rounds, results, left):
        is_measured = any(k in rounds.trials.misses for k in left)
        unknown = math.inf if is_measured else None
        error = max((each.overlay.counted for each in misses), default=unknown)
        for looser in _to_try(tol, error):
            if gains := _gains(rounds, looser, left):
                for k, gain in gains.items():
                    results[k] = _advised(results[k], looser, gain)
                break
    return results, verdict


def _final_misses(rounds: Rounds, left: Sequence[int], tol: float) -> list[Finding]:
    """What the search's closest models fail in or, where it had none, the exam's last ones.

    A candidate may also have missed only the search's own, stricter aim.
    """
    found = []
    for k in left:
        for stimulus, overlay, is_own in rounds.trials.closest_miss(k):
            found.append(Finding(overlay, stimulus.block, stimulus, is_own))
    return Verdict(found).failures(tol) or found or rounds.failures


def _is_drift(misses: Sequence[Finding], tol: float) -> bool:
    """The user's own runs decide, if they fail."""
    overlays = [x.overlay for x in misses if x.is_own] or [x.overlay for x in misses]
    is_far = max((each.counted for each in overlays), default=0.0) > _PLAIN_MISS * tol
    return is_far and all(is_drift(each, tol) for each in overlays)


def _matter(rounds: Rounds, results: Sequence[BlockResult], left: Sequence[int]) -> bool:
    """Whether the blocks that were left take most of the time, and so merit another build."""
    costs = [
        max(len(block.sites), 1) * cost(result.model or block.model)
        for block, result in zip(rounds.blocks, results, strict=True)
    ]
    return 2 * sum(costs[k] for k in left) > sum(costs)


def _to_try(tol: float, error: float | None) -> list[float]:
    least = _BLIND_STEP * tol if error is None else _ROOM * max(error, tol)
    found = []
    for wanted in least, _SECOND_STEP * least:
        found += [x for x in _TOLERANCES if wanted <= x <= _LOOSEST][:1]
    return found


def _gains(rounds: Rounds, tol: float, left: Sequence[int]) -> dict[int, float]:
    """The estimated speed-up of each block that has a model at this tolerance, exam included."""
    if rounds.can_afford(1):
        log.info("trying whether --tol %g would do", tol)
        with suppress(MorError, ArithmeticError, ValueError):
            results = rounds.at(tol).run()[0]
            models = {k: model for k in left if (model := results[k].model) is not None}
            return {k: cost(rounds.blocks[k].model) / cost(x) for k, x in models.items()}
    return {}


def _advised(result: BlockResult, tol: float, gain: float) -> BlockResult:
    rounded = round(gain, 1 if gain < 3 else -int(math.log10(gain / 3)))
    typed = f"{tol:.0e}".replace("e-0", "e-")
    reason = f"{result.reason}; --tol {typed} would give about {rounded:g}x"
    facts = {**result.facts, "advised_tol": tol, "advised_speedup": gain}
    return replace(result, reason=reason, facts=facts)
