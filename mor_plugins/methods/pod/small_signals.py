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
# The admittances are fitted at so many frequencies. With fewer, moved devices fit only those.
_PER_DECADE, _FREQUENCIES = 1.5, (4, 12)
_LOAD = 1e-2  # of a pin's own admittance: what a bench is taken to add to it at the least
_MOST_PORTS = 10  # Beyond so many pins, mixtures of them stand for all.

Groups = Sequence[Devices]


class Rest(NamedTuple):
    """An operating point, its run, and the directions in which small signals leave it."""

    z: np.ndarray
    run: int
    moves: np.ndarray


class Slopes(NamedTuple):
    """Derivatives by the states, for each operating point and each device."""

    currents: np.ndarray
    charges: np.ndarray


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

    def __init__(self, study: Study, system: NonlinearSystem, slopes: Slopes) -> None:
        self.study, self._pins, feeds = study, len(study.block.pins), all_feeds(system.devices)
        self._E = dense(system.E) + feeds @ slopes.charges
        self._G = feeds @ slopes.currents - dense(system.A)
        self._probes = [list(self._probes_of(*each)) for each in zip(self._E, self._G, strict=True)]
        self._is_usable = (abs(self._shares(feeds, slopes)) < OVERFLOW).all(axis=0)

    def shares(self, feeds: np.ndarray, slopes: Slopes) -> np.ndarray:
        """A row for each device, with its share in the admittances, relative to them.

        A small signal is judged by its own size, however little of a run's current it is.
        """
        return self._shares(feeds, slopes)[:, self._is_usable]

    def felt_at_pins(self, s: float) -> np.ndarray | None:
        """How much of a current into each state comes out at each pin, if all are held."""
        try:
            felt = _driven((s * self._E[0] + self._G[0]).T, self._pins)
        except np.linalg.LinAlgError:
            return None
        return felt if felt.size and np.isfinite(felt).all() else None

    def _shares(self, feeds: np.ndarray, slopes: Slopes) -> np.ndarray:
        shares = [np.zeros((feeds.shape[1], 0))]
        # The bench's own operating point counts as much as all the others together.
        weights = np.full(len(self._probes), max(len(self._probes) - 1, 1) ** -0.5)
        weights[0] = 1.0
        for weight, probes, siemens, farads in zip(weights, self._probes, *slopes, strict=True):
            for s, right, left, even, across in probes:
                sent, felt = (siemens + s * farads) @ right, weight * feeds.T @ left
                pairs = (felt @ even)[:, :, None] * (sent @ even)[:, None]
                shares.append(pairs.reshape(len(sent), -1))
                shares += [(felt[:, i] * sent[:, j] / size)[:, None] for i, j, size in across]
        return np.asarray(np.hstack(shares))

    def _probes_of(self, E: np.ndarray, G: np.ndarray) -> Iterator[_Probe]:
        p, (slowest, fastest) = self._pins, self.study.speeds
        nets = self.study.nets[:p]
        count = int(np.clip(_PER_DECADE * np.log10(fastest / slowest), *_FREQUENCIES))
        for s in np.geomspace(slowest, fastest, count) if p else ():
            K = s * E + G
            try:
                right, left = _driven(K, p), _driven(K.T, p)
                Y = left.T @ K @ right
                even = _evening(Y)
            except (np.linalg.LinAlgError, ValueError):
                continue
            pairs = np.argwhere((nets[:, None] != nets) & (Y != 0))[: _MOST_PORTS**2]
            yield _Probe(s, right, left, even, [(i, j, abs(Y[i, j])) for i, j in pairs])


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


def slopes_at(study: Study, rests: Sequence[Rest], groups: Groups) -> Slopes:
    Z = np.column_stack([rest.z for rest in rests])
    groups = study.laws.in_runs(groups, np.array([rest.run for rest in rests]))
    currents = [_gradients(group, group.law.current, Z) for group in groups]
    charges = [_gradients(group, group.law.charge, Z) for group in groups]
    return Slopes(np.concatenate(currents, axis=1), np.concatenate(charges, axis=1))


def _gradients(group: Devices, law: Expr, Z: np.ndarray) -> np.ndarray:
    total = np.zeros((Z.shape[1], len(group), len(Z)))
    for k, R in enumerate(group.reads):
        if (slope := derivative(law, argument(k).name)) != ZERO:
            total += group.evaluate(slope, Z).T[:, :, None] * R
    return total
