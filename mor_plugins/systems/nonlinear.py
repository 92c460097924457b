"""The one form to which every system type lowers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mor_plugins.systems.base import System, inheriting
from netlist.devices import Devices, Matrix, as_csr


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearSystem(System):
    """A linear descriptor part plus devices:

        d/dt (E x + sum of feeds @ charge) = A x + B u + c - sum of feeds @ current
                                         y = C x + D u + d

    A, B, C  The state, input and output matrices.
    D, E     The feedthrough, zero by default, and the matrix of the derivatives, the identity by
             default.
    devices  One `Devices` for each law, which has the feeds, charges and currents.
    c, d     Constant terms, zero by default.
    noise    The covariance of the thermal noise currents in the equations, over 4kT, or None where
             noise is not kept. For plain resistors it is their conductance matrix.

    The matrices are stored as CSR arrays, those of `devices` as they come. Devices read states
    only: a law that needs an input or makes an output gets an algebraic state for it.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix = None
    E: Matrix = None
    devices: tuple[Devices, ...] = ()
    c: np.ndarray = None  # type: ignore[assignment]
    d: np.ndarray = None  # type: ignore[assignment]
    noise: Matrix = None

    def __post_init__(self) -> None:
        (n, m), p = self.B.shape, self.C.shape[0]
        for name in "ABCDE":
            M = getattr(self, name)
            if M is None:
                M = (p, m) if name == "D" else sp.eye_array(n)
            object.__setattr__(self, name, as_csr(M))
        object.__setattr__(self, "devices", tuple(group for group in self.devices if len(group)))
        object.__setattr__(self, "c", np.zeros(n) if self.c is None else self.c)
        object.__setattr__(self, "d", np.zeros(p) if self.d is None else self.d)
        # What is rebuilt with other states has lost its noise.
        is_kept = self.noise is not None and self.noise.shape == self.A.shape
        object.__setattr__(self, "noise", sp.csr_array(self.noise) if is_kept else None)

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
    def device_count(self) -> int:
        """The number of nonlinear devices, of all laws together."""
        return sum(len(group) for group in self.devices)

    def force(self, x: np.ndarray, u: np.ndarray, time: Any = 0.0) -> np.ndarray:
        """Evaluate the right-hand side of the state equation.

        x, u  A state and its inputs, or several of each as columns.
        time  The time in seconds, or one for each column.

        Returns A x + B u + c less the devices' currents, in the shape of x.
        """
        total = ((self.A @ x + self.B @ u).T + self.c).T
        for group in self.devices:
            total = total - group.feeds @ group.evaluate(group.law.current, x, time)
        return np.asarray(total)

    def charge(self, x: np.ndarray, time: Any = 0.0) -> np.ndarray:
        """Evaluate what stands under d/dt in the state equation.

        x     A state, or several as columns.
        time  The time in seconds, or one for each column.

        Returns E x plus the devices' charges, in the shape of x.
        """
        total = self.E @ x
        for group in self.devices:
            total = total + group.feeds @ group.evaluate(group.law.charge, x, time)
        return np.asarray(total)

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Evaluate the outputs.

        x, u  A state and its inputs, or several of each as columns.

        Returns C x + D u + d.
        """
        return np.asarray(((self.C @ x + self.D @ u).T + self.d).T)

    def jacobians(self, x: np.ndarray, time: float = 0.0) -> tuple[Matrix, Matrix]:
        """Linearize the system.

        x     The state about which to do so.
        time  The time in seconds.

        Returns the sparse E and A of the linearized system.
        """
        E, A = self.E, self.A
        for group in self.devices:
            E = E + group.jacobian(group.law.charge, x, time)
            A = A - group.jacobian(group.law.current, x, time)
        return E, A

    def project(self, V: Matrix, W: Matrix = None) -> NonlinearSystem:
        """Restrict the states to x = V z, and multiply the equations by W^T.

        V, W  The basis and the test basis, as in `LinearSystem.project`.

        Returns the system in z, which still has every device.
        """
        W = V if W is None else W
        projected = NonlinearSystem(
            W.T @ (self.A @ V),
            W.T @ self.B,
            self.C @ V,
            self.D,
            W.T @ (self.E @ V),
            tuple(group.project(V, W) for group in self.devices),
            W.T @ self.c,
            self.d,
            None if self.noise is None else W.T @ (self.noise @ W),
        )
        return inheriting(projected, self)

    def shifted(self, x0: np.ndarray, u0: np.ndarray) -> NonlinearSystem:
        """Move the origin, as to an operating point.

        x0, u0  The state and the inputs that become zero.

        Returns the same system in terms of x - x0 and u - u0.
        """
        devices = [
            replace(group, bias=np.reshape(group.arguments(x0), group.bias.shape))
            for group in self.devices
        ]
        c = self.c + self.A @ x0 + self.B @ u0
        return replace(self, devices=tuple(devices), c=c, d=self.output(x0, u0))

    def lower(self) -> NonlinearSystem:
        return self

    @classmethod
    def convert(cls, system: System) -> Self:
        return inheriting(system.lower(), system)  # type: ignore[return-value]


def device_states(system: NonlinearSystem) -> np.ndarray:
    """Which states some device reads or feeds."""
    touched = np.zeros(system.order, dtype=bool)
    for group in system.devices:
        for M in (*group.reads, group.feeds.T):
            touched[M.nonzero()[1]] = True
    return touched
