"""The thermal noise of a system, as few and sparse independent sources.

`NonlinearSystem.noise` is the covariance Q of the noise currents in its equations, over 4kT. For a
network of plain resistors that is its conductance matrix. Sources are the columns of F, where
Q = F F^T.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.pencil import is_symmetric
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem, device_states
from mor_plugins.systems.realization import LARGEST
from netlist.devices import Matrix

ROUNDING = 1e-13  # of the terms of an entry of Q: less is no source
_SAME = 1e-8  # A change of coordinates leaves two equal matrices this far apart.
_FAIR_PIVOT = 0.01  # of the best one: among such pivots, that with the shortest column is taken
# A Riccati equation needs some noise at each output. This share is added, as little as works.
_FLOORS = 1e-14, 1e-11, 1e-8


def conductances(system: NonlinearSystem) -> Matrix:
    """What Q is for a passive network at one temperature."""
    return sp.csr_array(-(system.A + system.A.T) / 2)


def is_thermal(system: NonlinearSystem) -> bool:
    """Whether its noise is that of its conductances, which any congruence then keeps."""
    G = conductances(system)
    root = sp.diags_array(1 / np.sqrt(np.maximum(abs(G.diagonal()), 1e-300)))
    return bool(abs(root @ (system.noise - G) @ root).max() <= _SAME)


def needs_adjoint(block: Multiport) -> bool:
    """Whether it is not reciprocal, so that its noise takes paths that no signal takes."""
    system = block.system
    if system.noise is None or not block.is_linear or block.taps or system.c.any():
        return False
    signs = sp.diags_array(np.where(block.is_current, -1.0, 1.0))
    return not (is_symmetric(signs @ system.A) and is_symmetric(signs @ system.E))


class Adjoint:
    """A linear block with its equations transposed, and its sources as taps.

    A model of that follows how a current anywhere inside moves the pins, which is all that noise
    needs. Transposed again, it is a model of the block.
    """

    def __init__(self, block: Multiport) -> None:
        self._sources = block.sources
        taps = tuple(f"#{k}" for k in range(len(block.sources)))
        self.block = replace(block, system=_transposed(block.system), sources=(), taps=taps)

    def restore(self, model: Multiport) -> Multiport:
        system = _transposed(model.system)
        return replace(model, system=system, sources=self._sources, taps=(), is_realized=False)


def _transposed(form: NonlinearSystem) -> NonlinearSystem:
    return NonlinearSystem(form.A.T, form.C.T, form.B.T, form.D.T, form.E.T, noise=form.noise)


def factored(Q: Matrix) -> Matrix:
    """F, with a column for each resistor if Q is a network of them."""
    Q = sp.csr_array(Q)
    edges = sp.triu(Q, 1, format="coo")
    edges.eliminate_zeros()
    grounded, size = Q.sum(axis=1), abs(Q).sum(axis=1)
    grounded[abs(grounded) <= ROUNDING * size] = 0.0
    if (edges.data > 0).any() or (grounded < 0).any():
        return _eliminated(Q)
    nodes, each = np.flatnonzero(grounded), np.arange(edges.nnz)
    root = np.sqrt(-edges.data)
    values = np.r_[root, -root, np.sqrt(grounded[nodes])]
    at = np.r_[edges.row, edges.col, nodes], np.r_[each, each, edges.nnz + np.arange(len(nodes))]
    return sp.csc_array((values, at), shape=(Q.shape[0], edges.nnz + len(nodes)))


def _eliminated(Q: Matrix) -> Matrix:
    """Cholesky's factor up to the rank of Q, with pivots that keep it sparse."""
    live = np.flatnonzero(Q.diagonal() > 0)
    if len(live) > LARGEST:
        raise UnsupportedError("its noise is too tangled to be written")
    root = np.sqrt(Q.diagonal()[live])
    rest, columns = dense(Q[live][:, live]) / np.outer(root, root), []
    rest[abs(rest) < ROUNDING] = 0.0
    lengths = np.count_nonzero(rest, axis=0)
    while (best := rest.diagonal().max(initial=0.0)) > 10 * ROUNDING:
        fair = np.flatnonzero(rest.diagonal() >= _FAIR_PIVOT * best)
        pivot = fair[lengths[fair].argmin()]
        column = rest[pivot] / np.sqrt(rest[pivot, pivot])
        rows = np.flatnonzero(column)
        part = rest[np.ix_(rows, rows)] - np.outer(column[rows], column[rows])
        rest[np.ix_(rows, rows)] = np.where(abs(part) < ROUNDING, 0.0, part)
        lengths[rows] = np.count_nonzero(rest[rows], axis=1)
        columns.append(column * root)
    F = np.zeros((Q.shape[0], len(columns)))
    F[live] = np.reshape(columns, (len(columns), len(live))).T
    return sp.csc_array(F)


