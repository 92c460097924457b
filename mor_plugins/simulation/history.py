"""What a transient leaves behind: its watched states at any time, and some whole states."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

POINTS_PER_LONG_STEP = 6  # They then lie as close as the steps of the ordinary method would.


@dataclass(frozen=True, eq=False)
class History:
    """The watched states at the end of each step, and how they bulge between.

    At the part p of a step they lie p (1 - p) times a polynomial in p above the straight line.
    `bulges` has its coefficients, by power, state and step. They are zero in the steps that are
    `rough`, as after a corner. A run `is_extrapolated` if it took the long steps of that method.
    """

    times: np.ndarray
    states: np.ndarray
    bulges: np.ndarray
    rough: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    is_extrapolated: bool = False

    def points(self) -> np.ndarray:
        """Times that follow every turn of the waveforms."""
        if not self.is_extrapolated:
            return self.times
        parts = np.arange(1, POINTS_PER_LONG_STEP) / POINTS_PER_LONG_STEP
        within = self.times[:-1, None] + np.diff(self.times)[:, None] * parts
        return np.union1d(self.times, np.delete(within, self.rough, axis=0))

    def resolved(self, times: np.ndarray) -> np.ndarray:
        """Those of `times` that do not lie within a rough step."""
        following = np.searchsorted(self.times, times).clip(0, len(self.times) - 1)
        return times[(self.times[following] == times) | ~np.isin(following - 1, self.rough)]

    def at(self, times: np.ndarray) -> np.ndarray:
        """The watched states at these times, a column each."""
        step = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        part = (times - self.times[step]) / np.diff(self.times)[step]
        start, end = self.states[:, step], self.states[:, step + 1]
        bulge = self.bulges[-1][:, step]
        for term in self.bulges[-2::-1]:
            bulge = bulge * part + term[:, step]
        return np.asarray(start + part * (end - start + (1 - part) * bulge))


class Snapshots:
    """Whole states from evenly spaced steps: at most twice `count`, however long the run."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.clear()

    def clear(self) -> None:
        self._stride, self._seen = 1, 0
        self._rows: list[np.ndarray] = []

    def offer(self, times: np.ndarray, states: np.ndarray) -> None:
        """`states` has a row for each time."""
        for time, state in zip(times, states, strict=True):
            if self._seen % self._stride == 0:
                self._rows.append(np.append(time, state))
            self._seen += 1
            if len(self._rows) > 2 * self.count:
                self._rows, self._stride = self._rows[::2], 2 * self._stride

    def taken(self) -> tuple[np.ndarray, np.ndarray]:
        """The times, and a column for each."""
        table = np.array(self._rows)
        return table[:, 0], table[:, 1:].T
