"""Time and memory of `mor reduce` on generated SPEF files, and how they grow with the size."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from benchmarks.runs import command
from mor_plugins.circuits.routed import write_spef


def measure(source: Path) -> dict[str, Any]:
    """One whole run of the command."""
    options = ["--fmax", "10G", "--tol", "1e-2"]
    summary, usage = command("reduce", source, *options, "-o", source.with_name("small.spef"))
    (block,) = summary["blocks"]
    return {
        "Nets": block["facts"]["nets"],
        "File MB": round(source.stat().st_size / 1e6),
        "Resistors left": round(
            block["facts"]["reduced_resistors"] / block["facts"]["resistors"], 2
        ),
        "Elements left": round(block["reduced_elements"] / block["elements"], 2),
        "Seconds": round(usage.seconds, 1),
        "Peak MB": round(usage.megabytes),
    }


def rows(quick: bool) -> list[dict[str, Any]]:
    small = 1_000 if quick else 10_000
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "design.spef")
        measure(write_spef(source, 10))  # This compiles the kernels, if need be.
        found = [measure(write_spef(source, small)), measure(write_spef(source, 10 * small))]
    least = found[0]["Seconds"]
    return [row | {"Times the first": row["Seconds"] / least} for row in found]
