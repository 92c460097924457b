"""One step of any circuit, by a four-stage, third-order ESDIRK method.

It is L-stable, stiffly accurate, of stage order two, and has one matrix for all its stages. It
integrates charges, so it conserves them.
"""

from __future__ import annotations

import numpy as np

from mor_plugins.jit import inner
from mor_plugins.simulation.drive import Drive, look_up
from mor_plugins.simulation.lu import solve
from mor_plugins.simulation.newton import DONE, Network, largest_weighted, newton, total_charge
from mor_plugins.simulation.run import ERROR, LAST_STEP, NOW, RIGHT, STATE, WEIGHT, Run
from mor_plugins.simulation.sparse import add_product

ORDER = 3
GAMMA = 0.435866521508459  # the root of 6 g^3 - 18 g^2 + 9 g - 1 that gives L-stability
MIDDLE = 0.6  # the third stage's place in a step, which also serves interpolation
_NODES = np.array([0.0, 2 * GAMMA, MIDDLE, 1.0])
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

# The rows of the stages' vectors: their states, then their charge rates. BEFORE is the third stage
# of the last step, and CHARGE and END_CHARGE are those at the start and the end of this one.
RATE, BEFORE, CHARGE, END_CHARGE, KNOWN, ROWS = 4, 8, 9, 10, 11, 12


def room(x: np.ndarray, charge: np.ndarray, rate: np.ndarray) -> np.ndarray:
    stages = np.zeros((ROWS, len(x)))
    stages[[0, CHARGE, RATE]] = x, charge, rate
    return stages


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
def attempt(net: Network, drive: Drive, run: Run, v: np.ndarray, h: float, end: float) -> int:
    """Solve the stages, and leave an estimate of the error in the run's vectors."""
    t, alpha, right = run.clock[NOW], 1 / (GAMMA * h), run.vectors[RIGHT]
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
            right[i] = v[KNOWN, i] + drive.constant[i]
        time = end if stage == 3 else t + _NODES[stage] * h
        look_up(drive, time, drive.inputs)
        add_product(right, drive.B, drive.inputs, 1.0)
        weights = run.vectors[WEIGHT]
        status = newton(net, v[stage], alpha, right, time, weights, np.int64(_ITERATIONS))
        if status != DONE:
            return status
        total_charge(net, v[stage], v[END_CHARGE])
        for i in range(v.shape[1]):
            v[RATE + stage, i] = alpha * v[END_CHARGE, i] - v[KNOWN, i]
    _sum_rates(right, v, _ERROR_WEIGHTS, np.int64(3))
    solve(net.lu, right, run.vectors[ERROR])
    return DONE


@inner
def roughness(run: Run, v: np.ndarray) -> float:
    """How far a stage lies from the parabola by which the step is interpolated, in tolerances."""
    miss = run.vectors[RIGHT]
    _parabola(miss, _NODES[1], (v[0], v[2], v[3]), (0.0, MIDDLE, 1.0))
    for i in range(len(miss)):
        miss[i] -= v[1, i]
    return largest_weighted(miss, run.vectors[WEIGHT]) / 4


@inner
def accept(run: Run, v: np.ndarray, record: np.ndarray) -> None:
    for j in range(len(run.watched)):
        i = run.watched[j]
        bulge = v[2, i] - v[0, i] - MIDDLE * (v[3, i] - v[0, i])
        record[0, j], record[1, j] = v[3, i], bulge / (MIDDLE * (1 - MIDDLE))
    for i in range(v.shape[1]):
        v[BEFORE, i], v[0, i] = v[2, i], v[3, i]
    for i in range(v.shape[1]):
        v[RATE, i], v[CHARGE, i] = v[RATE + 3, i], v[END_CHARGE, i]
    for i in range(v.shape[1]):
        run.vectors[STATE, i] = v[0, i]
