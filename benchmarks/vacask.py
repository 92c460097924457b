"""The models of the example circuits in a second simulator."""

from __future__ import annotations

from typing import Any

import mor_plugins as mor
from benchmarks.runs import CASES, build
from mor_plugins.measure.waveform_error import overlay


def rows(quick: bool) -> list[dict[str, Any]]:
    found = []
    for name in CASES:
        built = build(name, 0.2 if quick else 1)
        if built.summary["method"] == "none":
            continue
        try:
            full, small = (
                mor.simulate(x, simulator="vacask")[0] for x in (built.full, built.small)
            )
        except mor.UnsupportedError:
            continue
        found.append(
            {
                "Circuit": name,
                "Error": f"{overlay(name, full, small).error:.1e}",
                "VACASK s": full.seconds,
                "Speed-up": full.seconds / small.seconds,
            }
        )
    return found
