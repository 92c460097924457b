"""LU factorization of a dense or sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from netlist.devices import Matrix

_FEW_WEAK_PIVOTS = 16  # so many may leave the diagonal without much fill
_WEAK_RATIO = 300.0  # a pivot is weak if its scaled column has an entry this much larger
SINGULAR = 1e13  # the condition of a scaled matrix at which a solution is mostly rounding


def dense(M: Matrix) -> np.ndarray:
    return np.asarray(M.toarray() if sp.issparse(M) else M)


class Factor:
    """A factorized matrix. A singular one raises `numpy.linalg.LinAlgError`.

    `entries` counts the numbers in the factors, which is what one solve costs.
    """

    def __init__(self, M: Matrix) -> None:
        self.is_complex = np.iscomplexobj(M)
        self._sparse = None
        if sp.issparse(M) and M.shape[0]:
            self._sparse, self._row_scale = _sparse_lu(M)
            self.entries = int(self._sparse.nnz)
        else:
            M = dense(M)
            lu, pivots, info = la.get_lapack_funcs("getrf", (M,))(M) if M.size else (M, [], 0)
            if info:
                raise np.linalg.LinAlgError("the matrix is singular")
            self._dense: tuple[Any, Any] = lu, pivots
            self.entries = M.size

    def solve(self, X: Matrix, transpose: bool = False) -> np.ndarray:
        """M^-1 X, or M^-T X (not conjugated)."""
        X = dense(X)
        if not X.size:
            return X.astype(complex if self.is_complex else float)
        if self._sparse is None:
            return la.lu_solve(self._dense, X, trans=int(transpose), check_finite=False)
        if np.iscomplexobj(X) and not self.is_complex:
            return self.solve(X.real, transpose) + 1j * self.solve(X.imag, transpose)
        scale = self._row_scale if X.ndim == 1 else self._row_scale[:, None]
        return scale * self._sparse.solve(X, "T") if transpose else self._sparse.solve(scale * X)


def _sparse_lu(M: Matrix) -> tuple[Any, np.ndarray]:
    """SuperLU's factors of diag(scale) M, and the scale.

    Circuit matrices are nearly symmetric in pattern, so a symmetric ordering has a third of the
    fill, but only while the pivots stay on the diagonal. Sources, and inductors at low frequency,
    push them off it, and that ordering then fills in a hundredfold. COLAMD allows any pivots.
    """
    M = sp.csc_array(M, dtype=complex if np.iscomplexobj(M) else float, copy=True)
    M.sum_duplicates()
    M.eliminate_zeros()
    n, counts, sizes = M.shape[0], np.diff(M.indptr), np.abs(M.data)
    if not counts.all() or not np.isfinite(sizes).all():
        raise np.linalg.LinAlgError("the matrix is singular")
    root = np.sqrt(np.abs(M.diagonal()))
    scale = 1 / np.where(root > 0, root, np.inf)
    rivals = np.maximum.reduceat(sizes * scale[M.indices], M.indptr[:-1])
    weak = rivals >= _WEAK_RATIO * root
    hub = counts.max() > max(2000, 100 * counts.mean())  # Minimum degree is quadratic in a hub.
    if weak.sum() <= min(_FEW_WEAK_PIVOTS, n // 50) and not hub:
        scale = 1 / np.where(root > 0, root, np.where(rivals > 0, rivals, 1.0))
        # Pivots shrink as the ends of a series resistor cancel. They are mostly harmless, so the
        # threshold is only rounding, and a trial solve has the last word.
        lu, scale, scaled = _superlu(M, scale, "MMD_AT_PLUS_A", 1e-14)
        b = np.cos(np.arange(n))
        x = lu.solve(b)
        with np.errstate(all="ignore"):
            if np.abs(scaled @ x - b).max() <= 1e-12 * (abs(scaled) @ np.abs(x)).max():
                return lu, scale
    largest = np.zeros(n)
    np.maximum.at(largest, M.indices, sizes)
    return _superlu(M, 1 / np.where(largest > 0, largest, 1.0), "COLAMD", 0.1)[:2]


def _superlu(
    M: Matrix, scale: np.ndarray, ordering: str, threshold: float
) -> tuple[Any, np.ndarray, Matrix]:
    scale = np.ldexp(1.0, np.frexp(scale)[1])  # Powers of two round nothing.
    M = sp.csc_array((M.data * scale[M.indices], M.indices, M.indptr), shape=M.shape)
    # SuperLU's default panels are too wide for the small supernodes of a circuit.
    panel = 4 if M.shape[0] < 200_000 else 8
    options = {"SymmetricMode": ordering != "COLAMD"}
    try:
        return splu(M, ordering, threshold, relax=2, panel_size=panel, options=options), scale, M
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the matrix is singular") from error
