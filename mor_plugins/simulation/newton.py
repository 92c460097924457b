"""Newton's method on alpha q(x) - f(x) + shunt x = b, as compiled kernels.

q is the charge and f the right-hand side of a `NonlinearSystem` without its inputs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inlined, inner, kernel
from mor_plugins.simulation.lu import Factors, factorize, solve
from mor_plugins.simulation.pivots import PIVOT_THRESHOLD
from mor_plugins.simulation.sparse import Packed, add_column, add_product
from mor_plugins.simulation.tape import Tape, run_tape

DONE, DIVERGED, REPIVOT = range(3)

# The entries of `Network.flags`.
FACTORED_ALPHA, TRUST_PIVOTS, STALE, FACTORIZATIONS, ITERATIONS, PATIENCE, FLAGS = range(7)
# The values of TRUST_PIVOTS. A guess is trusted once it has passed one factorization.
GUESSED, AGED, TRUSTED = -1, 0, 1
# The rows of `Network.scratch`. COLUMN is zero between uses.
RESIDUAL, UPDATE, COLUMN, SCRATCH = range(4)
# The rows of `Network.parts`, which are what alpha multiplies in the matrix, and the rest.
STORING, CONDUCTING = range(2)

_LARGEST_MULTIPLIER = 1e7  # in an elimination: beyond it, the old pivots lose too many digits
_CONVERGED = 0.03  # of the tolerance, so that what Newton leaves is not taken for a step's error
# The first step is mostly that of the linear part, which even old factors get right. The next one
# then looks like a fast contraction, while the devices' share may shrink no faster than this.
_LEAST_RATE = 0.1
_SAME_ALPHA = 1e-9  # Steps of one length differ by the rounding of the time.
_INFINITE_BITS = np.float64(np.inf).view(np.int64)  # Beyond them lies NaN.


class Laws(NamedTuple):
    """All devices. The first five arrays are views of the tape's registers."""

    at: np.ndarray  # the arguments at which the laws were evaluated
    current: np.ndarray
    charge: np.ndarray
    conductance: np.ndarray  # one slope for each argument
    capacitance: np.ndarray
    tape: Tape
    owner: np.ndarray  # the device of each argument
    bias: np.ndarray
    arguments: np.ndarray  # as the state has them, before limiting
    slopes: np.ndarray  # as they were factorized
    flow: np.ndarray  # room for what each device takes from the equations
    junctions: np.ndarray  # which arguments are limited
    limits: np.ndarray  # for each junction: nvt, vcrit, bv


class Network(NamedTuple):
    E: Packed
    A: Packed
    reads: Packed
    feeds: Packed
    laws: Laws
    lu: Factors
    matrix: Packed  # the one that is factorized
    parts: np.ndarray  # of its values, without the devices
    scale: np.ndarray  # of each equation
    shunt: np.ndarray
    flags: np.ndarray
    scratch: np.ndarray
    shelf: np.ndarray  # for each factorization that `lu` keeps: alpha, and when it was last used


@inner
def _limit_junction(new: float, old: float, nvt: float, critical: float) -> float:
    """Follow the current, not the voltage, up a forward-biased exponential."""
    if new <= critical or new - old <= 2 * nvt:
        return new
    start = max(old, min(critical, 0.0)) if old <= 0 else old
    if new - start <= 2 * nvt:
        return new
    return max(start + nvt * math.log(1 + (new - start) / nvt), critical)


@inlined
def _read(laws: Laws, reads: Packed, x: np.ndarray) -> None:
    for a in range(len(laws.bias)):
        laws.arguments[a] = laws.bias[a]
    add_product(laws.arguments, reads, x, 1.0)


@kernel
def evaluate(laws: Laws, reads: Packed, x: np.ndarray, time: float, limit: bool) -> bool:
    """Evaluate the laws at x, or as near to it as limiting allows. True if it limited."""
    _read(laws, reads, x)
    limited = False
    for j in range(len(laws.junctions) if limit else 0):
        a = laws.junctions[j]
        new, old = laws.arguments[a], laws.at[a]
        nvt, critical, bv = laws.limits[j, 0], laws.limits[j, 1], laws.limits[j, 2]
        if abs(new - old) > 2 * nvt:
            if new < min(0.0, 10 * nvt - bv):
                held = _limit_junction(-new - bv, -old - bv, nvt, critical)
                held = new if held == -new - bv else -held - bv
            else:
                held = _limit_junction(new, old, nvt, critical)
            limited |= held != new
            laws.arguments[a] = held
    for a in range(len(laws.at)):
        laws.at[a] = laws.arguments[a]
    run_tape(laws.tape, time)
    return limited


