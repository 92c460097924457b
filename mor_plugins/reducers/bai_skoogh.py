"""Multimoment matching of a bilinear system at one point."""

from __future__ import annotations

from typing import Annotated

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.bilinear.choice import SIZES, Counts, interpolate, of_degree, single_points
from mor_plugins.methods.bilinear.multimoments import Plan
from mor_plugins.options import RADIANS_PER_SECOND
from mor_plugins.systems.bilinear import BilinearSystem

_OPTIONS = """

    `q1` moments of the first kernel are matched, and `q2` of the second after each of its first
    `p2`. For more `kernels`, `p3` and `q3` do the same from the third on. With m inputs the order
    is m q1 + m^2 p2 q2 + ..., less what deflates. The expansion `point`, in radians per second,
    is 0 with `q1`; with an order, point and split are chosen by their measured error. `degree`, 2
    or 3, is that of the Carleman form of a nonlinear system.
    """

_METHODS = {
    "bai-skoogh": (
        Plan((), (), "inverse"),
        """Carleman bilinearization, then one-sided matching of low-frequency multimoments.

    V spans K(A^-1, A^-1 B) and K(A^-1, A^-1 N V_1), and the equation is multiplied by A^-1 before
    it is projected. Bai and Skoogh, Linear Algebra and its Applications 415 (2006).""",
    ),
    "phillips": (
        Plan((), (), early=True),
        """Carleman bilinearization, then Galerkin projection on nested Krylov spaces.

    V spans K(A^-1, B) and K(A^-1, N V_1), one solve sooner than for `bai-skoogh`: the first moment
    in each variable is the one at infinity. Phillips (2000), as Bai and Skoogh (2006) give it.""",
    ),
    "two-sided": (
        Plan((), (), "two-sided"),
        """Carleman bilinearization, then multimoment matching from both sides.

    W spans the same nested spaces for A^T, N^T and C^T, so every multimoment that is a left vector
    times a right one is matched as well. It may be unstable. Bai and Skoogh (2002).""",
    ),
}


def _reducer(name: str, base: Plan, description: str) -> Reducer:
    def run(
        system: BilinearSystem,
        goal: Goal,
        *,
        q1: int | None = None,
        p2: int | None = None,
        q2: int | None = None,
        kernels: int = 2,
        p3: int | None = None,
        q3: int | None = None,
        point: Annotated[float | None, RADIANS_PER_SECOND] = None,
        degree: int = 2,
    ) -> Reduced:
        system, counts = of_degree(system, goal, degree), Counts(q1, p2, q2, kernels, p3, q3)
        return interpolate(system, goal, counts, single_points(system, goal, point), [base])

    run.__doc__ = description + _OPTIONS
    return Reducer(name, BilinearSystem, run, sizes=SIZES, gives=BilinearSystem)


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [_reducer(name, *method) for name, method in _METHODS.items()]
