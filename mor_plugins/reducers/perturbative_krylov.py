"""Krylov reduction of the perturbative form."""

from __future__ import annotations

from typing import Annotated

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.nonlinear.volterra_moments import Points, expansions, in_turn, mixed_basis
from mor_plugins.options import RADIANS_PER_SECOND
from mor_plugins.systems.perturbative import PerturbativeSystem


def perturbative_krylov(
    system: PerturbativeSystem, goal: Goal, *, points: Annotated[Points, RADIANS_PER_SECOND] = None
) -> Reduced:
    """Phillips: the third-order perturbation series on Krylov spaces of its stages.

    The basis joins V1, the Krylov space of B, and V2, that of f2(V1, V1), at the real `points` in
    radians per second. The order is the size of that basis, which the three stages share.
    J. R. Phillips (2003), as in Condon, Grahovski and Ivanov.
    """
    series = system.series
    around = expansions(series.linear, points, goal)
    second = (p.second(p.s, series.forces.get(2), series.charges.get(2)) for p in around)
    first = in_turn(point.first() for point in around)
    V = mixed_basis(series.linear, around, first, in_turn(second), goal.order, share=2 / 3)
    model = system.project(V)
    return Reduced(model, model.notes, {"points": [point.s for point in around]})


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [
        Reducer(
            "perturbative-krylov", PerturbativeSystem, perturbative_krylov, gives=PerturbativeSystem
        )
    ]
