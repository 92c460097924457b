"""What a sample of a projection's devices must reproduce, weighed as its errors will be judged."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg as la

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.pod import pod
from mor_plugins.linalg.sampling import Fit
from mor_plugins.methods.pod.basis import Study
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, Matrix, argument
from netlist.expr import ZERO, Expr, derivative

_TANGENT_WEIGHT = 0.1
_OVERFLOW = 1e100  # amperes: the fit squares these values and sums them
_WILD = 2.0  # times the true currents: a projected snapshot that gives more is scaled down to this
_FEWEST_MIXTURES = 50  # of the snapshots: with fewer, a sample fits them and not what lies between
_PORT_POINTS = 4  # frequencies at which the admittances at the pins are fitted
_PORT_WEIGHT = 0.3
_LOAD = 1e-2  # of a pin's own admittance: what a bench is taken to add to it at the least
_MOST_PORTS = 10  # Beyond so many pins, mixtures of them stand for all.


class Forces:
    """The devices of `system`, which is the projection of the study's block on `basis`."""

    def __init__(self, study: Study, basis: np.ndarray, system: NonlinearSystem) -> None:
        self.study, self.basis, self.system = study, basis, system
        self.feeds = np.hstack([group.feeds for group in system.devices])
        self._Z = study.coordinates(basis, study.states[:, study.few])
        rests = study.coordinates(basis, np.column_stack(study.rests)).T
        self._rests = [
            (z, study.laws.in_runs(system.devices, run))
            for z, run in zip(rests, study.rest_runs, strict=True)
        ]

    @cached_property
    def values(self) -> np.ndarray:
        """A row per device: its currents and charge rates in the runs, and its small signals."""
        study, Z, moving = self.study, self._Z, ~self.study.is_static[self.study.few]
        currents, charges = (each[:, moving] for each in self._large)
        # Small signals go where the runs go, and where each pin alone drives the block.
        moves = [study.coordinates(self.basis, X) for X in study.small_signals]
        away = _centred(Z, study.run_of[study.few]) * study.few_weights
        moves[0] = np.hstack([moves[0], away * _TANGENT_WEIGHT])
        parts = [currents, study.rate * charges, self._at_rest]
        for rest, M in zip(self._rests, moves, strict=True):
            small = _tangents(*rest, la.qr(M.T, mode="r")[0][: len(Z)].T)
            parts += [small[0], study.rate * small[1]]
        values = np.hstack(parts)
        if not (abs(values) < _OVERFLOW).all():
            raise UnsupportedError("a device law overflows")
        return values[:, values.any(axis=0)]

    def fit(self) -> Fit:
        """Its residual is about the error that a sample causes, as a share of the swing."""
        parts = [self._part(self.study.energy, self.values)]
        if self._at_rest.any():
            parts.append(self._part(self.study.resting, self._at_rest))
        ports = np.hstack([self._ports(*rest) for rest in self._rests]) / np.sqrt(len(self._rests))
        parts.append((np.full((1, len(ports)), _PORT_WEIGHT), ports))
        ends = np.cumsum([len(F) * values.shape[1] for F, values in parts])[:-1]

        def correlate(residual: np.ndarray) -> np.ndarray:
            total = np.zeros(self.feeds.shape[1])
            for (F, values), r in zip(parts, np.split(residual, ends), strict=True):
                total += np.einsum("kj,kj->j", F, r.reshape(len(F), -1) @ values.T)
            return total

        return Fit(
            lambda j: np.concatenate([np.outer(F[:, j], x[j]).ravel() for F, x in parts]),
            correlate,
            np.sqrt(sum((F**2).sum(axis=0) * (x**2).sum(axis=1) for F, x in parts)),
            np.concatenate([(F @ values).ravel() for F, values in parts]),
        )

    def _part(self, energy: Matrix, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the dual of an energy norm, a force counts by how far it moves the state."""
        stiffness = self.basis.T @ (energy @ self.basis)
        scale = stiffness.diagonal() ** -0.5
        sizes, turn = la.eigh(stiffness * np.outer(scale, scale))
        F = (turn / np.sqrt(np.maximum(sizes, 1e-8))).T @ (scale[:, None] * self.feeds)
        away = _centred(self._Z, self.study.run_of[self.study.few]) * self.study.few_weights
        F /= np.sqrt(np.sum(away * (stiffness @ away))) or self.study.size
        strength = np.linalg.norm(F, axis=0)
        mixtures, _ = pod((strength[:, None] * values).T, max(3 * len(F) + 10, _FEWEST_MIXTURES))
        return F, values @ mixtures

    @cached_property
    def _large(self) -> tuple[np.ndarray, np.ndarray]:
        """The weighted currents and charges at the projected snapshots.

        An error of 0.3 V in a snapshot makes a junction's current 100,000 times too large, where
        the model itself would settle at the true one. Such a snapshot must not outweigh the rest.
        """
        study, times = self.study, self.study.times[self.study.few]
        groups = study.laws.in_runs(self.system.devices, study.run_of[study.few])
        with np.errstate(all="ignore"):
            currents, charges = (
                np.vstack([g.evaluate(getattr(g.law, law), self._Z, times) for g in groups])
                for law in ("current", "charge")
            )
            excess = abs(currents).sum(axis=0) / (_WILD * study.true_currents + 1e-300)
        is_usable = (abs(currents) < _OVERFLOW).all(axis=0) & (abs(charges) < _OVERFLOW).all(axis=0)
        weights = study.few_weights / np.maximum(np.where(is_usable, excess, np.inf), 1)
        currents, charges = (np.where(is_usable, each, 0.0) for each in (currents, charges))
        is_tame = weights == study.few_weights
        return currents * weights, _centred(charges, study.run_of[study.few], is_tame) * weights

    @property
    def _at_rest(self) -> np.ndarray:
        return self._large[0][:, self.study.is_static[self.study.few]]

    def _ports(self, z: np.ndarray, groups: Sequence[Devices]) -> np.ndarray:
        """Each device's share in the admittances at the pins about z, relative to them.

        A small signal is judged by its own size, however little of a run's current it is.
        """
        p, n = len(self.study.block.pins), len(z)
        slopes, capacitances = _tangents(z, groups, np.eye(n))
        shares, (slowest, fastest) = [np.zeros((len(slopes), 0))], self.study.speeds
        for s in np.geomspace(slowest, fastest, _PORT_POINTS) if p else ():
            own = slopes + s * capacitances
            K = dense(s * self.system.E - self.system.A) + self.feeds @ own
            try:
                right, left = _driven(K, p), _driven(K.T, p)
                Y = left.T @ K @ right
                even = _evening(Y)
            except (np.linalg.LinAlgError, ValueError):
                continue
            sent, felt = own @ right, self.feeds.T @ left
            shares.append(
                ((felt @ even)[:, :, None] * (sent @ even)[:, None]).reshape(len(own), -1)
            )
            nets = self.study.nets[:p]
            for i, j in np.argwhere((nets[:, None] != nets) & (Y != 0))[: _MOST_PORTS**2]:
                shares.append((felt[:, i] * sent[:, j] / abs(Y[i, j]))[:, None])
        found = np.hstack(shares) / np.sqrt(_PORT_POINTS)
        return found[:, (abs(found) < _OVERFLOW).all(axis=0)]


def _driven(K: np.ndarray, p: int) -> np.ndarray:
    """The states with a volt at each pin in turn."""
    return np.vstack([np.eye(p), -np.linalg.solve(K[p:, p:], K[p:, :p])])


def _evening(Y: np.ndarray) -> np.ndarray:
    """Mixtures of the pins, each of which meets an admittance of 1: the weakest ones."""
    scale = np.where(Y.diagonal() != 0, abs(Y.diagonal()), np.inf) ** -0.5
    sizes, turn = la.eigh((Y + Y.T) / 2 * np.outer(scale, scale))
    return np.asarray(scale[:, None] * turn / np.sqrt(abs(sizes) + _LOAD))[:, :_MOST_PORTS]


def _centred(X: np.ndarray, runs: np.ndarray, counts: np.ndarray | bool = True) -> np.ndarray:
    """Each column less the mean of those of its run that count."""
    members = runs[:, None] == np.unique(runs)
    counted = members & np.reshape(counts, (-1, 1))
    return np.asarray(X - (X @ counted / np.maximum(counted.sum(axis=0), 1)) @ members.T)


def _tangents(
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
