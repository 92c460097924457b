"""Sparse columns and an LU factorization whose pivots and pattern are chosen once and reused."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import spilu, splu

from mor_plugins.jit import inlined, inner, kernel
from netlist.devices import Matrix

PIVOT_THRESHOLD = 1e-3  # of a column's largest entry, as SPICE's pivrel
_SHORT = 7  # entries in a column: up to so many, a loop for each column costs more than it saves
_FEWEST_TIES = 500  # Fewer than so many cannot mislead the ordering much.


class Packed(NamedTuple):
    """The columns (or the rows) of a matrix, each with sorted indices.

    `owner` is each entry's column. With it, one loop runs through all of many short columns.
    """

    start: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    value: np.ndarray
    owner: np.ndarray


class Factors(NamedTuple):
    """L by columns and U by rows, both with a unit diagonal, and the pivots between them.

    Step k eliminates `columns[k]`. `above` has the columns of U, and as each value its place in U.
    `panels` marks, for L and for U, where four in a row share their pattern, as most of the long
    ones do. One pass through that pattern then serves all four. The first `short` have so few
    entries that one loop runs through them all.
    """

    L: Packed
    U: Packed
    above: Packed
    panels: np.ndarray
    short: int
    inverse_pivots: np.ndarray
    columns: np.ndarray
    work: np.ndarray


def pack(M: Matrix) -> Packed:
    """The columns of a CSC array, or the rows of a CSR array."""
    M.sum_duplicates()
    owner = np.repeat(np.arange(len(M.indptr) - 1, dtype=np.uint32), np.diff(M.indptr))
    value = M.data.astype(np.result_type(M.data, float))
    return Packed(M.indptr.astype(np.uint32), M.indices.astype(np.uint32), value, owner)


def choose_pivots(J: Matrix, pattern: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns in their order of elimination. A singular J is a `LinAlgError`."""
    n = J.shape[0]
    if not np.isfinite(J.data).all():
        raise np.linalg.LinAlgError("the matrix is not finite")
    rows = np.arange(n)
    try:
        size = sp.csr_array(abs(J))
        size.eliminate_zeros()
        if np.any(size.diagonal() < PIVOT_THRESHOLD * size.max(axis=0).toarray().ravel()):
            # The ordering assumes diagonal pivots, so move large entries there first. Whole
            # numbers as costs keep the matching from cycling on round-off.
            size.data = np.round(np.log2(size.data.max() / size.data)) + 2
            size = size - sp.diags_array((size.diagonal() > 0).astype(float))
            rows = np.argsort(min_weight_full_bipartite_matching(sp.csr_matrix(size))[1])
        # Entries that are zero just now must count in the ordering too.
        filled = sp.csc_array(sp.csr_array(J + 1e-300 * pattern)[rows])
        order, ordering = np.arange(n), "MMD_AT_PLUS_A"
        if np.count_nonzero(ties := _ties(pattern, rows)) >= _FEWEST_TIES:
            order, ordering = _ties_first(filled, ties), "NATURAL"
            filled = sp.csc_array(filled[order][:, order])
        # A circuit's supernodes are small. Padding them (`relax`) would undo the order of the ties.
        lu = splu(filled, ordering, PIVOT_THRESHOLD, 1, 4, {"SymmetricMode": True})
    except (RuntimeError, ValueError) as error:
        raise np.linalg.LinAlgError("the matrix is singular") from error
    return rows[order[np.argsort(lu.perm_r)]], order[np.argsort(lu.perm_c)]


def _ties(pattern: Matrix, rows: np.ndarray) -> np.ndarray:
    """Which pivots lie in the law of a voltage source, or in the column of its current."""
    P = sp.csr_array(pattern != 0)
    is_branch = P.diagonal() == 0
    in_law, in_current = (is_branch & (P.sum(axis=axis) <= 2) for axis in (1, 0))
    return np.asarray(in_law[rows] | in_current)


def _ties_first(M: Matrix, ties: np.ndarray) -> np.ndarray:
    """An order of elimination in which these pivots lead, and minimum degree decides the rest.

    A voltage source ties two nodes together, so eliminating it adds no entry. An ordering that
    takes the pattern for symmetric cannot see that, and triples the work on a grid full of vias.
    """
    P, rest = sp.csr_array(abs(M) > 0, dtype=float), np.flatnonzero(~ties)
    graph = P[rest][:, rest] + P[rest][:, ties] @ P[ties][:, ties] @ P[ties][:, rest]
    graph = graph + graph.T
    # SciPy gives its ordering only with factors. These are incomplete, and next to empty.
    dominant = sp.csc_array(graph + sp.diags_array(2 * graph.sum(axis=0) + 1))
    options = {"SymmetricMode": True}
    lu = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.r_[np.flatnonzero(ties), rest[np.argsort(lu.perm_c)]]