def after_elimination(block: Multiport, model: Multiport) -> Matrix | None:
    """Q for a model that keeps some of the block's nodes, and new resistors in place of the rest.

    It is None unless the resistors that went are all at one temperature.
    """
    index = {signal: k for k, signal in enumerate(block.signals)}
    if not index.keys() >= {*model.signals}:
        return None
    kept = np.array([index[signal] for signal in model.signals], dtype=np.intp)
    gone = np.setdiff1d(np.arange(len(index)), kept)
    Q, G = block.system.noise, conductances(block.system)
    share = Q.diagonal()[gone].sum() / total if (total := G.diagonal()[gone].sum()) else 1.0
    share = 1.0 if abs(share - 1) < _SAME else share
    excess = _sum(Q, -share * G)
    if excess[gone].count_nonzero():
        return None
    return _sum(share * conductances(model.system), excess[kept][:, kept])


def _sum(first: Matrix, second: Matrix) -> Matrix:
    total = first + second
    return sp.csr_array(total.multiply(abs(total) > 10 * ROUNDING * (abs(first) + abs(second))))


def with_clean_noise(model: Multiport) -> Multiport:
    """The rounding of a thermal Q would fill in what the modal form leaves empty."""
    system = model.system
    return with_noise(model, conductances(system)) if is_thermal(system) else model


def with_noise(model: Multiport, Q: Matrix | None) -> Multiport:
    """The model with this Q. With None, its noise is not kept."""
    return replace(model, system=replace(model.system, noise=Q))


def with_fewer_sources(model: Multiport, top: float) -> Iterator[Multiport]:
    """Candidates for the same noise at the pins and the devices, up to `top` hertz.

    A spectrum of b outputs needs only b sources: the innovations of a Kalman filter (Anderson and
    Moore, Optimal Filtering, 1979). There is none where the model has few sources already.
    """
    system = model.system
    E = dense(system.E) != 0
    is_mode = E.diagonal() & (E.sum(axis=0) == 1) & (E.sum(axis=1) == 1) & ~device_states(system)
    is_mode[: len(model.pins)] = False
    border = system.order - int(is_mode.sum())
    if is_mode.any() and factored(system.noise).nnz > 2 * border * system.order:
        for floor in _FLOORS:
            try:
                F = _innovations(system, is_mode, 2 * np.pi * top, floor)
            except (np.linalg.LinAlgError, ValueError):
                continue
            yield with_noise(model, F @ F.T)


def _innovations(
    system: NonlinearSystem, is_mode: np.ndarray, top: float, floor: float
) -> np.ndarray:
    """F for the currents that reach the other equations, directly and through the modes."""
    rows = np.where(is_mode, top * system.E.diagonal(), 1.0)  # Time is in units of 1 / top.
    A, Q = dense(system.A) / rows[:, None], dense(system.noise) / np.outer(rows, rows)
    modes, outputs = np.flatnonzero(is_mode), np.flatnonzero(~is_mode)
    inner, dynamics = Q[np.ix_(modes, modes)], A[np.ix_(modes, modes)]
    # Each output is scaled by about its noise at the top of the band.
    H = np.linalg.solve(np.eye(len(modes)) - dynamics.T, A[np.ix_(outputs, modes)].T).T
    unit = np.sqrt(abs(Q.diagonal()[outputs]) + abs(np.einsum("ij,ij->i", H @ inner, H)))
    outputs, unit = outputs[unit > 0], unit[unit > 0]
    C, cross = A[np.ix_(outputs, modes)] / unit[:, None], Q[np.ix_(modes, outputs)] / unit
    R = Q[np.ix_(outputs, outputs)] / np.outer(unit, unit) + floor * np.eye(len(unit))
    P = la.solve_continuous_are(dynamics.T, C.T, (inner + inner.T) / 2, (R + R.T) / 2, s=cross)
    root = la.cholesky(R, lower=True)
    F = np.zeros((len(Q), len(unit)))
    F[outputs] = unit[:, None] * root
    F[modes] = la.solve_triangular(root, (P @ C.T + cross).T, lower=True).T
    return np.asarray(rows[:, None] * F)
