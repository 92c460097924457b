"""The pin voltages that a header allows, and stimuli that drive the pins to their corners."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mor_plugins.contracts import PORT_SLACK, Band
from mor_plugins.flow.stimuli.envelope import slowest_time
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.stimulus import Outcome, Resistor, Stimulus
from mor_plugins.results.layout import quantity
from netlist.analyses import Tran
from netlist.deck import GROUND
from netlist.expr import TIME, Const, Expr, call
from netlist.sources import Formula, Pwl, Shape, Source

_CORNERS = 16  # all those of four pins, and a random choice beyond
_CORNERS_IN_TIME = 6  # Each costs a dozen time steps or more.
_EDGES_IN_A_RUN = 8  # The fastest tour has edges of this part of the bench's run.
_SLOWER, _MOST_SLOWER = 30.0, 2  # Further tours go this much slower each, up to the slowest mode.
_TIGHTER = 0.02  # of its span: a difference is limited only where that narrows it by this much
# A pin is driven as if by a bench that is this many times more sensitive to leakage than the given.
_SENSITIVITY = 100.0


@dataclass(frozen=True, eq=False)
class Region:
    """The pin voltages with v[i] - v[j] <= limits[i, j]. Index 0 is ground, and the pins follow."""

    pins: Sequence[str]
    limits: np.ndarray

    @classmethod
    def reached_by(cls, pins: Sequence[str], volts: np.ndarray) -> Region:
        """The smallest that holds these voltages, which have a row for each pin."""
        volts = np.vstack([np.zeros(volts.shape[1]), volts])
        return cls(pins, np.array([(row - volts).max(axis=1) for row in volts]))

    @property
    def box(self) -> Region:
        """Each pin anywhere in its range, whatever the others do."""
        limits = self.limits[:, :1] + self.limits[:1]
        return Region(self.pins, limits - np.diag(limits.diagonal()))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {pin: self._span(k, 0) for k, pin in enumerate(self.pins, 1)}

    @property
    def differences(self) -> dict[str, tuple[float, float]]:
        """The limits that the ranges do not imply, by "a,b"."""
        found, box = {}, self.box
        for (i, a), (j, b) in itertools.combinations(enumerate(self.pins, 1), 2):
            (low, high), (lowest, highest) = self._span(i, j), box._span(i, j)
            if high - low < (1 - _TIGHTER) * (highest - lowest):
                found[f"{a},{b}"] = low, high
        return found

    def contains(self, volts: np.ndarray) -> np.ndarray:
        """For each column of voltages, whether it lies inside."""
        volts = np.vstack([np.zeros(volts.shape[1]), volts])
        limits = self.limits + 1e-9 * abs(self.limits).max()
        inside = [row - volts <= limits[k][:, None] for k, row in enumerate(volts)]
        return np.asarray(np.all(inside, axis=(0, 1)))

    def corners(self, rng: np.random.Generator) -> np.ndarray:
        """Columns of voltages, in which each pin in turn goes as far as those before it allow."""
        free = [k for k in range(1, len(self.limits)) if np.ptp(self._span(k, 0))]
        if 2 ** len(free) <= _CORNERS:
            patterns = np.array([*itertools.product((0, 1), repeat=len(free))] * 2)
        else:
            patterns = rng.integers(2, size=(_CORNERS, len(free)))
            patterns[:2] = [[0], [1]]
        corners = []
        for pattern in patterns:
            volts, placed = self.limits[:, 0].copy(), [0]
            for k in rng.permutation(len(free)):
                low = (volts[placed] - self.limits[placed, free[k]]).max()
                high = (volts[placed] + self.limits[free[k], placed]).min()
                volts[free[k]] = high if pattern[k] else low
                placed.append(free[k])
            corners.append(volts[1:])
        return rng.permutation(np.unique(corners, axis=0))[:_CORNERS].T

    def _span(self, i: int, j: int) -> tuple[float, float]:
        return 0.0 - float(self.limits[j, i]), float(self.limits[i, j])


def fastest_tour(stop: float, band: Band) -> float:
    """The seconds of a tour's edges, for a bench that runs until `stop`."""
    return max(stop / _EDGES_IN_A_RUN, 2 / band[1])


