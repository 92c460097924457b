"""The frequencies at which to evaluate a response."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

_PER_DECADE = 16  # enough between resonances, which get points of their own
# Distances from a resonance, in units of its damping.
AROUND_RESONANCE = np.array([-8, -2.5, -1, -0.4, 0, 0.4, 1, 2.5, 8])


def frequency_grid(poles: np.ndarray, low: float, high: float) -> np.ndarray:
    """Angular frequencies that resolve any response with these poles, however sharp."""
    count = max(2, round(_PER_DECADE * np.log10(high / low)) + 1)
    ringing = poles[poles.imag > 2 * np.abs(poles.real)]
    widths = np.maximum(np.abs(ringing.real), 1e-9 * ringing.imag)
    near = (ringing.imag[:, None] + widths[:, None] * AROUND_RESONANCE).ravel()
    return np.union1d(np.geomspace(low, high, count), near[(near > low) & (near < high)])


def at_each(H: Callable[..., np.ndarray], shape: tuple[int, ...], *points: Any) -> np.ndarray:
    """The matrix H(*points) of this `shape`. Arrays of points are broadcast, and give a stack."""
    if not any(map(np.ndim, points)):
        return H(*points)
    grid = np.broadcast(*points)
    return np.reshape([H(*each) for each in grid], (*grid.shape, *shape))
