"""Random waveforms with the amplitude and the band of a given one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mor_plugins.flow.stimuli.envelope import Activity
from netlist.analyses import Tran
from netlist.expr import TIME, ZERO, Const, Expr, call, substitute
from netlist.sources import Formula, Pwl, Shape, Source

_MOST_EDGES = 14  # in a run: each costs time steps, and more show nothing new


def supply(source: Source, tran: Tran, gain: float) -> Source:
    """A steady source at another level."""
    if source.shape is None:
        return replace(source, dc=gain * source.bias)
    return replace(source, dc=None, shape=_warped(source, tran, 1.0, 0.0, gain, 0.0))


def vary(
    source: Source, seen: Activity, tran: Tran, style: str, margin: float, rng: np.random.Generator
) -> Source:
    """A signal in one of the styles "retimed", "steps" and "tones".

    It may leave the range that was `seen` by `margin` of the swing.
    """
    low, high = seen.low - margin * seen.swing, seen.high + margin * seen.swing
    if style == "retimed":
        gain = rng.uniform(0.6, 1.0) + margin
        start = float(source.waveform(tran.step, tran.stop)(0.0))
        stretch, delay = rng.uniform(1 - 2 * margin, 1.4), rng.uniform(0, tran.stop / 10)
        shape = _warped(source, tran, stretch, delay, gain, start * (1 - gain))
    elif style == "steps":
        shape = steps(low, high, seen.edge * (1 - 2 * margin), seen.moves, tran.stop, rng)
    else:
        shape = tones(low, high, seen.edge, seen.moves, tran.stop, rng)
    return replace(source, dc=None, shape=shape)


def started(source: Source, level: float, edge: float) -> Source:
    """Steps or tones that set out from `level`, no more steeply than they go on."""
    shape = source.shape
    if isinstance(shape, Pwl):
        shape = Pwl((0.0, *(edge + np.array(shape.times))), (level, *shape.values))
    elif isinstance(shape, Formula):
        shape = Formula(level + (shape.expr - level) * call("min", TIME / (4 * edge), 1))
    return replace(source, shape=shape)


def _warped(
    source: Source, tran: Tran, stretch: float, delay: float, gain: float, offset: float
) -> Shape:
    waveform = source.waveform(tran.step, tran.stop / stretch)
    if waveform.formula != ZERO:
        local = call("max", TIME - delay, 0) / stretch
        return Formula(offset + gain * substitute(waveform.formula, {"time": local}))
    return Pwl(tuple(delay + stretch * waveform.times), tuple(offset + gain * waveform.values))


def steps(
    low: float, high: float, edge: float, moves: float, stop: float, rng: np.random.Generator
) -> Pwl:
    """Levels held for random times, with both extremes and one full, fastest swing among them."""
    count = int(np.clip(min(moves + 2, stop / edge / 1.5), 2, _MOST_EDGES))
    levels = rng.uniform(0, 1, count + 1)
    full = rng.integers(count)
    levels[full : full + 2] = rng.permutation([0.0, 1.0])
    ramps = edge * np.maximum(abs(np.diff(levels)), 0.5) * rng.uniform(1, 2.5, count)
    ramps[full] = edge
    holds = rng.exponential(size=count + 1) + 0.1
    holds[0] /= 4
    holds *= max(stop - ramps.sum(), stop / 5) / holds.sum()
    times = np.cumsum(np.column_stack([holds[:-1], ramps]).ravel())
    values = low + (high - low) * np.repeat(levels, 2)[1:-1]
    return Pwl((0.0, *times), (values[0], *values))


def tones(
    low: float, high: float, edge: float, moves: float, stop: float, rng: np.random.Generator
) -> Formula:
    """Three sines that fill the range together, and are no steeper than `edge` allows."""
    top = min(1 / (np.pi * edge), 2 * _MOST_EDGES / stop)
    bottom = min(max(moves, 1) / (3 * stop), top / 2)
    frequencies = np.geomspace(bottom, top, 3) * rng.uniform(0.7, 1, 3)
    weights = rng.uniform(0.5, 1, 3) * [1, 0.6, 0.4]
    total: Expr = Const((low + high) / 2)
    for frequency, weight in zip(frequencies, weights / weights.sum(), strict=True):
        angle = float(2 * np.pi * frequency) * TIME + rng.uniform(0, 2 * np.pi)
        total = total + float(weight * (high - low) / 2) * call("sin", angle)
    return Formula(total)
