"""Transient runs of one system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mor_plugins.errors import SimulationError
from mor_plugins.linalg.factor import Factor
from mor_plugins.simulation import esdirk, extrapolation, newton, stepping
from mor_plugins.simulation.drive import drive_of
from mor_plugins.simulation.engine import CURRENT, Engine
from mor_plugins.simulation.history import History, Snapshots
from mor_plugins.simulation.progress import Progress
from mor_plugins.simulation.run import (
    CLOCK,
    HIGH,
    LOW,
    NOW,
    RECORDED,
    STATE,
    STEP,
    UNITS,
    VECTORS,
    Run,
)
from mor_plugins.systems.base import System
from mor_plugins.systems.trajectory import Trajectory
from netlist.expr import ZERO, evaluate, variables
from netlist.sources import Waveform

_LENIENCY = 3000.0  # times the tolerance: a run that follows given steps splits only the worst
_FEWEST_STEPS = 50  # in a run, as in SPICE
# Of a state's swing: quieter states of its unit need be resolved no more finely.
_WATCHED_SHARE, _OTHER_SHARE = 0.1, 0.01
_ROUNDING = 3e-14  # of the terms of an equation: a hundred times what one operation loses
_REVIEW_STEPS = 2000  # at least, between two looks at why steps are short
_CREEPING = 1e-11  # of the run: at such steps it would take days


@dataclass(frozen=True)
class Stepping:
    """How finely to integrate up to `stop`.

    `rtol` is relative to each state's swing. Algebraic states are interpolated within it too, by
    steps no shorter than `resolution`. A run that needs more than `max_steps` or `timeout`
    seconds fails. To `follow` is to take the stops as the steps, where they are not far too long.
    `swings` are the least, for each unit of state, that a tolerance is taken from, and so is
    `level_share` of the unit's largest level. Only a system without devices can `extrapolate`.
    """

    stop: float
    resolution: float
    rtol: float = 1e-4
    max_step: float = np.inf
    max_steps: float = np.inf
    timeout: float | None = None
    follow: bool = False
    swings: tuple[float, float, float] = (1e-4, 1e-7, 1e-4)
    level_share: float = 1e-4
    extrapolate: bool = False


def integrate(
    engine: Engine,
    waveforms: Sequence[Waveform],
    plan: Stepping,
    x0: np.ndarray,
    *,
    at_rest: bool = True,
    watched: np.ndarray | None = None,
    stops: np.ndarray | None = None,
    snapshots: Snapshots | None = None,
) -> History:
    """Integrate from x0, which is an operating point if `at_rest`.

    Steps land on `stops`, which default to the corners of the waveforms.
    """
    system, layout, n = engine.system, engine.layout, engine.system.order
    watched = np.arange(n) if watched is None else watched
    if n == 0:
        return History(np.array([0.0, plan.stop]), np.zeros((0, 2)), np.zeros((1, 0, 1)))
    max_step = min(plan.max_step, plan.stop / _FEWEST_STEPS)
    if not (plan.follow and at_rest):  # Else the steps are given, and there is no first instant.
        max_step = min(max_step, _safe_step(engine, waveforms, plan))
    first_step = min(plan.resolution, max_step) / 10
    charge, rate = layout.charge(x0), np.zeros(n)
    if not at_rest:
        x0, charge, rate = _consistent(engine, waveforms, x0, charge, first_step * 1e-5)
    if snapshots is not None:
        snapshots.offer(np.zeros(1), x0[None])
    keeps_all = snapshots is not None and snapshots.count > 1
    recorded, shown = (np.arange(n), watched) if keeps_all else (watched, slice(None))
    run = _prepare(engine, plan, x0, corners(waveforms) if stops is None else stops, recorded)
    run = run._replace(max_step=float(plan.stop if plan.follow else max_step))
    run.share[watched] = _WATCHED_SHARE
    run.clock[STEP] = run.stops[0] if plan.follow else first_step
    drive, ends, records = drive_of(system, waveforms), [], []
    stages = None if plan.extrapolate else esdirk.room(x0, charge, rate)
    moves = extrapolation.Moves.room(n, len(waveforms)) if plan.extrapolate else None
    net = _pivot(engine, plan, run, is_guess=True)
    status, steps, reviewed = stepping.MORE, 0, (0, 0.0)
    progress = Progress(".tran", plan.stop, "s", plan.timeout)
    while status != newton.DONE:
        if status == newton.REPIVOT:
            net = _pivot(engine, plan, run, is_guess=False)
        run.clock[RECORDED] = 0
        status = stepping.advance(net, drive, run, stages, moves)
        count, now = int(run.clock[RECORDED]), run.clock[NOW]
        ends.append(run.ends[:count].copy())
        records.append(run.record[:count, :, shown].copy())
        if snapshots is not None and keeps_all:
            snapshots.offer(run.ends[:count, 0], run.record[:count, 0])
        steps += count
        if not abs(run.vectors[STATE]).max() < 1e30 or (
            status == newton.DIVERGED and not _allow_for_rounding(engine, run)
        ):
            raise SimulationError(f"the transient analysis does not converge at {now:.6g} s")
        creeps = False
        if status != newton.DONE and steps - reviewed[0] >= max(_REVIEW_STEPS, reviewed[0] / 4):
            mean_step, reviewed = (now - reviewed[1]) / (steps - reviewed[0]), (steps, now)
            if mean_step < plan.resolution / 10 and not _allow_for_rounding(engine, run):
                creeps = mean_step < _CREEPING * plan.stop and steps > 10 * _REVIEW_STEPS
        if creeps or steps > plan.max_steps:
            raise SimulationError(f"the transient analysis stalls at {now:.6g} s")
        progress.reach(now)
    return _history(x0[watched], np.concatenate(ends), np.concatenate(records), plan)


def _allow_for_rounding(engine: Engine, run: Run) -> bool:
    """Raise the tolerances to what rounding does to the states. False if they were above that.

    A high gain can lift rounding above the tolerance, and then no step is short enough.
    """
    x, floors = run.vectors[STATE], run.floors.copy()
    E, A = engine.system.jacobians(x, run.clock[NOW])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(x), 4))
    with suppress(np.linalg.LinAlgError):
        lost = _ROUNDING * (abs(A) @ abs(x))[:, None] * signs
        noise = abs(Factor(E / run.resolution - A).solve(lost)).max(axis=1)
        np.maximum.at(run.floors, engine.units, np.nan_to_num(noise, posinf=0) / run.rtol)
    if not (run.floors > 2 * floors).any():
        return False
    run.clock[STEP] = max(run.clock[STEP], run.resolution / 100)
    return True


def corners(waveforms: Sequence[Waveform]) -> np.ndarray:
    distinct = {id(waveform.times): waveform.times for waveform in waveforms}
    return np.unique(np.concatenate([np.zeros(1), *distinct.values()]))


def sample(waveforms: Sequence[Waveform], times: np.ndarray) -> np.ndarray:
    """The inputs at these times, a column each."""
    return np.reshape([waveform(times) for waveform in waveforms], (len(waveforms), len(times)))


def respond(
    system: System,
    inputs: Callable[[float], Any] | Sequence[Waveform],
    times: np.ndarray,
    rtol: float = 1e-6,
) -> Trajectory:
    """The states of `system.lower()` at `times`, which start at 0, from x = 0.

    A function of time as `inputs` is sampled, at least 20,000 times.
    """
    form, stop, stops = system.lower(), float(times[-1]), None
    if callable(inputs):
        grid = np.union1d(np.linspace(0, stop, 20_001), times)
        table = np.array([np.atleast_1d(inputs(t)) for t in grid], dtype=float)
        inputs, stops = [Waveform(grid, values) for values in table.T], times
    plan = Stepping(stop, stop / max(len(times), 200), rtol)
    start = np.zeros(form.order)
    history = integrate(Engine(form), inputs, plan, start, at_rest=False, stops=stops)
    return Trajectory(times, history.at(times), sample(inputs, times))


def _safe_step(engine: Engine, waveforms: Sequence[Waveform], plan: Stepping) -> float:
    """A step that cannot jump over an event which no corner announces."""
    laws = [group.law for group in engine.system.devices]
    if any("time" in variables(law.current, law.charge) for law in laws):
        return plan.resolution
    formulas = {waveform.formula for waveform in waveforms} - {ZERO}
    # Uneven samples, so that no frequency hides between them.
    count = int(min(plan.stop / plan.resolution, 1e5)) * 2 + 2 if formulas else 0
    grid = (np.arange(count) + np.arange(count) * 0.618034 % 1 / 2) * plan.stop / max(count, 1)
    step = np.inf
    for formula in formulas:
        values = np.broadcast_to(evaluate(formula, {"time": grid}), count)
        if (slope := np.max(abs(np.diff(values) / np.diff(grid)))) > 0:
            step = min(step, max(np.ptp(values) / slope / 2, plan.resolution / 4))
    return float(step)


def _consistent(
    engine: Engine, waveforms: Sequence[Waveform], x: np.ndarray, charge: np.ndarray, h: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state, charge and charge rate an instant after a start that is not at rest.

    The first backward Euler step absorbs any impulse, and the second gives the rate.
    """
    system = engine.system
    drive = system.B @ sample(waveforms, np.zeros(1))[:, 0] + system.c
    for _ in range(5):
        engine.layout.net = None
        first = engine.solve(x, charge / h + drive, 1 / h, 400)
        if first is not None:
            before = engine.layout.charge(first)
            if (second := engine.solve(first, before / h + drive, 1 / h)) is not None:
                after = engine.layout.charge(second)
                return second, after, (after - before) / h
        h *= 10
    raise SimulationError("the initial conditions cannot be made consistent")


