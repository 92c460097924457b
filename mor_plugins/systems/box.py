"""The ranges of parameters, and points within them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from netlist.expr import Expr, evaluate
from netlist.expr.live import TEMPERATURE, Point

Ranges = Mapping[str, tuple[float, float]]

_SAMPLES = 512  # points at which a formula is taken: half of them are all corners of eight ranges
_CLIMBS = 2  # times through all parameters: a second finds those that only matter together
_WIDE = 2.0  # A positive range whose ends differ by more than this factor is sampled by ratios.


@dataclass(frozen=True, eq=False)
class Box:
    """Every parameter anywhere in its range, whatever the others are."""

    ranges: Ranges

    def __bool__(self) -> bool:
        return bool(self.ranges)

    @property
    def middle(self) -> dict[str, float]:
        return self._points(np.full((1, len(self.ranges)), 0.5))[0]

    def spread(self, count: int, rng: np.random.Generator) -> list[dict[str, float]]:
        """A Latin hypercube: each range is cut into `count` parts, and each part has a point."""
        parts = np.array([rng.permutation(count) for _ in self.ranges]).T
        return self._points((parts + rng.random(parts.shape)) / count)

    def corners(self, most: int, rng: np.random.Generator) -> list[dict[str, float]]:
        """All of them, or else `most`. Each is followed by its opposite, and all low is first."""
        others = len(self.ranges) - 1
        if 2**others <= 4 * most:
            halves = np.array([(0, *ends) for ends in itertools.product((0, 1), repeat=others)])
            halves[1:] = rng.permutation(halves[1:])
        else:
            halves = rng.integers(2, size=(most, 1 + others))
            halves[0] = 0
        pairs = np.stack([halves, 1 - halves], axis=1).reshape(-1, 1 + others)
        return self._points(pairs[:most])

    def covering(self, count: int, rng: np.random.Generator) -> list[dict[str, float]]:
        """Corners, where errors tend to be largest, and then as many points between them."""
        corners = self.corners((count + 1) // 2, rng)
        return corners + self.spread(count - len(corners), rng)

    def values(self, *formulas: Expr) -> np.ndarray:
        """A row for each formula, with its values at the same corners and points between them."""
        points = _samples(tuple((name, *ends) for name, ends in self.ranges.items()))
        rows = [np.broadcast_to(evaluate(formula, points), _SAMPLES) for formula in formulas]
        return np.array(rows, dtype=float).reshape(-1, _SAMPLES)

    def climb(
        self, error_at: Callable[[Point], float], tried: Sequence[tuple[Point, float]], limit: float
    ) -> float:
        """The largest error found by moving the worst point that was `tried` towards a corner.

        One parameter goes to one of its ends at a time, so eight take some twenty tries in place
        of 256. It stops once an error is beyond `limit`.
        """
        known = [point for point, _ in tried]
        here, worst = max(tried, key=lambda pair: pair[1])
        if all(corner in known for corner in self.corners(len(known), np.random.default_rng(0))):
            return worst
        for _ in range(_CLIMBS):
            start = here
            for name, ends in self.ranges.items():
                for point in [{**here, name: end} for end in ends]:
                    if point not in known and worst <= limit:
                        known.append(point)
                        if (error := error_at(point)) > worst:
                            here, worst = point, error
            if here is start:
                break
        return worst

    def is_by_ratios(self, name: str) -> bool:
        low, high = self.ranges[name]
        return name != TEMPERATURE and 0 < _WIDE * low < high

    def _points(self, shares: np.ndarray) -> list[dict[str, float]]:
        points: list[dict[str, float]] = [{} for _ in shares]
        for (name, (low, high)), column in zip(self.ranges.items(), shares.T, strict=True):
            for point, share in zip(points, column.tolist(), strict=True):
                if self.is_by_ratios(name):
                    point[name] = low ** (1 - share) * high**share
                else:
                    point[name] = low * (1 - share) + high * share
        return points


@lru_cache(maxsize=64)
def _samples(ranges: tuple[tuple[str, float, float], ...]) -> dict[str, np.ndarray]:
    """Each parameter's value at every point, on which a formula is evaluated all at once."""
    box = Box({name: (low, high) for name, low, high in ranges})
    points = box.covering(_SAMPLES, np.random.default_rng(0))
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def in_words(point: Point) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in point.items())


def ranges_in_words(ranges: Ranges) -> str:
    return ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