def allocate_factors(pattern: Matrix, columns: np.ndarray, kind: type = float) -> Factors:
    """Room for the factors of a matrix whose rows are already in pivot order."""
    n = len(columns)
    ordered = pack(sp.csc_array(sp.csc_array(pattern)[:, columns]))
    room = 8 * len(ordered.index) + n
    while True:
        L = ordered._replace(start=np.zeros(n + 1, np.uint32), index=np.empty(room, np.uint32))
        U = L._replace(start=L.start.copy(), index=np.empty_like(L.index))
        if _fill(ordered, L, U, np.full((3, n), -1, np.int64)):
            break
        room *= 4

    def by_rows(part: Packed) -> Matrix:
        count = int(part.start[-1])
        return sp.csc_array((np.zeros(count, kind), part.index[:count], part.start), (n, n)).tocsr()

    upper = by_rows(U)
    L, U = pack(by_rows(L).tocsc()), pack(upper)
    upper.data = np.arange(upper.nnz)
    above = pack(upper.tocsc())
    above = above._replace(value=above.value.astype(np.uint32))
    panels, steps = np.array([_panels(L), _panels(U)]), columns.astype(np.uint32)
    short = int(np.argmax(_SHORT * np.arange(n + 1) - L.start))
    return Factors(L, U, above, panels, short, np.zeros(n, kind), steps, np.zeros(n, kind))


def _panels(M: Packed) -> np.ndarray:
    """Where a column and the next two each consist of the following column and its diagonal."""
    counts, last = np.diff(M.start.astype(np.int64)), len(M.index) - 1
    nests = counts == np.append(counts[1:], 0) + 1
    expected = M.index[np.minimum(np.arange(last + 1) + counts[M.owner] - 1, last)]
    expected[M.start[:-1][counts > 0]] = np.flatnonzero(counts) + 1
    nests[M.owner[M.index != expected]] = False
    nests = np.pad(nests, (0, 2))
    return np.asarray(nests[:-2] & nests[1:-1] & nests[2:])


@kernel
def _fill(A: Packed, L: Packed, U: Packed, scratch: np.ndarray) -> bool:
    """The patterns of L and U, unsorted, by graph search. False if there is too little room."""
    seen, stack, searched = scratch[0], scratch[1], scratch[2]
    in_l = in_u = 0
    for k in range(len(seen)):
        if max(in_l, in_u) + len(seen) > len(L.index):
            return False
        seen[k], top = k, 0
        for p in range(A.start[k], A.start[k + 1]):
            if seen[A.index[p]] != k:
                seen[A.index[p]], stack[top] = k, A.index[p]
                top += 1
        while top:
            top -= 1
            j = stack[top]
            if j > k:
                L.index[in_l] = j
                in_l += 1
                continue
            U.index[in_u] = j
            in_u += 1
            for p in range(L.start[j], searched[j]):
                if seen[L.index[p]] != k:
                    seen[L.index[p]], stack[top] = k, L.index[p]
                    top += 1
        L.start[k + 1], U.start[k + 1], searched[k] = in_l, in_u, in_l
        # Where L[k, j] and U[j, k] are both present, column k covers the rest of column j.
        for p in range(U.start[k], in_u):
            j = U.index[p]
            if searched[j] == L.start[j + 1]:
                for q in range(L.start[j], L.start[j + 1]):
                    if L.index[q] == k:
                        searched[j] = _partition(L.index, L.start[j], L.start[j + 1], k)
                        break
    return True


@inner
def _partition(index: np.ndarray, start: int, stop: int, limit: int) -> int:
    """Move the entries up to `limit` to the front, and return where they end."""
    end = np.int64(start)
    for p in range(start, stop):
        if index[p] <= limit:
            index[p], index[end] = index[end], index[p]
            end += 1
    return end  # type: ignore[return-value]


@inlined
def add_column(y: np.ndarray, M: Packed, j: int, scale: float) -> None:
    """y += scale * M[:, j]."""
    first, stop = M.start[j], M.start[j + 1]
    count = np.uint32(stop - first)
    if count > _SHORT and M.index[stop - 1] - M.index[first] + 1 == count:
        row = M.index[first]
        for i in range(count):
            y[row + i] += scale * M.value[first + i]
    else:
        for p in range(first, stop):
            y[M.index[p]] += scale * M.value[p]


