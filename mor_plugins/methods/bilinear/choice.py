"""What the bilinear methods decide alike: the form, the split of an order, and what to report."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mor_plugins.contracts import Goal, Reduced
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.methods.bilinear.multimoments import Kernel, Plan, match
from mor_plugins.methods.bilinear.projection import growth_rate, has_algebraic_part, in_modes
from mor_plugins.methods.nonlinear.volterra_moments import top_rate
from mor_plugins.systems.bilinear import BilinearSystem, bilinearize, reached_states

log = logging.getLogger(__name__)

PointSets = Sequence[tuple[complex, ...]]
Builder = Callable[[BilinearSystem, Plan, dict[complex, Any]], BilinearSystem]

SIZES = ("q1", "p2", "q2", "p3", "q3")
_ALL = 10**6  # as a count of moments, no limit
# The share of the order that later kernels get, and the moments of the former that they follow.
_SPLITS = ((0.25, _ALL), (0.1, _ALL), (0.5, _ALL), (0.5, 2))
_PROBING_ORDERS = (16, 28, 44)  # per input: so large that the error left is the Carleman form's


class Counts(NamedTuple):
    """The size options of a method, as the user gave them."""

    q1: int | None
    p2: int | None
    q2: int | None
    kernels: int = 2
    p3: int | None = None
    q3: int | None = None

    def check(self, order: int | None) -> None:
        for name, value in self._asdict().items():
            if value is not None and value < (least := int(name in ("q1", "kernels"))):
                raise InputError(f"{name} must be at least {least}")
        if self.q1 is not None and order is not None:
            raise InputError("give either --order or q1: each sets the size")
        if self.q1 is None and order is None:
            raise InputError("the sizes of later kernels need --order or q1 beside them")
        if self.q1 is not None and (self.p2 or 0) > self.q1:
            raise InputError(f"p2 = {self.p2} exceeds q1 = {self.q1}, the moments that it follows")

    @property
    def depth(self) -> int:
        return max(self.kernels, 3) if (self.p3, self.q3) != (None, None) else self.kernels

    @property
    def later(self) -> list[Kernel]:
        """The kernels after the first. Each count defaults to the one before it, or else to 1."""
        p2, q2 = (1 if value is None else value for value in (self.p2, self.q2))
        third = Kernel(p2 if self.p3 is None else self.p3, q2 if self.q3 is None else self.q3)
        return [Kernel(p2, q2), *[third] * self.depth][: self.depth - 1]


def of_degree(system: BilinearSystem, goal: Goal, degree: int) -> BilinearSystem:
    """`system`, or the original's Carleman form of another degree."""
    if degree == 2:
        return system
    if (key := ("carleman", degree)) not in goal.cache:
        goal.cache[key] = bilinearize(goal.original or system, degree)
    return goal.cache[key]


def is_approximate(system: BilinearSystem, goal: Goal) -> bool:
    """Whether `system` stands for a nonlinear one."""
    original = goal.original
    if original is None or isinstance(original, BilinearSystem):
        return type(system) is not BilinearSystem
    return bool(original.lower().devices)


def single_points(system: BilinearSystem, goal: Goal, point: float | None) -> PointSets:
    """The candidates for a method with one expansion point."""
    if point is not None:
        if not np.isfinite(point):
            raise InputError("point must be finite: bilinear-krylov takes inf")
        return [(point,)]
    high = top_rate(system.linear, goal.band)
    spread = [(high,), (high / 6,), (4 * high,)]
    return [(0.0,), *spread] if goal.order is None or goal.band is None else [*spread, (0.0,)]


def distinct_points(points: Sequence[complex], option: str) -> tuple[complex, ...]:
    if not len(points) or np.isnan(points).any():
        raise InputError(f"{option} must be one or more numbers, or inf")
    return tuple(dict.fromkeys(s if s.imag else s.real for s in map(complex, points)))


def point_sets(system: BilinearSystem, goal: Goal, points: Sequence[complex] | None) -> PointSets:
    """The candidates for a method with several."""
    if points is not None:
        return [distinct_points(points, "points")]
    high = top_rate(system.linear, goal.band)
    spread = [(high, high / 10, 10 * high), (high / 3, 0.0, 3 * high), (high,)]
    return [(0.0,), *spread] if goal.order is None else spread


def _plans(base: Plan, counts: Counts, order: int | None, inputs: int) -> list[Plan]:
    if order is None:
        return [replace(base, kernels=(Kernel(0, counts.q1), *counts.later))]
    if counts.depth == 1 or any(v is not None for v in (*counts[1:3], *counts[4:])):
        later, width, taken = counts.later, len(base.points) * inputs, 0
        for kernel in later:
            width *= inputs
            taken += width * kernel.p * (kernel.q or 0)
        if taken >= order:
            raise UnsupportedError(f"the later kernels alone take {taken} states: raise the order")
        return [replace(base, kernels=(Kernel(0, None, order - taken), *later), order=order)]
    plans = []
    # Two sides match moments of the second kernel with no vector of its own.
    for share, p in _SPLITS + ((0.0, _ALL),) * (base.test == "two-sided"):
        each = min(max(int(share > 0), round(share * order)), max(0, order - inputs)) // (
            counts.depth - 1
        )
        first = Kernel(0, None, order - each * (counts.depth - 1))
        later = [Kernel(p if each > 2 else _ALL, None, each)] * (counts.depth - 1)
        plans.append(replace(base, kernels=(first, *later * bool(each)), order=order))
    return list(dict.fromkeys(plans))


class _Candidate(NamedTuple):
    growth: float
    error: float
    model: BilinearSystem


def _error(goal: Goal, model: BilinearSystem) -> float | None:
    try:
        return goal.measure(model)
    except InputError:  # There are no stimuli.
        return None


