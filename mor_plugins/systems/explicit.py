"""A bilinear or quadratic-bilinear system as the ordinary equations that ODE solvers take."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import SimulationError
from mor_plugins.linalg.factor import Factor
from mor_plugins.linalg.limits import Limits
from mor_plugins.systems.base import state_signals
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.products import ROUNDING
from mor_plugins.systems.quadratic_bilinear import QuadraticBilinearSystem

_NEWTON_STEPS = 50  # The equations are quadratic, so a few serve wherever there is a solution.


class ExplicitSystem:
    """z' = f(t, z, u), y = g(t, z, u), where z are the states of `system` that hold a charge.

    system  A bilinear or a quadratic-bilinear system. An index above 1 is an `UnsupportedError`.

    Calling it gives f, so it is the `fun` of `scipy.integrate.solve_ivp`, with `args=(u,)`. The
    input u is a vector, or a function of time that gives one. The algebraic states are solved for
    in each call. At rest z is zero. `order` is its length, `names` names its entries, and `labels`
    are those of `system`.
    """

    def __init__(self, system: BilinearSystem | QuadraticBilinearSystem) -> None:
        self.labels, self._series = system.labels, getattr(system, "series", ())
        if isinstance(system, BilinearSystem):
            system = system.explicit()
            N = sp.hstack([sp.coo_array(Ni) for Ni in system.N])
            form = QuadraticBilinearSystem.from_matrices(system.linear, None, N)
        else:
            form = system
        self._form, self._limits = form, Limits(form.linear.E, form.linear.A)
        self._mass = Factor(self._limits.L.T @ form.linear.E @ self._limits.R)
        self.order, self._algebraic = self._limits.rank, np.zeros(self._limits.Z.shape[1])
        R, Z, names = sp.csc_array(self._limits.R), self._limits.Z, state_signals(system).names
        is_mixed = abs(Z).sum(axis=1) > 0  # as the voltage across a floating capacitor is
        self.names = tuple(
            f"z{k + 1}" if is_mixed[j] else names[j] for k, j in enumerate(R.indices)
        )

    def __call__(self, t: float, z: np.ndarray, u: Any) -> np.ndarray:
        """The rate of change of `z` at the time `t` under the input `u`."""
        inputs = _at(u, t)
        return self._mass.solve(self._limits.L.T @ self._form.force(self.state(z, inputs), inputs))

    def output(self, t: float, z: np.ndarray, u: Any) -> np.ndarray:
        """Evaluate the output.

        t  The time.
        z  The state.
        u  The input, or a function of time that gives it.

        Returns the vector y.
        """
        linear, inputs = self._form.linear, _at(u, t)
        y = linear.C @ self.state(z, inputs) + linear.D @ inputs
        for k, Dk in enumerate(self._series, 2):
            y = y + Dk @ reduce(np.kron, [inputs] * k)
        return np.asarray(y)

    def state(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Solve for the algebraic states.

        z  The state.
        u  The input, as a vector.

        Returns the whole state x of the system that this was made from.
        """
        limits, linear, products = self._limits, self._form.linear, self._form.quadratic
        given, algebraic = limits.R @ np.asarray(z, dtype=float), self._algebraic
        if limits.is_ode:
            return np.asarray(given)
        L, R = products.reads
        for _ in range(_NEWTON_STEPS):
            x = given + limits.Z @ algebraic
            both = np.concatenate([x, u])
            residual = limits.Y.T @ self._form.force(x, u)
            terms = abs(linear.A) @ abs(x) + abs(linear.B) @ abs(u)
            terms = terms + abs(products.F) @ ((abs(L) @ abs(both)) * (abs(R) @ abs(both)))
            try:
                jacobian = Factor(limits.Y.T @ self._form.jacobian(x, u) @ limits.Z)
            except np.linalg.LinAlgError:
                break
            step = jacobian.solve(residual)
            algebraic = algebraic - step
            is_balanced = np.all(abs(residual) <= ROUNDING * (abs(limits.Y.T) @ terms))
            if is_balanced or abs(step).max() <= ROUNDING * abs(algebraic).max():
                self._algebraic = algebraic
                return np.asarray(given + limits.Z @ algebraic)
        raise SimulationError("the algebraic equations have no solution near the last one")

    def __repr__(self) -> str:
        signals = f"inputs: {self.labels.inputs}; outputs: {self.labels.outputs}"
        return f"ExplicitSystem(order={self.order}; {signals})"


def _at(u: Callable[[float], Any] | Any, t: float) -> np.ndarray:
    return np.atleast_1d(np.asarray(u(t) if callable(u) else u, dtype=float))
