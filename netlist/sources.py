"""Independent sources and their waveforms, with SPICE's defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from netlist.errors import UnsupportedError
from netlist.expr import TIME, ZERO, Expr, call, evaluate

MAX_CORNERS = 20_000_000  # of one waveform: a tiny period is refused before it fills the memory
_MOST_REMEMBERED = 250  # pulses in a train


@dataclass(frozen=True)
class Waveform:
    """A piecewise-linear part plus a formula in `TIME`. The corners are the breakpoints."""

    times: np.ndarray
    values: np.ndarray
    formula: Expr = ZERO

    def __call__(self, t: np.ndarray | float) -> np.ndarray:
        table = np.interp(t, self.times, self.values)
        return np.asarray(
            table if self.formula is ZERO else table + evaluate(self.formula, {"time": t})
        )


class Shape:
    """A transient specification. A zero duration means SPICE's default, which follows `.tran`."""

    def waveform(self, step: float, stop: float) -> Waveform:
        raise NotImplementedError

    @property
    def letter(self) -> str:
        """The source, "v" or "i", on which it must be written to keep its meaning, or ""."""
        return ""


def _smooth(formula: Expr, *corners: float) -> Waveform:
    times = np.unique([0.0, *corners])
    return Waveform(times, np.zeros(len(times)), formula)


def _since(delay: float) -> Expr:
    return call("max", TIME - delay, 0)


@dataclass(frozen=True)
class Pulse(Shape):
    """`typed` has the values after the two levels, and `typed_on` the letter of their source, if
    simulators disagree about them. They are then written back so, for the user's own to read.
    """

    low: float
    high: float
    delay: float = 0.0
    rise: float = 0.0
    fall: float = 0.0
    width: float = 0.0
    period: float = 0.0
    cycles: float = 0.0
    peaked: bool = False  # A width of zero is no width, and does not last to the end.
    gapless: bool = False  # With a period of zero the next pulse follows at once, and not never.
    typed: tuple[float, ...] | None = None
    typed_on: str = "i"  # In every ngspice, a current source reads zeros as the defaults here do.

    @property
    def letter(self) -> str:
        return "" if self.width and self.period else self.typed_on

    def waveform(self, step: float, stop: float) -> Waveform:
        width = self.width or (0.0 if self.peaked else stop)
        edges = 0.0, self.rise or step, width, self.fall or step
        period = self.period or (sum(edges) if self.gapless else max(stop, stop - self.delay))
        count = max(1, math.ceil(min((stop - self.delay) / period, self.cycles or math.inf)))
        if 4 * count > MAX_CORNERS:
            raise UnsupportedError(f"a PULSE repeats {count:.3g} times within the analysis")
        timing = _short_train if count <= _MOST_REMEMBERED else _train
        times, heights = timing(self.delay, edges, period, count)
        levels = np.interp(heights, (0.0, 1.0), (self.low, self.high))
        train = Waveform(times, levels)
        if self.cycles % 1 or (self.cycles and levels[-1] != self.low):
            return _cut_off(train, self.delay + self.cycles * period, self.low)
        return train


