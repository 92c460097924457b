"""Second-order systems, as in mechanics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.pencil import is_symmetric
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, Law, Matrix, argument
from netlist.expr import Const, Expr

_LARGEST_CHECKED = 2000  # rows of a matrix whose definiteness a dense factorization tests


class SecondOrderSystem(System):
    """M q'' + D q' + K q = B f(R q, u), y = C q + Cv q' + feedthrough u.

    M, D, K      The n x n mass, damping and stiffness, dense or sparse. D may be None.
    B            Where each force acts, a column for each.
    C            What the outputs read of q. It is B transposed, unless C or Cv is given.
    load         The function f, which gives a force for each column of B. It is called once, with
                 a list of symbols for the rows of R q and one for the inputs, and may combine them
                 with numbers by arithmetic and powers. It must vanish at q = 0, u = 0. Without a
                 load, f = u and the system is linear.
    R            What the load reads of q.
    inputs       The number of inputs of a load.
    Cv           What the outputs read of the velocities q', or None.
    feedthrough  What the outputs read of the inputs, or None.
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
        Cv: Matrix = None,
        feedthrough: Matrix = None,
    ) -> None:
        if any(map(np.iscomplexobj, (M, D, K, B, C, Cv, feedthrough))):
            raise InputError("the matrices are complex, and only real systems are supported")
        D = sp.csr_array(np.shape(K)) if D is None else D
        self.M, self.D, self.K = (sp.csr_array(X, dtype=float) for X in (M, D, K))
        n = self.K.shape[0]
        B = np.asarray(dense(B), dtype=float)
        self.B = B if B.ndim == 2 else B[:, None]
        self.Cv, self.feedthrough = _rows(Cv), _rows(feedthrough)
        self.C = _rows(C)
        if self.C is None:
            self.C = self.B.T if self.Cv is None else np.zeros_like(self.Cv)
        self.R = np.zeros((0, n)) if R is None else np.atleast_2d(dense(R)).astype(float)
        sizes = {*self.M.shape, *self.D.shape, *self.K.shape, len(self.B)}
        if sizes | {self.C.shape[1], self.R.shape[1]} != {n}:
            raise InputError(f"M, D, K, B, C and R must all be for {n} coordinates")
        self._inputs = self.B.shape[1] if load is None else inputs
        shapes = {"Cv": self.C.shape, "feedthrough": (self.outputs, self.inputs)}
        for name, shape in shapes.items():
            if (given := getattr(self, name)) is not None and given.shape != shape:
                raise InputError(f"{name} has shape {given.shape}, where {shape} is needed")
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
        C = self.C @ pick[:n]
        lowered = NonlinearSystem(
            sp.block_diag([A, -sp.eye_array(m)]),
            pick[2 * n :].T if m else feeds,
            C if self.Cv is None else C + w * self.Cv @ pick[n : 2 * n],
            self.feedthrough,
            E=sp.block_diag([S, w**2 * self.M, sp.csr_array((m, m))]),
            devices=tuple(
                Devices(Law(len(reads), force), tuple(reads), sp.csr_array(-feeds[:, [j]]))
                for j, force in enumerate(self.forces)
            ),
        )
        return inheriting(lowered, self)

    @classmethod
    def convert(cls, system: System) -> Self:
        if not isinstance(system, cls):
            raise UnsupportedError("the system has no second-order form")
        return system


def _rows(M: Matrix) -> Matrix:
    return None if M is None else np.atleast_2d(dense(M)).astype(float)


def _is_definite(K: Matrix) -> bool:
    if K.shape[0] > _LARGEST_CHECKED or not is_symmetric(K):
        return False
    try:
        pivots = np.linalg.cholesky(dense(K)).diagonal() ** 2
    except np.linalg.LinAlgError:
        return False
    return bool((pivots > 1e-12 * K.diagonal()).all())
