"""Time stepping, as a compiled kernel.

The method is a four-stage, third-order ESDIRK: L-stable, stiffly accurate, of stage order two, and
with one matrix for all its stages. It integrates charges, so it conserves them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inner, kernel
from mor_plugins.simulation.newton import (
    DIVERGED,
    DONE,
    PATIENCE,
    REPIVOT,
    STALE,
    TRUST_PIVOTS,
    Network,
    evaluate,
    largest_ratio,
    newton,
    total_charge,
)
from mor_plugins.simulation.sparse import Packed, add_column, add_product, solve
from mor_plugins.simulation.tape import Tape, run_tape

GAMMA = 0.435866521508459  # the root of 6 g^3 - 18 g^2 + 9 g - 1 that gives L-stability
MIDDLE = 0.6  # the third stage's place in a step, which also serves interpolation
_NODES = np.array([0.0, 2 * GAMMA, MIDDLE, 1.0])
_SAFETY = 0.85  # of the step that the error estimate allows, so that few steps are rejected
_GROWTH = 5.0  # from one step to the next, at most: the estimate holds only nearby
_MOST_FORCED = 1000  # shortest steps taken despite their error: a jump needs only a few
_HARDLY_LOWER, _UNFILTERED_STEPS = 0.8, 7  # An estimate so much higher costs 7% of a step's length.
_ITERATIONS = 14  # of Newton's method in a stage: then a shorter step is the cheaper cure


def _tableau() -> tuple[np.ndarray, np.ndarray]:
    """The stage weights from the order conditions, and those of the error estimate."""
    c, a = _NODES, np.zeros((4, 4))
    for i in range(1, 4):
        powers = np.arange(i)
        exact = c[i] ** (powers + 1) / (powers + 1) - GAMMA * c[i] ** powers
        a[i, :i] = np.linalg.solve(c[:i] ** powers[:, None], exact)
    # The estimate is h^3 x''' / 40, about the error that builds up over one time constant. Its last
    # condition keeps it bounded on stiff components.
    stiff = np.linalg.solve(a[1:, 1:] + GAMMA * np.eye(3), -a[1:, 0])
    conditions = np.array([c**0, c, c**2, [1.0, *stiff]])
    return a, np.linalg.solve(conditions, [0.0, 0.0, 0.05, 0.0])


_WEIGHTS, _ERROR_WEIGHTS = _tableau()

MORE = 3  # a status: the record is full

# The entries of `Run.clock`.
NOW, STEP, LAST_STEP, NEXT_STOP, RECORDED, FORCED, UNFILTERED, CLOCK = range(8)
# The rows of `Run.vectors`: stage states, then in pivot order their charge rates.
STAGE, RATE, BEFORE, CHARGE, RIGHT, KNOWN, TOLERANCE, LOW, HIGH, ERROR, VECTORS = (
    0, 4, 8, 9, 10, 11, 12, 13, 14, 15, 16,
)  # fmt: skip
UNITS = 3  # voltages, currents, and states of a reduced model


class Drive(NamedTuple):
    """The inputs: a table and a formula each. The formulas' values are the first registers."""

    B: Packed
    constant: np.ndarray
    start: np.ndarray
    cursor: np.ndarray
    times: np.ndarray
    values: np.ndarray
    formulas: Tape


class Run(NamedTuple):
    clock: np.ndarray
    vectors: np.ndarray
    stops: np.ndarray  # times that steps must land on
    unit: np.ndarray
    share: np.ndarray  # the part of each state's swing that its unit's floor rises to
    floors: np.ndarray  # for each unit, the least swing that a tolerance is taken from
    rtol: float
    leniency: float  # Above 1, steps go from stop to stop unless they err by this much more.
    max_step: float
    resolution: float
    watched: np.ndarray
    record: np.ndarray  # a row per step: its end, 1 if smooth, watched at the end and at MIDDLE


@inner
def _excite(drive: Drive, time: float, b: np.ndarray) -> None:
    """b += B u + c. At a jump, u is the value before it."""
    run_tape(drive.formulas, time)
    for i in range(len(b)):
        b[i] += drive.constant[i]
    times, values = drive.times, drive.values
    for j in range(np.uint32(len(drive.cursor))):
        first, last, k = drive.start[j], drive.start[j + 1] - 1, drive.cursor[j]
        while k < last and times[k] < time:
            k += 1
        while k > first and times[k - 1] >= time:
            k -= 1
        drive.cursor[j] = k
        u = values[k]
        if k > first and time < times[k]:
            u += (values[k - 1] - u) * (times[k] - time) / (times[k] - times[k - 1])
        add_column(b, drive.B, j, u + drive.formulas.registers[j])


