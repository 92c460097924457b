"""Trajectory piecewise-linear reduction."""

from __future__ import annotations

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.nonlinear import piecewise_linear
from mor_plugins.methods.nonlinear.volterra_moments import expansions, krylov_basis
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.polynomial import PolynomialSystem


def tpwl(
    system: NonlinearSystem, goal: Goal, *, pieces: int = 16, sharpness: float = 8.0
) -> Reduced:
    """Blend reduced linear models, taken at up to `pieces` points along the training runs.

    A piece's weight is its distance to the power of -`sharpness`, over the sum of all. The model
    holds only near the training runs. M. Rewienski and J. White (2003).
    """
    if pieces < 1 or not 2 <= sharpness <= 30:
        raise InputError("pieces must be positive, and sharpness from 2 to 30")
    around = expansions(PolynomialSystem.expand(system, 1).linear, None, goal)
    moments = krylov_basis(around, goal.order)
    if not system.devices:
        return Reduced(system.project(moments), facts={"pieces": 1})
    X = piecewise_linear.samples([run.states for run in goal.training()])
    V = piecewise_linear.joint_basis(around[0].linear, X, moments)
    small, Z = system.project(V), V.T @ X
    M = piecewise_linear.distance_map(small, Z)
    chosen = piecewise_linear.choose_pieces(small, Z, M, pieces, sharpness, around[0].s)
    model = piecewise_linear.PiecewiseLinearSystem(
        LinearSystem.convert(small), chosen, M, sharpness, around[0].s
    )
    note = f"linear models at {len(chosen)} points of the training runs, blended"
    return Reduced(model, [note], {"pieces": len(chosen)})


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [Reducer("tpwl", NonlinearSystem, tpwl, gives=NonlinearSystem)]