@inner
def _extrapolate(net: Network, x: np.ndarray) -> float:
    """Move currents and charges along their tangents to x. Returns the largest relative move."""
    laws = net.laws
    _read(laws, net.reads, x)
    largest = 0.0
    for a in range(len(laws.at)):
        move = laws.arguments[a] - laws.at[a]
        laws.current[laws.owner[a]] += laws.conductance[a] * move
        laws.charge[laws.owner[a]] += laws.capacitance[a] * move
        largest = max(largest, abs(move) / (abs(laws.at[a]) + 1e-3))
    return largest


@inner
def total_charge(net: Network, x: np.ndarray, q: np.ndarray) -> None:
    for i in range(len(q)):
        q[i] = 0.0
    add_product(q, net.E, x, 1.0)
    add_product(q, net.feeds, net.laws.charge, 1.0)


@kernel
def add_devices(
    matrix: Packed,
    reads: Packed,
    feeds: Packed,
    owner: np.ndarray,
    slopes: np.ndarray,
    column: np.ndarray,
) -> int:
    """Add what the devices conduct at these slopes. `column` holds zeros, before and after."""
    for j in range(np.uint32(len(column))):
        if reads.start[j] == reads.start[j + 1]:
            continue
        for p in range(reads.start[j], reads.start[j + 1]):
            a = reads.index[p]
            add_column(column, feeds, owner[a], slopes[a] * reads.value[p])
        for p in range(matrix.start[j], matrix.start[j + 1]):
            matrix.value[p] += column[matrix.index[p]]
            column[matrix.index[p]] = 0.0
    return DONE


@inner
def _factorize(net: Network, alpha: float) -> bool:
    laws, flags, values = net.laws, net.flags, net.matrix.value
    for p in range(len(values)):
        values[p] = alpha * net.parts[STORING, p] + net.parts[CONDUCTING, p]
    for a in range(len(laws.slopes)):
        laws.slopes[a] = laws.conductance[a] + alpha * laws.capacitance[a]
    if len(laws.slopes):
        add_devices(net.matrix, net.reads, net.feeds, laws.owner, laws.slopes, net.scratch[COLUMN])
    largest = factorize(net.lu, values)
    if flags[TRUST_PIVOTS] == GUESSED and largest * PIVOT_THRESHOLD <= 1:
        flags[TRUST_PIVOTS] = TRUSTED
    limit = np.inf if flags[TRUST_PIVOTS] == TRUSTED else _LARGEST_MULTIPLIER
    flags[FACTORIZATIONS] += 1
    flags[STALE] = 0
    return bool(largest < limit and flags[TRUST_PIVOTS] != GUESSED)


@inlined
def is_factored(net: Network, alpha: float) -> bool:
    return bool(abs(net.flags[FACTORED_ALPHA] - alpha) <= _SAME_ALPHA * alpha)


@inner
def recall_or_factorize(net: Network, alpha: float) -> bool:
    """Steps divide the gaps between corners evenly, so the same few lengths come back."""
    shelf, flags = net.shelf, net.flags
    place, is_kept = 0, False
    for k in range(len(shelf) if len(shelf) > 1 else 0):
        if alpha > 0 and abs(shelf[k, 0] - alpha) <= _SAME_ALPHA * alpha:
            place, is_kept = k, True
        elif not is_kept and shelf[k, 1] < shelf[place, 1]:
            place = k
    net.lu.first[0] = place * len(net.lu.pattern.index)
    if not is_kept:
        shelf[place, 0] = alpha if _factorize(net, alpha) else np.nan
    flags[FACTORED_ALPHA], shelf[place, 1] = shelf[place, 0], flags[ITERATIONS]
    return bool(shelf[place, 0] >= 0)


