"""Transient runs of one system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mor_plugins.errors import SimulationError
from mor_plugins.linalg.factor import Factor
from mor_plugins.simulation import newton, stepping
from mor_plugins.simulation.drive import drive_of
from mor_plugins.simulation.engine import CURRENT, Engine
from mor_plugins.simulation.progress import Progress
from mor_plugins.simulation.stepping import CHARGE, MIDDLE, RATE, Run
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


@dataclass(frozen=True, eq=False)
class History:
    """The watched states at the end of each step, and within it for interpolation.

    Within the steps that are `rough`, as after a corner, interpolation is only along a line.
    """

    times: np.ndarray
    states: np.ndarray
    middles: np.ndarray
    rough: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))

    def resolved(self, times: np.ndarray) -> np.ndarray:
        """Those of `times` that do not lie within a rough step."""
        following = np.searchsorted(self.times, times).clip(0, len(self.times) - 1)
        return times[(self.times[following] == times) | ~np.isin(following - 1, self.rough)]

    def at(self, times: np.ndarray) -> np.ndarray:
        """The watched states at these times, a column each."""
        step = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        part = (times - self.times[step]) / np.diff(self.times)[step]
        start, end = self.states[:, step], self.states[:, step + 1]
        bulge = self.middles[:, step] - start - MIDDLE * (end - start)
        arch = part * (1 - part) / (MIDDLE * (1 - MIDDLE))
        return np.asarray(start + part * (end - start) + arch * bulge)


class Snapshots:
    """Whole states from evenly spaced steps: at most twice `count`, however long the run."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.clear()

    def clear(self) -> None:
        self._stride, self._seen = 1, 0
        self._rows: list[np.ndarray] = []

    def offer(self, times: np.ndarray, states: np.ndarray) -> None:
        """`states` has a row for each time."""
        for time, state in zip(times, states, strict=True):
            if self._seen % self._stride == 0:
                self._rows.append(np.append(time, state))
            self._seen += 1
            if len(self._rows) > 2 * self.count:
                self._rows, self._stride = self._rows[::2], 2 * self._stride

    def taken(self) -> tuple[np.ndarray, np.ndarray]:
        """The times, and a column for each."""
        table = np.array(self._rows)
        return table[:, 0], table[:, 1:].T


