"""Node elimination, for resistors and capacitors with many terminals."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.hooks import hookimpl
from mor_plugins.rc.branch_points import merge_branch_points
from mor_plugins.rc.couplings import regrouped
from mor_plugins.rc.negative import moved_to_terminals
from mor_plugins.rc.network import RcNetwork
from mor_plugins.rc.tolerance import (
    NetByNet,
    eliminate_count,
    eliminate_within,
    port_error,
    remarks,
)
from mor_plugins.rc.wiring import Wiring, reduce_wiring
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import is_stable
from mor_plugins.systems.rc_view import RcView

# With this many states for each pin a projection usually wins, and so goes first. If it then costs
# less than this share of the block, elimination is not worth its time.
_LARGE, _DECISIVE = 100, 0.1
_REGROUPED = 0.7, 0.45  # of the couplings, in turn. Moving the largest would double the error.
_WORTH_A_SEARCH = 0.9  # of the elements must be all that may be left
_CARES = 1.0, 0.72, 0.52, 0.37  # of the tolerance are allowed to each net, in turn


def ticer(block: Multiport | Wiring, goal: Goal) -> Reduced:
    """Eliminate quick nodes: plain R and C, exact at DC, for any number of terminals.

    Nodes go while the error of the admittance matrix at the terminals stays within the tolerance
    up to the top of the band, and while that leaves no more elements than there were. Given an
    order, the quickest nodes go until that many states are left, whatever the fill. A node that
    touches anything but resistors and capacitors stays. See `rc.elimination`.
    """
    if isinstance(block, Wiring):
        return _nets(block, goal)
    if _is_large(block) and goal.budget < math.inf and goal.budget < _DECISIVE * goal.cost(block):
        raise UnsupportedError("it would not beat the projection")
    view = RcView.of(block)
    network, notes = view.network, remarks(view.network)
    fmax = goal.band[1] if goal.band else None
    if goal.order is not None:
        reduced, error = eliminate_count(network, block.order - goal.order, fmax)
    elif fmax is None or goal.tol is None:
        raise InputError("ticer needs the band and a tolerance: give --fmax, or --order")
    else:
        reduced, error = eliminate_within(network, fmax, goal.tol)
        reduced, error = _coarser(view, reduced, goal) or (reduced, error)
    model = view.with_network(reduced)
    if fmax is not None and (reduced.capacitors.values < 0).any() and not is_stable(model):
        stable = moved_to_terminals(reduced)
        if (moved_error := port_error(network, stable, fmax)) <= (goal.tol or math.inf):
            reduced, error, model = stable, moved_error, view.with_network(stable)
            notes.append("negative capacitors were moved to the nearest terminals, for stability")
    if goal.order is not None and model.order > goal.order:
        notes.append(f"{model.order} states stay: no other node has resistors alone to go by")
    facts = {"elements": network.elements, "reduced_elements": reduced.elements}
    return Reduced(model, notes, {"error": error, "estimate": error, **facts})


def _coarser(view: RcView, first: RcNetwork, goal: Goal) -> tuple[RcNetwork, float] | None:
    """A smaller network with its lag restored and its couplings regrouped, and its error.

    Regrouping hardly shows in the admittance, but does in crosstalk. So the goal's own measure
    decides how many nodes must stay.
    """
    if not goal.is_block or (first.capacitors.values < 0).any():
        return None
    inner = np.count_nonzero(first.used & ~first.terminals)
    fewest = regrouped(first, _REGROUPED[0]).elements - inner
    if fewest > _WORTH_A_SEARCH * first.elements:
        return None
    assert goal.band is not None and goal.tol is not None
    fmax, tol = goal.band[1], goal.tol
    # Some nets cannot be checked, and a goal may have nothing to measure with.
    with suppress(np.linalg.LinAlgError, InputError):
        nets = NetByNet(view.network, fmax, tol)
        for care in _CARES:
            coarse = nets.within(care * tol)
            tried = {(x := regrouped(coarse, share)).elements: x for share in _REGROUPED}
            if min(tried) >= first.elements:
                break
            for elements, each in tried.items():
                if elements >= first.elements or goal.measure(view.with_network(each)) > tol:
                    continue
                if (error := port_error(view.network, each, fmax)) <= tol:
                    return each, error
    return None


def _nets(wiring: Wiring, goal: Goal) -> Reduced:
    assert goal.band is not None and goal.tol is not None
    omega = 2 * math.pi * goal.band[1]
    result = reduce_wiring(wiring, omega, goal.tol)
    unmerged = len(result.wiring.resistors.a)
    if wiring.drive is not None:
        result = merge_branch_points(result, wiring.drive, omega, goal.tol)
    return Reduced(result, facts={"merged": unmerged - len(result.wiring.resistors.a)})


def _is_large(block: Multiport) -> bool:
    return block.order >= _LARGE * (len(block.pins) + 1)


def _priority(system: Any, goal: Goal) -> float | None:
    if goal.plain_rc:
        return 3
    if not (isinstance(system, Multiport) and system.is_linear) or goal.order is not None:
        return None
    return 1 if _is_large(system) else 3


@hookimpl
def mor_reducers() -> list[Reducer]:
    takes = Multiport, Wiring
    return [
        Reducer(
            "ticer", takes, ticer, picks_order=True, auto=True, priority=_priority, plain_rc=True
        )
    ]
