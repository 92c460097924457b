"""What three times the elements cost to reduce."""

from __future__ import annotations

from typing import Any

from benchmarks.runs import CASES, build

_TIMES = 3


def rows(quick: bool) -> list[dict[str, Any]]:
    found, size = [], 0.2 if quick else 1
    for name in CASES:
        base, large = build(name, size), build(name, _TIMES * size)
        found.append(
            {
                "Circuit": name,
                "Method": large.summary["method"],
                "States": f"{large.total('states'):,} -> {large.summary['order']:,}",
                "Error": f"{large.summary['error']:.1e}",
                "Build s": large.usage.seconds,
                "Times the build": large.usage.seconds / base.usage.seconds,
                "Peak MB": large.usage.megabytes,
            }
        )
    return found
