"""Quadratic-bilinear descriptor systems, and the conversion of other systems to them."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.linalg.factor import dense
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.lifting import lifted_terms
from mor_plugins.systems.linear import LinearSystem, with_input_states
from mor_plugins.systems.linear_part import WithLinearPart
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.products import Products, row_products
from netlist.devices import Matrix


@dataclass(frozen=True, eq=False, repr=False)
class QuadraticBilinearSystem(WithLinearPart):
    """E x' = A x + H (x ⊗ x) + sum of N_k x u_k + B u + c, y = C x + D u. E may be singular.

    linear     The `LinearSystem` of E, A, B, C and D.
    quadratic  H and the N_k together, as products of linear forms of the stacked vector [x; u].
               `from_matrices` builds it.
    c          The constant term, or None where x = 0, u = 0 is an equilibrium.
    """

    linear: LinearSystem
    quadratic: Products
    c: np.ndarray | None = None

    @classmethod
    def from_matrices(
        cls, linear: LinearSystem, H: Matrix = None, N: Matrix = None
    ) -> QuadraticBilinearSystem:
        """Build the system from its textbook matrices.

        linear  The linear part, with n states and m inputs.
        H       The quadratic term, of shape (n, n n). The default is zero.
        N       [N_1, ..., N_m], of shape (n, n m). The default is zero.

        Returns the system.
        """
        n, m = linear.order, linear.inputs
        for name, M, shape in (("H", H, (n, n * n)), ("N", N, (n, n * m))):
            if M is not None and M.shape != shape:
                raise InputError(f"{name} has shape {M.shape}, where {shape} is needed")
        # In [H, N], column j n + i multiplies x_i by entry j of [x; u].
        parts = [sp.coo_array((n, n * k) if M is None else M) for M, k in ((H, n), (N, m))]
        both = sp.coo_array(sp.hstack(parts))
        used, product = np.unique(both.col, return_inverse=True)
        F = sp.csr_array((both.data, (both.row, product)), shape=(n, len(used)), dtype=float)
        pick = sp.eye_array(n + m, format="csr")
        return QuadraticBilinearSystem(linear, Products(F, (pick[used // n], pick[used % n])))

    def to_matrices(self) -> tuple[LinearSystem, Matrix, Matrix]:
        """Multiply the products out. If two inputs multiply, the inputs become further states.

        Returns the arguments of `from_matrices`: the linear part, and H and N as sparse matrices.
        H is symmetric, in that H (a ⊗ b) = H (b ⊗ a).
        """
        if self.c is not None and self.c.any():
            raise UnsupportedError("the system has a constant term, which H and N cannot hold")
        linear, n, m = self.linear, self.order, self.inputs
        F, L, R = map(sp.csr_array, (self.quadratic.F, *self.quadratic.reads))
        if _times(F, row_products(L[:, n:], R[:, n:])).count_nonzero():
            linear, F = with_input_states(linear), sp.vstack([F, sp.csr_array((m, F.shape[1]))])
            H, N = row_products(L, R) + row_products(R, L), sp.csr_array((L.shape[0], (n + m) * m))
        else:
            H = row_products(L[:, :n], R[:, :n]) + row_products(R[:, :n], L[:, :n])
            N = row_products(L[:, n:], R[:, :n]) + row_products(R[:, n:], L[:, :n])
        return inheriting(copy(linear), self, True), _times(F, H / 2), _times(F, N)

    def force(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Evaluate the right-hand side.

        x, u  The state and the input, as vectors.

        Returns E x'.
        """
        total = self.linear.A @ x + self.linear.B @ u + self.quadratic(np.concatenate([x, u]))
        return np.asarray(total if self.c is None else total + self.c)

    def jacobian(self, x: np.ndarray, u: np.ndarray) -> Matrix:
        """Differentiate the right-hand side with respect to the state.

        x, u  The state and the input, as vectors.

        Returns a square matrix.
        """
        (L, R), both, n = self.quadratic.reads, np.concatenate([x, u]), self.order
        slopes = sp.diags_array(R @ both) @ L[:, :n] + sp.diags_array(L @ both) @ R[:, :n]
        return self.linear.A + self.quadratic.F @ slopes

    def second_transfer(self, s1: complex, s2: complex) -> np.ndarray:
        """Evaluate the symmetric second transfer function H_2(s1, s2).

        s1, s2  The complex frequencies, in radians per second.

        Returns an array whose entry [i, j, k] is output i for input j at s1 and input k at s2.
        """
        linear, m = self.linear, self.inputs
        G1, G2 = (np.vstack([linear.factor(s).solve(linear.B), np.eye(m)]) for s in (s1, s2))
        pairs = self.quadratic.multilinear(np.repeat(G1, m, axis=1), np.tile(G2, m))
        return np.reshape(linear.C @ linear.factor(s1 + s2).solve(pairs), (-1, m, m))

    def project(self, V: np.ndarray, W: np.ndarray | None = None) -> QuadraticBilinearSystem:
        """Restrict the states to x = V z, and multiply the equations by W^T.

        V, W  The basis and the test basis, as in `LinearSystem.project`.

        Returns the system in z. Each factor of a product is projected, so V ⊗ V is never formed.
        """
        W = V if W is None else W
        stacked = sp.block_diag([V, sp.eye_array(self.inputs)]).toarray()
        projected = QuadraticBilinearSystem(
            self.linear.project(V, W),
            self.quadratic.project(stacked, W),
            None if self.c is None else W.T @ self.c,
        )
        return inheriting(projected, self)

    def compressed(self) -> QuadraticBilinearSystem:
        """Merge the products, of which a projection leaves as many as the original had.

        Returns the same model at a cost that no longer grows with the original's size.
        """
        return QuadraticBilinearSystem(self.linear, self.quadratic.compressed(), self.c)

    def lower(self) -> NonlinearSystem:
        """Write each product as a device.

        Returns a `NonlinearSystem` with these states, and then an algebraic one for each input that
        a product reads.
        """
        n, form, products = self.order, self.linear.lower(), self.quadratic
        read = np.flatnonzero(sum(abs(L[:, n:]).sum(axis=0) for L in products.reads))
        k = len(read)
        if k:
            form = NonlinearSystem(
                sp.block_diag([form.A, -sp.eye_array(k)]),
                np.vstack([dense(form.B), np.eye(self.inputs)[read]]),
                np.hstack([dense(form.C), np.zeros((self.outputs, k))]),
                form.D,
                sp.block_diag([form.E, sp.csr_array((k, k))]),
            )
        states = sp.eye_array(n + self.inputs, format="csc")[:, np.r_[:n, n + read]]
        devices = products.project(states, sp.eye_array(n, n + k, format="csr")).devices()
        c = form.c if self.c is None else np.r_[self.c, np.zeros(k)]
        return inheriting(replace(form, devices=(devices,), c=c), self, True)

    @classmethod
    def convert(cls, system: System) -> Self:
        """Lift a system: add states until its laws are quadratic.

        system  Any system whose equilibrium is x = 0, u = 0.

        Returns the lifted system, which is exact.
        """
        if isinstance(system, cls):
            return system
        # x = 0 is an equilibrium, so c holds only what Newton's method left over.
        return inheriting(replace(lift(system), c=None), system.lower(), True)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LiftedSystem(QuadraticBilinearSystem):
    """A lifting of `source`, whose states come first. Both start at zero.

    `integrated` marks the added states that obey a differential equation. Each brings a zero
    eigenvalue. `branched` names the devices of which only the branch in force was lifted.
    """

    source: NonlinearSystem
    integrated: np.ndarray
    branched: Sequence[str] = ()

    def lower(self) -> NonlinearSystem:
        """`source`: unlike the integrated states, its laws also hold at a DC operating point."""
        return self.source


def lift(system: System) -> LiftedSystem:
    """`system` with quadratic terms only, for runs that start at x = 0."""
    source = system.lower()
    terms, integrated, branched = lifted_terms(source)
    return LiftedSystem(*terms, source=source, integrated=integrated, branched=branched)


def _times(F: Matrix, wide: Matrix) -> Matrix:
    """F @ wide, without the work space of one number for each of its n^2 columns."""
    entries = sp.coo_array(wide)
    used, places = np.unique(entries.col, return_inverse=True)
    narrow = sp.csr_array((entries.data, (entries.row, places)), shape=(wide.shape[0], len(used)))
    product = sp.coo_array(F @ narrow)
    shape = F.shape[0], wide.shape[1]
    return sp.csr_array((product.data, (product.row, used[product.col])), shape=shape)
