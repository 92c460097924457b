"""A hunt for wrong models: random blocks are reduced, and compared with their originals in ngspice.

The judge shares nothing with the product's own exam. It calls `reduce` and `write`, and has its own
reader of ngspice's results and of the model's header, and its own measure of the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from benchmarks.hunt.judge import Outcome
from benchmarks.hunt.workers import outcomes


def totals(found: Sequence[Outcome]) -> dict[str, Any]:
    row: dict[str, Any] = {"pairs": len(found)}
    for verdict in ("reduced", "left", "wrong", "failed"):
        row[verdict] = sum(outcome.verdict == verdict for outcome in found)
    others = [trial for outcome in found for trial in outcome.trials[1:]]
    row["other benches run"] = sum(not trial.excused for trial in others)
    row["excused"] = sum(bool(trial.excused) for trial in others)
    row["unresolved"] = sum(trial.unresolved for outcome in found for trial in outcome.trials)
    return row


def rows(quick: bool) -> list[dict[str, Any]]:
    found = list(outcomes(range(1, 3 if quick else 41)))
    row = {name.capitalize(): count for name, count in totals(found).items()}
    bad = [str(outcome.seed) for outcome in found if outcome.verdict in ("wrong", "failed")]
    return [row | {"Wrong or failed seeds": ", ".join(bad) or "none"}]