@inner
def _residual(net: Network, x: np.ndarray, alpha: float, b: np.ndarray) -> float:
    r, laws = net.scratch[RESIDUAL], net.laws
    for i in range(len(x)):
        r[i] = b[i]
    add_product(r, net.A, x, 1.0)
    if alpha != 0:
        add_product(r, net.E, x, -alpha)
    else:
        for i in range(len(x)):
            r[i] -= net.shunt[i] * x[i]
    for j in range(len(laws.flow)):
        laws.flow[j] = laws.current[j] + alpha * laws.charge[j]
    add_product(r, net.feeds, laws.flow, -1.0)
    size = 0.0
    for i in range(len(x)):
        size += abs(r[i]) * net.scale[i]
    return size


@inner
def _junctions_settled(laws: Laws) -> bool:
    """Above its solution an exponential takes steps of nvt, which may look small."""
    for j in range(len(laws.junctions)):
        a, nvt = laws.junctions[j], laws.limits[j, 0]
        conducts = laws.at[a] > 0 or laws.at[a] < -laws.limits[j, 2]
        if conducts and abs(laws.arguments[a] - laws.at[a]) > 0.2 * nvt:
            return False
    return True


@inner
def largest_weighted(values: np.ndarray, weights: np.ndarray) -> float:
    """Sizes are in the same order as their bits, and a loop over those is vectorized."""
    largest = np.int64(0)
    for i in range(len(values)):
        bits = np.float64(abs(values[i]) * weights[i]).view(np.int64)
        largest = max(largest, bits)
    return np.int64(min(largest, _INFINITE_BITS)).view(np.float64)


@kernel
def newton(
    net: Network,
    x: np.ndarray,
    alpha: float,
    b: np.ndarray,
    time: float,
    weights: np.ndarray,
    iterations: int,
) -> int:
    """Solve in place. A factorization is reused for as long as the iteration contracts quickly.

    `weights` are the inverse tolerances. On success the laws hold the currents and charges at x.
    """
    flags, r, dx = net.flags, net.scratch[RESIDUAL], net.scratch[UPDATE]
    linear = len(net.laws.at) == 0
    last_size, last_norm, retreats = np.inf, np.inf, 0
    for _ in range(iterations):
        flags[ITERATIONS] += 1
        limited = evaluate(net.laws, net.reads, x, time, not linear)
        if limited:
            _extrapolate(net, x)
        size = _residual(net, x, alpha, b)
        finite = size < np.inf
        if not finite or (size > 1e6 * last_size and last_norm > 1e3 and retreats < 12):
            if last_norm == np.inf:
                return DIVERGED
            # The step overshot a steep law that has no limiting of its own.
            for i in range(len(x)):
                dx[i] /= 2
                x[i] -= dx[i]
            retreats += finite
            flags[STALE] = 1
            continue
        fresh = not is_factored(net, alpha) or (not linear and (limited or flags[STALE] > 0))
        if fresh and not recall_or_factorize(net, alpha):
            return REPIVOT
        solve(net.lu, r, dx)
        total = 0.0
        for i in range(len(x)):
            x[i] += dx[i]
            total += abs(dx[i])
        if not total < np.inf:
            flags[STALE] = 1
            return DIVERGED
        if linear:
            return DONE
        norm = largest_weighted(dx, weights)
        rate = norm / last_norm if norm > 0 else 0.0
        # An old factorization proves nothing until it has been seen to contract.
        if last_norm == np.inf:
            remaining = norm if fresh or norm < 1e-7 else np.inf
        else:
            sure = rate if fresh else max(rate, _LEAST_RATE)
            remaining = norm * sure / (1 - sure) if rate < 0.5 else norm if fresh else np.inf
        if not limited and (remaining < _CONVERGED or (fresh and rate > 0.5)):
            moved = _extrapolate(net, x)
            # Round-off in a branch current can stall the norm after the devices have settled.
            if (remaining < _CONVERGED or moved < 1e-10) and _junctions_settled(net.laws):
                return DONE
        # PATIENCE is the number of iterations that cost as much as one factorization.
        if flags[PATIENCE] < 1 or norm * rate ** flags[PATIENCE] * rate > _CONVERGED or rate > 0.5:
            flags[STALE] = 1
        last_size, last_norm, retreats = size if not limited else np.inf, norm, 0
    flags[STALE] = 1
    return DIVERGED
