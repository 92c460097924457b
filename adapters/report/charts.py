"""Line charts without scripts.

The curves are SVG, which stretches, and the labels HTML, which stays legible on a phone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from mor_plugins.results.layout import quantity

_SIDE = 1000
_BUCKETS = 400
_DECADES = 16
_MOST_TICKS = 10


class Curve(NamedTuple):
    """`style` is a class of the style sheet."""

    label: str
    x: np.ndarray
    y: np.ndarray
    style: str


class Axis:
    def __init__(self, values: np.ndarray, log: bool, margin: float) -> None:
        self.log = log
        values = self._warp(values)
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        if log:
            low = max(low, high - _DECADES)
        if high - low <= 1e-9 * abs(high):
            half = 1.0 if log else 0.1 * abs(high) or 1.0
            low, high = low - half, high + half
        self.low, self.high = low - margin * (high - low), high + margin * (high - low)

    def _warp(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log10(values) if self.log else np.asarray(values, dtype=float)

    def place(self, values: np.ndarray) -> np.ndarray:
        """Positions from 0 to 1."""
        return np.asarray((self._warp(values) - self.low) / (self.high - self.low))

    def ticks(self, most: int) -> np.ndarray:
        """At least two, without which the axis would have no scale."""
        while len(ticks := self._round_values(most)) < 2 and most < _MOST_TICKS:
            most += 1
        return ticks

    def _round_values(self, most: int) -> np.ndarray:
        if self.log and self.high - self.low >= 2:
            step = math.ceil((self.high - self.low) / most)
            return 10.0 ** np.arange(math.ceil(self.low / step) * step, self.high + 1e-9, step)
        low, high = (10**self.low, 10**self.high) if self.log else (self.low, self.high)
        if self.log and high > 4 * low:
            steps = np.outer(10.0 ** np.arange(math.floor(self.low), self.high), [1, 2, 5]).ravel()
            return np.asarray(steps[(steps >= low) & (steps <= high)])
        unit = 10.0 ** math.floor(math.log10((high - low) / most))
        size = next(unit * k for k in (1, 2, 5, 10) if (high - low) / (unit * k) <= most)
        return size * np.arange(math.ceil(low / size - 1e-9), math.floor(high / size + 1e-9) + 1)


def _labels(ticks: np.ndarray, unit: str) -> list[str]:
    """SI prefixes where there is a unit, and enough figures to tell the ticks apart."""
    for figures in range(3, 12):
        texts = [quantity(t, unit, figures) if unit and t else f"{t:.{figures}g}" for t in ticks]
        if len(set(texts)) == len(texts):
            break
    return [text.replace("e-0", "e-").replace("e+0", "e") for text in texts]


def _path(x: np.ndarray, y: np.ndarray, dots: bool) -> str:
    """A long curve keeps the extremes of each run of points, so that no spike is lost."""
    shown = np.isfinite(x) & np.isfinite(y)
    x, y = x[shown], np.clip(y[shown], -1, 2)
    if len(x) > 2 * _BUCKETS:
        runs = np.array_split(np.arange(len(x)), _BUCKETS)
        kept = np.unique([run[pick(y[run])] for run in runs for pick in (np.argmin, np.argmax)])
        kept = np.union1d(kept, [0, len(x) - 1])
        x, y = x[kept], y[kept]
    # A nested sweep starts again, and the pen must not draw its way back.
    restarts = np.diff(x, prepend=x[:1]) * np.sign(x[1:2] - x[:1]).sum() < 0
    restarts[: None if dots else 1] = True
    points = zip(restarts, _SIDE * x, _SIDE * (1 - y), strict=True)
    return "".join(f"M{a:.1f} {b:.1f}h0" if new else f"L{a:.1f} {b:.1f}" for new, a, b in points)


def chart(
    curves: Sequence[Curve],
    x_unit: str = "",
    y_unit: str = "",
    *,
    log_x: bool = False,
    log_y: bool = False,
    low: bool = False,
    x_title: str = "",
    y_title: str = "",
) -> str:
    """Each tick gets its unit, with an SI prefix. A `low` chart is a strip under another."""
    across = Axis(np.concatenate([curve.x for curve in curves]), log_x, 0.0)
    up = Axis(np.concatenate([curve.y for curve in curves]), log_y, 0.06)
    x_ticks, y_ticks = across.ticks(4), up.ticks(3 if low else 5)
    xs, ys = across.place(x_ticks), 1 - up.place(y_ticks)
    grid = "".join(f"M{_SIDE * x:.1f} 0V{_SIDE}" for x in xs)
    grid += "".join(f"M0 {_SIDE * y:.1f}H{_SIDE}" for y in ys)
    paths = [f'<path class="grid" d="{grid}"/>']
    for curve in curves:
        outline = _path(across.place(curve.x), up.place(curve.y), curve.style == "dots")
        paths.append(f'<path class="{curve.style}" d="{outline}"/>')
    labels = [
        f'<span class="{name}" style="{side}:{100 * at:.1f}%">{escape(text)}</span>'
        for name, side, places, texts in (
            ("x", "left", xs, _labels(x_ticks, x_unit)),
            ("y", "top", ys, _labels(y_ticks, y_unit)),
        )
        for at, text in zip(places, texts, strict=True)
    ]
    labels.append(f'<span class="across">{escape(x_title)}</span>')
    keys = dict.fromkeys((curve.style, escape(curve.label)) for curve in curves if curve.label)
    legend = "".join(f'<span><i class="{style}"></i>{label}</span>' for style, label in keys)
    legend = f'<span class="up">{escape(y_title)}</span>{legend}'
    return (
        f'<div class="legend">{legend}</div><div class="plot{" low" * low}">'
        f'<svg viewBox="0 0 {_SIDE} {_SIDE}" preserveAspectRatio="none" role="img"'
        f' aria-label="{", ".join(label for _, label in keys)}">{"".join(paths)}</svg>'
        f"{''.join(labels)}</div>"
    )
