"""A linear block's port error, all over the ranges of its live parameters."""

from __future__ import annotations

import math

import numpy as np

from mor_plugins.contracts import Band
from mor_plugins.measure.port_error import PortError
from mor_plugins.systems.multiport import Multiport, block_at
from mor_plugins.systems.parametric import box_of
from netlist.expr.live import Point

_CORNERS, _BETWEEN = 8, 2  # points at which every candidate is tried


class LivePortError:
    """The worst `PortError` that a search finds. For most blocks there is but one point."""

    def __init__(self, block: Multiport, band: Band, seed: int) -> None:
        self.block, self.band, self.box = block, band, box_of(block.system)
        self._errors: dict[str, PortError] = {}
        self._points: list[Point] = [{}]
        if self.box:
            rng = np.random.default_rng(seed)
            self._points = [*self.box.corners(_CORNERS, rng), *self.box.spread(_BETWEEN, rng)]

    def __call__(self, model: Multiport, limit: float | None = None) -> float:
        """It stops once the error is beyond `limit`."""
        limit = limit or math.inf

        def error_at(point: Point) -> float:
            if (key := repr(point)) not in self._errors:
                self._errors[key] = PortError(block_at(self.block, point), self.band)
            if (error := self._errors[key](block_at(model, point))) > limit:
                # What stopped one candidate is likely to stop the next.
                self._points = [point, *(other for other in self._points if other != point)]
            return error

        tried = []
        for point in self._points:
            tried.append((point, error_at(point)))
            if tried[-1][1] > limit or not self.box:
                return tried[-1][1]
        return self.box.climb(error_at, tried, limit)
