"""Extracted layouts, judged by the measurements of their benches."""

from __future__ import annotations

import math
import re
import shutil
from pathlib import Path
from typing import Any

from benchmarks.circuits import row
from benchmarks.folders import NotGivenError, given, scratch, shared
from benchmarks.runs import Trial, reduced, timed

_TOL = 1e-2
_COLUMNS = "Circuit", "Elements", "Error", "ngspice s", "Speed-up", "Build s"


@shared
def _copy() -> Path:
    """A model must lie beside its bench, and the folder that was given stays as it is."""
    return shutil.copytree(given("layouts"), scratch() / "layouts", copy_function=shutil.copyfile)


def _measured(deck: Path) -> tuple[dict[str, float], float]:
    """The results of the deck's `meas` lines, and the seconds of the run."""
    names = re.findall(r"(?m)^\.?meas\w*\s+\w+\s+(\w+)", deck.read_text().lower())
    output, usage = timed(["ngspice", "-b", deck.name], deck.parent)
    printed = dict(re.findall(r"(\w+)\s*=\s*([-+]?\d[-+.\de]*)", output.decode(errors="replace")))
    return {name: float(printed.get(name, math.inf)) for name in names}, usage.seconds


@shared
def trial(name: str) -> Trial:
    if not (given("layouts") / name / "tb.cir").exists():
        raise NotGivenError(f"there is no {name}/tb.cir in {given('layouts')}")
    built = reduced(_copy() / name / "tb.cir", _TOL, "--judge", "meas")
    (full, slow), (small, fast) = _measured(built.full), _measured(built.small)
    if not full or not all(map(math.isfinite, full.values())):
        raise RuntimeError(f"the measurements of {name} gave {full}")
    return Trial(built, slow, fast, max(abs(small[key] / full[key] - 1) for key in full))


def rows(quick: bool) -> list[dict[str, Any]]:
    names = sorted(deck.parent.name for deck in given("layouts").glob("*/tb.cir"))
    if not names:
        raise NotGivenError(f"no folder in {given('layouts')} has a tb.cir")
    found = [row(name, trial(name)) for name in names[: 1 if quick else None]]
    return [{column: each[column] for column in _COLUMNS} for each in found]
