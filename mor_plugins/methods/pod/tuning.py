"""Moving the devices of a sample to places between the real ones, where fewer of them do.

One diode that reads the mean voltage of six does what no one of the six can. The weights and
places are fitted together by the method of Levenberg and Marquardt, to the sample's own target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from mor_plugins.methods.pod.forces import Forces, Part
from netlist.devices import Devices

_FAINT = 1e-6  # of the widest spread of the devices: a narrower one is rounding
_NUDGE = 1e-6  # of a spread, for the derivatives
_PULL = 0.02  # of the residual: what a move by one spread must save, so that none strays far
# A step costs the cube of the number of settings. In a larger sample, each device moves in only the
# directions in which they spread most.
_MOST_SETTINGS = 700
_FEWEST_STEPS, _MOST_STEPS = 4, 12  # The first steps are damped, and say little of the later ones.
_PROGRESS = 0.9  # A step must cut the residual to this for another to follow.
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_STEP = 1e-3, 1e3, 8.0


class Pick(NamedTuple):
    """The chosen devices of the group of this number, and their weights."""

    group: int
    chosen: np.ndarray
    weights: np.ndarray


class _Cloud:
    """A group's devices as points, each made of what it reads and feeds at unit gain.

    A device moves only as the real ones differ from each other. So it still feeds back along what
    it reads, and still ignores what they all ignore. One between pins stays where it is.
    """

    def __init__(self, group: Devices, original: Devices, swings: np.ndarray, pins: int) -> None:
        self.group, ends = group, [*original.reads, original.feeds.T]
        self.gains = np.column_stack([abs(sp.csr_array(M)).max(axis=1).toarray() for M in ends])
        self.gains[self.gains == 0] = 1.0
        self.points = np.stack([*group.reads, group.feeds.T], axis=1) / self.gains[:, :, None]
        self.is_inside = self.points[:, :, pins:].any(axis=(1, 2))
        self.directions = np.zeros((0, *self.points.shape[1:]))
        if len(inside := self.points[self.is_inside]) > 1:
            away = inside - inside.mean(axis=0)
            scaled = (away * swings).reshape(len(inside), -1)
            sizes, turn = la.eigh(scaled.T @ scaled)
            wide = np.flatnonzero(sizes > _FAINT**2 * sizes[-1])[::-1][: len(swings)]
            mixtures = scaled @ turn[:, wide] / np.sqrt(sizes[wide] * len(inside))
            self.directions = np.tensordot(mixtures.T, away, 1)

    def devices(self, chosen: np.ndarray, settings: np.ndarray) -> Devices:
        """Each row of `settings` has the logarithm of a weight, and a move in each direction."""
        moves = settings[:, 1:] * self.is_inside[chosen, None]
        points = self.points[chosen] + np.tensordot(moves, self.directions[: moves.shape[1]], 1)
        points *= self.gains[chosen, :, None]
        weights, picked = np.exp(settings[:, 0]), self.group.select(chosen)
        reads = tuple(points[:, k] for k in range(len(picked.reads)))
        feeds, counts = points[:, -1].T * weights, picked.counts * weights
        return replace(picked, reads=reads, feeds=feeds, counts=counts)


class _Layout:
    """Where the settings of each picked device lie in one vector."""

    def __init__(self, clouds: Sequence[_Cloud], picks: Sequence[Pick]) -> None:
        self.picks = [(clouds[pick.group], pick.chosen) for pick in picks]
        starts, most = [], max(_MOST_SETTINGS // sum(len(pick.chosen) for pick in picks) - 1, 0)
        for group, chosen, weights in picks:
            moves = np.zeros((len(chosen), min(len(clouds[group].directions), most)))
            starts.append(np.column_stack([np.log(weights), moves]))
        self.start = np.concatenate([each.ravel() for each in starts])
        self._ends = np.cumsum([each.size for each in starts])[:-1]
        widths = [len(row) for each in starts for row in each]
        self.owners = np.repeat(np.arange(len(widths)), widths)

    def devices(self, x: np.ndarray) -> list[Devices]:
        return [cloud.devices(chosen, rows) for cloud, chosen, rows in self._split(x)]

    def nudged(self, x: np.ndarray) -> list[Devices]:
        """For each setting in turn, its device with that one changed a little."""
        groups = []
        for cloud, chosen, rows in self._split(x):
            width = rows.shape[1]
            changed = (rows[:, None] + _NUDGE * np.eye(width)).reshape(-1, width)
            groups.append(cloud.devices(np.repeat(chosen, width), changed))
        return groups

    def _split(self, x: np.ndarray) -> list[tuple[_Cloud, np.ndarray, np.ndarray]]:
        pieces = zip(self.picks, np.split(x, self._ends), strict=True)
        return [(cloud, chosen, each.reshape(len(chosen), -1)) for (cloud, chosen), each in pieces]


class _Trial(NamedTuple):
    x: np.ndarray
    parts: list[Part]
    residual: np.ndarray
    size: float


class Tuner:
    """For the samples of one projection, whose fit has this `target`."""

    def __init__(self, forces: Forces, target: np.ndarray) -> None:
        self.forces, self.target = forces, target
        swings, block = la.norm(forces.away, axis=1), forces.study.block
        swings = swings / swings.max() if swings.any() else swings + 1
        self.clouds = [
            _Cloud(group, original, swings, len(block.pins))
            for group, original in zip(forces.system.devices, block.system.devices, strict=True)
        ]

    def tuned(self, picks: Sequence[Pick], enough: float) -> list[Devices]:
        """The picked devices, moved until their residual is `enough` or falls no further."""
        layout = _Layout(self.clouds, picks)
        now, damping = self._trial(layout, layout.start), _FIRST_DAMPING
        for count in range(1, _MOST_STEPS + 1):
            if not now.size > enough:
                break
            before = now.size
            now, damping = self._step(layout, now, damping)
            if now.size > _PROGRESS * before and (count >= _FEWEST_STEPS or now.size == before):
                break
        return layout.devices(now.x)

    def _step(self, layout: _Layout, now: _Trial, damping: float) -> tuple[_Trial, float]:
        """It is damped until it lowers the residual. Returns the damping for the next one too."""
        H, slope = self._normal_equations(layout, now)
        pull = (_PULL * now.size) ** 2
        slope += pull * (now.x - layout.start)
        while damping < _MOST_DAMPING and np.isfinite(H).all():
            try:
                factor = la.cho_factor(H + np.diag(damping * H.diagonal() + pull))
            except la.LinAlgError:
                pass
            else:
                trial = self._trial(layout, now.x - la.cho_solve(factor, slope))
                if trial.size < now.size:
                    return trial, damping / _DAMPING_STEP
            damping *= _DAMPING_STEP
        return now, damping

    @np.errstate(all="ignore")
    def _trial(self, layout: _Layout, x: np.ndarray) -> _Trial:
        parts = self.forces.parts(layout.devices(x))
        residual = np.concatenate([(F @ values).ravel() for F, values in parts]) - self.target
        return _Trial(x, parts, residual, float(np.linalg.norm(residual)))

    @np.errstate(all="ignore")
    def _normal_equations(self, layout: _Layout, now: _Trial) -> tuple[np.ndarray, np.ndarray]:
        """Each column of the Jacobian is a sum of two outer products, so it is never formed."""
        H, slope, first = np.zeros((len(now.x),) * 2), np.zeros(len(now.x)), 0
        nudged = self.forces.parts(layout.nudged(now.x))
        for (F, X), (next_F, next_X) in zip(now.parts, nudged, strict=True):
            F, X = F[:, layout.owners], X[layout.owners]
            dF, dX = (next_F - F) / _NUDGE, (next_X - X) / _NUDGE
            cross = (dF.T @ F) * (X @ dX.T)
            H += (dF.T @ dF) * (X @ X.T) + (F.T @ F) * (dX @ dX.T) + cross + cross.T
            residual = now.residual[first : first + len(F) * X.shape[1]].reshape(len(F), -1)
            slope += np.sum(dF * (residual @ X.T) + F * (residual @ dX.T), axis=0)
            first += residual.size
        return H, slope
