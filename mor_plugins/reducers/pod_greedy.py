"""One passive model of a linear block for a whole range of its parameters."""

from __future__ import annotations

from typing import Any

from mor_plugins.contracts import DEFAULT_TOL, Goal, Reduced, Reducer
from mor_plugins.errors import UnsupportedError
from mor_plugins.hooks import hookimpl
from mor_plugins.methods.blocks.greedy import Greedy
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import has_live_matrices


def pod_greedy(block: Multiport, goal: Goal) -> Reduced:
    """Projection on one basis from greedily chosen parameter values. It keeps passivity."""
    if not block.is_linear:
        raise UnsupportedError(
            "the block has nonlinear devices, and this method is for linear ones"
        )
    if goal.band is None or not goal.is_block:
        raise UnsupportedError("this method is for the blocks of a netlist: try prima or bt")
    if Greedy not in goal.cache:
        greedy = Greedy(block, goal.band, goal.tol or DEFAULT_TOL)
        goal.cache[Greedy] = greedy, greedy.family
    greedy, family = goal.cache[Greedy]
    facts = {"samples": len(greedy.points), "singular_values": greedy.singular_values}
    model = family.model(family.columns_for(goal.order or 0))
    return Reduced(model, facts=facts | {"congruence": True})


def _priority(system: Any, goal: Goal) -> float | None:
    is_live = isinstance(system, Multiport) and has_live_matrices(system.system)
    return 2 if is_live and system.is_linear else None


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [
        Reducer(
            "pod-greedy",
            Multiport,
            pod_greedy,
            auto=True,
            priority=_priority,
            keeps_parameters=True,
        )
    ]
