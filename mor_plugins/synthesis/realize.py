"""The coordinates in which a reduced block is cheapest to simulate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from mor_plugins.linalg.factor import dense
from mor_plugins.memo import Memo
from mor_plugins.synthesis.cost import cost
from mor_plugins.synthesis.live_coordinates import candidates
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem, device_states
from mor_plugins.systems.parametric import (
    ParametricSystem,
    has_live_matrices,
    with_parameters,
    without_parameters,
)
from mor_plugins.systems.realization import sparsify
from mor_plugins.systems.uniform import Scaling

_FEWEST_MODES = 8  # Below this, a dense matrix costs a simulator nothing to factorize.
_WORST_CONDITION = 20  # Round-off grows as its square, and at rest stalls ngspice's diodes.


def realized(model: Multiport) -> Multiport:
    """The same model. One whose states are still the circuit's stays as it is."""
    return model if model.signals or model.is_realized else _cheapest(model)


@Memo
def _cheapest(model: Multiport) -> Multiport:
    system, p = model.system, len(model.pins)
    if scaling := Scaling.of(system):
        plain = _cheapest(replace(model, system=without_parameters(system)))
        return replace(plain, system=scaling.applied_to(plain.system))
    if has_live_matrices(system):
        return min((replace(model, system=each) for each in candidates(system, p)), key=cost)
    if isinstance(system, ParametricSystem):  # Only its devices follow the parameters.
        plain = _cheapest(replace(model, system=without_parameters(system)))
        return replace(plain, system=with_parameters(plain.system, system))
    touched = _touched(system, p)
    reads = [dense(R) for group in system.devices for R in group.reads]
    if not touched[p:].all() and not all(np.isin(R, (-1, 0, 1)).all() for R in reads):
        # `sparsify` leaves these alone unless they are all that it is given. Devices that
        # still sit between plain nodes are best left there.
        last = np.eye(system.order)[:, np.argsort(touched, kind="stable")]
        system = sparsify(system.project(last), system.order - int(touched.sum()))
    modal = replace(model, system=sparsify(system, p))
    at_devices = _at_devices(modal.system, p)
    if at_devices is None:
        return modal
    return min(modal, replace(model, system=_untangled(at_devices, p)), key=cost)


def _touched(system: NonlinearSystem, p: int) -> np.ndarray:
    return device_states(system) & (np.arange(system.order) >= p)


def _at_devices(system: NonlinearSystem, p: int) -> NonlinearSystem | None:
    """The system with devices' arguments as its states, and E still diagonal.

    It has as many elements as the modal form, but most devices read a single state, so that the
    simulator's matrix has one dense block where the modal form has two.
    """
    modes = np.flatnonzero(_touched(system, p))
    E, n = dense(system.E), system.order
    capacitances = E.diagonal()[modes]
    is_diagonal = np.count_nonzero(E[modes]) == np.count_nonzero(E[:, modes]) == len(modes)
    if len(modes) < _FEWEST_MODES or not (is_diagonal and capacitances.all()):
        return None
    reads = np.vstack([dense(R) for group in system.devices for R in group.reads])[:, modes]
    # Modes themselves fill the places for which no argument is independent enough.
    rows = np.vstack([reads, 0.01 * np.diag(abs(reads).max(axis=0))])
    chosen = la.qr(rows.T, mode="r", pivoting=True)[1][: len(modes)]
    S = rows[chosen] * np.where(chosen < len(reads), 1, 100)[:, None]
    if not np.linalg.cond(S) < _WORST_CONDITION:
        return None
    V, W, block = np.eye(n), np.eye(n), np.ix_(modes, modes)
    V[block] = np.linalg.inv(S)
    W[block] = np.median(capacitances) * (S / capacitances).T
    moved = system.project(V, W)
    E[block] = np.median(capacitances) * np.eye(len(modes))
    devices = [replace(g, reads=tuple(_cleaned(R) for R in g.reads)) for g in moved.devices]
    return replace(moved, E=E, devices=tuple(devices))


def _untangled(system: NonlinearSystem, p: int) -> NonlinearSystem:
    """The system with fewer couplings into modes that share one rate, as those of equal cells do.

    Any mixture of such modes is a mode too, so k of them can each be made to read one state of k.
    """
    E, A, n = dense(system.E), dense(system.A), system.order
    touched = _touched(system, p)
    others = np.flatnonzero(~touched & (np.arange(n) >= p) & (E.diagonal() > 0))
    rates = A.diagonal()[others] / E.diagonal()[others]
    if len(others) < _FEWEST_MODES:
        return system
    modes = others[np.isclose(rates, np.median(rates), rtol=1e-9, atol=0)]
    block, k = np.ix_(modes, modes), len(modes)
    drives = A[np.ix_(modes, touched)] / E.diagonal()[modes, None]
    is_diagonal = np.allclose(
        A[block], np.diag(A.diagonal()[modes]), atol=1e-9 * abs(A[block]).max(initial=0)
    )
    if not (_FEWEST_MODES <= k <= drives.shape[1] and is_diagonal):
        return system
    mixing = drives[
        :, la.qr(drives / la.norm(drives, axis=1)[:, None], mode="r", pivoting=True)[1][:k]
    ]
    if not np.linalg.cond(mixing / la.norm(mixing, axis=1)[:, None]) < _WORST_CONDITION:
        return system
    V, W, farads = np.eye(n), np.eye(n), np.median(E.diagonal()[modes])
    V[block] = mixing / abs(np.median(rates))
    W[block] = farads * np.linalg.inv(E[block] @ V[block]).T
    moved = system.project(V, W)
    A, E[block] = dense(moved.A), farads * np.eye(k)
    A[block] = farads * np.median(rates) * np.eye(k)
    A[modes] = _cleaned(A[modes])
    return replace(moved, E=E, A=A)


def _cleaned(R: np.ndarray) -> np.ndarray:
    return np.where(abs(R) < 1e-11 * abs(R).max(axis=1, keepdims=True), 0.0, R)
