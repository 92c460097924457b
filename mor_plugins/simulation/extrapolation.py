"""One step of a linear circuit, by extrapolation from six steps of backward Euler.

All six have the length GAMMA h, so they share one matrix. A weighted sum of their results matches
the exact solution to the fifth order, at the end of the step and anywhere within it. The method is
L-stable, and a wave of given accuracy takes a fifth of the solves that it does with `esdirk`.
"""

from __future__ import annotations

from math import comb, factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from mor_plugins.jit import inner
from mor_plugins.simulation.drive import Drive, look_up
from mor_plugins.simulation.lu import solve
from mor_plugins.simulation.newton import (
    DIVERGED,
    DONE,
    ITERATIONS,
    REPIVOT,
    Network,
    is_factored,
    recall_or_factorize,
)
from mor_plugins.simulation.run import ERROR, NOW, RIGHT, STATE, WEIGHT, Run
from mor_plugins.simulation.sparse import add_product

SOLVES, ORDER = 6, 5
GAMMA = 0.184  # Just above the least that is A-stable, where the error is smallest.
_BUILT_UP = 0.5  # of the fifth difference: twice the error that builds up over one time constant
_BETWEEN = 2.5  # of the sixth difference: the largest error within a step

# Euler step k takes t^j to this multiple of h^j.
_MOMENTS = np.array(
    [[comb(k + j, j) * factorial(j) * GAMMA**j for j in range(SOLVES)] for k in range(SOLVES)]
)
# From the moves to the coefficients of the step's polynomial, and to its end.
_POWERS = np.linalg.solve(_MOMENTS.T, np.eye(SOLVES)).T
_END = np.linalg.solve(_MOMENTS.T, np.ones(SOLVES))
_FIFTH = _BUILT_UP * np.array([(-1) ** k * comb(ORDER, k) for k in range(SOLVES)], dtype=float)
_SIXTH = _BETWEEN * np.array([(-1) ** k * comb(SOLVES, k + 1) for k in range(SOLVES)], dtype=float)
# The inputs are sampled at Chebyshev's points, which leave out the start, where they may jump. Each
# Euler step gets what it would make of the polynomial through them, so no order is lost.
_NODES = np.sin(np.pi * (2 * np.arange(SOLVES) + 1) / (4 * SOLVES - 2)) ** 2
_INPUTS = np.linalg.solve(np.vander(_NODES, increasing=True).T, _MOMENTS.T).T.copy()


def _bulges() -> np.ndarray:
    """From the moves to the terms of `History.bulges`, for a polynomial that starts at zero."""
    starting = _POWERS - np.outer(polynomial.polypow([1, -1], ORDER), _POWERS[0])
    starting[1] -= _END
    return np.cumsum(starting[1:-1], axis=0)


BULGES = _bulges()


class Moves(NamedTuple):
    states: np.ndarray  # after each Euler step, less those at the start
    inputs: np.ndarray  # at each node, less those at the end
    force: np.ndarray  # on the states at the start, under the inputs at the end

    @classmethod
    def room(cls, states: int, inputs: int) -> Moves:
        return cls(np.zeros((SOLVES, states)), np.zeros((SOLVES, inputs)), np.zeros(states))


@inner
def _combine(target: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> None:
    a, b, c, d, e, f = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    for i in range(len(target)):
        early = a * rows[0, i] + b * rows[1, i] + c * rows[2, i]
        target[i] = early + d * rows[3, i] + e * rows[4, i] + f * rows[5, i]


@inner
def attempt(net: Network, drive: Drive, run: Run, moves: Moves, h: float, end: float) -> int:
    """Take the Euler steps, and leave an estimate of the error in the run's vectors."""
    alpha, force, right, u = 1 / (GAMMA * h), moves.force, run.vectors[RIGHT], drive.inputs
    net.flags[ITERATIONS] += SOLVES
    if not (is_factored(net, alpha) or recall_or_factorize(net, alpha)):
        return REPIVOT
    look_up(drive, end, u)
    for k in range(SOLVES - 1):
        look_up(drive, run.clock[NOW] + _NODES[k] * h, moves.inputs[k])
        for j in range(len(u)):
            moves.inputs[k, j] -= u[j]
    for i in range(len(force)):
        force[i] = drive.constant[i]
    add_product(force, net.A, run.vectors[STATE], 1.0)
    add_product(force, drive.B, u, 1.0)
    for k in range(SOLVES):
        for i in range(len(right)):
            right[i] = force[i]
        _combine(u, moves.inputs, _INPUTS[k])
        add_product(right, drive.B, u, 1.0)
        if k:
            add_product(right, net.E, moves.states[k - 1], alpha)
        solve(net.lu, right, moves.states[k])
    _combine(run.vectors[ERROR], moves.states, _FIFTH)
    total = 0.0
    for i in range(len(right)):
        total += abs(run.vectors[ERROR, i])
    return DONE if total < np.inf else DIVERGED


@inner
def roughness(run: Run, moves: Moves) -> float:
    """The error of the watched states within the step, in tolerances."""
    largest = 0.0
    for i in run.watched:
        difference = 0.0
        for k in range(SOLVES):
            difference += _SIXTH[k] * moves.states[k, i]
        largest = max(largest, abs(difference) * run.vectors[WEIGHT, i])
    return largest


@inner
def accept(run: Run, moves: Moves, record: np.ndarray) -> None:
    x, move = run.vectors[STATE], run.vectors[RIGHT]
    _combine(move, moves.states, _END)
    for i in range(len(x)):
        x[i] += move[i]
    for j in range(len(run.watched)):
        record[0, j] = x[run.watched[j]]
        for k in range(SOLVES):
            record[1 + k, j] = moves.states[k, run.watched[j]]
