"""Well-scaled states for a system that came with badly scaled ones."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.linalg.factor import dense
from mor_plugins.systems.base import inheriting
from mor_plugins.systems.linear import LinearSystem

_LARGEST = 2000  # states, since balancing works on a dense matrix
_WORTHWHILE = 1e3  # Scales that differ by less cost no digit that a tolerance needs.
_LARGEST_REFINED = 200  # states: the coefficients of a higher order overflow
_NEWTON_STEPS = 100
_SETTLED = 0.05  # in the logarithm of a scale, which is rounded to a power of two anyway


def rescaled(system: LinearSystem) -> LinearSystem:
    """The same response from states that are scaled to make A's rows and columns alike in size.

    The coefficients of a transfer function of high order span dozens of decades, and rounding then
    moves its computed poles across the imaginary axis. The scales are powers of two, so nothing is
    rounded. Only a system with E = I is scaled: any other E carries the units of the states.
    """
    if not (0 < system.order <= _LARGEST and system.is_standard and system.is_finite):
        return system
    A, scales = _balanced(dense(system.A))
    if scales.max() < _WORTHWHILE * scales.min():
        return system
    B, C = system.B / scales[:, None], system.C * scales
    if B.any() and C.any():
        shift = np.exp2(np.round((np.log2(abs(C).max()) - np.log2(abs(B).max())) / 2))
        B, C = B * shift, C / shift
    A = sp.csc_array(A) if sp.issparse(system.A) else A
    return inheriting(LinearSystem(A, B, C, system.D), system)


def _balanced(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A for the states x / scales, and the scales.

    LAPACK stops once no single state gains from a factor of two. Along a chain of states those
    factors multiply, so Newton's method goes on to the least norm.
    """
    A, _, _, scales, _ = la.lapack.dgebal(A, scale=1, permute=0)
    if scales.max() < _WORTHWHILE * scales.min() or len(A) > _LARGEST_REFINED:
        return A, scales
    finer = np.exp2(np.round(_least_norm(A) / np.log(2)))
    A, _, _, last, _ = la.lapack.dgebal(A * finer / finer[:, None], scale=1, permute=0)
    return A, scales * finer * last


def _least_norm(A: np.ndarray) -> np.ndarray:
    """The x that minimizes the sum of (A_ij exp(x_j - x_i))^2 over the entries on loops."""
    parts = connected_components(A != 0, connection="strong")[1]
    i, j = np.nonzero((A != 0) & (parts[:, None] == parts) & ~np.eye(len(A), dtype=bool))
    x = np.zeros(len(A))
    if not len(i):
        return x
    logs, pick = np.log(np.abs(A[i, j])), sp.eye_array(len(A), format="csr")
    edges = pick[j] - pick[i]
    for _ in range(_NEWTON_STEPS):
        sizes = logs + edges @ x
        weights = np.exp(2 * (sizes - sizes.max()))
        curvature = dense(edges.T @ sp.diags_array(2 * weights) @ edges)
        step = la.lstsq(curvature, -(edges.T @ weights), lapack_driver="gelsy")[0]
        largest = np.abs(edges @ step).max()
        x += step / max(1.0, largest)  # No entry changes by more than a factor of e at once.
        if largest < _SETTLED:
            break
    return x
