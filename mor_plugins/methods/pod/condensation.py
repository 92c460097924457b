"""Solving a block's algebraic states exactly, so that a basis need not follow them."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.linalg.factor import Factor
from mor_plugins.systems.multiport import Multiport
from netlist.expr import ZERO

_CANCELLED = 1e-12  # of the terms of a sum: what is left of it is rounding


class Condensation:
    """Directions N in which the states store nothing, and no device, pin or tap sees them move.

    A projection on `trial(T)`, tested with `test(T)`, is the congruence by T of the equations
    from which those directions have been eliminated, but it never forms that dense system. In a
    stack of cells, this leaves the charges and one current where every node had its own voltage.
    Without a block, or where the directions cannot be solved for, it changes nothing.
    """

    def __init__(self, block: Multiport | None = None) -> None:
        self._factor: Factor | None = None
        self.solved = np.zeros(0, dtype=np.intp)  # the states that are a direction by themselves
        if block is None:
            return
        self._A, N = block.system.A, _idle_directions(block)
        within = abs(N.T @ self._A @ N)
        self._N = N = N[:, (within.sum(axis=0) > 0) & (within.sum(axis=1) > 0)]
        if N.shape[1]:
            with suppress(np.linalg.LinAlgError):
                self._factor = Factor(N.T @ self._A @ N)
                self.solved = N[:, N.sum(axis=0) == 1].nonzero()[0]

    def trial(self, X: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return X
        return np.asarray(X - self._N @ self._factor.solve(self._N.T @ (self._A @ X)))

    def test(self, X: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return X
        moved = self._factor.solve(self._N.T @ (self._A.T @ X), transpose=True)
        return np.asarray(X - self._N @ moved)


def _idle_directions(block: Multiport) -> sp.csc_array:
    """Each is a set of states that capacitors or devices' arguments join, moving as one."""
    form, n = block.system, block.system.order
    seen = [form.E, form.E.T, form.C, sp.eye_array(len(block.pins), n)]
    for group in form.devices:
        seen += [*group.reads, *[group.feeds.T] * (group.law.charge != ZERO)]
    rows = sp.vstack([sp.csr_array(M) for M in seen], format="csr")
    count, labels = connected_components(abs(rows).T @ abs(rows), directed=False)
    N = sp.csc_array((np.ones(n), (np.arange(n), labels)), shape=(n, count))
    return N[:, abs(rows @ N).sum(axis=0) <= _CANCELLED * (abs(rows) @ N).sum(axis=0)]
