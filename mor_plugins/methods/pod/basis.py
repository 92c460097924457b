"""A block's POD basis, with the pins as coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.contracts import Goal
from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.factor import Factor
from mor_plugins.linalg.pod import pod
from mor_plugins.measure.waveform_error import AT_REST
from mor_plugins.methods.pod.condensation import Condensation
from mor_plugins.methods.pod.laws import RunLaws
from mor_plugins.methods.pod.structure import Rates, coordinates, nets, with_firm_constraints
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem, device_states
from mor_plugins.systems.parametric import at_point
from mor_plugins.systems.trajectory import Trajectory
from netlist.devices import Matrix, argument
from netlist.expr import ZERO, derivative

_PER_RUN = 120  # snapshots
_FEW_PER_RUN = 30  # of those, at the least, for the laws of the devices
_FEW_VALUES = 10_000  # devices times snapshots in a run, which cost next to nothing
_KRYLOV_POINTS = 4
_KRYLOV_WEIGHT = 0.1
_MOST_RESTS = 6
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
        self.block, self.rates = block, Rates.among(block)
        picks = [np.unique(np.linspace(0, len(r.times) - 1, _PER_RUN).astype(int)) for r in runs]
        self.states = np.hstack([run.states[:, k] for run, k in zip(runs, picks, strict=True)])
        self.times = np.concatenate([run.times[k] for run, k in zip(runs, picks, strict=True)])
        self.run_of = np.repeat(np.arange(len(runs)), [len(k) for k in picks])
        self.start, self.laws = self.states[:, 0], RunLaws(block.system, runs)

        E, G = (_definite(M) for M in self._mean_jacobians())
        self.rate = _typical_rate(E, runs, band)
        self.condensation = Condensation()
        if (kept := coordinates(block, (G + self.rate * E).diagonal())) is None:
            firm, ohms = with_firm_constraints(block, (G + self.rate * E).diagonal())
            self.block, kept = replace(block, system=firm), np.arange(len(block.pins))
            G = _definite(self._mean_jacobians()[1]) + sp.diags_array(ohms)
            self.condensation = Condensation(self.block)
        form, self.kept = self.block.system, kept
        self.inner = np.setdiff1d(np.arange(form.order), self.kept)
        self.energy = sp.csr_array(G + self.rate * E)
        self._weigh(runs)

        diagonal, swings = self.energy.diagonal(), self._swings()
        # A state that stores and dissipates nothing still needs some weight.
        typical = np.mean(diagonal * swings**2) / swings**2
        least = sp.diags_array(np.where(diagonal > 0, 1e-10 * diagonal, 1e-3 * typical))
        self.energy += least
        self.speeds = 2 * np.pi * np.array(band) if band else self.rate * np.array([_SLOW, 1.0])
        self.resting = sp.csr_array(G + _SLOW * self.rate * E + least)

        E, A = (sp.csr_array(M) for M in form.jacobians(self.start))
        self.lift = self._lift(E, A)
        self.nets = nets(self.rate * E - A, len(block.pins))
        inside = self.states[self.inner] - self.lift @ self.states[self.kept]
        # A run of one point is an operating point, about which small signals must be right.
        resting = [0, *(k for k, run in enumerate(runs) if len(run.times) == 1)]
        distinct = {(runs[k].states[:, 0].tobytes(), repr(runs[k].point)): k for k in resting}
        self.rest_runs = list(distinct.values())[:_MOST_RESTS]
        self.rests = [runs[k].states[:, 0] for k in self.rest_runs]
        self.small_signals = [
            self._krylov(at_point(form, runs[k].point), x, swings, band)
            for k, x in zip(self.rest_runs, self.rests, strict=True)
        ]
        krylov = [self._in_each_net(X) for X in self.small_signals]
        snapshots = np.zeros((form.order, inside.shape[1] + sum(X.shape[1] for X in krylov)))
        snapshots[self.inner] = np.hstack([inside * self.weights, *krylov])
        self._snapshots = self.condensation.trial(snapshots)[self.inner]
        self._rank = 0
        self._modes, self.singular_values = np.zeros((len(self.inner), 0)), np.zeros(0)
        self._extend(30)

    @classmethod
    def of(cls, block: Multiport, goal: Goal) -> Study:
        if cls not in goal.cache:
            goal.cache[cls] = cls(block, goal.training(), goal.band)
        return goal.cache[cls]

    @property
    def fixed(self) -> int:
        """The states other than pins that every model keeps."""
        return len(self.kept) - len(self.block.pins)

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
        return np.hstack([T, self.rates.columns(T)]) if len(self.rates.states) else T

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

    def _weigh(self, runs: Sequence[Trajectory]) -> None:
        """An error counts by the swing of its own run, so each run is scaled to the same swing.

        That is `size`, in the energy norm. An operating point counts as the smallest of the runs.
        """
        counts, sizes = np.bincount(self.run_of), np.zeros(len(runs))
        for k in range(len(runs)):
            X = self.condensation.trial(self.states[:, self.run_of == k])
            away = X - X.mean(axis=1, keepdims=True)
            swing, level = (np.sum(Y * (self.energy @ Y)) / counts[k] for Y in (away, X[:, :1]))
            sizes[k] = np.sqrt(swing) if swing > AT_REST**2 * level else 0.0
        level = np.sqrt(self.start @ (self.energy @ self.start))
        moving = sizes[sizes > 0] if sizes.any() else np.array([level or 1.0])
        self.size = float(moving[0])
        self._gains = self.size / np.where(sizes > 0, sizes, moving.min())
        self._gains /= [run.slack for run in runs]
        self.weights = (self._gains / np.sqrt(np.maximum(counts, 20)))[self.run_of]
        self.is_static = np.array([run.is_static for run in runs])[self.run_of]
        # Device laws are dear to evaluate, so they get a part of each run.
        few = max(_FEW_PER_RUN, _FEW_VALUES // max(self.block.system.device_count, 1))
        strides = np.maximum(counts // few, 1)[self.run_of]
        places = np.concatenate([np.arange(count) for count in counts])
        self.few = np.flatnonzero(places % strides == 0)
        self.few_weights = (self.weights * np.sqrt(strides))[self.few]

    def _swings(self) -> np.ndarray:
        """How far each state moves in the scaled runs."""
        runs = (self.states[:, self.run_of == k] * gain for k, gain in enumerate(self._gains))
        swings = np.max([np.ptp(X, axis=1) for X in runs], axis=0)
        levels = abs(self.states[:, self.run_of == 0]).max(axis=1)
        return np.asarray(np.maximum(swings, 0.01 * levels) + 1e-30)

    def _in_each_net(self, X: np.ndarray) -> np.ndarray:
        """The interior of small signals, each as large in the nets that it only leaks into."""
        inside, nets = X[self.inner] - self.lift @ X[self.kept], self.nets[self.inner]
        for net in np.unique(nets[nets >= 0]):
            reached = abs(X[self.nets == net]).max(axis=0)
            is_faint = (reached > 0) & ~X[self.kept[self.nets[self.kept] == net]].any(axis=0)
            inside[np.ix_(nets == net, is_faint)] *= (
                abs(X).max(axis=0)[is_faint] / reached[is_faint]
            )
        return np.asarray(inside)

    def _mode_count(self, order: int) -> int:
        """Rates take a state each or, if that is fewer, one for each coordinate that moves them."""
        room = max(order - self.fixed, 0)
        if not len(self.rates.states):
            return room
        self._extend(room)
        moves = (self.rates.of[:, self.inner] @ self._modes).any(axis=0)
        moves = np.r_[moves, np.zeros(room)][:room]
        rates = np.minimum(len(self.kept) + np.cumsum(moves), len(self.rates.states))
        return int(np.count_nonzero(np.arange(1, room + 1) + rates <= room))

    def _extend(self, modes: int) -> None:
        if modes > self._rank and len(self.singular_values) == self._rank:
            self._rank = max(modes, 2 * self._rank)
            M = self.energy[self.inner][:, self.inner]
            modes_of, values_of = [self._modes[:, :0]], [np.zeros(0)]
            for side in self._sides(M):
                U, values = pod(self._snapshots[side], self._rank, M[side][:, side])
                modes_of.append(np.zeros((len(self.inner), len(values))))
                modes_of[-1][side] = U
                values_of.append(values)
            merged = np.concatenate(values_of)
            best = np.argsort(-merged, kind="stable")[: self._rank]
            self._modes, self.singular_values = np.hstack(modes_of)[:, best], merged[best]

    def _sides(self, M: Matrix) -> list[np.ndarray]:
        """Sets of inner states that each get modes of their own.

        In each net they are those that resistors and capacitors join to what a device reads, or
        else to what one feeds, and the others. Devices then read fewer modes, and the currents of
        inductors need not move in step with the voltages. The currents of sources are a set too.
        """
        form, inner = self.block.system, self.inner
        labels = connected_components(M, directed=False)[1]
        is_read = np.zeros(form.order, dtype=bool)
        for group in form.devices:
            for R in group.reads:
                is_read[R.nonzero()[1]] = True
        kinds = np.zeros(len(inner), dtype=int)
        for kind, marks in enumerate([device_states(form), is_read], 1):
            kinds[np.isin(labels, labels[marks[inner]])] = kind
        kinds[(self.block.is_current & (form.E.diagonal() == 0))[inner]] = 3
        keys = 4 * self.nets[inner] + kinds
        has_modes = ~np.isin(inner, np.r_[self.rates.states, self.condensation.solved])
        return [np.flatnonzero((keys == key) & has_modes) for key in np.unique(keys)]

    def _mean_jacobians(self) -> tuple[Matrix, Matrix]:
        """The capacitances and conductances, with each device's slopes averaged over the runs."""
        form, some = self.block.system, slice(None, None, max(len(self.times) // 50, 1))
        totals = [form.E, -form.A]
        for group in self.laws.in_runs(form.devices, self.run_of[some]):
            for j, law in enumerate([group.law.charge, group.law.current]):
                for k, R in enumerate(group.reads):
                    if (slope := derivative(law, argument(k).name)) != ZERO:
                        values = group.evaluate(slope, self.states[:, some], self.times[some])
                        mean = np.nan_to_num(abs(values), posinf=0).mean(axis=1)
                        totals[j] = totals[j] + group.feeds @ (sp.diags_array(mean) @ R)
        return self.rates.as_charges(*totals), totals[1]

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


def _definite(M: Matrix) -> Matrix:
    """The reciprocal part of M, with the diagonal raised until it is semidefinite."""
    M = sp.csr_array(M)
    mutual = sp.csr_array(((M + M.T) / 2).multiply((M != 0).multiply(M.T != 0)))
    diagonal = mutual.diagonal()
    off = abs(mutual).sum(axis=1) - abs(diagonal)
    return mutual + sp.diags_array(np.maximum(abs(diagonal), off) - diagonal)


def _typical_rate(E: Matrix, runs: Sequence[Trajectory], band: tuple[float, float] | None) -> float:
    """The root-mean-square angular frequency of the stored energy, in the fastest run."""
    rates = [0.0]
    for run in runs:
        if len(run.times) > 2:
            some = slice(None, None, max(len(run.times) // 200, 1))
            X, steps = run.states[:, some], np.diff(run.times[some])
            moves, away = np.diff(X), X[:, 1:] - X @ np.append(0, steps)[:, None] / steps.sum()
            stored = np.einsum("ij,ij->j", away, E @ away) @ steps
            if stored > 0:
                rates.append(
                    np.sqrt(np.einsum("ij,ij->j", moves, E @ moves) @ (1 / steps) / stored)
                )
    low, high = 2 * np.pi * np.array(band or (1e-6, 1e15))
    return float(np.clip(max(rates) or high / 10, low, high))
