"""The values of the live parameters at which models are examined."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mor_plugins.systems.box import Box
from netlist.expr.live import Point

_STREAM = 3  # sets these random numbers apart from the search's, and from the exam's others
# Corners and inner points for each attempt. A run of the bench is far dearer than the response at
# the pins of a linear block. A tour takes the pins of a nonlinear one to their own corners.
FOR_RUNS, FOR_PINS, FOR_TOURS = (8, 2), (16, 6), (4, 0)


def points_of(
    box: Box, counts: tuple[int, int], seed: int, attempt: int, known: Sequence[Point] = ()
) -> list[Point]:
    """Those of this attempt and of all before it. The first two are opposite corners."""
    found = list(known)
    for turn in range(attempt + 1 if box else 0):
        rng = np.random.default_rng([seed, _STREAM, turn])
        for point in box.corners(counts[0], rng) + box.spread(counts[1], rng):
            if point not in found:
                found.append(point)
    return found[len(known) :]