def _train(
    delay: float, edges: tuple[float, ...], period: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of pulses from 0 to 1."""
    offsets, heights = np.cumsum(edges), np.array([0.0, 1.0, 1.0, 0.0])
    if offsets[-1] > period:  # The next cycle cuts this one short.
        end = period * (1 - 1e-9)
        inside = offsets < end
        heights = np.append(heights[inside], np.interp(end, offsets, heights))
        offsets = np.append(offsets[inside], end)
    times = np.maximum.accumulate((delay + period * np.arange(count)[:, None] + offsets).ravel())
    times.flags.writeable = False
    return times, np.tile(heights, count)


# The thousands of loads of a power grid have only a few timings.
_short_train = lru_cache(maxsize=1024)(_train)


def _cut_off(table: Waveform, end: float, level: float) -> Waveform:
    """The table until `end`, where it jumps to `level`."""
    before = table.times < end
    times = np.append(table.times[before], [end, end])
    return Waveform(times, np.append(table.values[before], [table(end), level]))


@dataclass(frozen=True)
class Sine(Shape):
    offset: float
    amplitude: float
    frequency: float = 0.0
    delay: float = 0.0
    damping: float = 0.0
    phase: float = 0.0  # degrees

    def waveform(self, step: float, stop: float) -> Waveform:
        t = _since(self.delay)
        angle = 2 * math.pi * (self.frequency or 1 / stop) * t + math.radians(self.phase)
        swing = self.amplitude * call("sin", angle) * call("exp", -self.damping * t)
        return _smooth(self.offset + swing, self.delay)


@dataclass(frozen=True)
class Exponential(Shape):
    low: float
    high: float
    rise_delay: float = 0.0
    rise_tau: float = 0.0
    fall_delay: float = 0.0
    fall_tau: float = 0.0

    def waveform(self, step: float, stop: float) -> Waveform:
        up = self.rise_delay or step
        down = self.fall_delay or up + step
        rising = call("exp", -_since(up) / (self.rise_tau or step))
        falling = call("exp", -_since(down) / (self.fall_tau or step))
        return _smooth(self.low + (self.high - self.low) * (falling - rising), up, down)


@dataclass(frozen=True)
class Sffm(Shape):
    """`typed` and `typed_on` are as in `Pulse`."""

    offset: float
    amplitude: float
    carrier: float = 0.0
    index: float = 0.0
    signal: float = 0.0
    carrier_phase: float = 0.0  # degrees
    signal_phase: float = 0.0
    limited: bool = False  # As in ngspice 46: its own default frequencies, and a limited index.
    start: float | None = None  # Up to this time even the offset is off.
    typed: tuple[float, ...] | None = None
    typed_on: str = "i"

    @property
    def letter(self) -> str:
        return self.typed_on

    def waveform(self, step: float, stop: float) -> Waveform:
        carrier, index, signal = self.carrier or 1 / stop, self.index, self.signal or 1 / stop
        if self.limited:
            carrier = 5 / stop if self.typed == () else self.carrier
            signal = self.signal or 500 / stop
            index = carrier / signal if index > carrier / signal else max(index, 0.0)
        turns = 2 * math.pi * (TIME - (self.start or 0.0))
        modulation = index * call("sin", signal * turns + math.radians(self.signal_phase))
        tone = call("sin", carrier * turns + math.radians(self.carrier_phase) + modulation)
        value = self.offset + self.amplitude * tone
        if self.start is None:
            return _smooth(value)
        return _smooth(call("if", call("lt", self.start, TIME), value, 0), self.start)


@dataclass(frozen=True)
class Pwl(Shape):
    times: tuple[float, ...]
    values: tuple[float, ...]
    repeat: float | None = None  # the listed time from which the rest repeats
    delay: float = 0.0

    @property
    def letter(self) -> str:
        return "" if self.repeat is None else "v"  # In ngspice only that repeats.

    def waveform(self, step: float, stop: float) -> Waveform:
        times, values = np.array(self.times), np.array(self.values)
        if self.repeat is not None and self.repeat < times[-1]:
            cycle, period = times >= self.repeat, times[-1] - self.repeat
            count = max(0, math.ceil((stop - self.delay - times[-1]) / period))
            if count * cycle.sum() > MAX_CORNERS:
                raise UnsupportedError(f"a PWL repeats {count:.3g} times within the analysis")
            later = period * np.arange(1, count + 1)[:, None] + times[cycle]
            times = np.maximum.accumulate(np.append(times, later))
            values = np.append(values, np.tile(values[cycle], count))
        return Waveform(times + self.delay, values)


@dataclass(frozen=True)
class Formula(Shape):
    """A behavioural source that reads nothing but the time."""

    expr: Expr

    def waveform(self, step: float, stop: float) -> Waveform:
        return _smooth(self.expr)


@dataclass(frozen=True)
class Source:
    """One input of a system. `dc` is None where the netlist gives only a shape."""

    name: str
    dc: float | None = None
    ac: complex = 0.0
    shape: Shape | None = None

    def waveform(self, step: float, stop: float) -> Waveform:
        if self.shape is None:
            return Waveform(np.zeros(1), np.array([self.dc or 0.0]))
        return self.shape.waveform(step, stop)

    @property
    def bias(self) -> float:
        """The value in `.op`, `.dc` and `.ac`."""
        if self.dc is not None or self.shape is None:
            return self.dc or 0.0
        instant = 1e-15  # Short enough that no repetition is unrolled.
        return float(self.shape.waveform(instant, instant)(0.0))
