"""A system's states over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

ETERNITY = 1e9  # the seconds between the points of a static run, given as a trajectory


class Trajectory(NamedTuple):
    """One run of a system.

    times   The instants in seconds, ascending and not evenly spaced.
    states  A row for each state and a column for each instant.
    inputs  A row for each input and a column for each instant.
    """

    times: np.ndarray
    states: np.ndarray
    inputs: np.ndarray

    @property
    def is_static(self) -> bool:
        """Whether it is a series of operating points."""
        return bool(np.all(np.diff(self.times) >= ETERNITY / 2))

    @property
    def point(self) -> Mapping[str, float]:
        """The values of the live parameters in this run. Any that it lacks were nominal."""
        return getattr(self, "_point", {})

    @property
    def slack(self) -> float:
        """How many times the tolerance a model may err in this run."""
        return getattr(self, "_slack", 1.0)

    @property
    def is_driven(self) -> bool:
        """Whether voltage sources drive the pins directly, so that their currents are judged."""
        return getattr(self, "_is_driven", False)


class TrajectoryAt(Trajectory):
    """One with a `point` or a `slack`, or that `is_driven`. It still unpacks into three."""

    _point: Mapping[str, float]
    _slack: float
    _is_driven: bool

    @classmethod
    def of(
        cls,
        run: Trajectory,
        point: Mapping[str, float],
        slack: float = 1.0,
        is_driven: bool = False,
    ) -> Trajectory:
        if not point and slack == 1 and not is_driven:
            return run
        placed = cls(*run)
        placed._point, placed._slack, placed._is_driven = point, slack, is_driven
        return placed
