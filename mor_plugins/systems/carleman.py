"""Carleman bilinearization of degree 2, in n k numbers instead of n^2.

The products x ⊗ x obey a linear equation whose only drive is (B u) ⊗ x and its mirror image. So
x ⊗ x = Y + Y^T, where the second factor of Y never leaves the states that the inputs reach in the
linearized system. A rational Krylov basis U spans those to rounding with k columns, commonly a few
dozen, and Y = X U^T. The states here are x and the n x k matrix X:

    d/dt (E x + 2 q_2(X U^T)) = A x + 2 f_2(X U^T) + sum of N_i x u_i + B u
                         E X' = A X + E X A_k^T + E x (B_k u)^T

A solve with the Kronecker sum is then a Sylvester equation with one small side. Only the dynamic
states are squared, as by Goyal, Ahmad and Benner: what algebraic states take from the inputs at
once gives the state-dependent input term N_i. Terms of degree 3 in (x, u) are dropped.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.limits import Limits
from mor_plugins.linalg.sylvester import Reachable, SylvesterFactor, Triangular, reachable
from mor_plugins.systems.linear import LinearSystem, with_input_states
from mor_plugins.systems.polynomial import PolynomialSystem
from mor_plugins.systems.products import Products, negligible, row_products
from netlist.devices import Matrix

if TYPE_CHECKING:
    from mor_plugins.systems.bilinear import BilinearSystem

_NARROWEST, _WIDEST = 20, 400  # columns of U: each costs one sparse factorization per shift
_LONGEST_VECTOR = 5_000_000  # numbers in X, which make one basis vector 40 MB


def quadratic_terms(
    series: PolynomialSystem, limits: Limits
) -> tuple[LinearSystem, list[Matrix], Limits, Products | None, Products | None]:
    """The equations of x alone, as a linear part, its N_i and its limits. Then f_2 and q_2."""
    linear, f, q = series.linear, series.forces.get(2), series.charges.get(2)
    if f is None:
        return linear, [sp.csr_array(linear.A.shape)] * linear.inputs, limits, f, q
    linear, N = _input_terms(linear, f, limits)
    if linear.order > series.order:
        widen = sp.eye_array(series.order, linear.order, format="csr")
        f, q, limits = f.project(widen), q and q.project(widen), Limits(linear.E, linear.A)
    return linear, N, limits, _of_dynamic_states(f, limits), q


def second_factors(first: BilinearSystem) -> Reachable:
    """The basis U, as wide as it needs to be and as memory allows."""
    columns = min(_WIDEST, max(_NARROWEST, _LONGEST_VECTOR // first.order))
    return reachable(first.E, first.A, first.B, first.limits, columns)


def check_charge(charge: Products, limits: Limits) -> None:
    if not all(negligible(L, limits.Z) for L in charge.reads) or not negligible(
        charge.F.T, limits.Y
    ):
        raise UnsupportedError(
            "a nonlinear charge has no capacitance at the operating point, or follows an algebraic"
            " node: its Carleman form would need the rate of change of an input"
        )


def _jacobians(term: Products, V: np.ndarray) -> Matrix:
    """The sparse derivatives of a quadratic term at each column of V, side by side."""
    L, R = term.reads
    return sp.csr_array(term.F) @ (row_products(R @ V, L) + row_products(L @ V, R))


def _input_terms(
    linear: LinearSystem, f: Products, limits: Limits
) -> tuple[LinearSystem, list[Matrix]]:
    """The N_i that f makes of the part G u of x, and the system that they belong to.

    f(x) = f(x - G u) + f'(G u) x - f(G u). The last needs the inputs as states, to multiply by u.
    """
    G, m = limits.instant(linear.B), linear.inputs
    N = [_jacobians(f, g[:, None]) for g in G.T]
    squares = [Ni @ G / 2 for Ni in N]
    if all(negligible(Ni, G) for Ni in N):
        return linear, N
    none = sp.csr_array((m, m))
    N = [sp.block_array([[Ni, -S], [None, none]]) for Ni, S in zip(N, squares, strict=True)]
    return with_input_states(linear), N


def _of_dynamic_states(f: Products, limits: Limits) -> Products | None:
    """The products of f whose factors both follow the dynamic states, if any do."""
    x = limits.finite(np.random.default_rng(0).uniform(1, 2, f.F.shape[0]))
    live = np.flatnonzero(np.all([abs(L @ x) > 1e-13 * (abs(L) @ abs(x)) for L in f.reads], axis=0))
    return Products(f.F[:, live], tuple(L[live] for L in f.reads)) if live.size else None


class SylvesterCarleman:
    """The states x, then the columns of X. `order` counts the states that these stand for."""

    degree = 2

    def __init__(
        self,
        first: BilinearSystem,
        f: Products | None,
        q: Products | None,
        leg: Reachable,
        order: int,
    ) -> None:
        self.first, self.leg, self.order, self.linear = first, leg, order, first.linear
        (n, k), m = leg.U.shape, first.inputs
        self.H, self.Q = (
            sp.csr_array((n, n * k)) if term is None else _jacobians(term, leg.U) for term in (f, q)
        )
        self.modes = Triangular.of(leg.A)
        self._masses = sp.kron(sp.eye_array(k), first.E, format="csr")
        self._forces = sp.kron(sp.eye_array(k), first.A, format="csr")
        self.E = sp.block_array([[first.E, self.Q], [None, self._masses]], format="csr")
        self.A = operator(n * (k + 1), self._times_a)
        self.N = [
            sp.vstack([Ni, sp.kron(b[:, None], first.E)], format="csr")
            for Ni, b in zip(first.N, leg.B.T, strict=True)
        ]
        for Ni in self.N:
            Ni.resize(self.E.shape)
        self.B = np.vstack([first.B, np.zeros((n * k, m))])
        self.C = np.hstack([first.C, np.zeros((first.outputs, n * k))])
        self.D = first.D

    def _times_a(self, V: np.ndarray, transpose: bool) -> np.ndarray:
        if not V.size:
            return V
        x, X = np.split(V, [self.first.order])
        matrices = self.first.A, self._forces, self._masses, self.leg.A
        A, forces, masses, small = (M.T for M in matrices) if transpose else matrices
        lower = forces @ X + (small @ (masses @ X).reshape(len(small), -1)).reshape(X.shape)
        if transpose:
            return np.concatenate([A @ x, lower + self.H.T @ x])
        return np.concatenate([A @ x + self.H @ X, lower])

    def factor(self, s: complex) -> _Factor:
        return _Factor(self, s)

    def limits(self) -> _Limits:
        return _Limits(self)

    def dual(self, V: np.ndarray, rows: bool = False) -> np.ndarray:
        U, (n, k) = self.leg.U, self.leg.U.shape
        other = U
        if rows:
            # The equations of x ⊗ x carry E twice, and those of x once: make them comparable.
            other = self.first.E @ U
            other = other / np.linalg.norm(U.T @ other, 2)
        W = V.copy()
        for column in W.T:
            X = column[n:].reshape(k, n)
            column[n:] = 2 * ((other.T @ U) @ X + (other.T @ X.T) @ U.T).ravel()
        return W

    def explicit(self) -> tuple[Matrix, Matrix, list[Matrix]]:
        """E, A and N as sparse matrices."""
        coupled = self._forces + sp.kron(self.leg.A, self.first.E)
        return self.E, sp.block_array([[self.first.A, self.H], [None, coupled]]), self.N


def operator(size: int, times: Any) -> LinearOperator:
    """The square operator whose products are `times(X, transpose)`."""

    def forward(X: np.ndarray) -> np.ndarray:
        return np.asarray(times(X, False))

    def backward(X: np.ndarray) -> np.ndarray:
        return np.asarray(times(X, True))

    return LinearOperator((size, size), forward, backward, forward, float, backward)


class _Factor:
    """Block back substitution with s E - A."""

    def __init__(self, system: SylvesterCarleman, s: complex) -> None:
        self._system, self._s, self._first = system, s, system.first.factor(s)

    @cached_property
    def _second(self) -> SylvesterFactor:
        first = self._system.first
        return SylvesterFactor(first.E, first.A, self._system.modes, self._s)

    def solve(self, R: np.ndarray, transpose: bool = False) -> np.ndarray:
        H, Q, s = self._system.H, self._system.Q, self._s
        r, X = np.split(R, [H.shape[0]])
        if transpose:
            x = self._first.solve(r, True)
            return np.concatenate([x, self._second.solve(X + H.T @ x - s * (Q.T @ x), True)])
        if X.any():
            X = self._second.solve(X)
            r = r + H @ X - s * (Q @ X)
        return np.concatenate([self._first.solve(r), X])


class _Limits:
    """`Limits` for the whole system, from those of its first block."""

    def __init__(self, system: SylvesterCarleman) -> None:
        self.A, self._first, self._transposed = system.A, system.first.limits, False
        self._H, self._Q, self.is_ode = system.H, system.Q, self._first.is_ode

    @property
    def T(self) -> _Limits:
        other = copy.copy(self)
        other.A, other._first, other._transposed = self.A.T, self._first.T, not self._transposed
        return other

    def _each(self, method: Any, X: np.ndarray) -> np.ndarray:
        """`method` on every n rows of X."""
        n = self._H.shape[0]
        columns = X.reshape(len(X) // n, n, -1).swapaxes(0, 1)
        result = method(columns.reshape(n, -1)).reshape(columns.shape)
        return np.asarray(result.swapaxes(0, 1).reshape(X.shape))

    def instant(self, V: np.ndarray) -> np.ndarray:
        if self.is_ode or not V.size:
            return np.zeros_like(V)
        return self._substitute(self._first.instant, self._H, V)

    def algebraic(self, V: np.ndarray) -> np.ndarray:
        return self._each(self._first.algebraic, V) if V.size else V

    def finite(self, V: np.ndarray) -> np.ndarray:
        return V if self.is_ode else V + self.instant(self.A @ V)

    def consistent(self, V: np.ndarray) -> np.ndarray:
        return V if self.is_ode else V + self.A @ self.instant(V)

    def rate(self, V: np.ndarray) -> np.ndarray:
        if not V.size:
            return V
        return self.finite(self._substitute(self._first.rate, -self._Q, self.consistent(V)))

    def _substitute(self, method: Any, above: Matrix, V: np.ndarray) -> np.ndarray:
        """Back substitution, with `method` for the diagonal blocks."""
        r, R = np.split(V, [above.shape[0]])
        if self._transposed:
            x = method(r)
            return np.concatenate([x, self._each(method, R + above.T @ x)])
        X = self._each(method, R)
        return np.concatenate([method(r + above @ X), X])