@dataclass(frozen=True)
class Stepping:
    """How finely to integrate up to `stop`.

    `rtol` is relative to each state's swing. Algebraic states are interpolated within it too, by
    steps no shorter than `resolution`. A run that needs more than `max_steps` or `timeout`
    seconds fails. To `follow` is to take the stops as the steps, where they are not far too long.
    `swings` are the least, for each unit of state, that a tolerance is taken from, and so is
    `level_share` of the unit's largest level.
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
        return History(np.array([0.0, plan.stop]), np.zeros((0, 2)), np.zeros((0, 1)))
    max_step = min(plan.max_step, plan.stop / _FEWEST_STEPS, _safe_step(engine, waveforms, plan))
    first_step = min(plan.resolution, max_step) / 10
    charge, rate = layout.charge(x0), np.zeros(n)
    if not at_rest:
        x0, charge, rate = _consistent(engine, waveforms, x0, charge, first_step * 1e-5)
    recorded, columns = watched, np.arange(2 + 2 * len(watched))
    if snapshots is not None:
        snapshots.offer(np.zeros(1), x0[None])
        if snapshots.count > 1:
            recorded, columns = np.arange(n), np.r_[0, 1, 2 + watched, 2 + n + watched]
    run = _prepare(engine, plan, x0, corners(waveforms) if stops is None else stops, recorded)
    run = run._replace(max_step=float(plan.stop if plan.follow else max_step))
    run.share[watched] = _WATCHED_SHARE
    run.clock[stepping.STEP] = run.stops[0] if plan.follow else first_step
    drive = drive_of(system, waveforms)
    rows = [np.concatenate([[0.0, 1.0], x0[watched], x0[watched]])[None]]
    run.vectors[[CHARGE, RATE]] = charge, rate
    net, status, steps, reviewed = _pivot(engine, run, is_guess=True), stepping.MORE, 0, (0, 0.0)
    progress = Progress(".tran", plan.stop, "s", plan.timeout)
    while status != newton.DONE:
        if status == newton.REPIVOT:
            net = _pivot(engine, run, is_guess=False)
        run.clock[stepping.RECORDED] = 0
        status = stepping.advance(net, drive, run)
        record = run.record[: int(run.clock[stepping.RECORDED])]
        rows.append(record[:, columns])
        if snapshots is not None and snapshots.count > 1:
            snapshots.offer(record[:, 0], record[:, 2 : 2 + n])
        steps += len(rows[-1])
        now = run.clock[stepping.NOW]
        if not abs(run.vectors[0]).max() < 1e30 or (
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
    return _history(np.concatenate(rows), len(watched))


def _allow_for_rounding(engine: Engine, run: Run) -> bool:
    """Raise the tolerances to what rounding does to the states. False if they were above that.

    A high gain can lift rounding above the tolerance, and then no step is short enough.
    """
    x, floors = run.vectors[0], run.floors.copy()
    E, A = engine.system.jacobians(x, run.clock[stepping.NOW])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(x), 4))
    with suppress(np.linalg.LinAlgError):
        lost = _ROUNDING * (abs(A) @ abs(x))[:, None] * signs
        noise = abs(Factor(E / run.resolution - A).solve(lost)).max(axis=1)
        np.maximum.at(run.floors, engine.units, np.nan_to_num(noise, posinf=0) / run.rtol)
    if not (run.floors > 2 * floors).any():
        return False
    run.clock[stepping.STEP] = max(run.clock[stepping.STEP], run.resolution / 100)
    return True


def corners(waveforms: Sequence[Waveform]) -> np.ndarray:
    return np.unique(np.concatenate([np.zeros(1), *(waveform.times for waveform in waveforms)]))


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
    vectors = np.zeros((stepping.VECTORS, len(x0)))
    vectors[[0, stepping.LOW, stepping.HIGH]] = x0
    floors = np.array(plan.swings)
    for unit in range(stepping.UNITS):
        share = Stepping.level_share if unit == CURRENT else plan.level_share
        floors[unit] = max(floors[unit], share * abs(x0[engine.units == unit]).max(initial=0))
    # A branch current is a small difference of large ones, and is no more exact than they are.
    # Those of capacitors grow as steps shrink: kilofarads at 400 V would shrink them without end.
    terms = abs(engine.system.A) + abs(engine.system.E) / plan.resolution
    rounding = _ROUNDING * (terms @ abs(x0)).max()
    floors[CURRENT] = max(floors[CURRENT], rounding / plan.rtol)
    # A short record brings control back often enough for Ctrl-C and the time limit.
    record = np.empty((int(np.clip(2e6 / len(x0), 8, 2000)), 2 + 2 * len(watched)))
    return Run(
        np.zeros(stepping.CLOCK),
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
        record,
    )


def _pivot(engine: Engine, run: Run, is_guess: bool) -> newton.Network:
    now = run.clock[stepping.NOW]
    engine.layout.evaluate(run.vectors[0], now)
    try:
        return engine.layout.pivot(
            1 / (stepping.GAMMA * run.clock[stepping.STEP]), is_guess=is_guess
        )
    except np.linalg.LinAlgError:
        raise SimulationError(f"the circuit's matrix is singular at {now:.6g} s") from None


def _history(rows: np.ndarray, count: int) -> History:
    states, middles = rows[:, 2 : 2 + count].T, rows[1:, 2 + count :].T
    rough = np.flatnonzero(rows[1:, 1] == 0)
    middles[:, rough] = (1 - MIDDLE) * states[:, rough] + MIDDLE * states[:, rough + 1]
    return History(rows[:, 0], states, middles, rough)
