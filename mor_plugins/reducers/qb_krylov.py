"""Moment matching for quadratic-bilinear systems."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Annotated, Literal

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.nonlinear import qb_moments
from mor_plugins.methods.nonlinear.volterra_moments import Points, expansions, spread
from mor_plugins.options import RADIANS_PER_SECOND
from mor_plugins.systems.quadratic_bilinear import LiftedSystem, QuadraticBilinearSystem

SHARES = (0.3, 1.0, 0.1, 0.03)  # of the top of the band


def qb_krylov(
    system: QuadraticBilinearSystem,
    goal: Goal,
    *,
    points: Annotated[Points, RADIANS_PER_SECOND] = None,
    projection: Literal["auto", "one-sided", "two-sided", "collocated"] = "auto",
    q1: int | None = None,
    q2: int | None = None,
) -> Reduced:
    """Exact quadratic-bilinear lifting, then moment matching of the first two transfer functions.

    At each of the positive `points` s, in radians per second, the model matches `q1` moments of
    H1(s) and the derivatives of H2(s, s) below order `q2`; given an order, as many as fit. The
    default is the best of four points within the band, as s = 0 is a lifted system's eigenvalue.
    `two-sided` matches one more derivative of H2, and H1 at 2 s. `collocated` tests the lifted
    equations at a few devices, so that they cannot drift: `auto` takes it if there are any.
    P. Benner, "Moving frontiers in model reduction" (2010).
    """
    if points is not None and min(points, default=0) <= 0:
        raise InputError("points must be positive: a lifted system has eigenvalues at zero")
    if system.c is not None:
        raise UnsupportedError("qb-krylov needs a system whose equilibrium is x = 0, u = 0")
    size = qb_moments.Size.of(goal.order, q1, q2)
    lifted = system if isinstance(system, LiftedSystem) else None
    drifts = lifted is not None and lifted.integrated.any()
    if projection == "auto":
        has_grown = lifted is not None and lifted.order > lifted.source.order
        projection = "collocated" if has_grown else "one-sided"

    @cache
    def model_at(points: tuple[float, ...]) -> QuadraticBilinearSystem:
        around = expansions(system.linear, points, goal)
        if projection != "collocated":
            return qb_moments.projected(system, around, size, projection == "two-sided")
        if lifted is None:
            raise UnsupportedError("projection=collocated needs a circuit's devices, not matrices")
        return qb_moments.collocated(lifted, around, size)

    if points is None:
        candidates = [(s,) for s in spread(system.linear, goal.band, SHARES)]
        points = candidates[0]
        with suppress(InputError):  # There is nothing to measure on.
            points = min(candidates, key=lambda each: goal.measure(model_at(each)))

    model, notes = model_at(tuple(points)), []
    if goal.order is not None and model.order > goal.order:
        notes.append(f"{model.order} states is the least that leaves each device law a device")
    if drifts and projection != "collocated":
        notes.append("the model must start from this operating point, and drifts in long runs")
    if lifted is not None and lifted.branched:
        notes.append(
            f"of {len(lifted.branched)} piecewise laws, such as that of {lifted.branched[0]}, "
            "the branch in force at the operating point was lifted"
        )
    facts = {"points": list(points), "projection": projection, "lifted_states": system.order}
    return Reduced(model, notes, facts)


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [
        Reducer(
            "qb-krylov",
            QuadraticBilinearSystem,
            qb_krylov,
            sizes=("q1", "q2"),
            gives=QuadraticBilinearSystem,
        )
    ]
