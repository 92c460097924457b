"""Balanced truncation and H2-optimal reduction of a bilinear system."""

from __future__ import annotations

from typing import Any

import numpy as np

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.hooks import hookimpl
from mor_plugins.linalg.bilinear_lyapunov import DENSE
from mor_plugins.methods.bilinear.balancing import Balanced, Swings
from mor_plugins.methods.bilinear.choice import is_approximate, of_degree, report
from mor_plugins.methods.bilinear.h2 import h2_optimum
from mor_plugins.methods.bilinear.projection import project_dynamics
from mor_plugins.methods.nonlinear.volterra_moments import top_rate
from mor_plugins.systems.bilinear import BilinearSystem

_SETTLED = 1e-7


def _accuracy(system: BilinearSystem) -> float:
    """A Carleman form is itself inexact, and its ranks grow fast with the inputs and the degree."""
    if system.degree == 1 or len(system.B) <= DENSE:
        return 1e-7
    work = len(system.B) * system.inputs**system.degree
    return float(np.clip((work / 2e6) ** 2, 1e-5 if system.degree == 2 else 1e-4, 1e-3))


def _swings(system: BilinearSystem, goal: Goal, sizes: np.ndarray) -> Swings:
    """A pin that its bench leaves idle must still take a load: it counts a tenth of the most."""
    linear = system.linear
    try:
        states = linear.factor(top_rate(linear, goal.band) / 3).solve(linear.B)
    except np.linalg.LinAlgError:
        return Swings(sizes, sizes)
    reach = np.abs(states).max(axis=0, initial=0.0)
    least = np.divide(0.1 * (sizes * reach).max(), reach, where=reach > 0, out=0 * reach)
    return Swings(np.maximum(sizes, least), sizes)


def _balanced(
    system: BilinearSystem, goal: Goal, scale: float | None
) -> tuple[Balanced, list[str], dict[str, Any]]:
    if scale is not None and not 0 < scale < np.inf:
        raise InputError("scale must be positive")
    swings, gain = None, 1.0
    if is_approximate(system, goal) and goal.amplitudes is not None and goal.amplitudes.any():
        peak = float(goal.amplitudes.max())
        swings = _swings(system, goal, goal.amplitudes / peak)
        # The Gramians answer white noise: this much has a sixteenth of the inputs' power in band.
        gain = peak / (32 * goal.band[1]) ** 0.5 if goal.band else peak
    gain = gain if scale is None else scale
    if (key := ("balanced", id(system), gain)) not in goal.cache:
        try:
            goal.cache[key] = Balanced.of(system, gain, swings, _accuracy(system))
        except UnsupportedError as refusal:
            goal.cache[key] = refusal
    if isinstance(balanced := goal.cache[key], UnsupportedError):
        raise balanced
    notes = []
    if balanced.limited:
        notes.append(
            f"the Gramians do not exist at input scale {gain:.3g}: they are those of scale"
            f" {balanced.gain:.3g}"
        )
    facts = {"scale": balanced.gain, "singular_values": balanced.values.tolist()}
    return balanced, notes, facts | {"residual": balanced.residual}


def bilinear_bt(
    system: BilinearSystem, goal: Goal, *, scale: float | None = None, degree: int = 2
) -> Reduced:
    """Carleman bilinearization, then balanced truncation with generalized Gramians.

    A P E^T + E P A^T + g^2 sum of N_i P N_i^T + B B^T = 0, and its dual. The input `scale` g sets
    how much the later kernels count: 1 for matrices, and from the amplitudes and the band for a
    circuit. It is lowered where the Gramians would not exist; the model is for the unscaled input.
    P. Benner, "Moving frontiers in model reduction" (2010).
    """
    system = of_degree(system, goal, degree)
    balanced, notes, facts = _balanced(system, goal, scale)
    model = balanced.truncate(goal.order or len(balanced.values))
    return report(system, goal, model, notes, facts)


def bilinear_irka(
    system: BilinearSystem,
    goal: Goal,
    *,
    scale: float | None = None,
    iterations: int = 200,
    degree: int = 2,
) -> Reduced:
    """Carleman bilinearization, then a locally H2-optimal model by bilinear IRKA.

    It starts from `bilinear-bt`, whose `scale` it shares, and iterates on the balanced realization
    with every state that is above rounding. Benner and Breiten, SIAM Journal on Matrix Analysis and
    Applications 33 (2012).
    """
    if iterations < 1:
        raise InputError("iterations must be at least 1")
    system = of_degree(system, goal, degree)
    balanced, notes, facts = _balanced(system, goal, scale)
    if goal.order is None or goal.order >= len(balanced.values):
        return report(system, goal, balanced.truncate(len(balanced.values)), notes, facts)
    V, W, count, change = h2_optimum(balanced.realization(), goal.order, iterations, _SETTLED)
    if not count:
        notes.append("no iterate was stable: this is the balanced truncation that it starts from")
    elif change > 1e3 * _SETTLED:
        notes.append(f"the iteration did not converge: the poles still move by {change:.1g}")
    model = project_dynamics(system, balanced.V @ V, balanced.W @ W)
    return report(system, goal, model, notes, facts | {"iterations": count})


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [
        Reducer("bilinear-bt", BilinearSystem, bilinear_bt, gives=BilinearSystem),
        Reducer("bilinear-irka", BilinearSystem, bilinear_irka, gives=BilinearSystem),
    ]
