"""What an outside simulator gave, as `Waveforms`."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping

import numpy as np

from mor_plugins.errors import SimulationError, StalledError, UnsupportedError
from mor_plugins.results import Waveforms
from mor_plugins.simulation.noise import LEAST_GAIN, noise_columns, power_law_areas
from netlist.analyses import (
    INOISE,
    INOISE_TOTAL,
    ONOISE,
    ONOISE_TOTAL,
    Analysis,
    Dc,
    Noise,
    Op,
    Tran,
    probe_columns,
    probe_signals,
)
from netlist.deck import Deck
from netlist.writing import vector_names

log = logging.getLogger(__name__)

_TOTAL_MARGIN = 1.002  # A dense sweep may pass its end by a thousandth.
_IMPOSSIBLE_TOTALS = (
    "the noise totals of %s do not fit its densities, as in ngspice 46 with any diode: "
    "the densities are integrated in their place"
)
_INNER_NODE = re.compile(r"#[a-z_ ]+\)$|^v\(gnd!\)$")


def waveforms(
    deck: Deck,
    analysis: Analysis,
    vectors: Mapping[str, np.ndarray],
    *,
    seconds: float | None = None,
    simulator: str = "the simulator",
) -> Waveforms:
    """Turn a simulator's raw vectors into the result of one analysis.

    deck       The deck that was run.
    analysis   The one of `deck.analyses` that gave the vectors.
    vectors    Arrays by name, beginning with the axis except in `.op`. The others are named as
               `Probe.signals` are, or as `deck.text()` saves them.
    seconds    The simulator's own run time.
    simulator  Its name in messages.

    Returns `Waveforms` with a column for each probe, or for each node voltage if the deck has no
    probe. A sweep that ends early is a `StalledError`.
    """
    named = {name.lower(): np.asarray(vector) for name, vector in vectors.items()}
    axis = np.zeros(1) if isinstance(analysis, Op) else named.pop(next(iter(named))).real
    _check_complete(analysis, axis, simulator)
    if isinstance(analysis, Noise):
        axis = axis[: len(analysis.frequencies)]  # A dense sweep may pass its end.
        columns = _noise(axis, named, simulator)
    elif probes := deck.probes_of(analysis):
        named["v(0)"] = np.zeros(len(axis))
        values = {name: _signal(name, named, analysis, simulator) for name in probe_signals(probes)}
        columns = probe_columns(probes, values, analysis.kind, axis)
    else:
        columns = {k: v for k, v in named.items() if k[0] == "v" and not _INNER_NODE.search(k)}
    return Waveforms(analysis.kind, analysis.sweep, axis, columns, seconds)


def _noise(
    hertz: np.ndarray, vectors: Mapping[str, np.ndarray], simulator: str
) -> dict[str, np.ndarray]:
    """The simulator's own totals where they are possible, or else those of its two densities."""
    for name in ONOISE, INOISE:
        if name not in vectors:
            raise SimulationError(f"{simulator} gave no value for {name}")
    onoise, inoise = (vectors[name][: len(hertz)].real for name in (ONOISE, INOISE))
    gain = np.maximum(onoise / np.where(inoise > 0, inoise, 1.0), LEAST_GAIN)
    columns = noise_columns(
        onoise, inoise, power_law_areas(hertz, onoise[:, None] ** 2)[:, 0], gain
    )
    if any(np.isnan(column).any() for column in columns.values()):
        raise SimulationError(f"{simulator} gave NaN for the noise, as a negative resistor causes")
    if ONOISE_TOTAL in columns and ONOISE_TOTAL in vectors:
        # A sum of power laws never exceeds the one power law through the same ends.
        if vectors[ONOISE_TOTAL][0].real <= _TOTAL_MARGIN * columns[ONOISE_TOTAL][0]:
            for name in {ONOISE_TOTAL, INOISE_TOTAL} & vectors.keys():
                columns[name] = np.full(len(hertz), vectors[name][0].real)
        else:
            log.warning(_IMPOSSIBLE_TOTALS, simulator)
    return columns


def _signal(
    signal: str, vectors: Mapping[str, np.ndarray], analysis: Analysis, simulator: str
) -> np.ndarray:
    for name in signal, *vector_names(signal):
        if name[0] == "@" and analysis.kind == "ac":
            advice = "probe a 0 V source in series"
            raise UnsupportedError(f"{simulator} has no {signal} in .ac: {advice}")
        for spelling in name, f"i({name})":
            if spelling in vectors:
                return vectors[spelling]
    raise SimulationError(f"{simulator} gave no value for {signal}")


def _check_complete(analysis: Analysis, axis: np.ndarray, simulator: str) -> None:
    match analysis:
        case Tran(stop=stop) if not len(axis) or axis[-1] < stop * (1 - 1e-6):
            reached = axis[-1] if len(axis) else 0.0
            raise StalledError(f"{simulator} stopped at {reached:g} s of {stop:g} s")
        case Dc(values=values, outer_values=outer) if len(axis) != len(values) * (len(outer) or 1):
            raise StalledError(f"{simulator} gave {len(axis)} points of the .dc sweep")