def tour_edges(fastest: float, at_rest: Outcome) -> list[float]:
    """From the bench's time scale, however short, to the block's slowest mode."""
    slowest = slowest_time(*at_rest.closed.system.jacobians(at_rest.start))
    count = round(math.log(max(slowest / fastest, 1.0), _SLOWER) + 0.25)
    return list(np.geomspace(fastest, max(slowest, fastest), 1 + min(count, _MOST_SLOWER)).tolist())


class Tour:
    """Voltage sources take block k's pins from corner to corner. Their currents are the probes.

    `ohms` has the impedance that the bench has at a pin, where that is known.
    """

    def __init__(
        self,
        given: Given,
        k: int,
        region: Region,
        ohms: Mapping[str, float],
        rng: np.random.Generator,
    ) -> None:
        self.given, self.k, self.region, self.ohms = given, k, region, ohms
        self.corners = region.corners(rng)

    def at_rest(self) -> Stimulus:
        """Every corner, and the points halfway between them."""
        times = tuple(np.arange(self.corners.shape[1], dtype=float))
        shapes = [Pwl(times, tuple(levels)) for levels in self.corners]
        points = np.linspace(0, times[-1], max(2 * len(times) - 1, _CORNERS // 2 + 1))
        return replace(self._driven("at DC", shapes, Tran(1.0, times[-1])), times=tuple(points))

    def in_time(self, edge: float, together: bool = False, first: int = 0) -> Stimulus:
        """Edges without corners, whose spectrum would reach beyond any band.

        It starts at the corner of the number `first`. With `together`, it ends by moving all pins
        from their lowest to their highest, and back.
        """
        count = self.corners.shape[1]
        path = self.corners[:, (first + np.arange(min(count + 1, _CORNERS_IN_TIME))) % count]
        if together:
            sums = self.corners.sum(axis=0)
            path = np.hstack([path, self.corners[:, [sums.argmin(), sums.argmax(), sums.argmin()]]])
        shapes = []
        for levels in path:
            total: Expr = Const(float(levels[0]))
            for j, change in enumerate(np.diff(levels).tolist()):
                part = call("min", call("max", TIME / edge - 2.0 * j, 0), 1)
                total = total + change / 2 * (1 - call("cos", math.pi * part))
            shapes.append(Formula(total))
        tran = Tran(edge / 10, 2 * edge * (path.shape[1] - 1))
        return self._driven(f"with {quantity(edge, 's', 2)} edges", shapes, tran)

    def farthest_apart(self, at_rest: Outcome) -> list[int]:
        """The two corners whose currents differ most in a run of `at_rest`."""
        waves, count = at_rest.waveforms, self.corners.shape[1]
        amperes = np.array([column for name, column in waves.columns.items() if name[0] == "i"])
        amperes = amperes[:, np.linspace(0, len(waves.axis) - 1, count).round().astype(int)]
        gaps = np.linalg.norm(amperes[:, :, None] - amperes[:, None], axis=0)
        return list(dict.fromkeys(divmod(int(gaps.argmax()), count)))

    def _driven(self, how: str, shapes: Sequence[Shape], tran: Tran) -> Stimulus:
        sources = {
            pin: Source(pin, shape=x) for pin, x in zip(self.region.pins, shapes, strict=True)
        }
        name = f"the pins of {self.given.blocks[self.k].name} at the ends of their ranges, {how}"
        leaks = [Resistor(pin, GROUND, _SENSITIVITY * ohms) for pin, ohms in self.ohms.items()]
        driven = self.given.driven(name, self.k, sources, tran)
        return replace(driven, resistors=leaks, is_still=True, slack=PORT_SLACK)
