"""The built-in simulator against ngspice, start-up aside, and each one's own error."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import mor_plugins as mor
from benchmarks.runs import CASES, example, in_ngspice
from mor_plugins.measure.waveform_error import overlay


def _timed(name: str, times: float) -> tuple[mor.Waveforms, float]:
    start = time.process_time()
    waves = mor.simulate(example(name, times))[0]
    return waves, time.process_time() - start


def rows(quick: bool) -> list[dict[str, Any]]:
    mor.simulate(example("index1_line", 1))
    found, times = [], 0.2 if quick else 1
    for name in CASES:
        path = example(name, times)
        try:
            ours, seconds = _timed(name, times)
        except mor.UnsupportedError:
            continue
        deck = mor.read(path)
        exact = mor.simulate(replace(deck, options={**deck.options, "reltol": 3e-7}))[0]
        theirs, their_seconds = in_ngspice(path)
        found.append(
            {
                "Circuit": name,
                "Built-in s": seconds,
                "ngspice s": their_seconds,
                "Times faster": their_seconds / seconds,
                "Difference": f"{overlay(name, theirs, ours).error:.1e}",
                "Own error": f"{overlay(name, exact, ours).error:.1e}",
                "ngspice's error": f"{overlay(name, exact, theirs).error:.1e}",
            }
        )
    return found
