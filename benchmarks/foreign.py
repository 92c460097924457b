"""Circuits that other people wrote: an IBM power grid, and a solar cell from the tests of Xyce."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

import mor_plugins as mor
from benchmarks.circuits import row
from benchmarks.folders import NotGivenError, given, scratch, shared
from benchmarks.runs import Trial, batch_run, by_waveforms, in_ngspice, reduced, timed
from mor_plugins.measure.waveform_error import overlay

_PATIENCE = 45  # CPU seconds for the grid's original, which would take hours


def _found(file: str) -> Path:
    for path in given("realworld").rglob(file):
        return path
    raise NotGivenError(f"there is no {file} in {given('realworld')}")


def _copy(file: str, *cards: str) -> Path:
    """The deck, with these cards in place of those of the same keyword."""
    text = _found(file).read_text()
    for card in cards:
        text = re.sub(rf"(?im)^{re.escape(card.split()[0])}\b.*$", card, text)
    deck = scratch() / Path(file).stem / "full.cir"
    deck.parent.mkdir(exist_ok=True)
    deck.write_text(text)
    return deck


def _published(text: str) -> mor.Waveforms:
    columns = {}
    for node, numbers in re.findall(r"(?s)Node: (\S+)(.*?)END", text):
        times, columns[f"v({node})"] = np.array(numbers.split(), dtype=float).reshape(-1, 2).T
    return mor.Waveforms("tran", "time", times, columns)


@shared
def power_grid() -> Trial:
    expected = _published(_found("ibmpg1t.output").read_text())
    built = reduced(_copy("ibmpg1t.spice"), 1e-2)
    waves, fast = in_ngspice(built.small)
    slow = timed(batch_run(built.full), built.full.parent, _PATIENCE)[1].seconds
    return Trial(built, slow, fast, overlay("", expected, waves).error, slow > 0.98 * _PATIENCE)


def solar_cell() -> Trial:
    """As published, it has a single operating point and prints every node."""
    deck = _copy("xyce_solar_cell_9692d.cir", ".dc Vdd 0 1 0.02", ".print dc v(n1) i(vdd)")
    return by_waveforms(reduced(deck, 1e-3))


def rows(quick: bool) -> list[dict[str, Any]]:
    return [row("IBM power grid", power_grid()), row("Xyce solar cell", solar_cell())]
