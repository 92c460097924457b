"""Multimoment matching of a bilinear system at several points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.bilinear.choice import (
    SIZES,
    Counts,
    distinct_points,
    interpolate,
    of_degree,
    point_sets,
)
from mor_plugins.methods.bilinear.multimoments import Plan, Test, match
from mor_plugins.methods.bilinear.polynomial_parts import match_with_parts, polynomial_parts
from mor_plugins.options import RADIANS_PER_SECOND
from mor_plugins.systems.bilinear import BilinearSystem

Projection = Literal["auto", "one-sided", "inverse", "two-sided"]


def _bases(
    projection: Projection,
    points: Sequence[complex] | None,
    left_points: Sequence[complex] | None,
    mixed: bool,
) -> list[Plan]:
    if left_points is not None:
        if projection not in ("auto", "two-sided") or points is None:
            raise InputError("left_points needs points beside it, and projection=two-sided")
        left = distinct_points(left_points, "left_points")
        return [Plan((), (), "two-sided", mixed, left_points=left)]
    tests: list[Test] = ["one-sided", "two-sided", "inverse"]
    if points and np.isinf(points).all():
        if projection == "inverse":
            raise InputError("projection=inverse needs a finite point")
        tests.remove("inverse")
    return [Plan((), (), test, mixed) for test in tests if projection in (test, "auto")]


def bilinear_krylov(
    system: BilinearSystem,
    goal: Goal,
    *,
    points: Annotated[tuple[complex, ...] | None, RADIANS_PER_SECOND] = None,
    projection: Projection = "auto",
    q1: int | None = None,
    p2: int | None = None,
    q2: int | None = None,
    kernels: int = 2,
    p3: int | None = None,
    q3: int | None = None,
    mixed: bool = False,
    degree: int = 2,
    left_points: Annotated[tuple[complex, ...] | None, RADIANS_PER_SECOND] = None,
) -> Reduced:
    """Carleman bilinearization, then multimoments at any points, 0 and inf among them.

    The counts are those of `bai-skoogh`, and hold at each of the `points`, in radians per second.
    A complex point brings its conjugate. All variables of a kernel take the same point, or with
    `mixed` every combination. The `projection` is orthogonal, `inverse` as in `bai-skoogh` at the
    first finite point, or two-sided; `auto` takes the stable one with the least measured error.
    `left_points` gives the second side points of its own.
    P. Benner, "Moving frontiers in model reduction" (2010).
    """
    system, counts = of_degree(system, goal, degree), Counts(q1, p2, q2, kernels, p3, q3)
    bases = _bases(projection, points, left_points, mixed)
    return interpolate(system, goal, counts, point_sets(system, goal, points), bases)


def bilinear_descriptor(
    system: BilinearSystem,
    goal: Goal,
    *,
    points: Annotated[tuple[complex, ...] | None, RADIANS_PER_SECOND] = None,
    projection: Projection = "auto",
    q1: int | None = None,
    p2: int | None = None,
    q2: int | None = None,
    kernels: int = 2,
    mixed: bool = False,
    terms: int = 4,
    classical: bool = False,
    degree: int = 2,
    left_points: Annotated[tuple[complex, ...] | None, RADIANS_PER_SECOND] = None,
    series: Literal["truncated", "closed"] = "truncated",
) -> Reduced:
    """Interpolation of a bilinear system of index 1 that keeps its polynomial parts.

    The model has no algebraic states. Its output has the series D_1 u + D_2 u^2 + ... instead, to
    `terms` terms and to twice the `kernels` at least. The `classical` projection loses that series.
    A "closed" `series` has every term, at the price of a few algebraic states.
    `q1` is the multiplicity of each point, and the default of `p2` and `q2`; the other options are
    those of `bilinear-krylov`. Goyal, Ahmad and Benner, "Krylov subspace-based model reduction for
    a class of bilinear descriptor systems", Algorithm 1.
    """
    if classical and series == "closed":
        raise InputError("the classical projection has no series to close")
    if np.isinf([*(points or ()), *(left_points or ())]).any():
        raise InputError("points must be finite: the polynomial parts are the limits at infinity")
    system = of_degree(system, goal, degree)
    counts = Counts(q1, p2, q2, kernels)
    if q1 is not None:
        p2, q2 = (q1 if value is None else value for value in (p2, q2))
        # Theorem 3.1 starts each kernel from every vector of the former.
        later = (p2 * q2 ** (kernels - 2), q2) if kernels > 2 else (None, None)
        counts = Counts(q1, p2, q2, kernels, *later)

    def build(system: BilinearSystem, plan: Plan, factors: dict[complex, Any]) -> BilinearSystem:
        if classical or system.limits.is_ode:
            return match(system, replace(plan, classical=True), factors)
        return match_with_parts(system, plan, max(terms, 2 * kernels), factors, series == "closed")

    bases = _bases(projection, points, left_points, mixed)
    result = interpolate(system, goal, counts, point_sets(system, goal, points), bases, build)
    model: Any = result.model
    parts = polynomial_parts(model, terms) if series == "closed" else (model.D, *model.series)
    return replace(result, facts={**result.facts, "polynomial_parts": [D.tolist() for D in parts]})


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [
        Reducer(
            "bilinear-krylov", BilinearSystem, bilinear_krylov, sizes=SIZES, gives=BilinearSystem
        ),
        Reducer(
            "bilinear-descriptor",
            BilinearSystem,
            bilinear_descriptor,
            sizes=SIZES,
            gives=BilinearSystem,
        ),
    ]
