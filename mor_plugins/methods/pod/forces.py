"""What a sample of a projection's devices must reproduce, weighed as its errors will be judged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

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


Groups = Sequence[Devices]
Part = tuple[np.ndarray, np.ndarray]  # a column and a row for each device, whose product it gives


class _Rest(NamedTuple):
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


class Forces:
    """The devices of `system`, which is the projection of the study's block on `basis`."""

    def __init__(self, study: Study, basis: np.ndarray, system: NonlinearSystem) -> None:
        self.study, self.basis, self.system = study, basis, system
        self.feeds = _feeds(system.devices)
        self._Z = study.coordinates(basis, study.states[:, study.few])
        self._runs = study.run_of[study.few]
        self.away = _centred(self._Z, self._runs) * study.few_weights
        # Small signals go where the runs go, and where each pin alone drives the block.
        moves = [study.coordinates(basis, X) for X in study.small_signals]
        moves[0] = np.hstack([moves[0], self.away * _TANGENT_WEIGHT])
        rests = study.coordinates(basis, np.column_stack(study.rests)).T
        self._rests = [
            _Rest(z, run, la.qr(M.T, mode="r")[0][: len(z)].T)
            for z, run, M in zip(rests, study.rest_runs, moves, strict=True)
        ]
        laws = self._laws(system.devices)
        self._weights = self._tamed(*laws)
        self.values, self._at_rest = self._values(system.devices, *laws)
        if not (abs(self.values) < _OVERFLOW).all():
            raise UnsupportedError("a device law overflows")

    def fit(self) -> Fit:
        """Its residual is about the error that a sample causes, as a share of the swing."""
        parts = self._parts(self.system.devices, self.values, self._at_rest)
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

    def parts(self, groups: Groups) -> list[Part]:
        """What the columns of the fit would be for other devices on the same states."""
        return self._parts(groups, *self._values(groups, *self._laws(groups)))

    def _parts(self, groups: Groups, values: np.ndarray, at_rest: np.ndarray) -> list[Part]:
        feeds, parts = _feeds(groups), []
        for (norm, mixtures), each in zip(self._scales, (values, at_rest), strict=False):
            parts.append((norm @ feeds, each @ mixtures))
        ports = self._ports(groups)
        if groups is self.system.devices:
            self._usable_ports = (abs(ports) < _OVERFLOW).all(axis=0)
        return [*parts, (np.full((1, len(ports)), _PORT_WEIGHT), ports[:, self._usable_ports])]

    @cached_property
    def _scales(self) -> list[tuple[np.ndarray, np.ndarray]]:
        scales = [self._scale(self.study.energy, self.values)]
        if self._at_rest.any():
            scales.append(self._scale(self.study.resting, self._at_rest))
        return scales

    def _scale(self, energy: Matrix, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The norm of the feeds, and the mixtures of the columns of `values` that stand for all.

        In the dual of an energy norm, a force counts by how far it moves the state.
        """
        stiffness = self.basis.T @ (energy @ self.basis)
        scale = stiffness.diagonal() ** -0.5
        sizes, turn = la.eigh(stiffness * np.outer(scale, scale))
        norm = (turn / np.sqrt(np.maximum(sizes, 1e-8))).T * scale
        norm /= np.sqrt(np.sum(self.away * (stiffness @ self.away))) or self.study.size
        strength = np.linalg.norm(norm @ self.feeds, axis=0)
        count = max(3 * len(norm) + 10, _FEWEST_MIXTURES)
        return norm, pod((strength[:, None] * values).T, count)[0]

    def _laws(self, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """The currents and the charges at the projected snapshots."""
        times, groups = (
            self.study.times[self.study.few],
            self.study.laws.in_runs(groups, self._runs),
        )
        with np.errstate(all="ignore"):
            currents = np.vstack([g.evaluate(g.law.current, self._Z, times) for g in groups])
            return currents, np.vstack([g.evaluate(g.law.charge, self._Z, times) for g in groups])

    def _tamed(self, currents: np.ndarray, charges: np.ndarray) -> np.ndarray:
        """The weights of the snapshots.

        An error of 0.3 V in a snapshot makes a junction's current 100,000 times too large, where
        the model itself would settle at the true one. Such a snapshot must not outweigh the rest.
        """
        with np.errstate(all="ignore"):
            excess = abs(currents).sum(axis=0) / (_WILD * self.study.true_currents + 1e-300)
        is_usable = (abs(currents) < _OVERFLOW).all(axis=0) & (abs(charges) < _OVERFLOW).all(axis=0)
        return np.asarray(
            self.study.few_weights / np.maximum(np.where(is_usable, excess, np.inf), 1)
        )

    def _values(self, groups: Groups, currents: np.ndarray, charges: np.ndarray) -> Part:
        """A row per device: its currents and charge rates in the runs, and its small signals.

        Then its currents at rest alone.
        """
        study, weights = self.study, self._weights
        currents, charges = (np.where(weights > 0, each, 0.0) for each in (currents, charges))
        currents, is_static = currents * weights, study.is_static[study.few]
        values = [currents]
        if stores := any(group.law.charge != ZERO for group in groups):
            charges = _centred(charges, self._runs, weights == study.few_weights) * weights
            values.append(study.rate * charges[:, ~is_static])
        for z, run, moves in self._rests:
            slopes, capacitances = _tangents(z, study.laws.in_runs(groups, run), moves)
            values += [slopes, study.rate * capacitances][: 1 + stores]
        return np.hstack(values), currents[:, is_static]

    def _ports(self, groups: Groups) -> np.ndarray:
        """Each device's share in the admittances at the pins, relative to them.

        A small signal is judged by its own size, however little of a run's current it is.
        """
        feeds = _feeds(groups)
        shares = [np.zeros((feeds.shape[1], 0))]
        for rest, probes in zip(self._rests, self._probes, strict=True):
            slopes, capacitances = self._slopes(rest, groups)
            for s, right, left, even, across in probes:
                sent, felt = (slopes + s * capacitances) @ right, feeds.T @ left
                pairs = (felt @ even)[:, :, None] * (sent @ even)[:, None]
                shares.append(pairs.reshape(len(sent), -1))
                shares += [(felt[:, i] * sent[:, j] / size)[:, None] for i, j, size in across]
        return np.asarray(np.hstack(shares) / np.sqrt(_PORT_POINTS * len(self._rests)))

    @cached_property
    def _probes(self) -> list[list[_Probe]]:
        return [list(self._probes_at(rest)) for rest in self._rests]

    def _probes_at(self, rest: _Rest) -> Iterator[_Probe]:
        p, (slowest, fastest) = len(self.study.block.pins), self.study.speeds
        slopes, capacitances = self._slopes(rest, self.system.devices)
        nets = self.study.nets[:p]
        for s in np.geomspace(slowest, fastest, _PORT_POINTS) if p else ():
            K = dense(s * self.system.E - self.system.A) + self.feeds @ (slopes + s * capacitances)
            try:
                right, left = _driven(K, p), _driven(K.T, p)
                Y = left.T @ K @ right
                even = _evening(Y)
            except (np.linalg.LinAlgError, ValueError):
                continue
            pairs = np.argwhere((nets[:, None] != nets) & (Y != 0))[: _MOST_PORTS**2]
            yield _Probe(s, right, left, even, [(i, j, abs(Y[i, j])) for i, j in pairs])

    def _slopes(self, rest: _Rest, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        return _tangents(rest.z, self.study.laws.in_runs(groups, rest.run), np.eye(len(rest.z)))


def _feeds(groups: Groups) -> np.ndarray:
    return np.hstack([group.feeds for group in groups])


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
