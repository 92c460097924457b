"""The state of a transient, which the compiled kernels share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The entries of `Run.clock`.
NOW, STEP, LAST_STEP, NEXT_STOP, RECORDED, FORCED, UNFILTERED, CLOCK = range(8)
# The rows of `Run.vectors`. WEIGHT is 1 / tolerance, and LOW and HIGH are the extremes so far.
STATE, WEIGHT, LOW, HIGH, ERROR, RIGHT, VECTORS = range(7)
UNITS = 3  # voltages, currents, and states of a reduced model


class Run(NamedTuple):
    clock: np.ndarray
    vectors: np.ndarray
    stops: np.ndarray  # times that steps must land on
    unit: np.ndarray
    share: np.ndarray  # the part of each state's swing that its unit's floor rises to
    floors: np.ndarray  # for each unit, the least swing that a tolerance is taken from
    rtol: float
    leniency: float  # Above 1, steps go from stop to stop unless they err by this much more.
    max_step: float
    resolution: float
    watched: np.ndarray
    ends: np.ndarray  # a row per step: the time of its end, and 1 if it is smooth
    record: np.ndarray  # for each step, the watched states at its end, and what gives those within