@inner
def add_product(y: np.ndarray, M: Packed, x: np.ndarray, scale: float) -> None:
    """y += scale * M @ x, for M packed by columns."""
    if len(M.index) <= _SHORT * len(M.start):
        for p in range(np.uint32(len(M.index))):
            y[M.index[p]] += M.value[p] * (scale * x[M.owner[p]])
        return
    for j in range(np.uint32(len(M.start) - 1)):
        if x[j] != 0:
            add_column(y, M, j, scale * x[j])


@inlined
def _forward(y: np.ndarray, L: Packed, j: int, is_panel: bool) -> int:
    """Substitute y[j] into the rows below, or a whole panel. Returns how many columns that was."""
    v, p = L.value, L.start[j]
    if not is_panel:
        a = y[j]
        for i in range(p, L.start[j + 1]):
            y[L.index[i]] -= v[i] * a
        return 1
    q, r, s = L.start[j + 1], L.start[j + 2], L.start[j + 3]
    a = y[j]
    b = y[j + 1] = y[j + 1] - v[p] * a
    c = y[j + 2] = y[j + 2] - v[p + 1] * a - v[q] * b
    d = y[j + 3] = y[j + 3] - v[p + 2] * a - v[q + 1] * b - v[r] * c
    p, q, r = np.uint32(p + 3), np.uint32(q + 2), np.uint32(r + 1)
    for i in range(np.uint32(L.start[j + 4] - s)):
        y[L.index[s + i]] -= v[p + i] * a + v[q + i] * b + v[r + i] * c + v[s + i] * d
    return 4


@inlined
def _backward(y: np.ndarray, U: Packed, j: int, is_panel: bool) -> int:
    """Solve for y[j], or for the whole panel that ends there. Returns how many rows that was."""
    v = U.value
    s, d = U.start[j], y[j]
    if not is_panel:
        for i in range(s, U.start[j + 1]):
            d -= v[i] * y[U.index[i]]
        y[j] = d
        return 1
    a, b, c = y[j - 3], y[j - 2], y[j - 1]
    p, q, r = (
        np.uint32(U.start[j - 3] + 3),
        np.uint32(U.start[j - 2] + 2),
        np.uint32(U.start[j - 1] + 1),
    )
    for i in range(np.uint32(U.start[j + 1] - s)):
        x = y[U.index[s + i]]
        a, b, c, d = a - v[p + i] * x, b - v[q + i] * x, c - v[r + i] * x, d - v[s + i] * x
    c -= v[r - 1] * d
    b -= v[q - 2] * c + v[q - 1] * d
    a -= v[p - 3] * b + v[p - 2] * c + v[p - 1] * d
    y[j - 3], y[j - 2], y[j - 1], y[j] = a, b, c, d
    return 4


@inner
def eliminate(lu: Factors, k: int) -> float:
    """Turn `lu.work`, the matrix's k-th column, into factors. Returns the largest multiplier."""
    L, above, work = lu.L, lu.above, lu.work
    at, stop = np.uint32(above.start[k]), above.start[k + 1]
    while at < stop:
        j = above.index[at]
        at = np.uint32(at + _forward(work, L, j, lu.panels[0, j] and j + 3 < k))
    for p in range(above.start[k], stop):
        j = above.index[p]
        lu.U.value[above.value[p]], work[j] = work[j] * lu.inverse_pivots[j], 0.0
    inverse, work[k] = 1 / work[k], 0.0
    lu.inverse_pivots[k] = inverse
    largest = 0.0 if abs(inverse) < np.inf else np.inf
    for p in range(L.start[k], L.start[k + 1]):
        L.value[p], work[L.index[p]] = work[L.index[p]] * inverse, 0.0
        largest = max(largest, abs(L.value[p]))
    return largest


@inner
def solve(lu: Factors, b: np.ndarray, x: np.ndarray) -> None:
    """x = M^-1 b. Overwrites b."""
    L, U, n, j = lu.L, lu.U, np.uint32(len(b)), np.uint32(lu.short)
    for p in range(L.start[j]):
        b[L.index[p]] -= L.value[p] * b[L.owner[p]]
    while j < n:
        j = np.uint32(j + _forward(b, L, j, lu.panels[0, j]))
    for k in range(n):
        b[k] *= lu.inverse_pivots[k]
    while j > lu.short:
        j = np.uint32(j - _backward(b, U, np.uint32(j - 1), j > 3 and lu.panels[1, j - 4]))
    count = U.start[j]
    for step in range(count):
        at = np.uint32(count - 1 - step)
        b[U.owner[at]] -= U.value[at] * b[U.index[at]]
    for k in range(n):
        x[lu.columns[k]] = b[k]
