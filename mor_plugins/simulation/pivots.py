"""The order of elimination, and the pattern of the factors that follows from it.

A build runs hundreds of circuits with the same few patterns, so what depends only on a pattern is
remembered. No result depends on what was run before.
"""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import spilu, splu

from mor_plugins.simulation.fill import pattern_of, postorder
from mor_plugins.simulation.lu import Pattern
from mor_plugins.simulation.sparse import Packed
from netlist.devices import Matrix

PIVOT_THRESHOLD = 1e-3  # of a column's largest entry, as SPICE's pivrel
_FEWEST_TIES = 500  # Fewer than so many cannot mislead the ordering much.
_DENSE = 0.25  # of all entries: the factors of a matrix with so many are full in any order
_MOST_REMEMBERED, _LARGEST_REMEMBERED = 24, 200_000  # results, and entries of their matrices

T = TypeVar("T")
_remembered: dict[bytes, Any] = {}
_remembering = threading.Lock()


def row_scales(M: Packed) -> np.ndarray:
    """Powers of two, which round nothing, that bring each row's largest entry near one."""
    largest = np.zeros(len(M.start) - 1)
    np.maximum.at(largest, M.index, abs(M.value))
    return np.asarray(2.0 ** -np.round(np.log2(np.where(largest > 1e-290, largest, 1.0))))


def choose_pivots(M: Packed, scale: np.ndarray, *, is_guess: bool) -> Pattern:
    """The pattern of the factors of M with its rows scaled. A singular M is a `LinAlgError`.

    A guess does without a factorization, so one of its pivots may be below the threshold.
    """
    n = len(scale)
    if not np.isfinite(M.value).all() or not np.diff(M.start).all():
        raise np.linalg.LinAlgError("the matrix is singular")
    M = M._replace(value=M.value * scale[M.index])
    try:
        if len(M.index) >= _DENSE * n * n:
            rows, columns = _dense_pivots(M), np.arange(n)
        else:
            rows = _matched_rows(M)
            columns = _once(_ordering, M, rows)
            rows = rows[columns]
            if not is_guess:
                rows, columns = _threshold_pivots(M, rows, columns)
    except (RuntimeError, ValueError) as error:
        raise np.linalg.LinAlgError("the matrix is singular") from error
    return _once(pattern_of, M, rows, columns)


def _once(function: Callable[..., T], M: Packed, *orders: np.ndarray) -> T:
    """What a function makes of the pattern of M, and of these orders of its rows or columns."""
    if len(M.index) > _LARGEST_REMEMBERED:
        return function(M, *orders)
    digest = hashlib.sha1(function.__name__.encode(), usedforsecurity=False)
    for part in M.start, M.index, *orders:
        digest.update(part.astype(np.uint32, copy=False).tobytes())
    with _remembering:
        found = _remembered.pop(key := digest.digest(), None)
        _remembered[key] = result = function(M, *orders) if found is None else found
        if len(_remembered) > _MOST_REMEMBERED:
            del _remembered[next(iter(_remembered))]
    return result


def _as_matrix(M: Packed, values: np.ndarray) -> Matrix:
    n = len(M.start) - 1
    return sp.csc_array((values, M.index.astype(np.int32), M.start.astype(np.int32)), (n, n))


def _dense_pivots(M: Packed) -> np.ndarray:
    n = len(M.start) - 1
    full = np.zeros((n, n), M.value.dtype, order="F")
    full[M.index, M.owner] = M.value
    _, swaps, zero_pivot = la.get_lapack_funcs("getrf", (full,))(full, overwrite_a=True)
    if zero_pivot:
        raise ValueError
    rows = list(range(n))
    for k, other in enumerate(swaps.tolist()):
        rows[k], rows[other] = rows[other], rows[k]
    return np.array(rows)


def _matched_rows(M: Packed) -> np.ndarray:
    """The row for each column that puts large entries on the diagonal, as the ordering assumes."""
    size, is_diagonal, n = abs(M.value), M.index == M.owner, len(M.start) - 1
    diagonal = np.bincount(M.owner[is_diagonal], size[is_diagonal], n)
    if np.all(diagonal >= PIVOT_THRESHOLD * np.maximum.reduceat(size, M.start[:-1])):
        return np.arange(n)
    # Whole numbers as costs keep the matching from cycling on round-off.
    live = size > 0
    cost = np.round(np.log2(size.max()) - np.log2(size[live])) + 2 - is_diagonal[live]
    costs = sp.csr_array(
        (cost, (M.index[live].astype(np.int32), M.owner[live].astype(np.int32))), (n, n)
    )
    return np.argsort(min_weight_full_bipartite_matching(costs)[1])


def _ordering(M: Packed, rows: np.ndarray) -> np.ndarray:
    """An order of elimination in which any ties lead, and minimum degree decides the rest.

    A voltage source ties two nodes together, so eliminating it adds no entry. An ordering that
    takes the pattern for symmetric cannot see that, and triples the work on a grid full of vias.
    """
    own = sp.csr_array(_as_matrix(M, np.ones(len(M.index))))
    graph, ties = own[rows], _ties(own, rows)
    ties &= np.count_nonzero(ties) >= _FEWEST_TIES
    rest = np.flatnonzero(~ties)
    if ties.any():
        others, tied = graph[rest], graph[ties]
        graph = others[:, rest] + others[:, ties] @ tied[:, ties] @ tied[:, rest]
    graph = graph + graph.T
    # SciPy gives its ordering only with factors. These are incomplete, and next to empty.
    dominant = sp.csc_array(graph + sp.diags_array(2 * graph.sum(axis=0) + 1))
    options = {"SymmetricMode": True}
    lu = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.r_[np.flatnonzero(ties), rest[postorder(dominant, np.argsort(lu.perm_c))]]


def _ties(P: Matrix, rows: np.ndarray) -> np.ndarray:
    """Which pivots lie in the law of a voltage source, or in the column of its current."""
    is_branch = P.diagonal() == 0
    in_law, in_current = (is_branch & (P.sum(axis=axis) <= 2) for axis in (1, 0))
    return np.asarray(in_law[rows] | in_current)


def _threshold_pivots(
    M: Packed, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same order, but with another row wherever a pivot would be too small."""
    ordered = sp.csc_array(_as_matrix(M, M.value)[:, columns][rows])
    # A circuit's supernodes are small. Padding them (`relax`) would undo the order of the ties.
    lu = splu(ordered, "NATURAL", PIVOT_THRESHOLD, 1, 4, {"SymmetricMode": True})
    return rows[np.argsort(lu.perm_r)], columns[np.argsort(lu.perm_c)]
