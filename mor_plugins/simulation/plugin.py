"""Registers the built-in simulator."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mor_plugins.contracts import Simulator
from mor_plugins.hooks import hookimpl

if TYPE_CHECKING:
    from mor_plugins.results import Waveforms
    from netlist.deck import Deck


def simulate_deck(deck: Deck, timeout: float | None = None) -> list[Waveforms]:
    """The built-in simulator: R, C, L, K, sources, diodes and behavioural elements."""
    from mor_plugins.simulation.decks import simulate

    return simulate(deck, timeout)


@hookimpl
def mor_simulators() -> list[Simulator]:
    return [Simulator("builtin", simulate_deck, noise=True)]
