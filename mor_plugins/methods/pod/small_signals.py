"""What each device of a projection adds to the response at the pins, about operating points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from mor_plugins.linalg.factor import dense
from mor_plugins.methods.pod.basis import Study
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, argument
from netlist.expr import ZERO, Expr, derivative

OVERFLOW = 1e100  # amperes: a fit squares such values and sums them
_FREQUENCIES = 4  # at which the admittances at the pins are fitted
_LOAD = 1e-2  # of a pin's own admittance: what a bench is taken to add to it at the least
_MOST_PORTS = 10  # Beyond so many pins, mixtures of them stand for all.

Groups = Sequence[Devices]


class Rest(NamedTuple):
    """An operating point, its run, and the directions in which small signals leave it."""

    z: np.ndarray
    run: int
    moves: np.ndarray


class _Probe(NamedTuple):
    """At the frequency s: the states under a volt at each pin, and the adjoint ones.

    `even` has the mixtures of pins that are fitted, and `across` the pairs in different nets.
    """

    s: float
    right: np.ndarray
    left: np.ndarray
    even: np.ndarray
    across: list[tuple[int, int, float]]


class Admittances:
    """Of `system`, a projection of the study's block that still has every device."""

    def __init__(self, study: Study, system: NonlinearSystem, rests: Sequence[Rest]) -> None:
        self.study, self.system, self.rests = study, system, rests
        self._pins, feeds = len(study.block.pins), all_feeds(system.devices)
        self._pencils = []
        for rest in rests:
            slopes, capacitances = self._slopes(rest, system.devices)
            self._pencils.append(
                (dense(system.E) + feeds @ capacitances, feeds @ slopes - dense(system.A))
            )
        self._probes = [list(self._probes_of(E, G)) for E, G in self._pencils]
        self._is_usable = (abs(self._shares(system.devices)) < OVERFLOW).all(axis=0)

    def shares(self, groups: Groups) -> np.ndarray:
        """A row for each device, with its share in the admittances, relative to them.

        A small signal is judged by its own size, however little of a run's current it is.
        """
        return self._shares(groups)[:, self._is_usable]

    def felt_at_pins(self, s: float) -> np.ndarray | None:
        """How much of a current into each state comes out at each pin, if all are held."""
        E, G = self._pencils[0]
        try:
            felt = _driven((s * E + G).T, self._pins)
        except np.linalg.LinAlgError:
            return None
        return felt if felt.size and np.isfinite(felt).all() else None

    def _shares(self, groups: Groups) -> np.ndarray:
        feeds = all_feeds(groups)
        shares = [np.zeros((feeds.shape[1], 0))]
        for rest, probes in zip(self.rests, self._probes, strict=True):
            slopes, capacitances = self._slopes(rest, groups)
            for s, right, left, even, across in probes:
                sent, felt = (slopes + s * capacitances) @ right, feeds.T @ left
                pairs = (felt @ even)[:, :, None] * (sent @ even)[:, None]
                shares.append(pairs.reshape(len(sent), -1))
                shares += [(felt[:, i] * sent[:, j] / size)[:, None] for i, j, size in across]
        return np.asarray(np.hstack(shares) / np.sqrt(_FREQUENCIES * len(self.rests)))

    def _probes_of(self, E: np.ndarray, G: np.ndarray) -> Iterator[_Probe]:
        p, (slowest, fastest) = self._pins, self.study.speeds
        nets = self.study.nets[:p]
        for s in np.geomspace(slowest, fastest, _FREQUENCIES) if p else ():
            K = s * E + G
            try:
                right, left = _driven(K, p), _driven(K.T, p)
                Y = left.T @ K @ right
                even = _evening(Y)
            except (np.linalg.LinAlgError, ValueError):
                continue
            pairs = np.argwhere((nets[:, None] != nets) & (Y != 0))[: _MOST_PORTS**2]
            yield _Probe(s, right, left, even, [(i, j, abs(Y[i, j])) for i, j in pairs])

    def _slopes(self, rest: Rest, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        return tangents(rest.z, self.study.laws.in_runs(groups, rest.run), np.eye(len(rest.z)))


def all_feeds(groups: Groups) -> np.ndarray:
    return np.hstack([group.feeds for group in groups])


def _driven(K: np.ndarray, p: int) -> np.ndarray:
    """The states with a volt at each pin in turn."""
    return np.vstack([np.eye(p), -np.linalg.solve(K[p:, p:], K[p:, :p])])


def _evening(Y: np.ndarray) -> np.ndarray:
    """Mixtures of the pins, each of which meets an admittance of 1: the weakest ones."""
    scale = np.where(Y.diagonal() != 0, abs(Y.diagonal()), np.inf) ** -0.5
    sizes, turn = la.eigh((Y + Y.T) / 2 * np.outer(scale, scale))
    return np.asarray(scale[:, None] * turn / np.sqrt(abs(sizes) + _LOAD))[:, :_MOST_PORTS]


def tangents(
    z: np.ndarray, groups: Sequence[Devices], moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first-order changes of the currents and the charges from z along each of `moves`."""
    currents = [_tangent(group, group.law.current, z, moves) for group in groups]
    charges = [_tangent(group, group.law.charge, z, moves) for group in groups]
    return np.vstack(currents), np.vstack(charges)


def _tangent(group: Devices, law: Expr, z: np.ndarray, moves: np.ndarray) -> np.ndarray:
    total = np.zeros((len(group), moves.shape[1]))
    for k, R in enumerate(group.reads):
        if (slope := derivative(law, argument(k).name)) != ZERO:
            total += group.evaluate(slope, z)[:, None] * (R @ moves)
    return total
