"""Shows a block or a system to a method as the type that it takes, and its models back again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mor_plugins.contracts import Goal, Reducer
from mor_plugins.errors import UnsupportedError
from mor_plugins.memo import Memo
from mor_plugins.synthesis.realize import realized
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.layout import Layout
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport, block_at
from mor_plugins.systems.noise import Adjoint, needs_adjoint
from mor_plugins.systems.opened import Opened
from mor_plugins.systems.ports import PortView
from mor_plugins.systems.realization import sparsify
from mor_plugins.systems.scattering import SParameters
from mor_plugins.systems.trajectory import Trajectory
from mor_plugins.systems.uniform import Scaling

_SHUNT_SHARE = 0.1  # Shunts are matched well inside the band, where most of a signal lies.


class Face(NamedTuple):
    """What a method is given. `restore` turns its models into the form that was to be reduced."""

    system: Any
    goal: Goal
    restore: Callable[[Any], Any]
    notes: Sequence[str] = ()


def face_for(reducer: Reducer, given: Any, goal: Goal) -> Face:
    if isinstance(given, reducer.types):
        if isinstance(given, Multiport) and not reducer.chooses and needs_adjoint(given):
            adjoint = Adjoint(given)
            return _face(adjoint.block, replace(goal, original=adjoint.block), adjoint.restore)
        return Face(given, goal, lambda model: model)
    if isinstance(given, SParameters):
        raise UnsupportedError("Touchstone data has no equations to reduce: vector-fit fits it")
    if reducer.types == (SParameters,):
        raise UnsupportedError(f"{reducer.name} takes only Touchstone data")
    if reducer.types == (Layout,):
        raise UnsupportedError(f"{reducer.name} takes only a netlist with devices")
    if isinstance(given, Multiport):
        return _viewed(reducer, given, goal)
    if not any(issubclass(kind, System) for kind in reducer.types):
        return _face(Multiport.around(given), goal, Multiport.as_system)
    system, notes = _converted(reducer, given)
    return Face(system, goal, lambda model: model, notes)


def around_devices(block: Multiport, goal: Goal) -> Face:
    """The block's linear network, with the terminals of its devices as further pins."""
    opened = Opened(block)
    linear = opened.linear
    held = np.zeros(len(linear.pins), dtype=bool)
    if goal.held is not None:
        held[: len(block.pins)] = goal.held
    goal = replace(goal, original=linear, training=Goal.training, cache={}, start=None, held=held)
    note = f"all {block.system.device_count} nonlinear devices are kept as they are"
    return _face(linear, goal, opened.close, [note])


def at_one_scale(block: Multiport, goal: Goal, scaling: Scaling) -> Face:
    """The block at its nominal values, over the band that its slowest version makes of that."""

    def restore(model: Multiport) -> Multiport:
        model = realized(model)
        return replace(model, system=scaling.applied_to(model.system), is_realized=True)

    plain = block_at(block, {})
    band = goal.band and (goal.band[0], goal.band[1] * scaling.slowest)
    goal = replace(goal, original=plain, training=Goal.training, cache={}, band=band)
    return _face(plain, goal, restore)


def _face(
    system: Any, goal: Goal, restore: Callable[[Any], Any], notes: Sequence[str] = ()
) -> Face:
    restored = Memo(restore)
    translated = replace(
        goal,
        measure=lambda model: goal.measure(restored(model)),
        cost=lambda model: goal.cost(restored(model)),
    )
    return Face(system, translated, restored, notes)


def _viewed(reducer: Reducer, block: Multiport, goal: Goal) -> Face:
    """The block as inputs and outputs about its operating point."""
    start = np.zeros(block.system.order) if goal.start is None else goal.start
    held = np.zeros(len(block.pins), dtype=bool) if goal.held is None else goal.held
    top = goal.band[1] if goal.band else 1.0
    view = PortView.of(block, start, held, 2 * np.pi * top * _SHUNT_SHARE)

    def seen(runs: Callable[[], Sequence[Trajectory]]) -> Callable[[], Sequence[Trajectory]]:
        return cache(lambda: [view.trajectory(run) for run in runs()])

    def restore(model: System) -> Multiport:
        return replace(view.restore(sparsify(model.lower(), 0)), is_realized=True)

    goal = replace(goal, original=view.centred, cache={}, bench_runs=seen(goal.bench_runs))
    if goal.has_stimuli:
        goal = replace(goal, training=seen(goal.training))
    if not block.is_linear and (runs := goal.bench_runs()):
        goal = replace(goal, amplitudes=abs(np.hstack([run.inputs for run in runs])).max(axis=1))
    system, notes = _converted(reducer, goal.original)
    return _face(system, goal, restore, notes)


def _converted(reducer: Reducer, system: System) -> tuple[System, list[str]]:
    """`system` as a type that the method takes, and a note on what that gave up."""
    kinds = [kind for kind in reducer.types if issubclass(kind, System)]
    if isinstance(system, tuple(kinds)):
        return system, []
    refusal = UnsupportedError(f"{reducer.name} takes only the nets of a SPEF file")
    for kind in kinds:
        try:
            converted = inheriting(kind.convert(system), system)
        except UnsupportedError as error:
            refusal = error
            continue
        inexact = not isinstance(system, LinearSystem) and bool(system.lower().devices)
        return converted, [converted.approximation] if inexact and converted.approximation else []
    raise refusal
