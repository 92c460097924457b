"""Methods whose basis is a Krylov space of the linearized system.

Z. Bai and D. Skoogh, "Krylov subspace techniques for reduced-order modeling of nonlinear dynamical
systems" (2002), section 2. `points` are real expansion points in radians per second.
"""

from __future__ import annotations

from typing import Annotated

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.nonlinear.volterra_moments import Points, expansions, krylov_basis
from mor_plugins.options import RADIANS_PER_SECOND
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.polynomial import PolynomialSystem


def linearized(
    system: LinearSystem, goal: Goal, *, points: Annotated[Points, RADIANS_PER_SECOND] = None
) -> Reduced:
    """Moment matching of the small-signal model: a linear model for small excursions."""
    around = expansions(system, points, goal)
    model = system.project(krylov_basis(around, goal.order))
    return Reduced(model, facts={"points": [point.s for point in around]})


def krylov_galerkin(
    system: NonlinearSystem, goal: Goal, *, points: Annotated[Points, RADIANS_PER_SECOND] = None
) -> Reduced:
    """The exact equations on the small-signal model's Krylov space. Every device stays."""
    around = expansions(LinearSystem.convert(system), points, goal)
    model = system.project(krylov_basis(around, goal.order))
    return Reduced(model, facts={"points": [point.s for point in around]})


def quadratic(
    system: NonlinearSystem, goal: Goal, *, points: Annotated[Points, RADIANS_PER_SECOND] = None
) -> Reduced:
    """Chen and White: the second-order Taylor series on the small-signal model's Krylov space."""
    series = PolynomialSystem.expand(system, 2)
    around = expansions(series.linear, points, goal)
    model = series.project(krylov_basis(around, goal.order)).compressed()
    notes = ["Taylor series of second order about the operating point"] if system.devices else []
    return Reduced(model, notes, {"points": [point.s for point in around]})


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [
        Reducer("linearized", LinearSystem, linearized),
        Reducer("krylov-galerkin", NonlinearSystem, krylov_galerkin, gives=NonlinearSystem),
        Reducer("quadratic", NonlinearSystem, quadratic, gives=NonlinearSystem),
    ]
