"""The order and the sample whose exported netlist is the cheapest within the tolerance."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from mor_plugins.contracts import Goal, Reduced
from mor_plugins.errors import UnsupportedError
from mor_plugins.methods.pod.basis import Study
from mor_plugins.methods.pod.sampled import Projection
from mor_plugins.search.order import PATIENCE, PROGRESS, growing, narrowed
from mor_plugins.synthesis.cost import cost
from mor_plugins.synthesis.pin_capacitors import with_plain_pins
from mor_plugins.synthesis.realize import realized
from mor_plugins.systems.multiport import Multiport

log = logging.getLogger(__name__)

_LARGEST_ORDER = 150  # Every device reads every state, so beyond this none is faster.
_FAR_STRIDE, _NEAR_STRIDE = 1.5, 1.25  # of the order, far from the tolerance and near it
_FINE_STRIDE = 1.06  # of a size, between one that failed and one that passed
_PLATEAU = 0.2  # Above this error a model has captured nothing yet, which is no sign of a floor.
_WORTHWHILE = 0.97  # of the best cost so far: a smaller gain is not worth a simulation
_FEWER_DEVICES = 0.75  # of a sample that passes are tried next
_MORE_DEVICES = 1.1, 1.5  # the least and the most growth from a sample that fails to the next
_NEGLIGIBLE = 2e-6  # seconds in a step: half of what ngspice takes with no circuit at all
_MANY_DEVICES = 0.6  # for each state: with fewer, a state more costs what it could save
_NEAR = 10  # times the tolerance: from here on, an error may be that of the sample
_AMPLE = 0.1  # of the tolerance: what a sample of plenty may add to the error, by its own fit
_CLOSER_FIT = 10  # The fit is made this much closer when more devices are tried.
_SCANT = 4.0  # times the tolerance: thinning starts below the sample whose own fit is this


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
    return projection.needed(_AMPLE * tol, 5 * projection.system.order + 10)


def cheapest(study: Study, goal: Goal, tol: float) -> Candidate | None:
    """The cheapest model found within `tol` and the budget, or else the most accurate one.

    The error is monotone in neither size, so every model that is returned was measured.
    """
    search = _Search(study, goal, tol)
    if (lowest := search.lowest_order()) is None:
        return search.closest
    search.thin_out(lowest)
    # The orders below may have failed for want of devices.
    while search.has_closer_fit and lowest > study.fixed and search.thin_out(lowest - 1):
        lowest -= 1
    # A state more may save several devices.
    while not (search.exhausted or search.is_negligible) and search.has_many_devices:
        lowest += max(1, lowest // 10)
        if not search.thin_out(lowest):
            break
    return search.closest


def thinned(study: Study, goal: Goal, tol: float, order: int) -> Candidate:
    """The model of this order with the fewest devices that meet `tol`, or else with plenty."""
    search = _Search(study, goal, tol)
    if search.try_order(order) or search.with_more_devices(order):
        search.thin_out(order)
    if search.closest is None:
        raise UnsupportedError(f"at order {order} a device law overflows")
    return search.closest


class _Search:
    def __init__(self, study: Study, goal: Goal, tol: float) -> None:
        self.study, self.goal, self.tol = study, goal, tol
        self.closest: Candidate | None = None
        self.improved = self.exhausted = False
        self.last_error = np.inf  # of the last model tried, and `_order_error` of the last order
        self._fit_tol, self._order_error = tol, np.inf
        self._price_per_cube = np.inf
        self._projections: dict[int, Projection] = {}
        self._errors: dict[tuple[int, int, bool], float] = {}

    @property
    def closest_error(self) -> float:
        return np.inf if self.closest is None else self.closest.error

    @property
    def is_negligible(self) -> bool:
        """Whether no cheaper model than the best so far would run noticeably faster."""
        return self.closest is not None and self.closest.cost <= _NEGLIGIBLE

    @property
    def has_many_devices(self) -> bool:
        model = self.closest.model if self.closest else self.study.block
        return model.system.device_count > _MANY_DEVICES * model.order

    @property
    def has_closer_fit(self) -> bool:
        return self._fit_tol < self.tol

    @property
    def first_order(self) -> int:
        """The error at the pins is at best about the square of that in the energy norm."""
        values = self.study.singular_values
        return self.study.order_with(int(np.count_nonzero(values > 3 * self.tol**0.5 * values[:1])))

    def lowest_order(self) -> int | None:
        """A model that fails shows it in one run, and one that passes takes all. So after a stride
        has passed, the orders within it are tried from below.
        """
        failing = None
        for order in self._orders(self.first_order):
            if not self.try_order(order):
                failing = order
            elif failing is None:
                return narrowed(self.try_order, self.study.fixed - 1, order)
            else:
                return next(
                    filter(self.try_order, growing(failing + 1, order, _FINE_STRIDE)), order
                )
        return None

    def _orders(self, order: int) -> Iterator[int]:
        """Rising orders from this one, while they bring progress."""
        idle = 0
        while True:
            yield order
            idle = 0 if self.improved or self._order_error > _PLATEAU else idle + 1
            if self.exhausted or idle >= PATIENCE or order >= _LARGEST_ORDER:
                return
            stride = _FAR_STRIDE if self._order_error > _NEAR * self.tol else _NEAR_STRIDE
            order = max(order + 1, int(order * stride))

    def try_order(self, order: int) -> bool:
        """Whether this order meets the tolerance with plenty of devices.

        A measure stops at the first run that fails, so an error is only a lower bound. Progress is
        therefore taken from the order before, and not from the least error so far.
        """
        before, self.improved = self._order_error, False
        try:
            count = ample(self._projection(order), self._fit_tol)
        except UnsupportedError:
            return False
        is_seeking = self.closest_error > self.tol
        if is_seeking and self._is_too_dear(order, count // 3):
            self.exhausted = True
            return False
        self._order_error = self._error(order, count)
        if is_seeking and PROGRESS * before <= self._order_error:
            self.with_more_devices(order)
        self.improved = self._order_error < PROGRESS * before
        return self._order_error <= self.tol

    def with_more_devices(self, order: int) -> bool:
        """Whether this order passes with a closer fit, which stays in force as far as it helps.

        Where a further state brings nothing, the error is the sample's. Its fit sees currents, and
        a run may be more sensitive to their slopes.
        """
        while self.tol < self._order_error < _NEAR * self.tol:
            closer = self._fit_tol / _CLOSER_FIT
            error = self._error(order, ample(self._projection(order), closer), moves=True)
            if not error < max(PROGRESS * self._order_error, self.tol):
                break
            self._fit_tol, self._order_error = closer, error
        return self._order_error <= self.tol

    def thin_out(self, order: int) -> bool:
        """Look for the fewest devices at this order. True if that gives the cheapest model yet."""
        before = self.closest
        assert before is not None
        try:
            most = ample(projection := self._projection(order), self._fit_tol)
        except UnsupportedError:
            return False
        if before.error in (self._errors.get((order, most, moves)) for moves in (False, True)):
            scant = projection.needed(_SCANT * self._fit_tol, most)
        else:
            scant = most = self._most_that_gain(order, most, before)
            if most < 0 or not self._passes(order, most):
                return False
        # From below again, as for the orders.
        count = min(int(_FEWER_DEVICES * most), ceil(_FEWER_DEVICES * scant))
        while count and self._passes(order, count):
            if self.is_negligible:
                return True
            most, count = count, int(_FEWER_DEVICES * count)
        while count * _FINE_STRIDE < most and not self._passes(order, count):
            growth = np.clip((self.last_error / self.tol) ** (1 / 4), *_MORE_DEVICES)
            count = max(count + 1, min(int(count * growth), (count + most) // 2))
        return self.closest is not before

    def _most_that_gain(self, order: int, most: int, best: Candidate) -> int:
        """Only counts that would be cheaper than the best model are worth a simulation."""
        bar, count = _WORTHWHILE * best.cost, min(most, 2 * best.model.system.device_count)
        while count >= 0 and (price := self._price(order, count)) >= bar:
            count = min(count - 1, round(count * bar / price))
        return count

    def _projection(self, order: int) -> Projection:
        if order not in self._projections:
            for old in list(self._projections)[:-2]:  # Each holds several dense tables.
                del self._projections[old]
            self._projections[order] = Projection(self.study, order)
        self.exhausted |= not self.study.spans(order)
        return self._projections[order]

    def _is_too_dear(self, order: int, count: int) -> bool:
        """A price takes time to find, and grows no faster than the cube of the unknowns."""
        unknowns = self._projection(order).system.order + count + 1
        if self._price_per_cube * unknowns**3 < self.goal.budget / 2:
            return False
        self._price_per_cube = (price := self._price(order, count)) / unknowns**3
        return price > self.goal.budget

    def _price(self, order: int, count: int) -> float:
        projection = self._projection(order)
        model = projection.weighted(projection.sample(count, refine=False))
        return cost(realized(self._lightened(model)))

    def _lightened(self, model: Multiport) -> Multiport:
        return with_plain_pins(model, self.study.speeds[1], self.tol)

    def _passes(self, order: int, count: int) -> bool:
        return self._error(order, count, moves=True) <= self.tol

    def _error(self, order: int, count: int, moves: bool = False) -> float:
        """Moving the devices takes time, and gains little where they are plenty."""
        if (key := (order, count, moves)) not in self._errors:
            projection = self._projection(order)
            sample, enough = projection.sample(count, refine=moves), _AMPLE * self._fit_tol
            model = projection.tuned(sample, enough) if moves else projection.weighted(sample)
            model = self._lightened(model)
            error = self._errors[key] = self.goal.measure(model)
            log.info("order %d with %d devices: error %.1e", order, count, error)
            found = Candidate(model, error, cost(realized(model)) if error <= self.tol else np.inf)
            self.closest = min(filter(None, [self.closest, found]), key=self._rank)
        self.last_error = self._errors[key]
        return self.last_error

    def _rank(self, candidate: Candidate) -> tuple[float, float]:
        return max(candidate.error, self.tol), candidate.cost
