"""What a sample of a projection's devices must reproduce, weighed as its errors will be judged."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg as la

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.pod import pod
from mor_plugins.linalg.sampling import Fit
from mor_plugins.methods.pod.basis import Study
from mor_plugins.methods.pod.small_signals import (
    OVERFLOW,
    Admittances,
    Groups,
    Rest,
    Slopes,
    all_feeds,
    slopes_at,
)
from mor_plugins.simulation.laws import law_values
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Matrix
from netlist.expr import ZERO

_TANGENT_WEIGHT = 0.1
_WILD = 2.0  # times the true currents: a projected snapshot that gives more is scaled down to this
_FEWEST_MIXTURES = 50  # of the snapshots: with fewer, a sample fits them and not what lies between
_PORT_WEIGHT = 0.3
_CREST = 3.0  # An error is judged by its peak, which is about this times its root mean square.

Part = tuple[np.ndarray, np.ndarray]  # a column and a row for each device, whose product it gives


class Forces:
    """The devices of `system`, which is the projection of the study's block on `basis`."""

    @np.errstate(all="ignore")
    def __init__(self, study: Study, basis: np.ndarray, system: NonlinearSystem) -> None:
        self.study, self.basis, self.system = study, basis, system
        self.feeds = all_feeds(system.devices)
        self._stores = any(group.law.charge != ZERO for group in system.devices)
        self._Z = study.coordinates(basis, study.states[:, study.few])
        self._runs = study.run_of[study.few]
        self.away = _centred(self._Z, self._runs) * study.few_weights
        # Small signals go where the runs go, and where each pin alone drives the block.
        moves = [study.coordinates(basis, X) for X in study.small_signals]
        moves[0] = np.hstack([moves[0], self.away * _TANGENT_WEIGHT])
        rests = study.coordinates(basis, np.column_stack(study.rests)).T
        self._rests = [
            Rest(z, run, la.qr(M.T, mode="r")[0][: len(z)].T)
            for z, run, M in zip(rests, study.rest_runs, moves, strict=True)
        ]
        laws = self._laws(system.devices)
        self._weights = self._tamed(*laws)
        self._slopes = slopes_at(study, self._rests, system.devices)
        self.values, self._at_rest = self._values(self._slopes, *laws)
        if not (abs(self.values) < OVERFLOW).all():
            raise UnsupportedError("a device law overflows")

    def fit(self) -> Fit:
        """Its residual is about the error that a sample causes, as a share of the swing."""
        parts = self._parts(self.feeds, self._slopes, self.values, self._at_rest)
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

    @np.errstate(all="ignore")
    def parts(self, groups: Groups) -> list[Part]:
        """What the columns of the fit would be for other devices on the same states."""
        slopes = slopes_at(self.study, self._rests, groups)
        return self._parts(all_feeds(groups), slopes, *self._values(slopes, *self._laws(groups)))

    def _parts(
        self, feeds: np.ndarray, slopes: Slopes, values: np.ndarray, at_rest: np.ndarray
    ) -> list[Part]:
        parts = []
        for (norm, mixtures), each in zip(self._scales, (values, at_rest), strict=False):
            parts.append((norm @ feeds, each @ mixtures))
        parts += [(norm @ feeds, values[:, among] @ X) for norm, among, X in self._driven_scales]
        ports = self._admittances.shares(feeds, slopes)
        return [*parts, (np.full((1, len(ports)), _PORT_WEIGHT), ports)]

    @cached_property
    def _admittances(self) -> Admittances:
        return Admittances(self.study, self.system, self._slopes)

    @cached_property
    def _scales(self) -> list[tuple[np.ndarray, np.ndarray]]:
        scales = [self._scale(self.study.energy, self.values)]
        if self._at_rest.any():
            scales.append(self._scale(self.study.resting, self._at_rest))
        return scales

    @cached_property
    def _driven_scales(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Where sources drive the pins, a force counts by the currents that it draws from them.

        Each such run has its norm of the feeds, its columns of `values`, and their mixtures.
        """
        study, scales, runs = self.study, [], self._runs
        if self._stores:
            runs = np.r_[runs, runs[~study.is_static[study.few]]]
        for run, (rate, amperes) in study.driven.items():
            if not amperes.all() or (felt := self._admittances.felt_at_pins(rate)) is None:
                continue
            weight = la.norm(study.few_weights[self._runs == run]) / _CREST
            norm, among = felt.T / (weight * amperes[:, None]), np.flatnonzero(runs == run)
            paces = np.where(among < len(self._runs), 1.0, rate / study.rate)  # of the charges
            mixtures = self._mixtures(norm, self.values[:, among] * paces)
            scales.append((norm, among, paces[:, None] * mixtures))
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
        return norm, self._mixtures(norm, values)

    def _mixtures(self, norm: np.ndarray, values: np.ndarray) -> np.ndarray:
        strength = np.linalg.norm(norm @ self.feeds, axis=0)
        return pod((strength[:, None] * values).T, max(3 * len(norm) + 10, _FEWEST_MIXTURES))[0]

    def _laws(self, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """The currents and the charges at the projected snapshots."""
        times = self.study.times[self.study.few]
        groups = self.study.laws.in_runs(groups, self._runs)
        currents, charges = zip(*(law_values(g, self._Z, times) for g in groups), strict=True)
        return np.vstack(currents), np.vstack(charges)

    def _tamed(self, currents: np.ndarray, charges: np.ndarray) -> np.ndarray:
        """The weights of the snapshots.

        An error of 0.3 V in a snapshot makes a junction's current 100,000 times too large, where
        the model itself would settle at the true one. Such a snapshot must not outweigh the rest.
        """
        excess = abs(currents).sum(axis=0) / (_WILD * self.study.true_currents + 1e-300)
        is_usable = (abs(currents) < OVERFLOW).all(axis=0) & (abs(charges) < OVERFLOW).all(axis=0)
        excess = np.where(is_usable, excess, np.inf)
        return np.asarray(self.study.few_weights / np.maximum(excess, 1))

    def _values(self, slopes: Slopes, currents: np.ndarray, charges: np.ndarray) -> Part:
        """A row per device: its currents and charge rates in the runs, and its small signals.

        Then its currents at rest alone.
        """
        study, weights = self.study, self._weights
        currents, charges = (np.where(weights > 0, each, 0.0) for each in (currents, charges))
        currents, is_static = currents * weights, study.is_static[study.few]
        values = [currents]
        if self._stores:
            charges = _centred(charges, self._runs, weights == study.few_weights) * weights
            values.append(study.rate * charges[:, ~is_static])
        for rest, siemens, farads in zip(self._rests, *slopes, strict=True):
            values.append(siemens @ rest.moves)
            if self._stores:
                values.append(study.rate * farads @ rest.moves)
        return np.hstack(values), currents[:, is_static]


def _centred(X: np.ndarray, runs: np.ndarray, counts: np.ndarray | bool = True) -> np.ndarray:
    """Each column less the mean of those of its run that count."""
    members = runs[:, None] == np.unique(runs)
    counted = members & np.reshape(counts, (-1, 1))
    return np.asarray(X - (X @ counted / np.maximum(counted.sum(axis=0), 1)) @ members.T)
