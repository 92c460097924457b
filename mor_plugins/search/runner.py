"""Runs one method on one thing, at the order that was given or that a tolerance needs."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.memo import Memo
from mor_plugins.rc.wiring import Wiring
from mor_plugins.search.faces import face_for
from mor_plugins.search.nets import net_by_net
from mor_plugins.search.order import PATIENCE, PROGRESS, growing, smallest, tightened
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.layout import Layout
from mor_plugins.systems.linear import LinearSystem

log = logging.getLogger(__name__)

_LARGEST_ORDER = 600  # A dense model beyond this simulates slower than any sparse original.
_GROWTH, _SLACK = 1.45, 1 / 12  # Each order tried costs a simulation, so the search is coarse.
_RETRIES = 5  # of a method that picks its own order, each with a tighter tolerance
# Above these errors a model has captured nothing yet, so that a plateau is no sign of a floor. That
# of a linear model lasts until the order covers every resonance.
_LINEAR_PLATEAU, _PLATEAU, _PLATEAU_ORDERS = 0.01, 0.3, 40


class Found(NamedTuple):
    """What a method returned, and that model in the form of what was to be reduced.

    `error` is by the goal's measure, or None if the search had no need of it.
    """

    reduced: Reduced
    model: Any
    error: float | None = None


def run(reducer: Reducer, given: Any, goal: Goal, options: Mapping[str, Any]) -> Found:
    """The smallest model found that meets `goal.tol`, or else the most accurate one.

    Its facts name the "method" that made it.
    """
    if isinstance(given, Wiring) and Wiring not in reducer.types:
        nets = net_by_net(given, goal, lambda net, asked: run(reducer, net, asked, options).model)
        return Found(Reduced(nets, facts={"method": reducer.name}), nets, goal.measure(nets))
    if isinstance(given, Layout):
        return _on_layout(reducer, given, goal, options)
    search = _Search(reducer, given, goal, options)
    if goal.order is not None or any(name in options for name in reducer.sizes):
        return search.build(search.goal)
    if goal.tol is None:
        raise InputError(f"{reducer.name} needs --order or --tol")
    return search.by_tolerance(goal.tol) if reducer.picks_order else search.by_order(goal.tol)


def _on_layout(reducer: Reducer, layout: Layout, goal: Goal, options: Mapping[str, Any]) -> Found:
    """Only a run of the whole bench can measure such a model, so the caller does the search."""
    if Layout not in reducer.types:
        raise UnsupportedError(f"{reducer.name} does not take devices that it has no law for")
    return _Search(reducer, layout, goal, options).build(goal)


class _Search:
    def __init__(
        self, reducer: Reducer, given: Any, goal: Goal, options: Mapping[str, Any]
    ) -> None:
        self.reducer, self.options, self.outer = reducer, options, goal
        self.measure = Memo(goal.measure)
        self.face = face_for(reducer, given, replace(goal, measure=self.measure))
        self.goal = self.face.goal

    def build(self, asked: Goal) -> Found:
        result = self.reducer.run(self.face.system, asked, **self.options)
        reduced = result if isinstance(result, Reduced) else Reduced(result)
        notes, facts = [*self.face.notes, *reduced.notes], {"method": self.reducer.name}
        if isinstance(reduced.model, System) and isinstance(self.face.system, System):
            inheriting(reduced.model, self.face.system)
        model = self.face.restore(reduced.model)
        reduced = Reduced(reduced.model, notes, facts | dict(reduced.facts))
        return Found(reduced, model, self.measure.recall(model))

    def measured(self, found: Found) -> Found:
        """A model beyond the budget is spared its simulation: a better one only costs more."""
        if found.error is not None or self.outer.exceeds_budget(found.model):
            return found
        return found._replace(error=self.measure(found.model))

    def by_tolerance(self, tol: float) -> Found:
        """Asks a method that picks its own order for less, until the measured error is met."""
        aim, tried = tol, list[Found]()
        for _ in range(_RETRIES):
            try:
                found = self.build(replace(self.goal, tol=aim))
            except InputError:
                if not tried:
                    raise
                break
            has_searched = found.error is not None  # It measured its own models as it went.
            tried.append(found := self.measured(found))
            if found.error is None or found.error <= tol:
                return found
            is_stuck = len(tried) > 2 and found.error > PROGRESS * min(map(_error, tried[:-1]))
            if has_searched or is_stuck:
                break
            reached = found.reduced.facts.get("estimate") or aim
            aim = tightened(min(aim, reached), found.error, tol)
        return min(tried, key=_error)

    def by_order(self, tol: float) -> Found:
        tried: dict[int, Found] = {}
        refusals: list[UnsupportedError] = []

        def passes(order: int) -> bool:
            log.info("%s: trying order %d", self.reducer.name, order)
            try:
                tried[order] = self.measured(self.build(replace(self.goal, order=order)))
            except UnsupportedError as refusal:
                refusals.append(refusal)
                return False
            return (tried[order].error or 0.0) <= tol

        order = smallest(passes, self._orders(tried), 0, _SLACK)
        if order is not None:
            return tried[order]
        if not tried:
            raise refusals[-1]
        return min(tried.values(), key=_error)

    def _orders(self, tried: Mapping[int, Found]) -> Iterator[int]:
        """Rising orders, until the errors that they add to `tried` have reached a floor."""
        system, best, idle = self.face.system, math.inf, 0
        for order in growing(1, min(max(system.order, 1), _LARGEST_ORDER), _GROWTH):
            yield order
            error = _error(tried[order]) if order in tried else math.inf
            if isinstance(system, LinearSystem):
                is_late = best < _LINEAR_PLATEAU
            else:
                is_late = best < _PLATEAU or order > _PLATEAU_ORDERS
            is_idle = not error < PROGRESS * best and (is_late or not tried)
            idle, best = idle + 1 if is_idle else 0, min(best, error)
            if idle >= PATIENCE:
                return


def _error(found: Found) -> float:
    return math.inf if found.error is None else found.error
