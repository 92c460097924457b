"""The comment above an exported model, which `verify` reads back."""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mor_plugins import registry
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.results.summaries import BY_MEASUREMENTS
from netlist.deck import Deck, Scope

if TYPE_CHECKING:
    from mor_plugins.flow.split import Block

_TITLE = "* Reduced by mor-plugins: "
_NUMBER = r"([-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf))"
_RANGE = re.compile(rf"\* +valid range: v\((\S+)\) from {_NUMBER} to {_NUMBER} V")
_BAND = re.compile(rf"\* +band: {_NUMBER} to {_NUMBER} Hz")
_TEMPERATURE = re.compile(rf"\* +temperature: {_NUMBER} C")
_UIC = re.compile(r"\* +start from uic: (holds)?")
_DC_ONLY = "DC only:"
_AC_ONLY = "AC only:"
_KEEPS_NOISE = "noise: kept"
_PARAMETER = re.compile(rf"\* +fixed parameter: (\S+)={_NUMBER}")
_LIVE = re.compile(rf"\* +live parameter: (\S+) from {_NUMBER} to {_NUMBER}")


@dataclass(eq=False)
class Header:
    """A model found in `scope`, whose local node names are the keys of `ranges`.

    A key "a,b" limits a difference. What a header of an earlier release does not say is None.
    """

    name: str
    scope: Scope
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    band: tuple[float, float] | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    temperature: float | None = None
    uic: bool | None = None
    is_dc_only: bool = False
    keeps_noise: bool = False
    live: dict[str, tuple[float, float]] = field(default_factory=dict)
    is_ac_only: bool = False


def replacements(reduction: Reduction) -> dict[Block, list[str]]:
    """The lines that take the place of each reduced block of a deck: its header, then its model."""
    return {
        block: describe(result, block.parameters)
        + registry.render(result.model, block.prefix, reduction.split.deck.dialect)
        for block, result in zip(reduction.split.blocks, reduction.blocks, strict=True)
        if result.model is not None and not result.reason
    }


def describe(block: BlockResult, parameters: Mapping[str, float] | None = None) -> list[str]:
    """Comment lines with the method, the order, the error and the limits within which it holds."""
    fields = [
        f"method: {block.method}",
        f"order: {block.order}" + f" (from {block.states})" * bool(block.states),
        f"measured error: {block.error:.2e}",
    ]
    if block.judge == "meas":
        fields.append(f"judged by: {BY_MEASUREMENTS}")
    fields += [f"not examined: {text}" for text in block.unexamined]
    for pins, (low, high) in {**block.ranges, **block.differences}.items():
        fields.append(f"valid range: v({pins}) from {low:.6g} to {high:.6g} V")
    fields += [f"limit: {text}" for text in block.facts.get("limits", ())]
    fields += [f"limit: {text}" for text in block.facts.get("cautions", ())]
    if not (block.ranges or "limits" in block.facts):
        fields.append("valid range: " + ("linear model" if _is_linear(block) else "not recorded"))
    if block.band:
        fields.append(f"band: {block.band[0]:.6g} to {block.band[1]:.6g} Hz")
    if block.is_dc_only:
        fields.append(f"{_DC_ONLY} it was not examined in time or frequency")
    if block.is_ac_only:
        fields.append(f"{_AC_ONLY} its error does not hold in .tran")
    fields.append(f"noise: {block.noise or 'not kept'}")
    if block.temperature is not None:
        fields.append(f"temperature: {block.temperature:.6g} C")
    if block.uic is not None:
        fields.append(f"start from uic: {'holds' if block.uic else 'not examined'}")
    for name, (low, high) in block.parameters.items():
        fields.append(f"live parameter: {name} from {low:.12g} to {high:.12g}")
    for name, value in (parameters or {}).items():
        fields.append(f"fixed parameter: {name}={value:.12g}")
    # A name with a line break in it must not start a card.
    return [_TITLE + " ".join(block.name.split()), *(f"*   {' '.join(f.split())}" for f in fields)]


def _is_linear(block: BlockResult) -> bool:
    if block.model is not None:
        return block.model.is_linear
    return block.system is not None and not block.system.lower().devices


def headers(deck: Deck) -> Iterator[Header]:
    """Every model that `describe` marked, in the deck and in what it includes."""
    for file in deck.files:
        lines = file.lines[: file.last or None]
        starts = [k for k in range(file.first - 1, len(lines)) if lines[k].startswith(_TITLE)]
        if not starts:
            continue
        owners = {
            card.first: scope
            for scope in deck.top.walk()
            for card in scope.cards
            if card.file is file and card.is_element
        }
        firsts = sorted(owners)
        for start in starts:
            if (following := bisect(firsts, start)) == len(firsts):
                continue
            header = Header(lines[start].removeprefix(_TITLE), owners[firsts[following]])
            for line in lines[start + 1 : firsts[following]]:
                if found := _RANGE.match(line):
                    header.ranges[found[1].lower()] = float(found[2]), float(found[3])
                elif found := _BAND.match(line):
                    header.band = float(found[1]), float(found[2])
                elif found := _PARAMETER.match(line):
                    header.parameters[found[1]] = float(found[2])
                elif found := _LIVE.match(line):
                    header.live[found[1]] = float(found[2]), float(found[3])
                elif found := _TEMPERATURE.match(line):
                    header.temperature = float(found[1])
                elif found := _UIC.match(line):
                    header.uic = bool(found[1])
                elif line.lstrip("* ").startswith(_DC_ONLY):
                    header.is_dc_only = True
                elif line.lstrip("* ").startswith(_AC_ONLY):
                    header.is_ac_only = True
                elif line.lstrip("* ").startswith(_KEEPS_NOISE):
                    header.keeps_noise = True
            yield header
