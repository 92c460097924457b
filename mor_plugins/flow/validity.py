"""Where a bench leaves what the headers of its models claim."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mor_plugins.flow.header import Header, headers
from mor_plugins.flow.split.names import dependants
from mor_plugins.flow.stimuli.envelope import bench_band
from mor_plugins.results import Waveforms
from netlist.analyses import Analysis
from netlist.deck import GROUND, Deck
from netlist.expr.live import TEMPERATURE
from netlist.expr.syntax import Formula
from netlist.flatten import Instance, flatten, instances
from netlist.spice.changes import swept_names
from netlist.spice.ranges import swept_ranges

_SLACK = 0.01  # of a range or a band: headers are rounded, and simulators differ
_RUN = ".step", ".dc"  # the sweeps that are compared point by point
_MOST_WARNINGS = 10


class Validity:
    """`observe` each run of the reduced deck, and then ask for the `warnings`."""

    def __init__(self, full: Deck, reduced: Deck) -> None:
        found = list(headers(reduced))
        self._uses = instances(reduced) if found else {}
        self._headers = [header for header in found if header.scope in self._uses]
        # Each limit with its flat nodes in each instance: one for a pin, and two for a difference.
        self._limits = [
            (header, span, [instance.node(pin) for pin in pins.split(",")])
            for header in self._headers
            for instance in self._uses[header.scope]
            for pins, span in header.ranges.items()
        ]
        self.nodes = [node for _, _, nodes in self._limits for node in nodes]
        self._found = [*self._other_parameters(full), *self._other_temperature(reduced)]
        self._found += self._swept_though_fixed(full)

    def observe(self, deck: Deck, runs: Sequence[Waveforms]) -> None:
        sources = [each.source for each in flatten(deck).sources] if self._headers else []
        self._found += self._outside_live_ranges(deck)
        for analysis, waves in zip(deck.analyses, runs, strict=True):
            band = bench_band(sources, [analysis], from_signals=True)
            for header in self._headers:
                self._found += _other_analysis(header, analysis, band[1] if band else 0.0)
            if waves.sweep != "frequency":
                self._found += self._excursions(waves)

    def warnings(self) -> list[str]:
        found = list(dict.fromkeys(self._found))
        if len(found) > _MOST_WARNINGS:
            found[_MOST_WARNINGS:] = [f"{len(found) - _MOST_WARNINGS} more limits are exceeded"]
        return found

    def _excursions(self, waves: Waveforms) -> Iterator[str]:
        for header, (low, high), nodes in self._limits:
            columns = [
                0 * waves.axis if x == GROUND else waves.columns.get(f"v({x})") for x in nodes
            ]
            if nodes == [GROUND] or any(column is None for column in columns):
                continue
            first, *other = (np.asarray(column) for column in columns)
            volts = first - sum(other)
            slack = _SLACK * max(high - low, 0.1 * max(abs(low), abs(high))) + 1e-9
            if volts.min() < low - slack or volts.max() > high + slack:
                yield (
                    f"v({','.join(nodes)}) spans {volts.min():.3g} to {volts.max():.3g} V in"
                    f" .{waves.kind}, outside the valid range of {header.name},"
                    f" {low:.3g} to {high:.3g} V"
                )

    def _other_parameters(self, full: Deck) -> Iterator[str]:
        """Where the original has a value other than the one that its model was built for."""
        fixed = [header for header in self._headers if header.parameters]
        every = instances(full).values() if fixed else ()
        given = {each.path: each.params for uses in every for each in uses}
        for header in fixed:
            for instance in self._uses[header.scope]:
                for name, built in header.parameters.items():
                    value = given.get(instance.path, {}).get(name, built)
                    if not math.isclose(value, built, rel_tol=1e-9):
                        yield (
                            f"{instance.path or 'the deck'} has {name}={value:g}, but the model of"
                            f" {header.name} is fixed at {name}={built:g}"
                        )

    def _swept_though_fixed(self, full: Deck) -> Iterator[str]:
        """Only `.step` is run here, so no comparison shows what another sweep would do."""
        swept = {x: cause for x, cause in swept_names(full).items() if cause not in _RUN}
        calls = {x.path: x for uses in instances(full).values() for x in uses} if swept else {}
        for header in self._headers if swept else ():
            fixed = dict(header.parameters)
            fixed |= {} if header.temperature is None else {TEMPERATURE: header.temperature}
            originals = filter(None, (calls.get(use.path) for use in self._uses[header.scope]))
            passed = {name: x for use in originals for name, x in _swept_arguments(use, swept)}
            for name, value in fixed.items():
                if cause := swept.get(name) or passed.get(name):
                    yield f"{cause} changes {name}, but {header.name} was built for {value:g} alone"

    def _outside_live_ranges(self, deck: Deck) -> Iterator[str]:
        """`deck` may be one point of a `.step`, and so have scopes of its own."""
        live = [header for header in headers(deck) if header.live] if self._headers else []
        uses, swept = (instances(deck), swept_ranges(deck)) if live else ({}, {})
        for header in live:
            for instance in uses.get(header.scope, ()):
                for name, (low, high) in header.live.items():
                    typed = deck.temperature if name == TEMPERATURE else instance.params.get(name)
                    others = swept.get(f"{header.scope.name}.{name}") or swept.get(name) or ()
                    for value in (typed, *others):
                        if value is not None and not _is_within(value, low, high):
                            yield (
                                f"{instance.path or 'the deck'} has {name}={value:g}, outside the"
                                f" range of {header.name}, {low:g} to {high:g}"
                            )

    def _other_temperature(self, deck: Deck) -> Iterator[str]:
        for header in self._headers:
            if header.temperature is not None and abs(header.temperature - deck.temperature) > 1e-3:
                yield (
                    f"the bench is at {deck.temperature:g} C, but the model of {header.name} was"
                    f" examined at {header.temperature:g} C"
                )


def _swept_arguments(use: Instance, swept: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """The parameters that a call computes from swept ones, and what sweeps those."""
    if use.card is not None and use.parent is not None:
        for source, cause in swept.items():
            names = dependants(use.parent.scope, [source])
            for name, value in use.card.spec.params.items():
                if isinstance(value, Formula) and value.template.names & names:
                    yield name, cause


def _is_within(value: float, low: float, high: float) -> bool:
    rounding = 1e-9 * max(abs(low), abs(high))
    return low - rounding <= value <= high + rounding


def _other_analysis(header: Header, analysis: Analysis, top: float) -> Iterator[str]:
    if header.is_dc_only and analysis.kind in ("tran", "ac", "noise"):
        yield f"the model of {header.name} was examined at DC only, and not in .{analysis.kind}"
    if header.is_ac_only and analysis.kind == "tran":
        yield f"the model of {header.name} holds in AC only, and not in .tran"
    if analysis.kind == "noise" and not header.keeps_noise:
        yield f"the model of {header.name} does not keep noise: reduce with --noise"
    if header.uic is False and getattr(analysis, "uic", False):
        yield f"the model of {header.name} was not examined in a start from uic"
    if header.band and top > header.band[1] * (1 + _SLACK):
        yield (
            f".{analysis.kind} reaches {top:.3g} Hz, outside the band of {header.name}, which ends"
            f" at {header.band[1]:.3g} Hz"
        )