@inner
def _parabola(target: np.ndarray, at: float, rows: tuple, times: tuple) -> None:
    """`target` becomes the parabola through three rows."""
    (a, b, c), (i, j, k) = times, rows
    wi = (at - b) * (at - c) / ((a - b) * (a - c))
    wk = (at - a) * (at - b) / ((c - a) * (c - b))
    for s in range(len(target)):
        target[s] = j[s] + wi * (i[s] - j[s]) + wk * (k[s] - j[s])


@inner
def _add_rates(target: np.ndarray, v: np.ndarray, weights: np.ndarray) -> None:
    """`target` += the first stages' charge rates, with these weights over GAMMA."""
    for j in range(len(weights)):
        weight, rate = weights[j] / GAMMA, v[RATE + j]
        for i in range(len(target)):
            target[i] += weight * rate[i]


@inner
def _stages(net: Network, drive: Drive, run: Run, h: float, end: float) -> int:
    v, t, alpha = run.vectors, run.clock[NOW], 1 / (GAMMA * h)
    last = run.clock[LAST_STEP] / h
    for stage in range(1, 4):
        if stage == 3:
            _parabola(v[3], 1.0, (v[0], v[1], v[2]), (0.0, _NODES[1], MIDDLE))
        elif stage == 2 and last > 0:
            times = (MIDDLE - 1) * last, 0.0, _NODES[1]
            _parabola(v[2], MIDDLE, (v[BEFORE], v[0], v[1]), times)
        else:
            origin = BEFORE if stage == 1 else 1
            reach = MIDDLE / _NODES[1] if stage == 2 else 0.0
            if stage == 1 and last > 0:
                reach = _NODES[1] / ((MIDDLE - 1) * last)
            for i in range(v.shape[1]):
                v[stage, i] = v[0, i] + reach * (v[origin, i] - v[0, i])
        for i in range(v.shape[1]):
            v[KNOWN, i] = alpha * v[CHARGE, i]
        _add_rates(v[KNOWN], v, _WEIGHTS[stage, :stage])
        for i in range(v.shape[1]):
            v[RIGHT, i] = v[KNOWN, i]
        time = end if stage == 3 else t + _NODES[stage] * h
        _excite(drive, time, v[RIGHT])
        status = newton(net, v[stage], alpha, v[RIGHT], time, v[TOLERANCE], np.int64(_ITERATIONS))
        if status != DONE:
            return status
        total_charge(net, v[stage], v[RIGHT])
        for i in range(v.shape[1]):
            v[RATE + stage, i] = alpha * v[RIGHT, i] - v[KNOWN, i]
    return DONE


@inner
def _truncation_error(net: Network, v: np.ndarray, clock: np.ndarray, h: float) -> float:
    """The estimate, filtered twice, so that stiff and index-2 components do not count.

    The second filter only lowers it. Where it hardly does, a few steps that pass do without.
    """
    laws, b = net.laws, v[KNOWN]
    for i in range(len(b)):
        b[i] = 0.0
    _add_rates(b, v, _ERROR_WEIGHTS)
    solve(net.lu, b, v[ERROR])
    once = largest_ratio(v[ERROR], v[TOLERANCE])
    clock[UNFILTERED] -= 1
    if once < 0.05 or (once < 0.9 and clock[UNFILTERED] >= 0):
        return once
    for i in range(len(b)):
        b[i] = 0.0
    for a in range(len(laws.arguments)):
        laws.arguments[a] = 0.0
    add_product(laws.arguments, net.reads, v[ERROR], 1 / (GAMMA * h))
    for a in range(len(laws.arguments)):
        add_column(b, net.feeds, laws.owner[a], laws.capacitance[a] * laws.arguments[a])
    add_product(b, net.E, v[ERROR], 1 / (GAMMA * h))
    solve(net.lu, b, v[ERROR])
    twice = largest_ratio(v[ERROR], v[TOLERANCE])
    clock[UNFILTERED] = _UNFILTERED_STEPS if twice > _HARDLY_LOWER * once else 0
    return min(once, twice)


