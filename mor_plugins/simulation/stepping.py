"""Time stepping, as a compiled kernel.

The method is a four-stage, third-order ESDIRK: L-stable, stiffly accurate, of stage order two, and
with one matrix for all its stages. It integrates charges, so it conserves them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inner, kernel
from mor_plugins.simulation.drive import Drive, excite
from mor_plugins.simulation.lu import solve
from mor_plugins.simulation.newton import (
    AGED,
    DIVERGED,
    DONE,
    ITERATIONS,
    PATIENCE,
    REPIVOT,
    STALE,
    TRUST_PIVOTS,
    TRUSTED,
    Network,
    evaluate,
    is_factored,
    largest_weighted,
    newton,
    recall_or_factorize,
    total_charge,
)
from mor_plugins.simulation.sparse import add_column, add_product

GAMMA = 0.435866521508459  # the root of 6 g^3 - 18 g^2 + 9 g - 1 that gives L-stability
MIDDLE = 0.6  # the third stage's place in a step, which also serves interpolation
_NODES = np.array([0.0, 2 * GAMMA, MIDDLE, 1.0])
_SAFETY = 0.85  # of the step that the error estimate allows, so that few steps are rejected
_GROWTH = 5.0  # from one step to the next, at most: the estimate holds only nearby
_MOST_FORCED = 1000  # shortest steps taken despite their error: a jump needs only a few
_HARDLY_LOWER, _UNFILTERED_STEPS = 0.8, 7  # An estimate so much higher costs 7% of a step's length.
_LAG = 1.02  # A floor follows the swings once they have grown by so much, which spares a slow loop.
_ITERATIONS = 14  # of Newton's method in a stage: then a shorter step is the cheaper cure


def _tableau() -> tuple[np.ndarray, np.ndarray]:
    """The stage weights from the order conditions, and those of the error estimate, over GAMMA."""
    c, a = _NODES, np.zeros((4, 4))
    for i in range(1, 4):
        powers = np.arange(i)
        exact = c[i] ** (powers + 1) / (powers + 1) - GAMMA * c[i] ** powers
        a[i, :i] = np.linalg.solve(c[:i] ** powers[:, None], exact)
    # The estimate is h^3 x''' / 40, about the error that builds up over one time constant. Its last
    # condition keeps it bounded on stiff components.
    stiff = np.linalg.solve(a[1:, 1:] + GAMMA * np.eye(3), -a[1:, 0])
    conditions = np.array([c**0, c, c**2, [1.0, *stiff]])
    return a / GAMMA, np.linalg.solve(conditions, [0.0, 0.0, 0.05, 0.0]) / GAMMA


_WEIGHTS, _ERROR_WEIGHTS = _tableau()

MORE = 3  # a status: the record is full

# The entries of `Run.clock`.
NOW, STEP, LAST_STEP, NEXT_STOP, RECORDED, FORCED, UNFILTERED, CLOCK = range(8)
# The rows of `Run.vectors`: stage states, then their charge rates. WEIGHT is 1 / tolerance.
STAGE, RATE, BEFORE, CHARGE, RIGHT, KNOWN, WEIGHT, LOW, HIGH, ERROR, VECTORS = (
    0, 4, 8, 9, 10, 11, 12, 13, 14, 15, 16,
)  # fmt: skip
UNITS = 3  # voltages, currents, and states of a reduced model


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
def _parabola(target: np.ndarray, at: float, rows: tuple, times: tuple) -> None:
    """`target` becomes the parabola through three rows."""
    (a, b, c), (i, j, k) = times, rows
    wi = (at - b) * (at - c) / ((a - b) * (a - c))
    wk = (at - a) * (at - b) / ((c - a) * (c - b))
    for s in range(len(target)):
        target[s] = j[s] + wi * (i[s] - j[s]) + wk * (k[s] - j[s])


@inner
def _sum_rates(target: np.ndarray, v: np.ndarray, weights: np.ndarray, last: int) -> None:
    """The charge rates of the stages up to `last`, with these weights."""
    a, b, c, d = v[RATE], v[RATE + min(1, last)], v[RATE + min(2, last)], v[RATE + last]
    wa, wb, wc, wd = weights[0], weights[1], weights[2], weights[3]
    for i in range(len(target)):
        target[i] = wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@inner
def _linear_stages(net: Network, drive: Drive, run: Run, h: float, end: float) -> int:
    """Without devices, one solve gives each stage's distance from the start of the step."""
    v, t, alpha = run.vectors, run.clock[NOW], 1 / (GAMMA * h)
    start, force, right, move = v[0], v[CHARGE], v[RIGHT], v[KNOWN]
    net.flags[ITERATIONS] += 3
    if not (is_factored(net, alpha) or recall_or_factorize(net, alpha)):
        return REPIVOT
    for i in range(len(force)):
        force[i] = drive.constant[i]
    add_product(force, net.A, start, 1.0)
    total = 0.0
    for stage in range(1, 4):
        state, rate = v[stage], v[RATE + stage]
        _sum_rates(rate, v, _WEIGHTS[stage], stage - 1)
        for i in range(len(right)):
            right[i], rate[i] = force[i] + rate[i], -rate[i]
        excite(drive, end if stage == 3 else t + _NODES[stage] * h, right)
        solve(net.lu, right, move)
        add_product(rate, net.E, move, alpha)
        for i in range(len(state)):
            state[i] = start[i] + move[i]
            total += abs(move[i])
    return DONE if total < np.inf else DIVERGED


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
        _sum_rates(v[KNOWN], v, _WEIGHTS[stage], stage - 1)
        for i in range(v.shape[1]):
            v[KNOWN, i] += alpha * v[CHARGE, i]
            v[RIGHT, i] = v[KNOWN, i] + drive.constant[i]
        time = end if stage == 3 else t + _NODES[stage] * h
        excite(drive, time, v[RIGHT])
        status = newton(net, v[stage], alpha, v[RIGHT], time, v[WEIGHT], np.int64(_ITERATIONS))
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
    _sum_rates(b, v, _ERROR_WEIGHTS, np.int64(3))
    solve(net.lu, b, v[ERROR])
    once = largest_weighted(v[ERROR], v[WEIGHT])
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
    twice = largest_weighted(v[ERROR], v[WEIGHT])
    clock[UNFILTERED] = _UNFILTERED_STEPS if twice > _HARDLY_LOWER * once else 0
    return min(once, twice)


