"""Which simulator runs a deck when the user names none."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from mor_plugins import registry
from mor_plugins.errors import SimulationError, StalledError, UnsupportedError
from mor_plugins.results import Waveforms
from netlist.analyses import Noise
from netlist.deck import Deck, where
from netlist.flatten import flatten
from netlist.spice.analyses import NOISE_NOT_READ, asks_for_noise

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_RUNAWAY = 1e7  # volts or amperes
BUILT_IN, FALLBACK = "builtin", "ngspice"
# No simulator runs a deck that lacks a part, and ours says best which.
_LACKING = re.compile(r"is not defined|was not found")


def simulator_for(decks: Iterable[object], name: str | None) -> str:
    """`name`, or else the built-in simulator if it can run all the decks, or else ngspice.

    A simulator that is named but not installed is a `MissingSimulatorError`.
    """
    if name is not None:
        if require := registry.simulator(name).require:
            require()
        return name
    for deck in decks:
        if isinstance(deck, Deck) and (obstacle := _obstacle(deck)):
            _announce(obstacle)
            return FALLBACK
    return BUILT_IN


def with_fallback(
    decks: Iterable[object],
    name: str | None,
    work: Callable[[str], Result],
    waves: Callable[[Result], Iterable[Waveforms]],
) -> Result:
    """`work(simulator)`. If none is named and the built-in one gives up, ngspice has a try."""
    chosen = simulator_for(decks, name)
    try:
        return work(chosen)
    except StalledError as error:
        if name is not None or chosen != BUILT_IN:
            raise
        with suppress(SimulationError):
            result = work(simulator_for((), FALLBACK))
            # Where there is no operating point, ngspice gives that of a leak of its own.
            if all(abs(c).max() < _RUNAWAY for w in waves(result) for c in w.columns.values()):
                _announce(error)
                return result
        raise


def runnable_by(name: str, deck: Deck) -> Deck:
    """The deck without what that simulator cannot run. If nothing is left, that is an error."""
    if registry.simulator(name).noise or not asks_for_noise(deck):
        return deck
    deck = without_noise(deck, f"the plugin for {name} does not run it")
    if not deck.analyses:
        raise deck.unsupported[-1]
    log.warning("%s", deck.unsupported[-1].cause)
    return deck


def without_noise(deck: Deck, why: str) -> Deck:
    """The deck with its noise analyses among what is left out."""
    if not asks_for_noise(deck):
        return deck
    cards = [x for x in deck.top.intricate if x.kind in (".noise", ".control")]
    left = [error for error in deck.unsupported if not error.cause.startswith(NOISE_NOT_READ)]
    left.append(UnsupportedError(f".noise is left out: {why}", where(next(iter(cards), None))))
    analyses = [analysis for analysis in deck.analyses if not isinstance(analysis, Noise)]
    return replace(deck, analyses=analyses, unsupported=left)


def _announce(obstacle: Exception) -> None:
    log.warning("using %s, as the built-in simulator cannot run this: %s", FALLBACK, obstacle)


def _obstacle(deck: Deck) -> UnsupportedError | None:
    kinds = ("k", "r") if asks_for_noise(deck) else ("k",)
    if not any(card.opaque or card.kind in kinds for s in deck.top.walk() for card in s.intricate):
        return None
    try:
        circuit = flatten(deck)
    except UnsupportedError as error:
        return error
    for name, noise in circuit.noise.items() if asks_for_noise(deck) else ():
        if noise.unknown:
            return UnsupportedError(f"{name}: {noise.unknown}", where(noise.card))
    for device in circuit.opaque:
        if not _LACKING.search(device.reason):
            return UnsupportedError(device.reason, where(device.card))
    return None
