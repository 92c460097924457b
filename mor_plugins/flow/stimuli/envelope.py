"""The amplitudes and the band within which a model must hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Band
from mor_plugins.linalg.factor import Factor
from mor_plugins.results import Waveforms
from mor_plugins.systems.multiport import Multiport
from netlist.analyses import Ac, Analysis, Tran
from netlist.expr import ZERO
from netlist.sources import Pulse, Shape, Source

_DECADES = 1e-5  # A band starts this far below its top, or lower if the bench says so.


class Activity(NamedTuple):
    """What a source does in one transient.

    `edge` is the time that its swing takes at its steepest slope, and `moves` its total travel in
    swings. A `steady` source is constant, or a supply that ramps up at the start.
    """

    low: float
    high: float
    edge: float
    moves: float
    steady: bool

    @property
    def swing(self) -> float:
        return self.high - self.low


def activity(source: Source, tran: Tran) -> Activity:
    waveform = source.waveform(tran.step, tran.stop)
    times = np.union1d(np.clip(waveform.times, 0, tran.stop), [0, tran.stop])
    if waveform.formula != ZERO:
        count = int(np.clip(4 * tran.stop / tran.step, 1000, 200_000))
        times = np.union1d(times, np.linspace(0, tran.stop, count))
    values = np.broadcast_to(waveform(times), times.shape)
    low, high, steps = float(values.min()), float(values.max()), abs(np.diff(values))
    if high == low:
        return Activity(low, high, np.inf, 0.0, True)
    # An ideal jump has no band, and a simulator resolves it no finer than a part of its step.
    edge = (high - low) / np.max(steps / np.maximum(np.diff(times), tran.step / 10))
    moves = steps.sum() / (high - low)
    settled = times[1:][steps > 0].max() <= tran.stop / 100
    return Activity(low, high, float(edge), float(moves), bool(settled and moves < 1.01))


def _timing(shape: Shape) -> Shape:
    """The same for pulses that differ only in their levels."""
    if isinstance(shape, Pulse) and shape.low != shape.high:
        return replace(shape, low=0.0, high=1.0)
    return shape


def bench_band(
    sources: Sequence[Source], analyses: Sequence[Analysis], from_signals: bool = False
) -> Band | None:
    """From the sources' edges and the AC sweeps. None if the analyses are all static.

    With `from_signals`, so is a transient in which no source moves.
    """
    tops, bottoms = [], []
    for analysis in analyses:
        if isinstance(analysis, Ac):
            tops.append(max(analysis.frequencies))
            bottoms += [f for f in analysis.frequencies if f > 0]
        elif isinstance(analysis, Tran):
            shapes = {_timing(source.shape): source for source in sources if source.shape}
            found = [activity(source, analysis) for source in shapes.values()]
            edges = [each.edge for each in found if not each.steady]
            if from_signals and not edges:
                continue
            # With no signal, the circuit oscillates or settles by itself, at any rate resolved.
            edges = edges or [min(10 * analysis.step, analysis.stop / 50)]
            tops.append(max(0.5 / min(edges), 2 / analysis.stop))
            bottoms.append(0.1 / analysis.stop)
    return up_to(max(tops), *bottoms) if tops and max(tops) > 0 else None


def up_to(fmax: float, *bottoms: float) -> Band:
    return min([fmax * _DECADES, *bottoms]), fmax


def natural_band(block: Multiport, x0: np.ndarray) -> Band:
    """A decade beyond the block's slowest mode with its pins grounded."""
    p = len(block.pins)
    seconds = slowest_time(*(sp.csr_array(M)[p:, p:] for M in block.system.jacobians(x0)))
    return up_to(10 / (2 * np.pi * seconds) if seconds else 1.0)


def slowest_time(E: sp.csr_array, A: sp.csr_array) -> float:
    """About the time constant of the slowest mode, or 0 if there is none."""
    if not E.count_nonzero():
        return 0.0
    try:
        factor = Factor(A)
    except np.linalg.LinAlgError:
        leak = 1e-12 * sp.eye_array(A.shape[0])
        factor = Factor(A - 1e-9 * abs(A).max() / abs(E).max() * E - leak)
    x, growth = np.random.default_rng(0).random(A.shape[0]), []
    for _ in range(12):
        x = factor.solve(E @ x)
        growth.append(np.linalg.norm(x))
        if not growth[-1]:
            return 0.0
        x /= growth[-1]
    # Two steps at once, since those of an oscillating mode alternate between units.
    return float(np.sqrt(growth[-1] * growth[-2]))


def fastest_edge(waves: Waveforms, step: float) -> float:
    """The least time that a large voltage would need for its swing, at its steepest over a step."""
    volts = [column for name, column in waves.columns.items() if name.startswith("v(")]
    largest, times = max(map(np.ptp, volts), default=0.0), waves.axis
    edges = [
        step * np.ptp(v) / np.abs(np.interp(times + step, times, v) - v).max()
        for v in volts
        if np.ptp(v) > max(0.1 * largest, 1e-6 * np.abs(v).max())
    ]
    return float(min(edges, default=np.inf))
