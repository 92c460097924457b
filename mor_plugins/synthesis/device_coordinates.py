"""Coordinates in which the states of a model are the arguments of its devices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from mor_plugins.linalg.factor import dense
from mor_plugins.systems.nonlinear import NonlinearSystem, device_states

_FEWEST_MODES = 8  # Below this, a dense matrix costs a simulator nothing to factorize.
_WORST_CONDITION = 20  # Round-off grows as its square, and at rest stalls ngspice's diodes.
_SAME_RATE = 1e-9  # Rates that differ by less are one, but for rounding.
_ROUNDING = 1e-11  # of the largest entry beside it: a smaller one would be a needless element
_FILLER = 0.1  # A mode is this much less welcome as a state than a device's argument.


def touched_modes(system: NonlinearSystem, p: int) -> np.ndarray:
    """Which states, other than the p pins, a device reads or feeds."""
    return device_states(system) & (np.arange(system.order) >= p)


def at_devices(system: NonlinearSystem, p: int) -> NonlinearSystem | None:
    """The system with devices' arguments as its states, and E still diagonal.

    It has as many elements as the modal form, but most devices read a single state, so that the
    simulator's matrix has one dense block where the modal form has two.
    """
    modes, E = np.flatnonzero(touched_modes(system, p)), dense(system.E)
    capacitances = E.diagonal()[modes]
    is_diagonal = np.count_nonzero(E[modes]) == np.count_nonzero(E[:, modes]) == len(modes)
    if len(modes) < _FEWEST_MODES or not (is_diagonal and capacitances.all()):
        return None
    if (arguments := _independent_arguments(system, modes)) is None:
        return None
    V, W, block = np.eye(system.order), np.eye(system.order), np.ix_(modes, modes)
    V[block] = np.linalg.inv(arguments[:, modes])
    W[block] = np.median(capacitances) * (arguments[:, modes] / capacitances).T
    E[block] = np.median(capacitances) * np.eye(len(modes))
    moved, devices = system.project(V, W), []
    # Where the devices store far more than E does, its inverse makes the equations nearly equal.
    stored = dense(moved.jacobians(np.zeros(system.order))[0])[block]
    if not (np.isfinite(stored).all() and np.linalg.cond(stored) < _WORST_CONDITION**2):
        return None
    for group in moved.devices:
        reads = tuple(map(_cleaned, group.reads))
        devices.append(replace(group, reads=reads, feeds=_cleaned_both_ways(group.feeds)))
    return replace(moved, E=E, devices=tuple(devices))


def on_devices(system: NonlinearSystem, p: int) -> NonlinearSystem | None:
    """The system with a device between each state and ground, as in the user's own circuit.

    That would fill E, so it is for modes whose charge is all in the devices, as in a line of
    varactors. It is a congruence, and only the devices beyond one for each mode stay dense.
    """
    modes, E = np.flatnonzero(touched_modes(system, p)), dense(system.E)
    if not len(modes) or E[modes].any() or E[:, modes].any():
        return None
    if (arguments := _independent_arguments(system, modes)) is None:
        return None
    states = np.eye(system.order)
    states[modes] = arguments
    moved, devices = system.project(np.linalg.inv(states)), []
    for group in moved.devices:
        if not all(map(_is_reciprocal, group.reads[0], group.feeds.T)):
            return None
        reads = tuple(map(_cleaned, group.reads))
        devices.append(replace(group, reads=reads, feeds=_cleaned(group.feeds.T).T))
    return replace(moved, E=E, devices=tuple(devices))


def _is_reciprocal(reads: np.ndarray, feeds: np.ndarray) -> bool:
    return bool(abs(reads @ feeds) >= (1 - _ROUNDING) * la.norm(reads) * la.norm(feeds))


def untangled(system: NonlinearSystem, p: int) -> NonlinearSystem:
    """The system with fewer couplings into modes that share one rate, as those of equal cells do.

    Any mixture of such modes is a mode too, so k of them can each be made to read one state of k.
    """
    E, A, n = dense(system.E), dense(system.A), system.order
    touched, is_pin = touched_modes(system, p), np.arange(n) < p
    others = np.flatnonzero(~touched & ~is_pin & (E.diagonal() > 0) & (A.diagonal() < 0))
    if len(others) < 2 or not touched.any():
        return system
    rates = -A.diagonal()[others] / E.diagonal()[others]
    rate = np.sort(rates)[len(rates) // 2]
    modes = others[np.isclose(rates, rate, rtol=_SAME_RATE, atol=0)]
    block, k = np.ix_(modes, modes), len(modes)
    if k < 2 or not np.count_nonzero(E[modes]) == np.count_nonzero(A[block]) == k:
        return system
    # Scaled by these, the modes store alike, so that a turn among them loses no digits.
    roots = np.sqrt(E.diagonal()[modes, None])
    V, W = np.eye(n), np.eye(n)
    # Each new state is about as large as the one that it reads, and pulls back as hard.
    V[block] = _completed(A[np.ix_(modes, touched)] / roots) / roots / rate
    siemens = np.median(abs(A[np.ix_(touched, modes)] @ V[block]).max(axis=0))
    if not (siemens and np.isfinite(V).all()):
        return system
    W[block] = siemens / rate * np.linalg.inv(E[block] @ V[block]).T
    moved = system.project(V, W)
    A, E[block] = dense(moved.A), siemens / rate * np.eye(k)
    A[block] = -siemens * np.eye(k)
    clean = _cleaned_both_ways(A)
    A[modes], A[:, modes] = clean[modes], clean[:, modes]
    return replace(moved, E=E, A=A)


def _completed(columns: np.ndarray) -> np.ndarray:
    """A square matrix: those columns that are well apart, and then what is orthogonal to them."""
    sizes = la.norm(columns, axis=0)
    Q, R, order = la.qr(columns / np.where(sizes, sizes, 1), pivoting=True)
    apart = order[: np.count_nonzero(abs(R.diagonal()) * _WORST_CONDITION > 1)]
    return np.hstack([columns[:, apart], Q[:, len(apart) :] * (np.median(sizes) or 1.0)])


def _independent_arguments(system: NonlinearSystem, modes: np.ndarray) -> np.ndarray | None:
    """As many of the devices' arguments as there are `modes`, as rows over all states."""
    reads = np.vstack([dense(R) for group in system.devices for R in group.reads])
    # Modes themselves fill the places for which no argument is independent enough.
    rows = np.vstack([reads, np.diag(abs(reads).max(axis=0))[modes]])
    welcome = np.where(np.arange(len(rows)) < len(reads), 1, _FILLER)[:, None]
    chosen = la.qr((welcome * rows[:, modes]).T, mode="r", pivoting=True)[1][: len(modes)]
    return rows[chosen] if np.linalg.cond(rows[np.ix_(chosen, modes)]) < _WORST_CONDITION else None


def _cleaned(rows: np.ndarray) -> np.ndarray:
    """For rows over states that are all about as large. A gain of one is exactly that again."""
    rows = np.where(abs(rows) < _ROUNDING * abs(rows).max(axis=1, keepdims=True), 0.0, rows)
    return np.where(abs(rows - 1) < _ROUNDING, 1.0, rows)


def _cleaned_both_ways(M: np.ndarray) -> np.ndarray:
    """Equations may differ in scale by many decades, so an entry must be small in its row too."""
    beside = np.minimum(abs(M).max(axis=1, keepdims=True), abs(M).max(axis=0))
    return np.where(abs(M) < _ROUNDING * beside, 0.0, M)
