"""Interpolation of a bilinear descriptor system that keeps its polynomial parts.

The transfer functions of a system of index 1 tend to D_k = C (M N)^(k-1) M B, where M is the limit
of (s E - A)^-1. Those are the transfer functions of a static system with states M (N x u + B u).
The difference of the two systems is projected, and the series in u is added back. For two sides
this is Algorithm 1 of Goyal, Ahmad and Benner: its corrections R_A, R_N, R_B and R_C are the
projected static system. In this form it allows orthonormal bases and any number of inputs.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.krylov import extend
from mor_plugins.methods.bilinear.multimoments import Plan, bases, match
from mor_plugins.methods.bilinear.projection import Side, significant, standard
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.carleman import operator

_MOST_COEFFICIENTS = 100_000  # per output and degree: their number grows as m^k
_MOST_STATIC = 200  # algebraic states of a closed series, whose matrices are dense


def polynomial_parts(system: BilinearSystem, terms: int) -> list[np.ndarray]:
    """D_1, D_2, ..., each p x m^k: at most `terms` of them, and none after the last nonzero one."""
    limits, side, m = system.limits, Side(system), system.inputs
    # The static states of each degree are basis @ mix, since there are m^k of them.
    basis, mix = limits.instant(system.B), np.eye(m)
    parts = [system.D + system.C @ basis]
    while len(parts) < terms and mix.shape[1] * m <= _MOST_COEFFICIENTS:
        drives = side.times_n(basis)
        states = limits.instant(drives)
        if not significant(system.A @ states, drives).size:
            break
        basis = extend(None, states)
        mix = np.hstack([part @ mix for part in np.hsplit(basis.T @ states, m)])
        parts.append(system.C @ basis @ mix)
    for k, Dk in enumerate(system.series, 2):
        parts += [np.zeros_like(Dk)] * (k > len(parts))
        parts[k - 1] = parts[k - 1] + Dk
    while len(parts) > 1 and not parts[-1].any():
        parts.pop()
    return parts


def with_closed_series(model: BilinearSystem, system: BilinearSystem) -> BilinearSystem:
    """`model` plus the whole series of `system`: C (I - sum of u_i M N_i)^-1 M B u + D u.

    That is the paper's second case. The inverse is left to the simulator, as algebraic states, so
    the input need not be constant. Only those that the inputs reach and the outputs see are kept.
    """
    limits, side = system.limits, Side(system)
    basis, known = extend(None, limits.instant(system.B)), 0
    while known < basis.shape[1] <= _MOST_STATIC:
        drives, known = side.times_n(basis[:, known:]), basis.shape[1]
        states = limits.instant(drives)
        if significant(system.A @ states, drives).size:
            basis = extend(basis, states)
    if basis.shape[1] > _MOST_STATIC:
        raise UnsupportedError(f"the closed series needs over {_MOST_STATIC} algebraic states")
    N = [basis.T @ limits.instant(Ni @ basis) for Ni in system.N]
    B, C = basis.T @ limits.instant(system.B), system.C @ basis
    seen, known = extend(None, C.T), 0
    while known < seen.shape[1]:
        fresh, known = seen[:, known:], seen.shape[1]
        seen = extend(seen, np.hstack([Ni.T @ fresh for Ni in N]))
    return BilinearSystem(
        la.block_diag(model.A, -np.eye(known)),
        [la.block_diag(own, seen.T @ Ni @ seen) for own, Ni in zip(model.N, N, strict=True)],
        np.vstack([model.B, seen.T @ B]),
        np.hstack([model.C, C @ seen]),
        system.D,
        la.block_diag(model.E, np.zeros((known, known))),
        system.series,
    )


class StrictlyProper(BilinearSystem):
    """A system minus its static twin: the transfer functions are H_k - D_k."""

    def __init__(self, system: BilinearSystem) -> None:
        self.whole = system

        def paired(M: Any, sign: float) -> Any:
            def times(V: np.ndarray, transpose: bool) -> np.ndarray:
                x, twin = np.split(V, 2)
                own = M.T if transpose else M
                return np.concatenate([own @ x, sign * (own @ twin)])

            return operator(2 * len(system.B), times)

        self.E, self.A = paired(system.E, 0.0), paired(system.A, -1.0)
        self.N = [paired(Ni, -1.0) for Ni in system.N]
        self.B, self.C = np.vstack([system.B, -system.B]), np.hstack([system.C, -system.C])
        self.D = np.zeros_like(system.D)

    def factor(self, s: complex) -> _Factor:
        return _Factor(self.whole, s)

    def dual(self, V: np.ndarray, rows: bool = False) -> np.ndarray:
        return np.concatenate([self.whole.dual(half, rows) for half in np.split(V, 2)])


class _Factor:
    def __init__(self, system: BilinearSystem, s: complex) -> None:
        self._limits, self._factor = system.limits, system.factor(s)

    def solve(self, R: np.ndarray, transpose: bool = False) -> np.ndarray:
        r, twin = np.split(R, 2)
        limits = self._limits.T if transpose else self._limits
        return np.concatenate([self._factor.solve(r, transpose), -limits.instant(twin)])


def match_with_parts(
    system: BilinearSystem,
    plan: Plan,
    terms: int,
    factors: dict[complex, Any] | None = None,
    closed: bool = False,
) -> BilinearSystem:
    """The model of `plan`, with the first `terms` polynomial parts, or all if it is `closed`.

    The algorithm needs a nonsingular E_r. An input or an output that hardly touches the dynamic
    states denies it that, and the few algebraic states that matter are then kept instead.
    """
    difference, limits = StrictlyProper(system), system.limits
    V, W, _ = bases(difference, replace(plan, classical=True), factors)
    sides = [(limits, V), (limits.T, W)][: 1 + (plan.test == "two-sided")]
    for side, X in sides:
        if not X.size or np.linalg.norm(side.finite(X[: len(system.B)]), -2) < 1e-6:
            return match(system, plan)
    D, *series = polynomial_parts(system, terms)
    model = standard(difference.project(V, W))
    if closed and series:
        return with_closed_series(model, system)
    return BilinearSystem(model.A, model.N, model.B, model.C, D, model.E, series)
