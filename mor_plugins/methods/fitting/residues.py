"""Residues for given poles: by least squares, and with a bound on the gain at every frequency.

The bound ||H(jw)|| <= 1 is convex in the residues. Each singular pair (u, v) at which it fails
gives a linear constraint Re(u^* H(jw) v) <= 1 that every passive model obeys. These are gathered
until none is violated, and each time the model nearest to the data is found that obeys them all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.optimize import nnls

from mor_plugins.systems.frequency import frequency_grid, gains
from mor_plugins.systems.pole_residue import PoleResidue
from mor_plugins.systems.scattering import unit_gain_points

_DC_WEIGHT = 100.0  # The operating point rests on this one value.
_REWEIGHINGS, _LEAST_WEIGHT = 3, 0.05  # The first few gain most, and no point is given up.
_REACH = 1e3  # beyond the outermost poles, from where the response is as good as constant
_DENSER = 3  # points for each that resolves the response, since its gain is flat and ripples faster
_RIDGE = 0.1  # A gain of 1 outside the data costs as much as this share of the error within it.
_MARGIN = 0.3  # of the fit's error: constraints aim this far inside the bound, to end sooner
SLIGHT_GAIN = 1e-7  # Scaling this away leaks as 1 Gohm would, beside 50 ohms.
_ROUNDS, _NEW_CUTS = 60, 300  # What gain is left after so much work is scaled away.
_ZOOMS, _ZOOM_POINTS = 6, 7  # Each zoom on a peak finds its height nine times as exactly.
_ROUNDING, _UNSEEN = 1e-12, 0.01  # of a peak's height above 1: its very top may lie between points
_CHEAPLY_TESTED = 200  # states: a larger model is tested by eigenvalues only once it is chosen
_NEAR_THE_TOP = 0.05  # A peak that is sampled this far below the highest may yet exceed it.


class _Cuts(NamedTuple):
    """The constraints rows @ y + excess <= 0 on y, a change whose norm is its cost in error."""

    rows: np.ndarray
    excess: np.ndarray


class Residues:
    """Fits `S`, which is given at `hertz`, with these `poles`.

    An error below `floor` is noise, and no effort is spent on it.
    """

    def __init__(self, hertz: np.ndarray, S: np.ndarray, poles: np.ndarray, floor: float) -> None:
        self.poles, self.shape = poles, S.shape[1:]
        basis, values = self._basis(2 * np.pi * hertz), S.reshape(len(S), -1)
        weights, worst = np.ones(len(S)), np.inf
        # Lawson's iteration gives more weight to the points that are missed most, since it is the
        # worst that counts. It is of no use on noise.
        for _ in range(1 + _REWEIGHINGS):
            rows = np.where(hertz, np.sqrt(weights), _DC_WEIGHT * np.sqrt(weights.max()))[:, None]
            A, b = _stacked(rows * basis), _stacked(rows * values)
            sizes = np.linalg.norm(A, axis=0)
            X = la.lstsq(A / sizes, b, cond=1e-14, lapack_driver="gelsy")[0] / sizes[:, None]
            misses = abs(basis @ X - values)
            if misses.max() < worst:
                self.basis, self.values, self.plain = A, b, self._model(X)
                self.misses, worst = misses.reshape(S.shape), misses.max()
            if worst <= floor:
                break
            weights = weights * misses.max(axis=1)
            weights = np.maximum(weights / weights.mean(), _LEAST_WEIGHT)

    def bounded(self) -> PoleResidue:
        """The nearest model whose gain is nowhere above 1."""
        model, grid = self.plain, _grid(self.poles)
        if (top := peak(model)) <= 1 + SLIGHT_GAIN:
            return model.scaled(1 / max(top, 1.0))
        # Data in a band says little of the residues' effect outside it, so that is kept small.
        ridge = _RIDGE * max(float(np.linalg.norm(self.misses)), 1e-12) / np.sqrt(len(grid))
        Q, R = la.qr(np.vstack([self.basis, ridge * _stacked(self._basis(grid))]), mode="economic")
        start = la.solve_triangular(R, Q[: len(self.values)].T @ self.values)
        cuts, X, best = _Cuts(np.zeros((0, start.size)), np.zeros(0)), start, (top, model)
        for _ in range(_ROUNDS):
            omegas, heights = _peaks(model := self._model(X), grid)
            if heights.max() <= 1 + SLIGHT_GAIN and model.order <= _CHEAPLY_TESTED:
                omegas, heights = _peaks(model, grid := _with_crossings(model, grid))
            best = min(best, (heights.max(), model), key=lambda pair: pair[0])
            if heights.max() <= 1 + SLIGHT_GAIN:
                break
            new = self._cuts(model, omegas[heights > 1], R, start)
            cuts = _Cuts(*map(np.concatenate, zip(cuts, new, strict=True)))
            if (solved := _least_change(cuts)) is None:
                break
            change, binds = solved
            X = start + la.solve_triangular(R, change.reshape(start.shape))
            binds[-len(new.excess) :] = True
            cuts = _Cuts(cuts.rows[binds], cuts.excess[binds])
        return best[1].scaled(1 / max(best[0], 1.0))

    def _cuts(
        self, model: PoleResidue, omegas: np.ndarray, R: np.ndarray, start: np.ndarray
    ) -> _Cuts:
        U, values, Vh = np.linalg.svd(model(1j * omegas))
        at, k = np.nonzero(values > 1)
        worst = np.argsort(-values[at, k])[:_NEW_CUTS]
        at, k = at[worst], k[worst]
        pairs = (U[at, :, k][:, :, None] * Vh[at, k][:, None, :]).conj().reshape(len(at), -1)
        basis = self._basis(omegas[at])
        # The margin fades towards DC, where it would be a leak that upsets the operating point.
        corner = abs(self.poles).min() if len(self.poles) else 1.0
        fading = omegas[at] ** 2 / (omegas[at] ** 2 + corner**2)
        levels = 1 - _MARGIN * min(self.misses.max(), 0.1) * fading
        excess = np.sum((basis @ start) * pairs, axis=1).real - levels
        cheap = la.solve_triangular(R, basis.T, trans="T").T
        rows = (cheap[:, :, None] * pairs[:, None, :]).real.reshape(len(at), -1)
        sizes = np.linalg.norm(rows, axis=1)
        return _Cuts(rows / sizes[:, None], excess / sizes)

    def _basis(self, omegas: np.ndarray) -> np.ndarray:
        """The functions that real coefficients multiply: a constant, then two for each pair."""
        s, poles, is_pair = 1j * omegas[:, None], self.poles, self.poles.imag != 0
        upper, lower = -poles.real / (s - poles), -poles.real / (s - poles.conj()) * is_pair
        return np.hstack([np.ones_like(s), upper + lower, 1j * (upper - lower)[:, is_pair]])

    def _model(self, X: np.ndarray) -> PoleResidue:
        count, X = len(self.poles), X.reshape(-1, *self.shape)
        residues = X[1 : count + 1].astype(complex)
        residues[self.poles.imag != 0] += 1j * X[count + 1 :]
        return PoleResidue(self.poles, -self.poles.real[:, None, None] * residues, X[0])


def peak(model: PoleResidue) -> float:
    """The largest gain at any frequency."""
    return float(_peaks(model, _grid(model.poles))[1].max())


def without_gain(model: PoleResidue) -> PoleResidue:
    """Scaled down by whatever gain is left, even in a band so narrow that no grid meets it."""
    top = _peaks(model, _with_crossings(model, _grid(model.poles)))[1].max()
    return model if top <= 1 + _ROUNDING else model.scaled(1 / (top + _UNSEEN * (top - 1)))


def _with_crossings(model: PoleResidue, grid: np.ndarray) -> np.ndarray:
    """With a point in each band that has gain. Its edges are eigenvalues, so none is missed."""
    try:
        edges = unit_gain_points(model.linear, float(np.median(grid)))
    except np.linalg.LinAlgError:
        return grid
    middles = (edges[1:] + edges[:-1]) / 2
    return np.union1d(grid, middles[gains(model(1j * middles)) > 1])


def _grid(poles: np.ndarray) -> np.ndarray:
    if not len(poles):
        return np.zeros(1)
    low, high = abs(poles).min() / _REACH, abs(poles).max() * _REACH
    grid = frequency_grid(poles, low, high)
    between = np.linspace(grid[:-1], grid[1:], _DENSER, endpoint=False)
    return np.union1d(between, [0, high, high * _REACH**2])


def _peaks(model: PoleResidue, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the heights of the gain's highest peaks, and of all points above 1."""
    heights = gains(model(1j * grid))
    padded = np.pad(heights, 1)
    is_high = heights >= min(heights.max(), 1.0) - _NEAR_THE_TOP
    tops = np.flatnonzero(is_high & (heights >= padded[:-2]) & (heights >= padded[2:]))
    low, high = grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, len(grid) - 1)]
    omegas, found = grid[tops], heights[tops]
    for _ in range(_ZOOMS):
        points = np.column_stack([omegas, np.linspace(low, high, _ZOOM_POINTS, axis=1)])
        values = gains(model(1j * points.ravel())).reshape(points.shape)
        omegas, found = points[np.arange(len(tops)), values.argmax(axis=1)], values.max(axis=1)
        step = (high - low) / (_ZOOM_POINTS - 1)
        low, high = np.maximum(omegas - step, 0), omegas + step
    others = np.flatnonzero(heights > 1)[::_ZOOM_POINTS]
    return np.append(omegas, grid[others]), np.append(found, heights[others])


def _least_change(cuts: _Cuts) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest y that obeys the cuts, and which of them bind. None if it was not found.

    This is Lawson and Hanson's reduction of a least distance to non-negative least squares.
    """
    size = cuts.excess.max()
    if size <= 0:
        return None
    M = np.vstack([cuts.rows.T, cuts.excess / size])
    target = np.eye(1, len(M), len(M) - 1)[0]
    R = np.asarray(np.linalg.qr(np.column_stack([M, target]), mode="r"))
    try:
        weights = nnls(R[:, :-1], R[:, -1], maxiter=20 * len(cuts.excess))[0]
    except RuntimeError:
        return None
    residual = M @ weights - target
    return (size * residual[:-1] / residual[-1], weights > 0) if residual[-1] < 0 else None


def _stacked(M: np.ndarray) -> np.ndarray:
    return np.vstack([M.real, M.imag])
