"""A block's POD basis, with the pins as coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Goal
from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.factor import Factor
from mor_plugins.linalg.pod import pod
from mor_plugins.measure.waveform_error import AT_REST
from mor_plugins.methods.pod.condensation import Condensation, without_series_nodes
from mor_plugins.methods.pod.driven import Driven
from mor_plugins.methods.pod.energy import definite, mean_jacobians, typical_rate
from mor_plugins.methods.pod.followers import Followers, Rates, lagging
from mor_plugins.methods.pod.laws import RunLaws
from mor_plugins.methods.pod.structure import coordinates, kinds, nets, sides, with_firm_constraints
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import at_point
from mor_plugins.systems.trajectory import Trajectory
from netlist.devices import Matrix

_PER_RUN = 120  # snapshots
_FEW_PER_RUN = 30  # of those, at the least, for the laws of the devices
_FEW_VALUES = 10_000  # devices times snapshots in a run, which cost next to nothing
_AVERAGED = 50  # snapshots over which the devices' slopes are averaged
_FIRST_MODES = 30  # are found at once, which is enough for most blocks
_KRYLOV_POINTS = 4  # frequencies of the small signals: one or two in each decade that matters
_KRYLOV_WEIGHT = 0.1  # of a pin's swing: the runs show most of what these signals do already
_MOST_STORED = 30.0  # times what a run dissipates: more is the ringing of a resonance
_MOST_RESTS = 14  # operating points, each of which costs a factorization for each frequency
_SLOW = 1e-2  # of the typical rate: at rest, a state that nothing else holds counts as this slow


class Study:
    """What the training runs say about a block. It serves every order.

    The interior is the DC response to the `kept` states plus a combination of modes. The modes
    are those of the snapshots and of rational Krylov vectors at the operating point, in the energy
    norm, in which a Galerkin projection is nearly the best approximation.
    """

    def __init__(
        self, block: Multiport, runs: Sequence[Trajectory], band: tuple[float, float] | None
    ) -> None:
        block, runs = without_series_nodes(block, runs)
        self.block, self.rates = block, Rates.among(block)
        picks = [np.unique(np.linspace(0, len(r.times) - 1, _PER_RUN).astype(int)) for r in runs]
        self.states = np.hstack([run.states[:, k] for run, k in zip(runs, picks, strict=True)])
        self.times = np.concatenate([run.times[k] for run, k in zip(runs, picks, strict=True)])
        self.run_of = np.repeat(np.arange(len(runs)), [len(k) for k in picks])
        self.start, self.laws = self.states[:, 0], RunLaws(block.system, runs)
        self._prepare_norms(runs, band)

        E, A = (sp.csr_array(M) for M in self.block.system.jacobians(self.start))
        self.lift = self._lift(E, A)
        self.nets = nets(self.rate * E - A, len(block.pins))
        # A run of one point is an operating point, about which small signals must be right.
        resting = [0, *(k for k, run in enumerate(runs) if len(run.times) == 1)]
        distinct = {(runs[k].states[:, 0].tobytes(), repr(runs[k].point)): k for k in resting}
        self.rest_runs = list(distinct.values())[:_MOST_RESTS]
        self.rests = [runs[k].states[:, 0] for k in self.rest_runs]
        self.small_signals = [
            self._krylov(at_point(self.block.system, runs[k].point), x, self._swings, band)
            for k, x in zip(self.rest_runs, self.rests, strict=True)
        ]

        inside = self.states[self.inner] - self.lift @ self.states[self.kept]
        columns = np.hstack([inside * self.weights, *map(self._in_each_net, self.small_signals)])
        snapshots = np.zeros((len(self.start), columns.shape[1]))
        snapshots[self.inner] = columns
        self._snapshots = self.condensation.trial(snapshots)[self.inner]
        self.followers = self._followers()
        self._rank = 0
        self._modes, self.singular_values = np.zeros((len(self.inner), 0)), np.zeros(0)
        self._extend(_FIRST_MODES)

    @classmethod
    def of(cls, block: Multiport, goal: Goal) -> Study:
        if cls not in goal.cache:
            goal.cache[cls] = cls(block, goal.training(), goal.band)
        return goal.cache[cls]

    @property
    def fixed(self) -> int:
        """The states other than pins that every model keeps."""
        return len(self.kept) - len(self.block.pins)

    def order_with(self, modes: int) -> int:
        """The least order that has room for so many modes and their followers."""
        return self.fixed + modes + min(len(self.kept) + modes, len(self.followers.states))

    @cached_property
    def true_currents(self) -> np.ndarray:
        """The sum of all devices' currents, in size, at each of the `few` snapshots."""
        X, times = self.states[:, self.few], self.times[self.few]
        groups = self.laws.in_runs(self.block.system.devices, self.run_of[self.few])
        currents = [g.evaluate(g.law.current, X, times) for g in groups]
        return np.asarray(abs(np.vstack(currents)).sum(axis=0))

    def basis(self, order: int) -> np.ndarray:
        """T, with x = T (kept states, z). It has fewer columns if the snapshots span no more."""
        modes = self._mode_count(order)
        self._extend(modes)
        V, k = self._modes[:, :modes], len(self.kept)
        T = np.zeros((self.block.system.order, k + V.shape[1]))
        T[self.kept, :k] = np.eye(k)
        T[self.inner] = np.hstack([self.lift, V / abs(V).max(axis=0, initial=1e-300)])
        T = self.condensation.trial(T)
        return np.hstack([T, self.followers.columns(T)]) if len(self.followers.states) else T

    def spans(self, order: int) -> bool:
        """Whether the snapshots have as many modes as this order has room for."""
        self._extend(modes := self._mode_count(order))
        return modes <= len(self.singular_values)

    def coordinates(self, T: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The nearest points of the basis's span that have the same kept states."""
        k, V = len(self.kept), T[:, len(self.kept) :]
        weighted, states = self.energy @ V, self.condensation.trial(states)
        rest = weighted.T @ states - (weighted.T @ T[:, :k]) @ states[self.kept]
        return np.vstack([states[self.kept], np.linalg.solve(weighted.T @ V, rest)])

    def model(self, system: NonlinearSystem) -> Multiport:
        return replace(self.block, system=system, signals=())

    def _prepare_norms(self, runs: Sequence[Trajectory], band: tuple[float, float] | None) -> None:
        """`energy` weighs the states in motion, and `resting` at DC."""
        E, G = self._mean_jacobians()
        self.rate, self.condensation = typical_rate(E, runs, band), Condensation()
        self.speeds = 2 * np.pi * np.array(band) if band else self.rate * np.array([_SLOW, 1.0])
        if (kept := coordinates(self.block, (G + self.rate * E).diagonal())) is None:
            firm, ohms = with_firm_constraints(self.block, (G + self.rate * E).diagonal())
            self.block, kept = replace(self.block, system=firm), np.arange(len(self.block.pins))
            G = self._mean_jacobians()[1] + sp.diags_array(ohms)
            self.condensation = Condensation(self.block)
        self.kept, self.inner = kept, np.setdiff1d(np.arange(len(self.start)), kept)
        self.energy = sp.csr_array(G + self.rate * E)
        self._weigh(runs, G)
        self.driven = {
            k: Driven.of(self.block, x, E, band) for k, x in enumerate(runs) if x.is_driven
        }
        # A state that stores and dissipates nothing still needs some weight.
        diagonal = self.energy.diagonal()
        typical = np.mean(diagonal * self._swings**2) / self._swings**2
        least = sp.diags_array(np.where(diagonal > 0, 1e-10 * diagonal, 1e-3 * typical))
        self.energy += least
        self.resting = sp.csr_array(G + _SLOW * self.rate * E + least)

    def _weigh(self, runs: Sequence[Trajectory], G: Matrix) -> None:
        """An error counts by the swing of its own run, so each run is scaled to the same swing.

        That is `size`, in the energy norm. An operating point counts as the smallest of the runs.
        A sharp resonance stores far more than the pins ever see, and counts by what G dissipates.
        """
        counts, sizes = np.bincount(self.run_of), np.zeros(len(runs))
        rings = self.block.system.E.diagonal()[self.block.is_current].any()
        for k in range(len(runs)):
            X = self.condensation.trial(self.states[:, self.run_of == k])
            away = X - X.mean(axis=1, keepdims=True)
            swing, level = (np.sum(Y * (self.energy @ Y)) / counts[k] for Y in (away, X[:, :1]))
            if swing > AT_REST**2 * level:
                lost = np.sum(away * (G @ away)) / counts[k] if rings else 0.0
                sizes[k] = np.sqrt(min(swing, _MOST_STORED * lost) if lost > 0 else swing)
        level = np.sqrt(self.start @ (self.energy @ self.start))
        moving = sizes[sizes > 0] if sizes.any() else np.array([level or 1.0])
        self.size = float(moving[0])
        self._gains = self.size / np.where(sizes > 0, sizes, moving.min())
        # The currents of driven pins show an error of the states far more than voltages do.
        self._gains /= [1.0 if run.is_driven else run.slack for run in runs]
        self.weights = (self._gains / np.sqrt(np.maximum(counts, 20)))[self.run_of]
        self.is_static = np.array([run.is_static for run in runs])[self.run_of]
        # Device laws are dear to evaluate, so they get a part of each run.
        few = max(_FEW_PER_RUN, _FEW_VALUES // max(self.block.system.device_count, 1))
        strides = np.maximum(counts // few, 1)[self.run_of]
        places = np.concatenate([np.arange(count) for count in counts])
        self.few = np.flatnonzero(places % strides == 0)
        self.few_weights = (self.weights * np.sqrt(strides))[self.few]

    @cached_property
    def _swings(self) -> np.ndarray:
        """How far each state moves in the scaled runs."""
        runs = (self.states[:, self.run_of == k] * gain for k, gain in enumerate(self._gains))
        swings = np.max([np.ptp(X, axis=1) for X in runs], axis=0)
        levels = abs(self.states[:, self.run_of == 0]).max(axis=1)
        return np.asarray(np.maximum(swings, 0.01 * levels) + 1e-30)

    def _in_each_net(self, X: np.ndarray) -> np.ndarray:
        """The interior of small signals, each as large in the nets that it only leaks into."""
        inside = X[self.inner] - self.lift @ X[self.kept]
        for net in np.unique(self.nets[self.nets >= 0]):
            is_mine = self.nets == net
            reached = abs(X[is_mine]).max(axis=0)
            is_faint = (reached > 0) & ~X[self.kept[is_mine[self.kept]]].any(axis=0)
            gains = abs(X).max(axis=0)[is_faint] / reached[is_faint]
            inside[np.ix_(is_mine[self.inner], is_faint)] *= gains
        return np.asarray(inside)

    def _followers(self) -> Followers:

        if len(self.rates.states) or len(self.condensation.solved):
            return self.rates
        kind = kinds(self.block, self.inner, self.energy[self.inner][:, self.inner])
        linear, leaders = self.inner[kind == 0], self.inner[kind > 0]
        return lagging(self.block.system, linear, leaders, self.rate) or self.rates

    def _mode_count(self, order: int) -> int:
        """Followers take a state each or, if fewer, one for each coordinate that moves them."""
        room = max(order - self.fixed, 0)
        if not len(self.followers.states):
            return room
        self._extend(room)
        moves = (self.followers.of[:, self.inner] @ self._modes).any(axis=0)
        moves = np.r_[moves, np.zeros(room)][:room]
        following = np.minimum(len(self.kept) + np.cumsum(moves), len(self.followers.states))
        return int(np.count_nonzero(np.arange(1, room + 1) + following <= room))

    def _extend(self, modes: int) -> None:
        if modes > self._rank and len(self.singular_values) == self._rank:
            self._rank = max(modes, 2 * self._rank)
            M = self.energy[self.inner][:, self.inner]
            modes_of, values_of = [self._modes[:, :0]], [np.zeros(0)]
            labels = sides(self.block, self.inner, M, self.nets)
            has_modes = ~np.isin(self.inner, np.r_[self.followers.states, self.condensation.solved])
            for label in np.unique(labels[has_modes]):
                side = np.flatnonzero((labels == label) & has_modes)
                U, values = pod(self._snapshots[side], self._rank, M[side][:, side])
                modes_of.append(np.zeros((len(self.inner), len(values))))
                modes_of[-1][side] = U
                values_of.append(values)
            merged = np.concatenate(values_of)
            best = np.argsort(-merged, kind="stable")[: self._rank]
            self._modes, self.singular_values = np.hstack(modes_of)[:, best], merged[best]

    def _mean_jacobians(self) -> tuple[Matrix, Matrix]:
        form, some = self.block.system, slice(None, None, max(len(self.times) // _AVERAGED, 1))
        groups = self.laws.in_runs(form.devices, self.run_of[some])
        E, G = mean_jacobians(form, groups, self.states[:, some], self.times[some])
        return definite(self.rates.as_charges(E, G)), definite(G)

    def _lift(self, E: Matrix, A: Matrix) -> np.ndarray:
        for s in (0.0, 1e-6 * self.rate):
            try:
                lift = self._response(s * E - A)
            except np.linalg.LinAlgError:
                continue
            if np.isfinite(lift).all():
                break
        else:
            raise UnsupportedError("the block's interior is singular with its pins held")
        # A pin that only controls must go on drawing no current, so the modes carry its effect.
        senses = abs(E[self.kept][:, self.inner]) + abs(A[self.kept][:, self.inner])
        return np.asarray(lift * (senses.sum(axis=1) > 0))

    def _response(self, K: Matrix) -> np.ndarray:
        rows = K[self.inner]
        return -Factor(rows[:, self.inner]).solve(rows[:, self.kept])

    def _krylov(
        self,
        form: NonlinearSystem,
        x: np.ndarray,
        swings: np.ndarray,
        band: tuple[float, float] | None,
    ) -> np.ndarray:
        """Responses about x to each pin alone, which the runs may never move by itself."""
        E, A = (sp.csr_array(M) for M in form.jacobians(x))
        p, sizes = len(self.block.pins), swings[self.kept] * _KRYLOV_WEIGHT
        sizes[:p] = np.maximum(sizes[:p], sizes[:p].max(initial=0) / 10)
        top = 2 * np.pi * band[1] if band else self.rate
        vectors = [np.zeros((len(x), 0))]
        for s in np.geomspace(min(self.rate, top) / 10, top, _KRYLOV_POINTS):
            response = np.zeros((len(x), len(self.kept)))
            response[self.kept] = np.eye(len(self.kept))
            try:
                response[self.inner] = self._response(s * E - A)
            except np.linalg.LinAlgError:
                continue
            vectors.append(response * sizes * min(1.0, self.rate / s))
        return np.hstack(vectors)