def interpolate(
    system: BilinearSystem,
    goal: Goal,
    counts: Counts,
    points: PointSets,
    bases: Sequence[Plan],
    build: Builder = match,
) -> Reduced:
    """The model with these counts, at the first `points` that are no poles.

    Given an order instead, the points and then the split are varied. Among those and the `bases`,
    the stable model with the least measured error wins; without stimuli, the first stable one.
    """
    counts.check(goal.order)
    tried: dict[Plan, _Candidate] = {}
    refusals: list[UnsupportedError] = []
    factors: dict[complex, Any] = {}

    def splits(base: Plan, at: tuple[complex, ...]) -> list[Plan]:
        return _plans(replace(base, points=at), counts, goal.order, system.inputs)

    def best() -> Plan:
        return min(tried, key=lambda plan: tried[plan][:2])

    def plans() -> Iterator[Plan]:
        for at in points:
            yield from (splits(base, at)[0] for base in bases)
            if tried and goal.order is None:
                return
        if tried:
            yield from splits(best(), best().points)
        nearby = [tuple(k * s for s in at) for k in (2, 0.4) for at in points if len(points) > 1]
        for at in [*points, *nearby]:
            if tried and (tried[best()].growth or tried[best()].error == np.inf):
                yield from (plan for base in bases for plan in splits(base, at))

    has_choice = len(bases) > 1 or goal.order is not None
    for plan in plans():
        if plan in tried:
            continue
        for s in factors.keys() - {*plan.points, *plan.left_points}:
            del factors[s]
        log.info("%s", *_describe(plan)[0])
        try:
            model = build(system, plan, factors)
        except UnsupportedError as refusal:
            refusals.append(refusal)
            continue
        growth = growth_rate(model)
        error = _error(goal, model) if has_choice and not growth else None
        tried[plan] = _Candidate(growth, error or 0.0, model)
        if not growth and (error or 0.0) <= (goal.tol or 0.0):
            break
    if not tried:
        raise refusals[0]
    if tried[best()].growth == np.inf:
        raise UnsupportedError("the projected equations are singular: try other sizes or points")
    return report(system, goal, tried[best()].model, *_describe(best()))


def _describe(plan: Plan) -> tuple[list[str], dict[str, Any]]:
    points = [f"{s:.4g}" for s in plan.points]
    first, *later = plan.kernels
    sizes = "vectors by kernel: " + " + ".join(str(kernel.columns) for kernel in plan.kernels)
    if any(kernel.q is not None for kernel in plan.kernels):
        counts = [str(first.q or "the rest"), *(f"{kernel.p} x {kernel.q}" for kernel in later)]
        sizes = "moments by kernel: " + ", ".join(counts)
    facts = {"points": _listed(plan.points), "projection": plan.test}
    where = f"s = {', '.join(points)} rad/s"
    if plan.left_points:
        facts["left_points"] = _listed(plan.left_points)
        where += f", and on the left at {', '.join(f'{s:.4g}' for s in plan.left_points)}"
    return [f"{plan.test} projection at {where}; {sizes}"], facts


def _listed(points: Sequence[complex]) -> list[complex | str]:
    return [s if not s.imag and np.isfinite(s) else f"{s:g}" for s in points]


def report(
    system: BilinearSystem,
    goal: Goal,
    model: BilinearSystem,
    notes: list[str],
    facts: dict[str, Any],
) -> Reduced:
    """The model, with what the Carleman form cost and whether it is what limits the accuracy."""
    if has_algebraic_part(system) and (static := np.count_nonzero(~model.E.any(axis=1))):
        notes.append(f"algebraic states kept beside the order, as products touch them: {static}")
    if growth := growth_rate(model):
        facts["unstable_pole"] = growth
        notes.append(f"a pole has the real part {growth:+.3g} rad/s: try other sizes or points")
    if is_approximate(system, goal):
        model, degree = in_modes(model), max(system.degree, 2)
        facts |= {"degree": degree, "bilinear_states": system.order}
        notes.insert(0, f"the Carleman form has degree {degree} and {system.order:,} states")
        if (leg := reached_states(system)) and not leg.converged:
            notes.append(
                f"its products were held on {leg.U.shape[1]} modes, which is not all that"
                " the inputs reach: moments of later kernels are approximate"
            )
        if goal.tol is not None and (_error(goal, model) or 0.0) > goal.tol:
            if (key := ("truncation", degree)) not in goal.cache:
                goal.cache[key] = _truncation_note(system, goal, goal.tol)
            notes += goal.cache[key]
    return Reduced(model, notes, facts)


def _truncation_note(system: BilinearSystem, goal: Goal, tol: float) -> list[str]:
    """Measures ever larger models: once two of them agree, their error is the Carleman form's."""
    high = top_rate(system.linear, goal.band)
    points, build = (high, high / 10, 10 * high), partial(match, system, factors={})
    errors: list[float] = []
    for order in np.array(_PROBING_ORDERS) * min(system.inputs, 3):
        first, second = Kernel(0, None, order // 2), Kernel(_ALL, None, order // 2)
        for test in ("two-sided", "inverse"):
            try:
                model = build(Plan(points, (first, second), test, order=order))
            except UnsupportedError:
                continue
            if growth_rate(model):
                continue
            if (error := goal.measure(model)) <= tol:
                return []
            if any(abs(error - other) < 0.05 * error for other in errors):
                return [
                    f"the Carleman truncation itself has an error of about {error:.2g}, above the"
                    " tolerance: no order can meet it. --method auto keeps the real device laws"
                ]
            errors.append(error)
            break
    return [
        "far larger models miss the tolerance too, or are unstable, so the Carleman truncation"
        " itself is the likely limit: it holds for small signals. --method auto keeps the real"
        " device laws"
    ]
