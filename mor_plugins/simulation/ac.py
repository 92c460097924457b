"""Frequency sweeps by one direct solve at each point."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.jit import inlined, inner, kernel
from mor_plugins.linalg.factor import Factor, dense
from mor_plugins.simulation.lu import Factors, allocate, factorize, solve
from mor_plugins.simulation.pivots import choose_pivots, row_scales
from mor_plugins.simulation.sparse import Packed, pack, union
from netlist.devices import Matrix

_LARGEST_DENSE = 120  # states: up to here the sparse solver's overhead outweighs its savings
_BATCH = 500_000  # entries of the dense matrices that are held at once
_FEWEST_POINTS = 6  # that new pivots must serve, once the first have failed
_WORTH_COMPILING = 0.05  # seconds that a sweep would take otherwise
_MANY_STATES = 1000  # from which ordering the matrix again at each point is the larger cost
_ROUNDING = 2e-14  # of the terms of an equation: a larger residual calls for a refinement
_REFINEMENTS = 2
_MOST_GROWTH = 1e6  # of a multiplier, beyond which refinement may not make up for a poor pivot
_PATIENCE = 3  # points in a row that may fail before the pivots are chosen again


def sweep(E: Matrix, A: Matrix, B: Matrix, C: Matrix, omegas: np.ndarray) -> np.ndarray:
    """C (jw E - A)^-1 B for each angular frequency w. It is NaN where the matrix is singular."""
    E, A, C = (sp.csc_array(M, dtype=float) for M in (E, A, C))
    B, n = dense(B).astype(complex), A.shape[0]
    H = np.full((len(omegas), C.shape[0], B.shape[1]), np.nan + 0j)
    if len(omegas) > 1 and (n > _MANY_STATES or len(omegas) * _seconds(n) > _WORTH_COMPILING):
        _with_fixed_pivots(E, A, B, C, omegas, H)
    if n <= _LARGEST_DENSE:
        E, A = E.toarray(), A.toarray()
        for batch in np.array_split(_unsolved(H), 1 + len(H) * n * n // _BATCH):
            with suppress(np.linalg.LinAlgError):
                K = 1j * omegas[batch, None, None] * E - A
                H[batch] = C.toarray() @ np.linalg.solve(K, B[None])
    for k in _unsolved(H):
        with suppress(np.linalg.LinAlgError):
            H[k] = C @ Factor(1j * omegas[k] * E - A).solve(B)
    return H


def _seconds(states: int) -> float:
    """About what one point costs without compiled code."""
    return 3e-8 * states**2 if states <= _LARGEST_DENSE else 6e-4 + 3e-6 * states


def _unsolved(H: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isnan(H).any(axis=(1, 2)))


class _Pivoted(NamedTuple):
    """The equations with their pivots, and room for their solution.

    `pencil` holds the values of -A + jE, and `K` the matrix at one frequency. `drives` has a row
    for each column of B.
    """

    pencil: np.ndarray
    K: Packed
    lu: Factors
    scale: np.ndarray
    drives: np.ndarray
    C: Packed
    x: np.ndarray
    step: np.ndarray
    residual: np.ndarray
    terms: np.ndarray


def _with_fixed_pivots(
    E: Matrix, A: Matrix, B: np.ndarray, C: Matrix, omegas: np.ndarray, H: np.ndarray
) -> None:
    """Fill in H wherever pivots that were chosen at a nearby frequency solve it to rounding."""
    at, n, is_guess = np.zeros(1, dtype=np.int64), len(B), True
    omegas = np.ascontiguousarray(omegas, dtype=float)
    pattern, (e, a) = union(n, pack(E), pack(A))
    drives, outputs, (x, step, residual) = B.T.copy(), pack(C), np.zeros((3, n), dtype=complex)
    while (first := int(at[0])) < len(omegas):
        K = pattern._replace(value=1j * omegas[first] * e - a)
        # Numba raises an exception at a complex pivot of exactly zero.
        with suppress(np.linalg.LinAlgError, ZeroDivisionError):
            scale = row_scales(K)
            lu = allocate(choose_pivots(K, scale, is_guess=is_guess), scale, complex)
            p = _Pivoted(1j * e - a, K, lu, scale, drives, outputs, x, step, residual, np.zeros(n))
            _run(p, omegas, at, H)
        if not is_guess:  # Pivots that fail at once are not worth it.
            at[0] = max(at[0], first + _FEWEST_POINTS)
        elif at[0] < len(omegas):
            at[0], is_guess = max(at[0] - _PATIENCE, 0), False


@kernel
def _run(p: _Pivoted, omegas: np.ndarray, at: np.ndarray, H: np.ndarray) -> int:
    """Solve from the point `at[0]` on, which is left where the pivots gave out."""
    failures = 0
    while at[0] < len(omegas) and failures < _PATIENCE:
        k = at[0]
        for q in range(len(p.pencil)):
            p.K.value[q] = complex(p.pencil[q].real, omegas[k] * p.pencil[q].imag)
        growth = factorize(p.lu, p.K.value)
        for drive in range(len(p.drives)):
            if not _solve(p, p.drives[drive], growth):
                failures += 1
                break
            for i in range(H.shape[1]):
                H[k, i, drive] = 0.0
            for j in range(len(p.x)):
                for q in range(p.C.start[j], p.C.start[j + 1]):
                    H[k, p.C.index[q], drive] += p.C.value[q] * p.x[j]
        else:
            failures = 0
        at[0] += 1
    return failures


@inner
def _solve(p: _Pivoted, b: np.ndarray, growth: float) -> bool:
    """Refine `p.x` until each equation holds to the rounding of its own terms.

    That keeps the relative accuracy of a state deep in a stop band (Skeel, 1980). An equation whose
    terms should all be zero never gets there, so sound pivots and a small residual do in the end.
    """
    for i in range(len(b)):
        p.x[i], p.residual[i] = 0.0, b[i]
    is_small = False
    for _ in range(1 + _REFINEMENTS):
        solve(p.lu, p.residual, p.step)
        for i in range(len(b)):
            p.x[i] += p.step[i]
            p.residual[i], p.terms[i] = b[i], _size(b[i])
        for j in range(len(b)):
            for q in range(p.K.start[j], p.K.start[j + 1]):
                term = p.K.value[q] * p.x[j]
                p.residual[p.K.index[q]] -= term
                p.terms[p.K.index[q]] += _size(term)
        is_exact, worst, largest = True, 0.0, 0.0
        for i in range(len(b)):
            is_exact &= _size(p.residual[i]) <= _ROUNDING * p.terms[i] < np.inf
            worst += p.scale[i] * _size(p.residual[i])
            largest += p.scale[i] * p.terms[i]
        if is_exact:
            return True
        is_small = worst <= _ROUNDING * largest < np.inf
    return is_small and growth < _MOST_GROWTH


@inlined
def _size(z: complex) -> float:
    return abs(z.real) + abs(z.imag)
