"""Resonances as series RLC branches, which need half the couplings to the pins.

A resonance has two states, and in general each is joined to every pin. Without losses it is a
standing wave, in which all pins move in phase, and one state carries all of that (Foster, 1924).
Losses mix it with its neighbours, so close ones stay joined by resistors.

With the DC solutions lifted out, the pins reach the states through E. What is dropped are whole
rows of that coupling, and blocks of the losses beside their diagonal. So the model stays
dissipative and exact at DC, and keeps its total capacitances.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from mor_plugins.linalg.factor import dense
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.passivity import is_dissipative

_WORTH_A_RESISTOR = 0.4  # of what a resonance may change: a neighbour that mixes in more is joined
_LARGEST_GROUP = 0.75  # times the pins: more branches that are joined cost more than their modes
_AT_REST = 1e-10  # of the fastest rate: a slower one is what rounding left of zero
_FEWEST_PINS = 2  # With one, there is next to nothing to save.

Allowance = Callable[[np.ndarray], np.ndarray]


def can_have_branches(block: Multiport) -> bool:
    """Sources, noise and parameters would need the couplings that are dropped."""
    system = block.system
    if type(system) is not NonlinearSystem or system.noise is not None:
        return False
    if len(block.pins) < _FEWEST_PINS or block.sources or system.c.any():
        return False
    return is_dissipative(system.E, system.A)


def with_branches(model: Multiport, allowed: Allowance) -> Multiport:
    """The model with branches for the resonances that this hardly changes.

    `allowed(omega)` is the share of its peak by which a resonance there may change.
    """
    p = len(model.pins)
    try:
        system, firsts = _in_standing_waves(model)
    except np.linalg.LinAlgError:  # Some state stores nothing.
        return model
    E, A = dense(system.E), dense(system.A)
    if not (groups := _groups(E, A, p, firsts, allowed)):
        return model
    E[p:, p:], losses = np.eye(model.order), (A + A.T) / 2
    for charges in groups:
        currents, both = charges + 1, np.append(charges, charges + 1)
        omega = (A[charges, currents] - A[currents, charges]) / 2
        A[both], A[:, both], E[currents, :p], E[:p, currents] = 0.0, 0.0, 0.0, 0.0
        A[charges, currents], A[currents, charges] = omega, -omega
        A[np.ix_(currents, currents)] = losses[np.ix_(currents, currents)]
        A[currents, currents] += losses[charges, charges]
    return replace(model, system=replace(system, E=E, A=A))


def _in_standing_waves(model: Multiport) -> tuple[NonlinearSystem, np.ndarray]:
    """The system in the modes that it would have without losses, and the first state of each pair.

    Inner states have unit energy and are zero at DC. A first state takes all the coupling it can.
    """
    E, A, p = dense(model.system.E), dense(model.system.A), len(model.pins)
    unit = la.solve_triangular(np.linalg.cholesky(E[p:, p:]), np.eye(model.order), lower=True).T
    rates = unit.T @ A[p:, p:] @ unit
    lossless, modes = la.schur((rates - rates.T) / 2)
    T = np.eye(len(E))
    # An inductor between two pins has no DC solution, and keeps its couplings in A.
    T[p:, :p] = -unit @ np.linalg.lstsq(rates, unit.T @ A[p:, :p], rcond=_AT_REST)[0]
    T[p:, p:] = unit @ modes
    firsts, at_pins = p + np.flatnonzero(lossless.diagonal(-1)), E @ T[:, :p]
    for k in firsts:
        T[:, k : k + 2] = T[:, k : k + 2] @ la.svd(T[:, k : k + 2].T @ at_pins)[0]
    return model.system.project(T), firsts


def _groups(
    E: np.ndarray, A: np.ndarray, p: int, firsts: np.ndarray, allowed: Allowance
) -> list[np.ndarray]:
    """The first states of the pairs that can be branches, in groups that stay joined.

    A change is estimated to first order, from the couplings that are dropped.
    """
    seconds, losses = firsts + 1, abs(A + A.T) / 2
    omega, widths = np.zeros(len(A)), losses.diagonal().copy()
    omega[firsts] = omega[seconds] = abs(A[firsts, seconds] - A[seconds, firsts]) / 2
    widths[firsts] = widths[seconds] = (widths[firsts] + widths[seconds]) / 2
    limits = allowed(omega[firsts])
    with np.errstate(divide="ignore", invalid="ignore"):
        mixing = losses / (2 * np.hypot(omega[:, None] - omega, widths))
        for a in firsts, seconds:
            for b in firsts, seconds:
                mixing[a, b] = 0.0
        among = np.ix_(seconds, seconds)
        count, labels = connected_components(mixing[among] > _WORTH_A_RESISTOR * limits[:, None])
        mixing[among] *= labels[:, None] != labels

        dropped = [E[seconds, :p], *(A[:p, k].T / omega[k, None] for k in (firsts, seconds))]
        own = np.linalg.norm(np.hstack(dropped), axis=1) / np.linalg.norm(E[firsts, :p], axis=1)
        own += losses[firsts, firsts] / omega[firsts]
        mixed = np.sqrt((mixing[firsts, p:] ** 2 + mixing[seconds, p:] ** 2).sum(axis=1))
        is_plain = np.hypot(own, mixed) < limits
    members = [labels == label for label in range(count)]
    return [firsts[x] for x in members if is_plain[x].all() and x.sum() <= _LARGEST_GROUP * p]
