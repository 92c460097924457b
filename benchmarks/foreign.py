"""Circuits that other people wrote: an IBM power grid, and a solar cell from the tests of Xyce."""

from __future__ import annotations

import re
from typing import Any

from benchmarks.circuits import row
from benchmarks.folders import NotGivenError, given, scratch
from benchmarks.runs import Trial, by_waveforms, reduced

# Each file, its tolerance, and the cards that replace those of the same keyword. The solar cell as
# published has a single operating point, and prints every node.
CASES = {
    "IBM power grid": ("ibmpg1t.spice", 1e-2, ()),
    "Xyce solar cell": (
        "xyce_solar_cell_9692d.cir",
        1e-3,
        (".dc Vdd 0 1 0.02", ".print dc v(n1) i(vdd)"),
    ),
}


def trial(name: str) -> Trial:
    file, tol, cards = CASES[name]
    source = next(given("realworld").rglob(file), None)
    if source is None:
        raise NotGivenError(f"there is no {file} in {given('realworld')}")
    text = source.read_text()
    for card in cards:
        text = re.sub(rf"(?im)^{re.escape(card.split()[0])}\b.*$", card, text)
    deck = scratch() / source.stem / "full.cir"
    deck.parent.mkdir(exist_ok=True)
    deck.write_text(text)
    return by_waveforms(reduced(deck, tol))


def rows(quick: bool) -> list[dict[str, Any]]:
    return [row(name, trial(name)) for name in CASES]
