"""Second-order systems, as in mechanics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.pencil import is_symmetric
from mor_plugins.systems.base import System
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, Law, Matrix, argument
from netlist.expr import Const, Expr

_LARGEST_CHECKED = 2000  # rows of a matrix whose definiteness a dense factorization tests


class SecondOrderSystem(System):
    """M q'' + D q' + K q = B f(R q, u), y = C q.

    M, D, K  The mass, damping and stiffness matrices.
    B        A column for each force.
    C        A row for each output. The default is B^T.
    load     The function f, which gives a force for each column of B. It is called once, with a
             list of symbols for the rows of R q and one for the inputs, and may combine them with
             numbers by arithmetic and powers. It must vanish at q = 0, u = 0. Without a load, f =
             u.
    R        A row for each combination of q that the load reads.
    inputs   The number of inputs that the load reads.
    """

    def __init__(
        self,
        M: Matrix,
        D: Matrix,
        K: Matrix,
        B: Matrix,
        C: Matrix = None,
        load: Callable[[list[Any], list[Any]], Sequence[Any]] | None = None,
        R: Matrix = None,
        inputs: int = 1,
    ) -> None:
        self.M, self.D, self.K = (sp.csr_array(X, dtype=float) for X in (M, D, K))
        n = self.K.shape[0]
        B = np.asarray(dense(B), dtype=float)
        self.B = B if B.ndim == 2 else B[:, None]
        self.C = self.B.T if C is None else np.atleast_2d(dense(C)).astype(float)
        self.R = np.zeros((0, n)) if R is None else np.atleast_2d(dense(R)).astype(float)
        sizes = {*self.M.shape, *self.D.shape, *self.K.shape, len(self.B)}
        if sizes | {self.C.shape[1], self.R.shape[1]} != {n}:
            raise InputError(f"M, D, K, B, C and R must all be for {n} coordinates")
        self._inputs = self.B.shape[1] if load is None else inputs
        self.forces: list[Expr] = []
        if load is not None:
            symbols = [argument(k) for k in range(len(self.R) + inputs)]
            forces = load(symbols[: len(self.R)], symbols[len(self.R) :])
            self.forces = [f if isinstance(f, Expr) else Const(float(f)) for f in forces]
            if len(self.forces) != self.B.shape[1]:
                raise InputError(
                    f"the load must give {self.B.shape[1]} forces, one per column of B"
                )

    @property
    def order(self) -> int:
        return 2 * len(self.B)

    @property
    def inputs(self) -> int:
        return self._inputs

    @property
    def outputs(self) -> int:
        return len(self.C)

    def lower(self) -> NonlinearSystem:
        """Write the system in first-order form.

        Returns a `NonlinearSystem` whose states are q, then q' / w, then a copy of the inputs if a
        load reads them. w is the natural frequency of a typical coordinate, which makes both halves
        alike in size. The first equation is multiplied by K where that is definite, so that x^T E x
        is the energy and a one-sided projection is stable.
        """
        n, m = len(self.B), self.inputs * bool(self.forces)
        stiffness, mass = np.abs(self.K.diagonal()), np.abs(self.M.diagonal())
        both = (stiffness > 0) & (mass > 0)
        w = float(np.sqrt((stiffness[both] / mass[both]).min())) if both.any() else 1.0
        S = self.K if _is_definite(self.K) else sp.eye_array(n)
        A = sp.block_array([[None, w * S], [-w * self.K, -(w**2) * self.D]])
        pick = sp.eye_array(2 * n + m, format="csr")
        feeds = pick[n : 2 * n].T @ (w * self.B)
        reads = [sp.csr_array(row[None]) @ pick[:n] for row in self.R]
        reads += [pick[[2 * n + i]] for i in range(m)]
        return NonlinearSystem(
            sp.block_diag([A, -sp.eye_array(m)]),
            pick[2 * n :].T if m else feeds,
            self.C @ pick[:n],
            E=sp.block_diag([S, w**2 * self.M, sp.csr_array((m, m))]),
            devices=tuple(
                Devices(Law(len(reads), force), tuple(reads), sp.csr_array(-feeds[:, [j]]))
                for j, force in enumerate(self.forces)
            ),
        )

    @classmethod
    def convert(cls, system: System) -> Self:
        if not isinstance(system, cls):
            raise UnsupportedError("the system has no second-order form")
        return system


def _is_definite(K: Matrix) -> bool:
    if K.shape[0] > _LARGEST_CHECKED or not is_symmetric(K):
        return False
    try:
        pivots = np.linalg.cholesky(dense(K)).diagonal() ** 2
    except np.linalg.LinAlgError:
        return False
    return bool((pivots > 1e-12 * K.diagonal()).all())
