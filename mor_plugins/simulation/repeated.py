"""Analyses that take several runs of a simulator: `.step`, and `.dc` over temperature."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mor_plugins.errors import InputError, SimulationError
from mor_plugins.results import Waveforms
from netlist.analyses import Analysis, Dc, at_one_temperature
from netlist.deck import Deck
from netlist.expr.live import TEMPERATURE
from netlist.spice.sweeps import stepped

log = logging.getLogger(__name__)


def run_steps(deck: Deck, run: Callable[[Deck], list[Waveforms]]) -> list[Waveforms]:
    """One result for each analysis, in which the runs of `.step` follow each other."""
    points = stepped(deck)
    if not points[0][0]:
        return run(deck)
    runs = []
    for k, (values, plain) in enumerate(points, 1):
        at = ", ".join(f"{name}={value:g}" for name, value in values.items())
        log.info("step %d of %d: %s", k, len(points), at)
        try:
            runs.append(run(plain))
        except InputError as error:
            raise type(error)(f"{error.cause} (at {at})", error.where) from None
        except SimulationError as error:
            raise type(error)(f"{error} (at {at})") from None
    labels = [values for values, _ in points]
    return [_joined(results, labels) for results in zip(*runs, strict=True)]


def over_temperatures(
    deck: Deck, analysis: Analysis, run: Callable[[Deck, Analysis], Waveforms]
) -> Waveforms:
    """Any analysis, by a simulator that takes one temperature in each `run`."""
    if not isinstance(analysis, Dc) or not analysis.sweeps_temperature:
        return run(deck, analysis)
    is_inner = analysis.source == TEMPERATURE
    temperatures = analysis.values if is_inner else analysis.outer_values
    rest = at_one_temperature(analysis)
    probes = [replace(probe, analysis=None) for probe in deck.probes_of(analysis)]
    runs = []
    for celsius in temperatures:
        log.info(".dc is at %g C", celsius)
        runs.append(run(replace(deck, temperature=celsius, analyses=[rest], probes=probes), rest))
    whole = _joined(runs)
    order = np.arange(len(whole.axis))
    if is_inner:
        order = order.reshape(len(temperatures), -1).T.ravel()
    columns = {name: column[order] for name, column in whole.columns.items()}
    axis = np.resize(analysis.values, len(order))
    return Waveforms("dc", analysis.sweep, axis, columns, whole.seconds)


def _joined(runs: Sequence[Waveforms], labels: Sequence[Mapping[str, float]] = ({},)) -> Waveforms:
    # An .if may give some runs a node that others lack.
    names = [name for name in runs[0].columns if all(name in run.columns for run in runs)]
    lengths = [len(run.axis) for run in runs]
    return replace(
        runs[0],
        axis=np.concatenate([run.axis for run in runs]),
        columns={name: np.concatenate([run.columns[name] for run in runs]) for name in names},
        seconds=sum(run.seconds or 0.0 for run in runs) or None,
        steps={name: np.repeat([each[name] for each in labels], lengths) for name in labels[0]},
    )
