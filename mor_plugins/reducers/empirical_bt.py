"""Balanced truncation with empirical Gramians."""

from __future__ import annotations

from typing import Literal

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.nonlinear.empirical_balancing import EmpiricalBalancing
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.perturbative import PerturbativeSystem


def empirical_bt(
    system: NonlinearSystem,
    goal: Goal,
    *,
    form: Literal["perturbative", "exact"] = "perturbative",
    gramians: Literal["averaged", "lall"] = "averaged",
    scales: tuple[float, ...] | None = None,
    rotations: int = 2,
    directions: int = 48,
) -> Reduced:
    """Balance Gramians taken from free responses, and project the perturbative or the exact form.

    The responses start at c T e_i for each of the `scales` c, which by default suit the training
    runs, and for so many `rotations` T: I, -I, then random ones. A system with more states than
    `directions` is first projected on that many moment vectors. With the perturbative form the
    order is the size of the basis, which the three stages share. Condon, Grahovski and Ivanov,
    "Balanced truncation of perturbative representations of nonlinear systems".
    """
    assert goal.order is not None
    if rotations < 1 or directions < 1 or (scales is not None and min(scales, default=0) <= 0):
        raise InputError("scales, rotations and directions must be positive")
    whole = system if form == "exact" else PerturbativeSystem.convert(system)
    settings = gramians, scales and tuple(scales), rotations, max(directions, 2 * goal.order)
    if (key := ("empirical-bt", *settings)) not in goal.cache:
        goal.cache[key] = EmpiricalBalancing.of(system, goal, *settings)
    balancing = goal.cache[key]
    model = whole.project(*balancing.bases(goal.order))
    notes = []
    if isinstance(model, PerturbativeSystem) and system.devices:
        notes = [model.approximation, *model.notes]
    facts = {"singular_values": balancing.singular_values.tolist(), "scales": balancing.scales}
    return Reduced(model, notes, facts)


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [Reducer("empirical-bt", NonlinearSystem, empirical_bt, gives=NonlinearSystem)]
