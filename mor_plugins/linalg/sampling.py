"""Choosing a few columns or rows that stand for all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

_FAINT = 0.02  # of the longest column: a fainter one needs a huge weight, which fits only the data
_NEARLY_DEPENDENT = 1e-9  # of its square: where so little of a column is new, squaring loses it
_PROGRESS = 0.997  # an exchange must cut the residual to this, so that the search ends soon


class Sample(NamedTuple):
    """Columns with positive weights, and the residual that they leave, relative to the target."""

    chosen: np.ndarray
    weights: np.ndarray
    residual: float


class Fit(NamedTuple):
    """The problem G w = target with w >= 0.

    G is given by `column(j)`, by `correlate(r)` = G^T r and by its columns' `norms`.
    """

    column: Callable[[int], np.ndarray]
    correlate: Callable[[np.ndarray], np.ndarray]
    norms: np.ndarray
    target: np.ndarray


def nonnegative_samples(problem: Fit) -> Iterator[Sample]:
    """Ever better fits on ever more columns, by Lawson and Hanson's active-set method."""
    column, correlate, norms, target = problem
    chosen, weights = np.zeros(0, dtype=np.intp), np.zeros(0)
    columns, residual, size = np.zeros((len(target), 0)), target, np.linalg.norm(target)
    scale = 1 / (norms + _FAINT * norms.max(initial=0) + 1e-300)
    barred = np.zeros(len(norms), dtype=bool)
    for _ in range(4 * len(norms)):
        gain = np.where(barred, 0.0, correlate(residual) * scale)
        gain[chosen] = 0
        best = int(gain.argmax())
        if gain[best] <= 1e-13 * size:
            return
        chosen, weights = np.append(chosen, best), np.append(weights, 0.0)
        columns = np.column_stack([columns, column(best)])
        while len(chosen):
            fit = _least_squares(columns, target)
            if fit.min() > 0:
                weights = fit
                break
            parts = np.where(fit <= 0, weights / np.maximum(weights - fit, 1e-300), np.inf)
            weights = weights + parts.min() * (fit - weights)
            stay = np.arange(len(chosen)) != parts.argmin()
            chosen, weights, columns = chosen[stay], weights[stay], columns[:, stay]
        barred[best] = best not in chosen
        residual = target - columns @ weights
        yield Sample(chosen, weights, float(np.linalg.norm(residual) / size))


def exchanged(problem: Fit, sample: Sample) -> Sample:
    """As many columns, with one swapped for another for as long as that improves the fit.

    The greedy choice never moves its first columns, and so needs about a third more of them.
    """
    column, correlate, norms, target = problem
    chosen, weights, error = sample.chosen.copy(), sample.weights, sample.residual
    if not len(chosen) or error < 1e-7:
        return sample
    columns, size = np.column_stack([column(j) for j in chosen]), np.linalg.norm(target)
    overlaps = np.column_stack([correlate(each) for each in columns.T])
    for _ in range(8 * len(chosen)):
        # The change of the squared residual for every pair, by rank-one updates.
        inverse = np.linalg.pinv(overlaps[chosen], hermitian=True)
        shares, pivots = overlaps @ inverse, np.maximum(inverse.diagonal(), 1e-300)
        new = np.maximum(norms**2 - np.einsum("jk,jk->j", shares, overlaps), 1e-10 * norms**2)
        pull = correlate(target - columns @ weights)[:, None] + shares * (weights / pivots)
        gain = np.maximum(pull, 0) ** 2 / (new[:, None] + shares**2 / pivots + 1e-300)
        gain[chosen], gain[norms < 1e-3 * norms.max()] = 0, 0
        entering = gain.argmax(axis=0)
        savings = gain[entering, np.arange(len(chosen))] - weights**2 / pivots
        for k in np.argsort(-savings)[:4]:
            trial = columns.copy()
            trial[:, k] = column(entering[k])
            fit = _least_squares(trial, target)
            found = float(np.linalg.norm(target - trial @ fit) / size)
            if fit.min() > 0 and found < _PROGRESS * error:
                chosen[k], columns, weights, error = entering[k], trial, fit, found
                overlaps[:, k] = correlate(trial[:, k])
                break
        else:
            break
    return Sample(chosen, weights, error)


def _least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    gram = columns.T @ columns
    gram[np.diag_indices_from(gram)] *= 1 + 1e-14
    try:
        factor = la.cho_factor(gram, check_finite=False)
        is_firm = (factor[0].diagonal() ** 2 > _NEARLY_DEPENDENT * gram.diagonal()).all()
    except la.LinAlgError:
        is_firm = False
    if not is_firm:
        norms = np.sqrt(gram.diagonal()) + 1e-300
        fit = la.lstsq(columns / norms, target, check_finite=False, lapack_driver="gelsy")[0]
        return np.asarray(fit / norms)
    fit = la.cho_solve(factor, columns.T @ target, check_finite=False)
    # One refinement wins back most of the digits that the normal equations lose.
    return np.asarray(fit + la.cho_solve(factor, columns.T @ (target - columns @ fit)))


def interpolation_points(U: np.ndarray) -> np.ndarray:
    """Rows at which the columns of U are well determined (Q-DEIM, after Drmac and Gugercin)."""
    return np.asarray(la.qr(U.T, mode="r", pivoting=True)[1][: U.shape[1]])
