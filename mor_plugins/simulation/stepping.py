"""The control of a transient's steps, as a compiled kernel."""

from __future__ import annotations

import numpy as np

from mor_plugins.jit import inner, kernel
from mor_plugins.simulation import esdirk, extrapolation
from mor_plugins.simulation.drive import Drive
from mor_plugins.simulation.extrapolation import Moves
from mor_plugins.simulation.lu import solve
from mor_plugins.simulation.newton import (
    AGED,
    DIVERGED,
    DONE,
    FACTORED_ALPHA,
    PATIENCE,
    REPIVOT,
    STALE,
    TRUST_PIVOTS,
    TRUSTED,
    Network,
    evaluate,
    largest_weighted,
)
from mor_plugins.simulation.run import (
    ERROR,
    FORCED,
    HIGH,
    LAST_STEP,
    LOW,
    NEXT_STOP,
    NOW,
    RECORDED,
    RIGHT,
    STATE,
    STEP,
    UNFILTERED,
    WEIGHT,
    Run,
)
from mor_plugins.simulation.sparse import add_product

MORE = 3  # a status: the record is full

_SAFETY = 0.85  # of the step that the error estimate allows, so that few steps are rejected
_GROWTH = 5.0  # from one step to the next, at most: the estimate holds only nearby
_MOST_FORCED = 1000  # shortest steps taken despite their error: a jump needs only a few
_HARDLY_LOWER, _UNFILTERED_STEPS = 0.8, 7  # An estimate so much higher costs 7% of a step's length.
_LAG = 1.02  # A floor follows the swings once they have grown by so much, which spares a slow loop.


@inner
def _truncation_error(net: Network, run: Run) -> float:
    """The method's estimate, filtered again, so that stiff and index-2 components do not count.

    That filter only lowers it. Where it hardly does, a few steps that pass do without.
    """
    laws, clock, error, b = net.laws, run.clock, run.vectors[ERROR], run.vectors[RIGHT]
    once, alpha = largest_weighted(error, run.vectors[WEIGHT]), net.flags[FACTORED_ALPHA]
    clock[UNFILTERED] -= 1
    if once < 0.05 or (once < 0.9 and clock[UNFILTERED] >= 0):
        return once
    for vector in b, laws.arguments, laws.flow:
        for i in range(len(vector)):
            vector[i] = 0.0
    add_product(laws.arguments, net.reads, error, alpha)
    for a in range(len(laws.arguments)):
        laws.flow[laws.owner[a]] += laws.capacitance[a] * laws.arguments[a]
    add_product(b, net.feeds, laws.flow, 1.0)
    add_product(b, net.E, error, alpha)
    solve(net.lu, b, error)
    twice = largest_weighted(error, run.vectors[WEIGHT])
    clock[UNFILTERED] = _UNFILTERED_STEPS if twice > _HARDLY_LOWER * once else 0
    return min(once, twice)


@inner
def _set_tolerances(run: Run) -> None:
    """Tolerances follow each state's swing so far, as the error of a model is measured."""
    v = run.vectors
    x, low, high, weights, floors = v[STATE], v[LOW], v[HIGH], v[WEIGHT], run.floors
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


@kernel
def advance(
    net: Network, drive: Drive, run: Run, stages: np.ndarray | None, moves: Moves | None
) -> int:
    """Step until the last stop, a full record or a failure. It can be called again to go on.

    The method is the one whose room is given, and only that one is compiled.
    """
    clock, stops, root = run.clock, run.stops, 1 / esdirk.ORDER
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
        status, rough = DIVERGED, 0.0
        if stages is not None:
            status = esdirk.attempt(net, drive, run, stages, h, end)
            rough = esdirk.roughness(run, stages) if run.leniency == 1 else 0.0
        if moves is not None:
            status = extrapolation.attempt(net, drive, run, moves, h, end)
            rough = extrapolation.roughness(run, moves) if run.leniency == 1 else 0.0
            root = 1 / extrapolation.ORDER
        if status == REPIVOT and net.flags[TRUST_PIVOTS] != TRUSTED:
            return REPIVOT
        net.flags[TRUST_PIVOTS] = AGED
        if status != DONE:
            if h <= least:
                return DIVERGED
            clock[STEP], clock[LAST_STEP], net.flags[STALE], growth = h / 5, 0.0, 1.0, 1.0
            evaluate(net.laws, net.reads, run.vectors[STATE], clock[NOW], np.bool_(False))
            continue
        error = _truncation_error(net, run) / run.leniency
        # A jump in an algebraic state is rough at any step, so roughness only counts so far.
        wanted = max(_SAFETY * h / (rough + 1e-9) ** root, finest)
        wanted = min(_SAFETY * h / (error + 1e-9) ** root, wanted)
        if error > 1 or (rough > 1 and h > 1.03 * finest):
            if h > least:
                clock[STEP], growth = max(wanted, h / 10), 1.0
                continue
            clock[FORCED] += 1
            if clock[FORCED] > _MOST_FORCED:
                return DIVERGED
        row = int(clock[RECORDED])
        if stages is not None:
            esdirk.accept(run, stages, run.record[row])
        if moves is not None:
            extrapolation.accept(run, moves, run.record[row])
        run.ends[row, 0], run.ends[row, 1] = end, rough <= 1
        clock[LAST_STEP] = end - clock[NOW] if rough <= 1 else 0.0
        clock[NOW], clock[RECORDED] = end, row + 1
        wanted = min(wanted, max(growth * h, clock[STEP]))
        # Where factorizing is dear, a step is kept until it can be much longer.
        if not 0.87 * h < wanted < (1.2 if net.flags[PATIENCE] < 2 else 1.6) * h:
            clock[STEP] = max(wanted, least)
        if run.leniency > 1 and end == stop:
            clock[STEP] = run.max_step
        growth = _GROWTH
        clock[NEXT_STOP] += end == stop
    return DONE
