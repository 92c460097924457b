"""An LU factorization with fixed pivots, as compiled kernels.

Rows go in groups of four, and an entry holds a column's numbers for all rows of its group. In a
good order those rows have nearly the same pattern, so one instruction does the work of about three.
The entries of both factors are kept divided by their group's square on the diagonal. A group then
waits for the one before it only during one product, which is what limits the pace along a line.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inlined, inner
from mor_plugins.jit.lanes import WIDTH, Lanes, larger

# A group's entries in L are followed by the factors of its own square on the diagonal: three
# columns below the diagonal, the inverse pivots, and three columns above it.
WITHIN = 7
_INVERSES, _UPPER = 3, 4


class Pattern(NamedTuple):
    """Where the entries of the factors lie. It depends only on the matrix's pattern and pivots."""

    rows: np.ndarray  # in their order of elimination
    columns: np.ndarray
    start: np.ndarray  # of each group's entries in L, and then, from the last group back, in U
    index: np.ndarray  # type: ignore[assignment]  # each entry's column
    source_start: np.ndarray
    sources: np.ndarray  # for each group, the earlier ones that change it
    given_start: np.ndarray
    given: np.ndarray  # for each group, which of the matrix's values lie in its rows
    place: np.ndarray  # and where in the work space each belongs


class Factors(NamedTuple):
    """`values` may have room for several factorizations. That in use begins at `first[0]`."""

    pattern: Pattern
    scale: np.ndarray  # of each row, in pivot order
    values: Lanes
    first: np.ndarray
    work: Lanes  # an entry for each column, and zero between uses
    work_numbers: np.ndarray
    vector: Lanes  # a solution in the making
    vector_numbers: np.ndarray
    masks: Lanes  # columns with ones below, on and above the diagonal, and then one of zeros


_BELOW, _ON, _ABOVE, _ZERO = range(0, 4 * WIDTH, WIDTH)
_MASKS = np.vstack([np.tri(WIDTH, k=-1).T, np.eye(WIDTH), np.tri(WIDTH, k=-1)])


def allocate(pattern: Pattern, scale: np.ndarray, kind: type = float, copies: int = 1) -> Factors:
    groups = len(pattern.source_start) - 1
    work, vector = Lanes.zeros(WIDTH * groups, kind), Lanes.zeros(groups, kind)
    masks = Lanes.zeros(_ZERO + 1, kind)
    masks[:_ZERO] = _MASKS
    values, first = Lanes.zeros(copies * len(pattern.index), kind), np.zeros(1, np.uint32)
    views = work, work.numbers(), vector, vector.numbers()
    return Factors(pattern, scale[pattern.rows], values, first, *views, masks)


@inlined
def _divided(values: Lanes, at: int, t: np.ndarray) -> np.ndarray:
    """t, divided by the square whose factors begin `at`."""
    t = t - values[at] * t[0]
    t = t - values[at + 1] * t[1]
    t = (t - values[at + 2] * t[2]) * values[at + _INVERSES]
    t = t - values[at + _UPPER + 2] * t[3]
    t = t - values[at + _UPPER + 1] * t[2]
    return t - values[at + _UPPER] * t[1]


@inlined
def _subtract_source(lu: Factors, source: int, largest: np.ndarray) -> np.ndarray:
    """Eliminate an earlier group's columns. Returns `largest`, raised to their multipliers."""
    start, index, values, work = lu.pattern.start, lu.pattern.index, lu.values, lu.work
    part, first, j = np.uint32(len(start) - 2 - source), lu.first[0], WIDTH * source
    a, b, c, d = work[j], work[j + 1], work[j + 2], work[j + 3]
    for p in range(start[part], start[part + 1]):
        u = values[first + p]
        work[index[p]] = work[index[p]] - a * u[0] - b * u[1] - c * u[2] - d * u[3]
    at = first + start[source + 1] - WITHIN
    second, third, fourth = values[at + _UPPER], values[at + _UPPER + 1], values[at + _UPPER + 2]
    b = b - a * second[0]
    c = c - a * third[0] - b * third[1]
    d = d - a * fourth[0] - b * fourth[1] - c * fourth[2]
    inverses = values[at + _INVERSES]
    early = larger(larger(lu.masks[_ZERO], a * inverses[0]), b * inverses[1])
    return larger(largest, larger(larger(early, c * inverses[2]), d * inverses[3]))


