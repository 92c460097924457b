"""The README's table: generated circuits beside those that other people wrote."""

from __future__ import annotations

from typing import Any

from benchmarks import circuits, foreign, layouts

_GENERATED = {
    "Solar cell, 2,450 diodes": "solar_cell",
    "Supply mesh with clamps": "clamped_pdn",
    "Thermal stack": "thermal_stack",
    "Inverters on extracted wiring": "post_layout",
}
_HEADINGS = {
    "Tolerance": "Tolerance",
    "Error in its bench": "Error",
    "Error on unseen stimuli": "Error, unseen",
    "Original run, s": "ngspice s",
    "Speed-up with KLU": "Speed-up",
    "Time to build, s": "Build s",
}


def rows(quick: bool) -> list[dict[str, Any]]:
    theirs = {
        "IBM power grid `ibmpg1t`": foreign.power_grid(),
        "Xyce solar cell, 9,692 diodes": foreign.solar_cell(),
        "sky130 layout of a converter": layouts.trial("converter"),
    }
    ours = {title: circuits.trial(name, quick) for title, name in _GENERATED.items()}
    found = []
    for source, trials in ("generated", ours), ("public", theirs):
        for title, tried in trials.items():
            cells = circuits.row(title, tried)
            figures = {heading: cells[key] for heading, key in _HEADINGS.items()}
            found.append({"Circuit": title, "Source": source} | figures)
    return found
