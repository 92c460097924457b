"""Gathers the elements that depend on parameters in the same way into a few terms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from mor_plugins.systems.box import Box
from mor_plugins.systems.parametric import Term
from netlist.expr import ONE, Expr
from netlist.expr.live import Live

MOST_TERMS = 32  # Each value of a model is a sum of so many, and its order grows with them too.
EXACT = 1e-9  # of an element's value: formulas that differ by less are one but for rounding
_FLOOR = 1e-6  # of a formula's largest value: nearer zero than this, its error is absolute

Entries = Iterable[tuple[int, int, float]]


class Sharing:
    """A few `weights`, of which every other formula is a combination. The first is 1.

    Each is met within the share `accuracy` of its own value, so no element changes its sign. A
    thousand resistors with temperature coefficients of their own then need about five weights.
    `lost` has the formulas for which `MOST_TERMS` are too few: the commonest come first.
    """

    def __init__(self, counts: Counter[Expr], box: Box, accuracy: float = EXACT) -> None:
        cores = [ONE, *(core for core, _ in counts.most_common())]
        values = box.values(*cores)
        is_finite = np.isfinite(values).all(axis=1)
        self.infinite = {core for core, ok in zip(cores, is_finite, strict=True) if not ok}
        values[~is_finite] = 0.0
        uses = np.array([0, *(counts[core] for core in cores[1:])])
        chosen, mix, is_lost = _spanning(values, uses, accuracy)
        self.weights = [cores[k] for k in chosen]
        self.lost = {core for core, lost in zip(cores, is_lost, strict=True) if lost}
        self._mix, self._row = mix, {core: k for k, core in enumerate(cores)}

    def terms(self, size: int, E: Entries, A: Entries, c: Entries) -> tuple[Term, ...]:
        """The terms of matrices with these entries. Those of the vector c are in column 0."""
        shares = [self._shares(entries, size) for entries in (E, A, c)]
        return tuple(
            Term(weight, E, A, c[:, [0]].toarray().ravel())
            for weight, E, A, c in zip(self.weights, *shares, strict=True)
        )

    def _shares(self, entries: Entries, size: int) -> list[sp.csr_array]:
        rows, columns, scales, kinds = [], [], [], []
        for row, column, value in entries:
            rows.append(row)
            columns.append(column)
            scales.append(value.scale if isinstance(value, Live) else value)
            kinds.append(self._row[value.core] if isinstance(value, Live) else 0)
        matrices = []
        for mix in self._mix.T:
            M = sp.csr_array((scales * mix[kinds], (rows, columns)), shape=(size, size))
            M.eliminate_zeros()
            matrices.append(M)
        return matrices


def _spanning(
    values: np.ndarray, uses: np.ndarray, accuracy: float
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Some rows, each row as a combination of those, and which rows that does not reproduce."""
    peaks = abs(values).max(axis=1, keepdims=True)
    peaks[peaks == 0] = 1.0
    rows, chosen = values / peaks, [0]
    while True:
        mix = np.linalg.lstsq(rows[chosen].T, rows.T, rcond=None)[0].T
        mix[abs(mix) < 1e-5 * EXACT] = 0.0
        mix[chosen] = np.eye(len(chosen))
        errors = (abs(mix @ rows[chosen] - rows) / np.maximum(abs(rows), _FLOOR)).max(axis=1)
        is_lost = errors > accuracy
        if not is_lost.any() or len(chosen) == MOST_TERMS:
            return chosen, mix * peaks / peaks[chosen].T, is_lost
        # Taking one that differs most keeps the coefficients small.
        is_far = np.minimum(errors, 1.0) >= min(errors.max(), 1.0) / 10
        chosen.append(int(np.argmax(np.where(is_far, uses, -1))))


def cores_of(values: Iterable[float]) -> Counter[Expr]:
    return Counter(value.core for value in values if isinstance(value, Live))
