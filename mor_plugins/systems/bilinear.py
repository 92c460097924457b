"""Bilinear descriptor systems, and the conversion of other systems to them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError
from mor_plugins.linalg.factor import Factor, dense
from mor_plugins.linalg.grids import at_each
from mor_plugins.linalg.limits import Limits
from mor_plugins.linalg.sylvester import Reachable
from mor_plugins.systems import carleman
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.carleman import SylvesterCarleman
from mor_plugins.systems.carleman_tensor import TensorCarleman
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.polynomial import PolynomialSystem
from mor_plugins.systems.products import Products
from netlist.devices import Matrix

log = logging.getLogger(__name__)


class BilinearSystem(System):
    """E x' = A x + sum of N[i] x u_i + B u, y = C x + D u + D_2 (u ⊗ u) + ... E may be singular.

    A, B, C, D, E  As in `LinearSystem`, with n states, m inputs and p outputs.
    N              One n x n matrix for each input, or the n x n*m matrix that has them side by
                   side.
    series         D_2, D_3, ..., of shape p x m^k. It is usually empty.

    In what `convert` makes of a nonlinear system, E, A and N[i] may be operators: they offer `@`
    and `.T`, and `factor` solves with them.
    """

    approximation = "Carleman bilinearization about the operating point"

    series: tuple[np.ndarray, ...] = ()
    degree = 1  # of the products of the original's states that are states here

    def __init__(
        self,
        A: Matrix,
        N: Matrix | Sequence[Matrix],
        B: Matrix,
        C: Matrix = None,
        D: Matrix = None,
        E: Matrix = None,
        series: Sequence[Matrix] = (),
    ) -> None:
        linear = LinearSystem(A, B, C, D, E)
        self.E, self.A, self.B, self.C, self.D = linear.E, linear.A, linear.B, linear.C, linear.D
        self.N = _per_input(N, linear.order, linear.inputs, sp.issparse(self.A))
        self.series = tuple(np.atleast_2d(dense(Dk).astype(float)) for Dk in series)
        for k, Dk in enumerate(self.series, 2):
            if Dk.shape != (shape := (self.outputs, self.inputs**k)):
                raise InputError(f"D{k} has shape {Dk.shape}, where {shape} is needed")

    @property
    def order(self) -> int:
        return len(self.B)

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.C)

    @property
    def linear(self) -> LinearSystem:
        """The system for small inputs."""
        return inheriting(LinearSystem(self.A, self.B, self.C, self.D, self.E), self, True)

    def explicit(self) -> BilinearSystem:
        """Multiply out any operators.

        Returns the same system, with E, A and N as matrices.
        """
        return self

    def factor(self, s: complex) -> Any:
        """Factorize s E - A.

        s  The complex frequency, in radians per second.

        Returns an object whose `solve(X)` gives (s E - A)^-1 X.
        """
        return Factor(s * self.E - self.A)

    @cached_property
    def limits(self) -> Any:
        """The `Limits` of s E - A. An index above 1 is an `UnsupportedError`."""
        return Limits(self.E, self.A)

    def dual(self, V: np.ndarray, rows: bool = False) -> np.ndarray:
        """Express a basis so that it can test the states or the equations.

        V     The basis, with a row for each state.
        rows  Whether x below is a residual of the equations, and not a state.

        Returns the W such that W^T x is the inner product of V with x. That is V itself, unless the
        states are stored in other coordinates than those in which the system is defined.
        """
        return V

    def transfer(self, *points: Any) -> np.ndarray:
        """Evaluate the regular transfer function H_k(s_1, ..., s_k).

        points  The k complex frequencies, in radians per second.

        Returns C (s_k E - A)^-1 N ... N (s_1 E - A)^-1 B + D_k, as a p x m^k matrix. The input at
        s_1 varies fastest.
        Arrays of points are broadcast against each other, and give a stack of such matrices.
        """
        if not points:
            raise InputError("transfer needs at least one value of s")
        return at_each(self._transfer, (self.outputs, self.inputs ** len(points)), *points)

    def _transfer(self, *points: complex) -> np.ndarray:
        X = self.factor(points[0]).solve(self.B)
        for s in points[1:]:
            X = self.factor(s).solve(np.hstack([Ni @ X for Ni in self.N]))
        direct = (self.D, *self.series)
        return self.C @ X + (direct[len(points) - 1] if len(points) <= len(direct) else 0)

    def project(self, V: np.ndarray, W: np.ndarray | None = None) -> BilinearSystem:
        """Restrict the states to x = V z, and multiply the equations by W^T.

        V, W  The basis and the test basis, as in `LinearSystem.project`.

        Returns the system in z.
        """
        W = self.dual(V, rows=True) if W is None else W
        E, A, *N = (W.T @ (M @ V) for M in (self.E, self.A, *self.N))
        projected = BilinearSystem(A, N, W.T @ self.B, self.C @ V, self.D, E, self.series)
        return inheriting(projected, self)

    def lower(self) -> NonlinearSystem:
        """Write each product of a state and an input as a device.

        Returns a `NonlinearSystem` with these states and then algebraic ones: one for each input
        that a product reads, and those of the series.
        """
        n = self.order
        used = [i for i, Ni in enumerate(self.N) if self.series or abs(Ni).sum()]
        sums = self.outputs if self.series else 0
        extra = len(used) + sums
        pick = sp.eye_array(n + extra, format="csr")
        terms = []
        for j, i in enumerate(used):
            F, L = _thin_factors(self.N[i])
            reads = (sp.csr_array(L) @ pick[:n], pick[np.full(L.shape[0], n + j)])
            terms.append(Products(pick[:n].T @ sp.csr_array(F), reads))
        terms = [Products.total(terms)] if terms else []
        for k, Dk in enumerate(self.series, 2):
            inputs = np.array(list(product(range(self.inputs), repeat=k))).T
            term = Products(Dk, tuple(np.eye(self.inputs)[i] for i in inputs)).compressed()
            terms.append(term.project(pick[n : n + self.inputs], pick[-sums:]))
        lowered = NonlinearSystem(
            sp.block_diag([self.A, -sp.eye_array(extra)]),
            np.vstack([self.B, np.eye(self.inputs)[used], np.zeros((sums, self.inputs))]),
            np.hstack([self.C, np.eye(self.outputs, extra, extra if not sums else len(used))]),
            self.D,
            sp.block_diag([self.E, sp.csr_array((extra, extra))]),
            tuple(term.devices() for term in terms),
        )
        return inheriting(lowered, self, True)

    @classmethod
    def convert(cls, system: System) -> Self:
        if isinstance(system, cls):
            return system
        return inheriting(bilinearize(system), system)  # type: ignore[return-value]


class CarlemanSystem(BilinearSystem):
    """A bilinearization that is too large for matrices: `form` multiplies and solves for it."""

    def __init__(self, form: SylvesterCarleman | TensorCarleman) -> None:
        self.form, self.degree = form, form.degree
        self.E, self.A, self.N = form.E, form.A, form.N
        self.B, self.C, self.D = form.B, form.C, form.D

    @property
    def order(self) -> int:
        return self.form.order

    @property
    def linear(self) -> LinearSystem:
        return self.form.linear

    def factor(self, s: complex) -> Any:
        return self.form.factor(s)

    @cached_property
    def limits(self) -> Any:
        return self.form.limits()

    def dual(self, V: np.ndarray, rows: bool = False) -> np.ndarray:
        return self.form.dual(V, rows)

    def explicit(self) -> BilinearSystem:
        E, A, N = self.form.explicit()
        return inheriting(BilinearSystem(A, N, self.B, self.C, self.D, E), self)

    def lower(self) -> NonlinearSystem:
        return self.explicit().lower()


def bilinearize(system: System, degree: int = 2) -> BilinearSystem:
    """The Carleman form of `system` about its equilibrium x = 0, u = 0."""
    if degree not in (2, 3):
        raise InputError(f"degree must be 2 or 3, not {degree}")
    if isinstance(system, BilinearSystem):
        return system
    series = PolynomialSystem.expand(system, degree)
    linear = series.linear
    if series.degree == 1:
        N = [sp.csr_array(linear.A.shape)] * linear.inputs
        return BilinearSystem(linear.A, N, linear.B, linear.C, linear.D, linear.E)
    limits = Limits(linear.E, linear.A)
    for charge in series.charges.values():
        carleman.check_charge(charge, limits)
    if degree > 2:
        return CarlemanSystem(TensorCarleman(series, degree))
    linear, N, limits, f, q = carleman.quadratic_terms(series, limits)
    first = BilinearSystem(linear.A, N, linear.B, linear.C, linear.D, linear.E)
    first.limits = limits
    if f is None and q is None:
        return first
    leg = carleman.second_factors(first)
    if not leg.U.size:
        return first
    form = SylvesterCarleman(first, f, q, leg, series.order * (1 + limits.rank))
    log.info("Carleman form: %d states, held in %d numbers", form.order, len(form.B))
    return CarlemanSystem(form)


def reached_states(system: BilinearSystem) -> Reachable | None:
    """The basis that holds the second factor of each product, in a Carleman form of degree 2."""
    if isinstance(system, CarlemanSystem) and isinstance(system.form, SylvesterCarleman):
        return system.form.leg
    return None


def _thin_factors(N: Matrix) -> tuple[Matrix, Matrix]:
    """F L = N, with as few rows in L as is cheap to find: each is a product to simulate."""
    rows = np.flatnonzero(abs(N).sum(axis=1))
    if not sp.issparse(N) and rows.size:
        scale = np.abs(N[rows]).max(axis=1, keepdims=True)
        U, values, Vt = np.linalg.svd(N[rows] / scale, full_matrices=False)
        rank = np.count_nonzero(values > 1e-14 * values[0])
        if 2 * rank < len(rows):
            F = np.zeros((len(N), rank))
            F[rows] = scale * U[:, :rank] * values[:rank]
            return F, Vt[:rank]
    L = sp.csr_array(N)[rows]
    # Unit rows make each factor as large as a state, whatever the units of N.
    lengths = np.sqrt((L * L).sum(axis=1))
    F = sp.csr_array((lengths, (rows, np.arange(len(rows)))), shape=(N.shape[0], len(rows)))
    return F, sp.diags_array(1 / lengths) @ L


def _per_input(N: Matrix | Sequence[Matrix], n: int, m: int, sparse: bool) -> list[Matrix]:
    if sp.issparse(N) or (isinstance(N, np.ndarray) and N.ndim == 2):
        wide: Matrix = sp.csc_array(N) if sp.issparse(N) else N
        if wide.shape != (n, n * m):
            raise InputError(f"N has shape {wide.shape}, where {(n, n * m)} is needed")
        N = [wide[:, i * n : (i + 1) * n] for i in range(m)]
    parts = [np.atleast_2d(Ni) if not sp.issparse(Ni) else Ni for Ni in N]
    if len(parts) != m or any(Ni.shape != (n, n) for Ni in parts):
        raise InputError(f"N must hold one {n} x {n} matrix for each of the {m} inputs")
    return [sp.csr_array(Ni, dtype=float) if sparse else dense(Ni).astype(float) for Ni in parts]
