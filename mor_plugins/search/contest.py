"""The contest that `auto` holds among the methods that are registered for it."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mor_plugins import registry
from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import BreakdownError, MorError, PluginError, UnsupportedError
from mor_plugins.search.faces import Face, around_devices, at_one_scale
from mor_plugins.search.runner import Found, run
from mor_plugins.synthesis.cost import elements
from mor_plugins.systems.layout import Layout
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import box_of
from mor_plugins.systems.passivity import is_dissipative, is_passive
from mor_plugins.systems.scattering import SParameters
from mor_plugins.systems.uniform import Scaling

log = logging.getLogger(__name__)

# Costs are estimates, so a model must promise this gain over its block. That of devices is the
# least sure, and plain R and C in place of more R and C need promise none.
_LEAST_GAIN, _LEAST_NONLINEAR_GAIN = 1.3, 1.5
# How much more a model may cost than its rival and still win. Plain R and C keep their names and
# run in any simulator, and a model with all its devices holds at any amplitude.
_WORTH_OF_PLAIN_RC, _WORTH_OF_ALL_DEVICES = 1 / 0.85, 1.5
MOST_PINS = 200  # Beyond it, neither a dense model nor a test of passivity is affordable.


def contest(given: Any, goal: Goal) -> Reduced:
    """The cheapest model within `goal.tol` that is passive if `given` is.

    Given an order, it is the most accurate one. A block that no model beats is an
    `UnsupportedError` with each method's reason; for matrices the closest model is returned.
    """
    field = _Field(given, goal)
    if isinstance(given, Multiport) and (scaling := Scaling.of(given.system)):
        field.hold(at_one_scale(given, goal, scaling), 1.0)
    if field.best is None:
        field.hold(Face(given, goal, lambda model: model), 1.0)
    if isinstance(given, Multiport) and not given.is_linear and goal.order is None:
        face = around_devices(given, goal)
        if _may_keep_devices(face.system, field.best):
            field.hold(face, _WORTH_OF_ALL_DEVICES)
    return field.winner()


def _may_keep_devices(linear: Multiport, rival: Reduced | None) -> bool:
    """The elements of such a model grow as the square of the devices' terminals."""
    pins = len(linear.pins)
    if rival is not None and isinstance(rival.model, Multiport):
        return 2 * pins**2 <= elements(rival.model)
    return pins <= max(MOST_PINS, linear.order)


def _entrants(system: Any, goal: Goal) -> list[tuple[float, Reducer]]:
    entrants = []
    for reducer in registry.offers("mor_reducers").values():
        if isinstance(system, Layout) and Layout not in reducer.types:
            continue
        if reducer.types == (Layout,) and not isinstance(system, Layout):
            continue
        if isinstance(system, SParameters) != (SParameters in reducer.types):
            continue
        if isinstance(system, Multiport) and box_of(system.system) and not reducer.keeps_parameters:
            continue
        if reducer.auto and not reducer.chooses and (reducer.plain_rc or not goal.plain_rc):
            priority = reducer.priority(system, goal) if reducer.priority else 0.0
            if priority is not None:
                entrants.append((priority, reducer))
    return sorted(entrants, key=lambda entrant: -entrant[0])


class _Field:
    """The best model so far, and why each of the others is out."""

    def __init__(self, given: Any, goal: Goal) -> None:
        self.given, self.goal = given, goal
        self.best: Reduced | None = None
        self.score = math.inf  # the best model's cost over its worth
        self.losers: list[Reduced] = []
        self.refusals: list[MorError] = []
        self.reasons: list[str] = []

    def hold(self, face: Face, worth: float) -> None:
        for priority, reducer in _entrants(face.system, face.goal):
            if priority < 0 and self.best is not None:
                break
            for options in reducer.auto_options:
                if self._enter(reducer, options, face, worth):
                    break

    def winner(self) -> Reduced:
        if self.best is not None:
            return self.best
        if not self.goal.is_block or self.goal.order is not None:
            if self.losers:
                return min(self.losers, key=self._error)
            if self.refusals:
                raise self.refusals[-1]
        raise UnsupportedError("; ".join(dict.fromkeys(self.reasons)) or "no method applies to it")

    def _enter(
        self, reducer: Reducer, options: Mapping[str, Any], face: Face, worth: float
    ) -> bool:
        """Whether the method has had its say, so that its other options need no trial."""
        worth *= _WORTH_OF_PLAIN_RC if reducer.plain_rc else 1.0
        budget = self._budget(reducer, worth)
        asked = replace(face.goal, budget=budget, cache=dict(face.goal.cache))
        try:
            found = run(reducer, face.system, asked, options)
        except MorError as error:
            if isinstance(error, PluginError) and not isinstance(error, BreakdownError):
                log.warning("%s", error)
            self.refusals.append(error)
            self.reasons.append(f"{reducer.name}: {error}")
            return True
        notes = [*found.reduced.notes, *face.notes]
        reduced = replace(found.reduced, model=face.restore(found.model), notes=notes)
        if shortfall := self._shortfall(found, face.system, asked):
            self.reasons.append(f"{reducer.name} {shortfall}")
            self.losers.append(reduced)
            return False
        if self.goal.order is None:
            self.best, self.score = reduced, self.goal.cost(reduced.model) / worth
        elif self.best is None or self._error(reduced) < self._error(self.best):
            self.best = reduced
        return True

    def _budget(self, reducer: Reducer, worth: float) -> float:
        goal, budget = self.goal, worth * self.score
        if goal.order is not None or not goal.is_block:
            return budget
        gain = 1.0 if reducer.plain_rc else _LEAST_GAIN
        if goal.has_stimuli and not self.given.is_linear:
            gain = _LEAST_NONLINEAR_GAIN
        return min(budget, goal.cost(self.given) / gain)

    def _shortfall(self, found: Found, system: Any, asked: Goal) -> str:
        order = found.model.order
        if asked.order is None and asked.tol is not None:
            if asked.is_block and order >= system.order:
                return "can drop no state within the tolerance"
            if found.error is not None and not found.error <= asked.tol:
                best = f"its best faster model, of order {order}"
                return f"errs by at least {found.error:.1e} with {best}"
            if asked.exceeds_budget(found.model):
                return f"needs order {order}, which would be no faster"
        return "" if _keeps_passivity(system, found) else "would not keep it passive"

    def _error(self, reduced: Reduced) -> float:
        return self.goal.measure(reduced.model)


def _keeps_passivity(given: Any, found: Found) -> bool:
    if isinstance(given, Multiport) and given.is_linear:
        # A congruence loses passivity only by rounding.
        if found.reduced.facts.get("congruence") and is_dissipative(given.system.E, given.system.A):
            return True
        if len(given.pins) > MOST_PINS:
            form = found.model.system
            return is_dissipative(form.E, form.A) or not is_dissipative(
                given.system.E, given.system.A
            )
    elif not isinstance(given, LinearSystem):
        return True
    return is_passive(found.model) is not False or not is_passive(given)
