"""Which entries the factors of a matrix have, given its order of elimination."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from mor_plugins.jit import inner, kernel
from mor_plugins.jit.lanes import WIDTH
from mor_plugins.simulation.lu import WITHIN, Pattern
from mor_plugins.simulation.sparse import Packed
from netlist.devices import Matrix


def postorder(graph: Matrix, order: np.ndarray) -> np.ndarray:
    """An order with the same fill, in which each branch of the elimination tree stays together."""
    n = len(order)
    parents, sizes, places = np.full(n, n), np.ones(n + 1, np.int64), np.full(n + 1, n)
    edges = graph.indptr.astype(np.int64), np.argsort(order)[graph.indices]
    _place_branches(*edges, order.astype(np.int64), parents, sizes, places)
    return order[np.argsort(places[:n])]


@kernel
def _place_branches(
    start: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    places: np.ndarray,
) -> int:
    n, ancestors = len(order), places
    for k in range(n):
        for p in range(start[order[k]], start[order[k] + 1]):
            j = neighbours[p]
            while j < k:
                above, ancestors[j] = ancestors[j], k
                if above == n:
                    parents[j] = k
                j = above
    for k in range(n):
        sizes[parents[k]] += sizes[k]
    # From the roots down, a node's size gives way to the end of the room left for its children.
    sizes[n] = n
    for k in range(n - 1, -1, -1):
        places[k] = sizes[parents[k]] - 1
        sizes[parents[k]] -= sizes[k]
        sizes[k] = places[k]
    return n


def pattern_of(M: Packed, rows: np.ndarray, columns: np.ndarray) -> Pattern:
    n, groups = len(rows), -(-len(rows) // WIDTH)
    i, j = np.argsort(rows)[M.index], np.argsort(columns)[M.owner]
    given = np.argsort(i, kind="stable")
    row_start = np.searchsorted(i[given], np.arange(n + 1))
    bounds = np.minimum(WIDTH * np.arange(groups + 1), n)
    room = 4 * len(given) + n
    while True:
        starts, indices = np.zeros((2, n + 1), np.int64), np.empty((2, room), np.int32)
        if _fill(row_start, j[given], starts, indices, np.full((3, n), -1, np.int64)):
            break
        room *= 4
    (in_l, L), (in_u, U) = (_by_groups(starts[k, bounds], indices[k]) for k in range(2))
    counts = [np.bincount(in_l, minlength=groups), np.bincount(in_u, minlength=groups)[::-1]]
    start = np.cumsum(np.r_[0, counts[0] + WITHIN, counts[1]])
    index = np.zeros(start[-1], np.uint32)
    index[np.arange(len(L)) + WITHIN * in_l] = L
    index[start[groups] :] = U[::-1]
    is_new = np.diff(in_l * groups + L // WIDTH, prepend=-1) > 0
    source_start = np.searchsorted(in_l[is_new], np.arange(groups + 1))
    sources, place = L[is_new] // WIDTH, (WIDTH * j + i % WIDTH)[given]
    parts = rows, columns, start, index, source_start, sources, row_start[bounds], given, place
    return Pattern(*(part.astype(np.uint32) for part in parts))


def _by_groups(start: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The group and the column of each entry outside the groups' own squares, sorted."""
    groups, index = len(start) - 1, index[: start[-1]]
    merged = sp.csr_array((np.ones(len(index), bool), index, start), (groups, WIDTH * groups))
    merged.sum_duplicates()
    group = np.repeat(np.arange(groups), np.diff(merged.indptr))
    is_outside = merged.indices // WIDTH != group
    return group[is_outside], merged.indices[is_outside]


@kernel
def _fill(
    given_start: np.ndarray,
    given: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    """The rows of L and of U, unsorted, by graph search. False if there is too little room."""
    seen, stack, searched = scratch[0], scratch[1], scratch[2]
    l_start, u_start, L, U = starts[0], starts[1], indices[0], indices[1]
    in_l = in_u = 0
    for k in range(len(seen)):
        if max(in_l, in_u) + len(seen) > len(L):
            return False
        seen[k], top = k, 0
        for p in range(given_start[k], given_start[k + 1]):
            if seen[given[p]] != k:
                seen[given[p]], stack[top] = k, given[p]
                top += 1
        while top:
            top -= 1
            j = stack[top]
            if j > k:
                U[in_u] = j
                in_u += 1
                continue
            L[in_l] = j
            in_l += 1
            for p in range(u_start[j], searched[j]):
                if seen[U[p]] != k:
                    seen[U[p]], stack[top] = k, U[p]
                    top += 1
        l_start[k + 1], u_start[k + 1], searched[k] = in_l, in_u, in_u
        # Where L[k, j] and U[j, k] are both present, row k covers the rest of row j.
        for p in range(l_start[k], in_l):
            j = L[p]
            if searched[j] == u_start[j + 1]:
                for q in range(u_start[j], u_start[j + 1]):
                    if U[q] == k:
                        searched[j] = _partition(U, u_start[j], u_start[j + 1], k)
                        break
    return True


@inner
def _partition(index: np.ndarray, start: int, stop: int, limit: int) -> int:
    """Move the entries up to `limit` to the front, and return where they end."""
    end = start
    for p in range(start, stop):
        if index[p] <= limit:
            index[p], index[end] = index[end], index[p]
            end += 1
    return end
