"""One model for a whole sweep: its error at random points, and what a sweep costs in all."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.folders import scratch
from benchmarks.runs import in_ngspice, reduced
from mor_plugins import circuits
from mor_plugins.measure.waveform_error import overlay
from mor_plugins.systems.box import Box

TOL, POINTS, SWEEP = 1e-3, 20, 100
RANGES = {
    "thermal_params": {"die": (0.5, 2.0), "tim": (0.3, 3.0), "mass": (0.5, 2.0)},
    "solar_params": {"sheet": (0.5, 2.0), "shunt": (0.1, 1.0), "temp": (0.0, 80.0)},
}


def at_point(deck: Path, point: dict[str, float], number: int) -> Path:
    """The deck as a designer would edit it: values on the call, and a `.temp` card."""
    words = "".join(f" {name}={value!r}" for name, value in point.items() if name != "temp")
    words += f"\n.temp {point['temp']!r}" if "temp" in point else ""
    moved = deck.with_name(f"{deck.stem}_{number}.cir")
    moved.write_text(re.sub(r"(?m)^X1 .*$", lambda call: call[0] + words, deck.read_text()))
    return moved


def row(name: str, quick: bool) -> dict[str, Any]:
    full = circuits.write(name, scratch() / name, 6 if quick else None)
    options = [f"--param={x}={low}:{high}" for x, (low, high) in RANGES[name].items()]
    built = reduced(full, TOL, *options)
    points = Box(RANGES[name]).spread(2 if quick else POINTS, np.random.default_rng(2718))
    errors, seconds = [], []
    for number, point in enumerate(points):
        runs = [in_ngspice(at_point(deck, point, number)) for deck in (full, built.small)]
        errors.append(overlay("", runs[0][0], runs[1][0]).error)
        seconds.append([runs[0][1], runs[1][1]])
    slow, fast = np.mean(seconds, axis=0).tolist()
    whole = built.usage.seconds + SWEEP * fast
    return {
        "Circuit": name,
        "Elements": f"{built.total('elements'):,} -> {built.total('reduced_elements'):,}",
        "Worst error": f"{max(errors):.1e}",
        "Speed-up of one run": slow / fast,
        "Build s": built.usage.seconds,
        f"{SWEEP} originals s": SWEEP * slow,
        f"Build and {SWEEP} models s": whole,
        "Gain of the sweep": SWEEP * slow / whole,
    }


def rows(quick: bool) -> list[dict[str, Any]]:
    return [row(name, quick) for name in RANGES]
