"""Solving a block's algebraic states exactly, so that a basis need not follow them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.linalg.factor import Factor
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import device_states
from mor_plugins.systems.parametric import has_live_matrices
from mor_plugins.systems.trajectory import Trajectory, TrajectoryAt
from netlist.expr import ZERO

_CANCELLED = 1e-12  # of the terms of a sum: what is left of it is rounding
_MOST_LINKS = 5  # of a node that is solved for: each pair of its neighbours gains an entry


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


def without_series_nodes(
    block: Multiport, runs: Sequence[Trajectory]
) -> tuple[Multiport, Sequence[Trajectory]]:
    """The block and its runs without the nodes between inductors and their resistors.

    Such a node is its neighbour's voltage plus a drop. Left among the voltages, it would spend
    their modes on the patterns of the currents.
    """
    form, n = block.system, block.system.order
    if has_live_matrices(form):
        return block, runs
    is_inductor = block.is_current & (form.E.diagonal() > 0)
    links = sp.csr_array(abs(form.A) + abs(form.A).T)
    is_series = (links @ is_inductor > 0) & (form.A.diagonal() < 0) & (form.c == 0)
    is_series &= ~block.is_current & ~device_states(form) & (np.arange(n) >= len(block.pins))
    for M in form.E, form.E.T, form.B:
        is_series &= abs(M).sum(axis=1) == 0
    links = sp.csr_array(links != 0, dtype=float)
    is_series &= (links @ is_series == 1) & (links.sum(axis=1) <= _MOST_LINKS)
    if not is_series.any():
        return block, runs
    same, solved = (
        sp.eye_array(n),
        sp.diags_array(is_series / np.where(is_series, form.A.diagonal(), 1)),
    )
    V, W = (sp.csc_array(same - solved @ A)[:, ~is_series] for A in (form.A, form.A.T))
    signals = [block.signals[k] for k in np.flatnonzero(~is_series).tolist()]
    shorter = []
    for run in runs:
        plain = Trajectory(run.times, run.states[~is_series], run.inputs)
        shorter.append(TrajectoryAt.of(plain, run.point, run.slack, run.is_driven))
    return replace(block, system=form.project(V, W), signals=signals), shorter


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
