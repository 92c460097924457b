"""The Carleman form of degree 2 as the papers write it, with every product of two states.

It is for export. The methods use `carleman`, which stands for the same system in far fewer numbers.
With z the dynamic states, M z' = A_z z + B_z u their linearized equations and w = z ⊗ z:

    d/dt (E x + Q w) = A x + H w + sum of N_i x u_i + B u
          (M ⊗ M) w' = (A_z ⊗ M + M ⊗ A_z) w + (B_z u) ⊗ (M z) + (M z) ⊗ (B_z u)
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.factor import Factor, dense
from mor_plugins.linalg.limits import Limits
from mor_plugins.systems import carleman
from mor_plugins.systems.base import System, inheriting, state_signals
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.labels import Signals
from mor_plugins.systems.polynomial import PolynomialSystem
from mor_plugins.systems.products import Products, row_products
from netlist.devices import Matrix

_MOST_SQUARED = 1000  # dynamic states, which make a million products
_MOST_ENTRIES = 50_000_000  # of a matrix, which take 600 MB
_ROUNDING = 1e-12


def kronecker_form(system: System) -> BilinearSystem:
    """The bilinear system in x and z ⊗ z that follows `system` to second order about x = 0."""
    if isinstance(system, BilinearSystem):
        return system.explicit()
    series = PolynomialSystem.expand(system, 2)
    linear, f, q = series.linear, None, None
    N = [sp.csr_array(linear.A.shape)] * linear.inputs
    if series.degree > 1:
        limits = Limits(linear.E, linear.A)
        for charge in series.charges.values():
            carleman.check_charge(charge, limits)
        linear, N, limits, f, q = carleman.quadratic_terms(series, limits)
    first = BilinearSystem(linear.A, N, linear.B, linear.C, linear.D, linear.E)
    first = inheriting(inheriting(first, system.lower(), True), system)
    return first if f is None and q is None else _with_products(first, limits, f, q)


def _with_products(
    first: BilinearSystem, limits: Limits, f: Products | None, q: Products | None
) -> BilinearSystem:
    n, k = first.order, limits.rank
    if k > _MOST_SQUARED or n * k > _MOST_ENTRIES:
        raise _too_large(k)
    T = sp.csr_array(limits.finite(dense(limits.R)))  # x = T z, under no input
    # In these units the equations of w are as large as those of x.
    charges = sp.csr_array(limits.L.T @ first.E)
    size = abs(charges).max()
    M, A_z = charges @ limits.R, sp.csr_array(limits.L.T @ first.A @ T)
    if M.nnz * max(M.nnz, 2 * A_z.nnz) > _MOST_ENTRIES:
        raise _too_large(k)
    B_z = limits.L.T @ limits.consistent(first.B)

    def on_products(term: Products | None) -> Matrix:
        if term is None:
            return sp.csr_array((n, k * k))
        L, R = (sp.csr_array(reads) @ T for reads in term.reads)
        return sp.csr_array(term.F) @ (row_products(L, R) + row_products(R, L)) / 2

    def both_ways(P: Matrix, Q: Matrix) -> Matrix:
        return (sp.kron(P, Q, format="csr") + sp.kron(Q, P, format="csr")) / size

    none = sp.csr_array((k * k, k * k))
    whole = BilinearSystem(
        sp.block_array([[first.A, on_products(f)], [None, both_ways(A_z, M)]]),
        [
            sp.block_array([[Ni, None], [both_ways(b[:, None], charges), none]])
            for Ni, b in zip(first.N, B_z.T, strict=True)
        ],
        np.vstack([first.B, np.zeros((k * k, first.inputs))]),
        np.hstack([first.C, np.zeros((first.outputs, k * k))]),
        first.D,
        sp.block_array([[first.E, on_products(q)], [None, both_ways(M, M) / 2]]),
    )
    states = state_signals(first)
    products = _squared(_dynamic_states(states, Factor(M).solve(charges)))
    return whole.labelled(replace(first.labels, states=states + products))


def _dynamic_states(states: Signals, reads: np.ndarray) -> Signals:
    """Names for z = reads @ x. Each is a state, or the voltage across a floating capacitor."""
    names: list[str] = []
    units: list[str] = []
    for row in reads:
        plus, minus = (np.flatnonzero(np.abs(row - sign) < _ROUNDING) for sign in (1, -1))
        terms = [*plus, *minus]
        if len(plus) != 1 or len(minus) > 1 or (np.abs(row) > _ROUNDING).sum() > len(terms):
            names.append(f"z{len(names) + 1}")
            units.append("")
            continue
        name = "-".join(states.names[j] for j in terms)
        names.append(f"({name})" if len(minus) else name)
        units.append(states.units[terms[0]])
    return Signals(tuple(names), tuple(units))


def _squared(z: Signals) -> Signals:
    names = tuple(f"{a}*{b}" for a, b in product(z.names, repeat=2))
    return Signals(
        names, tuple(f"{a}*{b}" if a and b else "" for a, b in product(z.units, repeat=2))
    )


def _too_large(dynamic: int) -> UnsupportedError:
    return UnsupportedError(
        f"the Carleman form has {dynamic**2:,} products of {dynamic:,} states, too many to hold as"
        " matrices: ask for --as quadratic-bilinear, or reduce the circuit with --method bai-skoogh"
    )