@inner
def _roughness(v: np.ndarray) -> float:
    """How far a stage lies from the parabola by which the step is interpolated."""
    _parabola(v[ERROR], _NODES[1], (v[0], v[2], v[3]), (0.0, MIDDLE, 1.0))
    for i in range(v.shape[1]):
        v[ERROR, i] -= v[1, i]
    return largest_ratio(v[ERROR], v[TOLERANCE]) / 4


@inner
def _set_tolerances(run: Run) -> None:
    """Tolerances follow each state's swing so far, as the error of a model is measured."""
    v = run.vectors
    for i in range(v.shape[1]):
        v[LOW, i], v[HIGH, i] = min(v[LOW, i], v[0, i]), max(v[HIGH, i], v[0, i])
        floor = run.share[i] * (v[HIGH, i] - v[LOW, i])
        if floor > run.floors[run.unit[i]]:
            run.floors[run.unit[i]] = floor
    for i in range(v.shape[1]):
        swing = max(v[HIGH, i] - v[LOW, i], run.floors[run.unit[i]])
        v[TOLERANCE, i] = run.rtol * swing + 1e-11 * abs(v[0, i])


@inner
def _accept(run: Run, end: float, smooth: bool) -> None:
    v, clock, count = run.vectors, run.clock, len(run.watched)
    row = run.record[int(clock[RECORDED])]
    row[0], row[1] = end, 1.0 if smooth else 0.0
    for k in range(count):
        row[2 + k], row[2 + count + k] = v[3, run.watched[k]], v[2, run.watched[k]]
    for i in range(v.shape[1]):
        v[BEFORE, i], v[0, i] = v[2, i], v[3, i]
        v[RATE, i], v[CHARGE, i] = v[RATE + 3, i], v[RIGHT, i]
    clock[LAST_STEP] = end - clock[NOW] if smooth else 0.0
    clock[NOW] = end
    clock[RECORDED] += 1


@kernel
def advance(net: Network, drive: Drive, run: Run) -> int:
    """Step until the last stop, a full record or a failure. It can be called again to go on."""
    v, clock, stops = run.vectors, run.clock, run.stops
    least, growth = 1e-14 * stops[-1], _GROWTH
    while clock[NEXT_STOP] < len(stops):
        if clock[RECORDED] == len(run.record):
            return MORE
        _set_tolerances(run)
        k = int(clock[NEXT_STOP])
        stop = stops[k]
        finest = min(run.resolution / 20, (stop - (stops[k - 1] if k else 0.0)) / 200)
        # Equal steps up to the stop let one factorization serve them all.
        pieces = np.ceil((stop - clock[NOW]) / min(clock[STEP], run.max_step) - 0.02)
        h = (stop - clock[NOW]) / max(pieces, 1.0)
        end = stop if pieces <= 1 else clock[NOW] + h
        status = _stages(net, drive, run, h, end)
        if status == REPIVOT and net.flags[TRUST_PIVOTS] == 0:
            return REPIVOT
        net.flags[TRUST_PIVOTS] = 0
        if status != DONE:
            if h <= least:
                return DIVERGED
            clock[STEP], clock[LAST_STEP], net.flags[STALE], growth = h / 5, 0.0, 1.0, 1.0
            evaluate(net.laws, net.reads, v[0], clock[NOW], np.bool_(False))
            continue
        error = _truncation_error(net, v, clock, h) / run.leniency
        rough = _roughness(v) if run.leniency == 1 else 0.0
        # A jump in an algebraic state is rough at any step, so roughness only counts so far.
        wanted = max(_SAFETY * h / (rough + 1e-9) ** (1 / 3), finest)
        wanted = min(_SAFETY * h / (error + 1e-9) ** (1 / 3), wanted)
        if error > 1 or (rough > 1 and h > 1.03 * finest):
            if h > least:
                clock[STEP], growth = max(wanted, h / 10), 1.0
                continue
            clock[FORCED] += 1
            if clock[FORCED] > _MOST_FORCED:
                return DIVERGED
        _accept(run, end, rough <= 1)
        wanted = min(wanted, max(growth * h, clock[STEP]))
        # Where factorizing is dear, a step is kept until it can be much longer.
        if not 0.87 * h < wanted < (1.1 if net.flags[PATIENCE] < 1 else 1.6) * h:
            clock[STEP] = max(wanted, least)
        if run.leniency > 1 and end == stop:
            clock[STEP] = run.max_step
        growth = _GROWTH
        clock[NEXT_STOP] += end == stop
    return DONE
