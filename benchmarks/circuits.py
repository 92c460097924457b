"""`mor reduce` with only a tolerance, on every example circuit."""

from __future__ import annotations

from typing import Any

from benchmarks.runs import CASES, Trial, build, by_waveforms


def trial(name: str, quick: bool) -> Trial:
    return by_waveforms(build(name, 0.2 if quick else 1))


def unseen_error(tried: Trial) -> str:
    """The exam's, under stimuli that the model was not built from."""
    errors = [block["facts"].get("unseen_error", 0.0) for block in tried.built.summary["blocks"]]
    return f"{max(errors):.1e}" if any(errors) else "n/a"


def row(name: str, tried: Trial) -> dict[str, Any]:
    built, saved = tried.built, tried.full - tried.small
    is_faster = built.summary["method"] != "none" and saved > 0
    cells = {
        "Circuit": name,
        "Tolerance": f"{built.tol:.0e}",
        "Method": built.summary["method"],
        "States": f"{built.total('states'):,} -> {built.summary['order']:,}",
        "Elements": f"{built.total('elements'):,} -> {built.total('reduced_elements'):,}",
        "Error": f"{tried.error:.1e}",
        "Error, unseen": unseen_error(tried),
        "ngspice s": tried.full,
        "Speed-up": tried.full / tried.small,
        "Build s": built.usage.seconds,
        "Peak MB": built.usage.megabytes,
        "Runs to break even": built.usage.seconds / saved if is_faster else "never",
    }
    if tried.is_unfinished:
        cells |= {key: f"over {cells[key]:.0f}" for key in ("ngspice s", "Speed-up")}
        cells["Runs to break even"] = f"under {cells['Runs to break even']:.2g}"
    return cells


def rows(quick: bool) -> list[dict[str, Any]]:
    return [row(name, trial(name, quick)) for name in CASES]