@inlined
def _factorize_within(lu: Factors, group: int, at: int) -> None:
    """The square on the diagonal, whose factors go to the entries from `at` on."""
    values, work, masks = lu.values, lu.work, lu.masks
    j = np.uint32(WIDTH * group)
    a, b, c, d = work[j], work[j + 1], work[j + 2], work[j + 3]
    one = 1 / a[0]
    m = values[at] = a * masks[_BELOW] * one
    b, c, d = b - m * b[0], c - m * c[0], d - m * d[0]
    two = 1 / b[1]
    m = values[at + 1] = b * masks[_BELOW + 1] * two
    c, d = c - m * c[1], d - m * d[1]
    three = 1 / c[2]
    m = values[at + 2] = c * masks[_BELOW + 2] * three
    d = d - m * d[2]
    inverses = masks[_ON] * one + masks[_ON + 1] * two + masks[_ON + 2] * three
    inverses = values[at + _INVERSES] = inverses + masks[_ON + 3] * (1 / d[3])
    values[at + _UPPER] = b * masks[_ABOVE + 1] * inverses
    values[at + _UPPER + 1] = c * masks[_ABOVE + 2] * inverses
    values[at + _UPPER + 2] = d * masks[_ABOVE + 3] * inverses
    work[j] = work[j + 1] = work[j + 2] = work[j + 3] = masks[_ZERO]


@inner
def factorize(lu: Factors, matrix: np.ndarray) -> float:
    """Factorize the matrix with these values. Returns the largest multiplier, infinite at worst."""
    pattern, values, work, first = lu.pattern, lu.values, lu.work, lu.first[0]
    start, index, n = pattern.start, pattern.index, len(pattern.rows)
    largest = checks = zero = lu.masks[_ZERO]
    for k in range(n, len(lu.vector_numbers)):  # The last group is filled up.
        lu.work_numbers[np.uint32(WIDTH * k + k % WIDTH)] = 1.0
    for g in range(np.uint32(len(pattern.source_start) - 1)):
        for p in range(pattern.given_start[g], pattern.given_start[g + 1]):
            place = pattern.place[p]
            scale = lu.scale[np.uint32(WIDTH * g + (place & (WIDTH - 1)))]
            lu.work_numbers[place] = scale * matrix[pattern.given[p]]
        for p in range(pattern.source_start[g], pattern.source_start[g + 1]):
            largest = _subtract_source(lu, pattern.sources[p], largest)
        part, stop = np.uint32(len(start) - 2 - g), np.uint32(start[g + 1] - WITHIN)
        at = np.int64(first + stop)
        _factorize_within(lu, g, at)
        largest = larger(larger(larger(largest, values[at]), values[at + 1]), values[at + 2])
        checks = checks + values[at + _INVERSES] * 0.0  # It stays zero while the pivots are sound.
        for begin, end in (start[part], start[part + 1]), (start[g], stop):
            for p in range(begin, end):
                values[first + p] = _divided(values, at, work[index[p]])
                work[index[p]] = zero
    if checks[0] + checks[1] + checks[2] + checks[3] == 0:
        return max(abs(largest[0]), abs(largest[1]), abs(largest[2]), abs(largest[3]))
    for k in range(len(lu.work_numbers)):  # Infinities have spread beyond the pattern.
        lu.work_numbers[k] = 0.0
    return np.inf


@inlined
def _less_products(lu: Factors, t: np.ndarray, p: np.uint32, stop: np.uint32) -> np.ndarray:
    """t, less the entries from p on times the solution. Two sums halve the wait for each other."""
    index, values, x, first = lu.pattern.index, lu.values, lu.vector_numbers, lu.first[0]
    other = lu.masks[_ZERO]
    while p + 1 < stop:
        other = other - values[first + p] * x[index[p]]
        t = t - values[first + p + 1] * x[index[p + 1]]
        p = np.uint32(p + 2)
    if p < stop:
        other = other - values[first + p] * x[index[p]]
    return t + other


@inner
def solve(lu: Factors, b: np.ndarray, x: np.ndarray) -> None:
    """x = M^-1 b."""
    pattern, values, y, first = lu.pattern, lu.values, lu.vector, lu.first[0]
    start, groups = pattern.start, np.uint32(len(pattern.source_start) - 1)
    y[groups - 1] = lu.masks[_ZERO]
    for k in range(len(b)):
        lu.vector_numbers[k] = lu.scale[k] * b[pattern.rows[k]]
    for g in range(groups):
        stop = np.uint32(start[g + 1] - WITHIN)
        y[g] = _less_products(lu, _divided(values, np.int64(first + stop), y[g]), start[g], stop)
    for part in range(groups, np.uint32(2 * groups)):
        back = np.uint32(2 * groups - 1 - part)
        y[back] = _less_products(lu, y[back], start[part], start[part + 1])
    for k in range(len(x)):
        x[pattern.columns[k]] = lu.vector_numbers[k]
