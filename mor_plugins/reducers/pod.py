"""Large-signal models from training runs, which keep the devices' exact laws."""

from __future__ import annotations

import math
from typing import Any

from mor_plugins.contracts import DEFAULT_TOL, Goal, Reduced, Reducer
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.pod import choice, nodal
from mor_plugins.methods.pod.basis import Study
from mor_plugins.methods.pod.sampled import Projection
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import has_negative_resistance


def pod_galerkin(block: Multiport, goal: Goal) -> Reduced:
    """Galerkin projection on a POD basis, with every device kept: accurate, but rarely faster."""
    study = Study.of(block, goal)
    model = Projection(study, goal.order or 0).galerkin()
    return Reduced(model, facts={"singular_values": study.singular_values})


def pod_ecsw(block: Multiport, goal: Goal, *, samples: int | None = None) -> Reduced:
    """POD projection with a few devices under non-negative weights. It keeps passivity.

    `samples` is the most devices to keep. By default it is the fewest that meet the tolerance.
    """
    study = Study.of(block, goal)
    if goal.order is None and samples is None:
        if (found := choice.cheapest(study, goal, goal.tol or DEFAULT_TOL)) is None:
            fault = "would be faster" if goal.budget < math.inf else "can be simulated"
            raise UnsupportedError(f"no projection of it {fault}")
    elif samples is None and goal.tol is not None:
        found = choice.thinned(study, goal, goal.tol, goal.order or 0)
    else:
        projection = Projection(study, _order(goal, samples))
        count = choice.ample(projection, DEFAULT_TOL) if samples is None else samples
        found = choice.Candidate(projection.tuned(projection.sample(count), 0.0), 0.0, 0.0)
    return found.reduced(study)


def pod_deim(block: Multiport, goal: Goal, *, samples: int | None = None) -> Reduced:
    """POD projection with discrete empirical interpolation. It may lose passivity.

    `samples` is the number of devices to keep, by default twice the states and pins.
    """
    study = Study.of(block, goal)
    projection = Projection(study, _order(goal, samples))
    model = projection.galerkin()
    if not block.is_linear:
        model = projection.interpolated(samples or 2 * projection.system.order)
    facts = {"devices": model.system.device_count, "singular_values": study.singular_values}
    return Reduced(model, facts=facts)


def pod_nodal(block: Multiport, goal: Goal) -> Reduced:
    """POD projection that keeps the devices of one node for each mode. It may lose passivity.

    It is for a block with a capacitor and the same devices at every node, such as a nerve fibre.
    """
    study = Study.of(block, goal)
    model = nodal.at_nodes(Projection(study, goal.order or 0))
    return choice.Candidate(model, 0.0, 0.0).reduced(study)


def _order(goal: Goal, samples: int | None) -> int:
    if samples is not None and samples < 1:
        raise InputError(f"samples must be at least 1, not {samples}")
    return goal.order if goal.order is not None else max(1, (samples or 0) // 2)


def _priority(system: Any, goal: Goal) -> float | None:
    """For nonlinear circuits only: a linear one needs no training runs."""
    is_linear = (
        system.is_linear if isinstance(system, Multiport) else isinstance(system, LinearSystem)
    )
    return None if is_linear or not goal.has_stimuli else 2


def _nodal_priority(system: Any, goal: Goal) -> float | None:
    """Only for a block that has no passivity to lose."""
    if not (isinstance(system, Multiport) and goal.has_stimuli and nodal.is_nodal(system.system)):
        return None
    is_active = any(has_negative_resistance(system.system, x.states) for x in goal.bench_runs())
    return 3 if is_active else None


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [
        Reducer("pod-galerkin", Multiport, pod_galerkin, keeps_parameters=True),
        Reducer(
            "pod-ecsw",
            Multiport,
            pod_ecsw,
            picks_order=True,
            sizes=("samples",),
            auto=True,
            priority=_priority,
            keeps_parameters=True,
        ),
        Reducer("pod-deim", Multiport, pod_deim, keeps_parameters=True),
        Reducer("pod-nodal", Multiport, pod_nodal, auto=True, priority=_nodal_priority),
    ]
