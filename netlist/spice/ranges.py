"""The values that a bench gives to its parameters and its temperature from run to run."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from netlist.analyses import Dc
from netlist.deck import Deck
from netlist.errors import InputError
from netlist.expr.live import TEMPERATURE
from netlist.numbers import number
from netlist.spice.files import arguments
from netlist.spice.sweeps import stepped_values
from netlist.spice.words import words

_ALTERED = re.compile(r"(?m)^\s*alterparam\s+(?:([^\s=]+)\s+)?([^\s=]+)\s*=\s*(\S*)(.*)")
_SET_TEMPERATURE = re.compile(r"(?m)^\s*(?:set|options?)\s.*?\btemp\s*=\s*(\S*)")
_SWEEP_TEMPERATURE = re.compile(r"(?m)^\s*dc\s(?:.*\s)?temp\s+(\S+)\s+(\S+)")
_LOOP = re.compile(r"(?m)^\s*foreach\s+(\S+)\s+(.*)")
_COMMENT = re.compile(r"(?m)(?:^|\s)\$\s.*|;.*|\s//.*")


def swept_ranges(deck: Deck) -> dict[str, tuple[float, float]]:
    """The lowest and the highest value of each name whose values are all plain numbers.

    A subcircuit's parameter is called `subcircuit.name`.
    """
    found: dict[str, list[float | None]] = defaultdict(list)
    with suppress(InputError):  # Whatever runs the steps reports it.
        for name, values in stepped_values(deck).items():
            found[name] += values
    for analysis in deck.analyses:
        if isinstance(analysis, Dc) and analysis.source == TEMPERATURE:
            found[TEMPERATURE] += analysis.values
        elif isinstance(analysis, Dc) and analysis.outer_source == TEMPERATURE:
            found[TEMPERATURE] += analysis.outer_values
    for card in deck.top.intricate:
        if card.kind == ".temp" and len(listed := words(arguments(card))) > 1:
            found[TEMPERATURE] += [number(word) for word in listed if word != "="]
        elif card.kind == ".control":
            for name, value in _changes(_COMMENT.sub("", card.text.lower())):
                found[name].append(value)
    computed = {name.rpartition(".")[2] for name, values in found.items() if None in values}
    ranges = {}
    for name, each in found.items():
        if name.rpartition(".")[2] not in computed:
            numbers = [value for value in each if value is not None]
            ranges[name] = min(numbers), max(numbers)
    return ranges


def _changes(script: str) -> Iterator[tuple[str, float | None]]:
    """Each value that a control block sets, or None for one that it computes."""
    loops: dict[str, list[str]] = defaultdict(list)
    for variable, listed in _LOOP.findall(script):
        loops[f"${variable}"] += listed.split()
    changes = [(TEMPERATURE, value) for value in _SET_TEMPERATURE.findall(script)]
    changes += [(TEMPERATURE, end) for ends in _SWEEP_TEMPERATURE.findall(script) for end in ends]
    for owner, name, value, rest in _ALTERED.findall(script):
        changes.append((f"{owner}.{name}" if owner else name, value + rest.strip()))
    for name, value in changes:
        for word in loops.get(value, [value]):
            yield name, number(word)