def _prepare(
    engine: Engine, plan: Stepping, x0: np.ndarray, stops: np.ndarray, watched: np.ndarray
) -> Run:
    gap = 1e-11 * plan.stop
    stops = stops[(stops > gap) & (stops < plan.stop - gap)]
    stops = np.append(stops[np.diff(stops, prepend=0.0) > gap], plan.stop)
    vectors = np.zeros((VECTORS, len(x0)))
    vectors[[STATE, LOW, HIGH]] = x0
    floors = np.array(plan.swings)
    for unit in range(UNITS):
        share = Stepping.level_share if unit == CURRENT else plan.level_share
        floors[unit] = max(floors[unit], share * abs(x0[engine.units == unit]).max(initial=0))
    # A branch current is a small difference of large ones, and is no more exact than they are.
    # Those of capacitors grow as steps shrink: kilofarads at 400 V would shrink them without end.
    terms = abs(engine.system.A) + abs(engine.system.E) / plan.resolution
    rounding = _ROUNDING * (terms @ abs(x0)).max()
    floors[CURRENT] = max(floors[CURRENT], rounding / plan.rtol)
    # A short record brings control back often enough for Ctrl-C and the time limit.
    rows = 1 + (extrapolation.SOLVES if plan.extrapolate else 1)
    record = np.empty((int(np.clip(4e6 / rows / len(x0), 8, 2000)), rows, len(watched)))
    return Run(
        np.zeros(CLOCK),
        vectors,
        stops,
        engine.units.astype(np.uint32),
        np.full(len(x0), _OTHER_SHARE),
        floors,
        float(plan.rtol),
        _LENIENCY if plan.follow else 1.0,
        0.0,
        float(plan.resolution),
        watched.astype(np.uint32),
        np.empty((len(record), 2)),
        record,
    )


def _pivot(engine: Engine, plan: Stepping, run: Run, is_guess: bool) -> newton.Network:
    now = run.clock[NOW]
    engine.layout.evaluate(run.vectors[STATE], now)
    gamma = extrapolation.GAMMA if plan.extrapolate else esdirk.GAMMA
    try:
        return engine.layout.pivot(1 / (gamma * run.clock[STEP]), is_guess=is_guess)
    except np.linalg.LinAlgError:
        raise SimulationError(f"the circuit's matrix is singular at {now:.6g} s") from None


def _history(start: np.ndarray, ends: np.ndarray, record: np.ndarray, plan: Stepping) -> History:
    bulges = record[:, 1:].transpose(1, 2, 0)
    if plan.extrapolate:
        bulges = np.tensordot(extrapolation.BULGES, bulges, axes=1)
    rough = np.flatnonzero(ends[:, 1] == 0)
    bulges[:, :, rough] = 0.0
    states = np.column_stack([start, record[:, 0].T])
    return History(np.append(0.0, ends[:, 0]), states, bulges, rough, plan.extrapolate)
