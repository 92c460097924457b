"""The order and the sample whose exported netlist is the cheapest within the tolerance."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mor_plugins.contracts import Goal, Reduced
from mor_plugins.errors import UnsupportedError
from mor_plugins.methods.pod.basis import Study
from mor_plugins.methods.pod.sampled import Projection
from mor_plugins.search.order import PATIENCE, PROGRESS, narrowed, smallest
from mor_plugins.synthesis.cost import cost
from mor_plugins.synthesis.realize import realized
from mor_plugins.systems.multiport import Multiport

log = logging.getLogger(__name__)

_LARGEST_ORDER = 150  # Every device reads every state, so beyond this none is faster.
_FAR_STRIDE, _NEAR_STRIDE = 1.5, 1.25  # of the order, far from the tolerance and near it
_PLATEAU = 0.2  # Above this error a model has captured nothing yet, which is no sign of a floor.
_WORTHWHILE = 0.97  # of the best cost so far: a smaller gain is not worth a simulation
_SLACK = 1 / 16  # The fewest devices are found to this share.
# The fit of a sample weighs large signals most, so it may look good and still spoil the small ones.
# Within this many times the tolerance, orders are tried again with a fit that is so much closer.
_NEAR, _CLOSER_FIT = 10, 30


class Candidate(NamedTuple):
    model: Multiport
    error: float
    cost: float

    def reduced(self, study: Study) -> Reduced:
        devices = self.model.system.device_count
        facts = {"devices": devices, "singular_values": study.singular_values}
        note = f"{devices} of {study.block.system.device_count} nonlinear devices stand for all"
        return Reduced(self.model, [note] if study.block.system.devices else [], facts)


def ample(projection: Projection, tol: float) -> int:
    """A number of devices with which sampling adds little to the projection's own error."""
    return projection.needed(tol / 20, 5 * projection.system.order + 10)


def cheapest(study: Study, goal: Goal, tol: float) -> Candidate | None:
    """The cheapest model found within `tol` and the budget, or else the most accurate one.

    The error is monotone in neither size, so every model that is returned was measured.
    """
    search = _Search(study, goal, tol)
    lowest = smallest(search.try_order, search.orders(search.first_order), study.fixed - 1)
    if lowest is None and search.closest_error < _NEAR * tol:
        lowest = search.with_more_devices()
    if lowest is None:
        return search.closest
    search.thin_out(lowest)
    # A state more may save several devices.
    misses = 0
    while misses < 2 and not search.exhausted:
        lowest += max(1, lowest // 10)
        misses = 0 if search.thin_out(lowest) else misses + 1
    return search.closest


def thinned(study: Study, goal: Goal, tol: float, order: int) -> Candidate:
    """The model of this order with the fewest devices that meet `tol`, or else with plenty."""
    search = _Search(study, goal, tol)
    if search.try_order(order):
        search.thin_out(order)
    if search.closest is None:
        raise UnsupportedError(f"at order {order} a device law overflows")
    return search.closest


class _Search:
    def __init__(self, study: Study, goal: Goal, tol: float) -> None:
        self.study, self.goal, self.tol = study, goal, tol
        self.closest: Candidate | None = None
        self.improved = self.exhausted = False
        self._fit_tol = tol
        self._projections: dict[int, Projection] = {}
        self._errors: dict[tuple[int, int], float] = {}

    @property
    def closest_error(self) -> float:
        return np.inf if self.closest is None else self.closest.error

    @property
    def first_order(self) -> int:
        """The error at the pins is at best about the square of that in the energy norm."""
        values = self.study.singular_values
        return self.study.fixed + int(np.count_nonzero(values > 3 * self.tol**0.5 * values[:1]))

    def with_more_devices(self) -> int | None:
        """The lowest order that passes with a larger sample, from the closest miss upwards."""
        order, _ = min(self._errors, key=self._errors.__getitem__)
        self._fit_tol, self.exhausted = self.tol / _CLOSER_FIT, False
        return smallest(self.try_order, self.orders(order), order - 1)

    def orders(self, order: int) -> Iterator[int]:
        """Rising orders from this one, while they bring progress."""
        idle = 0
        while True:
            yield order
            idle = 0 if self.improved or self.closest_error > _PLATEAU else idle + 1
            if self.exhausted or idle >= PATIENCE or order >= _LARGEST_ORDER:
                return
            stride = _FAR_STRIDE if self.closest_error > _NEAR * self.tol else _NEAR_STRIDE
            order = max(order + 1, int(order * stride))

    def try_order(self, order: int) -> bool:
        """Whether this order meets the tolerance with plenty of devices."""
        self.improved = False
        try:
            projection = self._projection(order)
            count = ample(projection, self._fit_tol)
        except UnsupportedError:
            return False
        if self.closest_error > self.tol and self._price(order, count // 3) > self.goal.budget:
            self.exhausted = True
            return False
        return self._passes(order, count)

    def thin_out(self, order: int) -> bool:
        """Look for the fewest devices at this order. True if that gives the cheapest model yet."""
        before = self.closest
        assert before is not None
        try:
            most = ample(self._projection(order), self._fit_tol)
        except UnsupportedError:
            return False
        if self._price(order, most) > before.cost:
            # Only counts that would be cheaper are worth a simulation.
            bar = _WORTHWHILE * before.cost
            most = narrowed(lambda count: self._price(order, count) >= bar, -1, most) - 1
        if most < 0 or not self._passes(order, most):
            return False
        most = narrowed(partial(self._passes, order), -1, most, _SLACK)
        # A sample is only locally optimal, so one that fails does not rule out a smaller one.
        failed = max((n for at, n in self._errors if at == order and n < most), default=-1)
        for count in range(failed - 1, int(0.8 * most), -1)[:4]:
            self._passes(order, count)
        return self.closest is not before

    def _projection(self, order: int) -> Projection:
        if order not in self._projections:
            for old in list(self._projections)[:-2]:  # Each holds several dense tables.
                del self._projections[old]
            self._projections[order] = Projection(self.study, order)
        self.exhausted |= not self.study.spans(order)
        return self._projections[order]

    def _price(self, order: int, count: int) -> float:
        projection = self._projection(order)
        return cost(realized(projection.weighted(projection.sample(count, refine=False))))

    def _passes(self, order: int, count: int) -> bool:
        if (order, count) not in self._errors:
            projection = self._projection(order)
            model = projection.weighted(projection.sample(count))
            error = self._errors[order, count] = self.goal.measure(model)
            log.info("order %d with %d devices: error %.1e", order, count, error)
            self.improved = error < PROGRESS * self.closest_error
            found = Candidate(model, error, cost(realized(model)) if error <= self.tol else np.inf)
            self.closest = min(filter(None, [self.closest, found]), key=self._rank)
        return self._errors[order, count] <= self.tol

    def _rank(self, candidate: Candidate) -> tuple[float, float]:
        return max(candidate.error, self.tol), candidate.cost
