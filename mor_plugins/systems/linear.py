"""Linear descriptor systems."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError
from mor_plugins.linalg.factor import Factor, dense
from mor_plugins.linalg.grids import at_each
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Matrix

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class LinearSystem(System):
    """E x' = A x + B u, y = C x + D u, with n states, m inputs and p outputs.

    A  The n x n state matrix, sparse or dense.
    B  The n x m input matrix, or a vector for one input.
    C  The p x n output matrix. The default is B^T.
    D  The p x m feedthrough. The default is zero.
    E  The n x n matrix of the derivatives, which may be singular. The default is the identity.

    E is stored sparse if A is, and B, C and D are stored dense.
    """

    approximation = "linearized about the operating point"

    def __init__(
        self, A: Matrix, B: Matrix, C: Matrix = None, D: Matrix = None, E: Matrix = None
    ) -> None:
        if any(map(np.iscomplexobj, (A, B, C, D, E))):
            raise InputError("the matrices are complex, and only real systems are supported")
        if sp.issparse(A):
            self.A = sp.csc_array(A, dtype=float)
            self.E = sp.csc_array(sp.eye_array(A.shape[0]) if E is None else E, dtype=float)
        else:
            self.A = np.atleast_2d(np.asarray(A, dtype=float))
            self.E = np.eye(len(self.A)) if E is None else np.atleast_2d(dense(E).astype(float))
        B = np.asarray(dense(B), dtype=float)
        self.B = B if B.ndim == 2 else B.reshape(-1, 1)
        self.C = self.B.T if C is None else np.atleast_2d(np.asarray(dense(C), dtype=float))
        n, m, p = self.order, self.inputs, self.outputs
        self.D = np.zeros((p, m)) if D is None else np.atleast_2d(dense(D).astype(float))
        for name, shape in zip("EABCD", [(n, n), (n, n), (n, m), (p, n), (p, m)], strict=True):
            if (found := getattr(self, name).shape) != shape:
                raise InputError(f"{name} has shape {found}, where {shape} is needed")

    @property
    def order(self) -> int:
        return int(self.A.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        return int(self.C.shape[0])

    @property
    def is_finite(self) -> bool:
        """Whether no matrix holds an infinity or a NaN."""
        return all(np.isfinite(abs(M).sum()) for M in (self.E, self.A, self.B, self.C, self.D))

    @property
    def is_standard(self) -> bool:
        """Whether E is the identity."""
        return not (sp.csr_array(self.E) != sp.eye_array(self.order)).nnz

    def factor(self, s: complex) -> Factor:
        """Factorize s E - A.

        s  The complex frequency, in radians per second.

        Returns an object whose `solve(X)` gives (s E - A)^-1 X.
        """
        return Factor(s * self.E - self.A)

    def transfer(self, s: ArrayLike) -> np.ndarray:
        """Evaluate the transfer function H(s) = C (s E - A)^-1 B + D.

        s  The complex frequency in radians per second, `2j * pi * 1e3` for 1 kHz, or an array.

        Returns a matrix with a row for each output and a column for each input. An array of k
        frequencies gives the shape (k, outputs, inputs).
        """
        return at_each(lambda s: self.C @ self.factor(s).solve(self.B) + self.D, self.D.shape, s)

    def damped(self, rate: float) -> LinearSystem:
        """Move every pole to the left.

        rate  How far, in radians per second.

        Returns the system whose response is H(s + rate).
        """
        return (
            LinearSystem(self.A - rate * self.E, self.B, self.C, self.D, self.E) if rate else self
        )

    def project(self, V: np.ndarray, W: np.ndarray | None = None) -> LinearSystem:
        """Restrict the states to x = V z, and multiply the equations by W^T.

        V  The basis, with a row for each old state and a column for each new one.
        W  The test basis, of the same shape. The default is V.

        Returns the system in z.
        """
        W = V if W is None else W
        A, E = W.T @ (self.A @ V), W.T @ (self.E @ V)
        return inheriting(LinearSystem(A, W.T @ self.B, self.C @ V, self.D, E), self)

    def lower(self) -> NonlinearSystem:
        return inheriting(NonlinearSystem(self.A, self.B, self.C, self.D, self.E), self, True)

    @classmethod
    def convert(cls, system: System) -> Self:
        if isinstance(system, cls):
            return system
        form = system.lower()
        E, A = form.jacobians(np.zeros(form.order))
        return inheriting(inheriting(cls(A, form.B, form.C, form.D, E), form, True), system)


def with_input_states(linear: LinearSystem) -> LinearSystem:
    """`linear` with a copy of each input as a further, algebraic state."""
    m = linear.inputs
    return LinearSystem(
        sp.block_diag([linear.A, -sp.eye_array(m)]),
        np.vstack([linear.B, np.eye(m)]),
        np.hstack([linear.C, np.zeros((linear.outputs, m))]),
        linear.D,
        sp.block_diag([linear.E, sp.csr_array((m, m))]),
    )
