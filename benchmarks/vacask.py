"""The models of the example circuits in a second simulator."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import mor_plugins as mor
from benchmarks.runs import CASES, Build, build
from mor_plugins.errors import TimeLimitError
from mor_plugins.measure.waveform_error import overlay

_PATIENCE = 40  # seconds for an original


def _row(built: Build) -> dict[str, Any]:
    small = mor.simulate(built.small, simulator="vacask")[0]
    try:
        full = mor.simulate(built.full, simulator="vacask", timeout=_PATIENCE)[0]
    except TimeLimitError:
        gain = _PATIENCE / small.seconds
        return {"Error": "n/a", "VACASK s": f"over {_PATIENCE}", "Speed-up": f"over {gain:.0f}"}
    error = f"{overlay('', full, small).error:.1e}"
    return {"Error": error, "VACASK s": full.seconds, "Speed-up": full.seconds / small.seconds}


def rows(quick: bool) -> list[dict[str, Any]]:
    found = []
    for name in CASES:
        if (built := build(name, 0.2 if quick else 1)).summary["method"] != "none":
            with suppress(mor.UnsupportedError):  # VACASK has other models of transistors.
                found.append({"Circuit": name} | _row(built))
    return found