@inner
def _roughness(v: np.ndarray) -> float:
    """How far a stage lies from the parabola by which the step is interpolated."""
    _parabola(v[ERROR], _NODES[1], (v[0], v[2], v[3]), (0.0, MIDDLE, 1.0))
    for i in range(v.shape[1]):
        v[ERROR, i] -= v[1, i]
    return largest_weighted(v[ERROR], v[WEIGHT]) / 4


@inner
def _set_tolerances(run: Run) -> None:
    """Tolerances follow each state's swing so far, as the error of a model is measured."""
    v = run.vectors
    x, low, high, weights, floors = v[0], v[LOW], v[HIGH], v[WEIGHT], run.floors
    while True:
        volts, amperes, others, outgrown = floors[0], floors[1], floors[2], 0
        for i in range(len(x)):
            low[i], high[i] = min(low[i], x[i]), max(high[i], x[i])
            swing, unit = high[i] - low[i], run.unit[i]
            floor = volts if unit == 0 else amperes if unit == 1 else others
            outgrown += run.share[i] * swing > _LAG * floor
            weights[i] = 1 / (run.rtol * max(swing, floor) + 1e-11 * abs(x[i]))
        if not outgrown:
            return
        for i in range(len(x)):
            if run.share[i] * (high[i] - low[i]) > floors[run.unit[i]]:
                floors[run.unit[i]] = run.share[i] * (high[i] - low[i])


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
        if len(net.laws.current):
            status = _stages(net, drive, run, h, end)
        else:
            status = _linear_stages(net, drive, run, h, end)
        if status == REPIVOT and net.flags[TRUST_PIVOTS] != TRUSTED:
            return REPIVOT
        net.flags[TRUST_PIVOTS] = AGED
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
        if not 0.87 * h < wanted < (1.2 if net.flags[PATIENCE] < 2 else 1.6) * h:
            clock[STEP] = max(wanted, least)
        if run.leniency > 1 and end == stop:
            clock[STEP] = run.max_step
        growth = _GROWTH
        clock[NEXT_STOP] += end == stop
    return DONE
