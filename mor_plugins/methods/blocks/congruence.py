"""Projections of a linear block onto nested bases, with its pins as coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from mor_plugins.linalg.nullspace import echelon
from mor_plugins.linalg.pencil import is_symmetric
from mor_plugins.measure.reference import Reference
from mor_plugins.measure.surrogate import Surrogate
from mor_plugins.search.order import growing, smallest
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import is_dissipative

_GROWTH, _SLACK = 1.5, 0.02  # An estimate costs no simulation, so the search is fine.
_LOOK_BACK = 8  # columns below a size that passes, among which a smaller one is sought


class Family:
    """The projections of a block onto the first so many columns of one basis.

    `lift` takes coordinates in the basis to the states of the reference's `surrogate.full`, and
    `system` is that system in those coordinates. The first `static` columns make a model exact at
    DC. Errors count less above the angular frequency `corner`, as an edge's spectrum does.
    """

    def __init__(
        self,
        reference: Reference,
        system: LinearSystem,
        lift: Callable[[np.ndarray], np.ndarray],
        static: int,
        corner: float = np.inf,
    ) -> None:
        self.reference, self.system, self.lift = reference, system, lift
        self.static, self.corner = static, corner
        self._errors: dict[int, float] = {}
        self._models: dict[int, Multiport] = {}

    @classmethod
    def spanned_by(
        cls, reference: Reference, V: np.ndarray, static: int, corner: float = np.inf
    ) -> Family:
        return cls(reference, reference.surrogate.full.project(V), V.__matmul__, static, corner)

    def __len__(self) -> int:
        return self.system.order

    def model(self, columns: int) -> Multiport:
        """The congruence onto so many columns, with the pin voltages among its coordinates."""
        if columns not in self._models:
            block, p = self.reference.block, len(self.reference.block.pins)
            T = self.reference.surrogate.scale[:, None] * self.lift(self._pins_first(columns))
            model = block.project(T[p:, p:], T[p:, :p])
            if self._is_symmetric:  # Exact symmetry halves the elements.
                E, A = ((M + M.T) / 2 for M in (model.system.E, model.system.A))
                model = replace(model, system=replace(model.system, E=E, A=A))
            self._models[columns] = model
        return self._models[columns]

    def columns_for(self, order: int) -> int:
        """The most columns that give a model of no more than this order."""
        p = len(self.reference.block.pins)
        columns = min(order + p, len(self))
        while self._pins_first(columns).shape[1] > order + p:
            columns -= 1
        return columns

    def error(self, columns: int) -> float:
        """The port error of `model(columns)`, estimated without touching the block's states."""
        if columns not in self._errors:
            try:
                model = self.system.project(self._coordinates(columns))
                self._errors[columns] = self._estimate(
                    Surrogate(model, self.reference.band, self.reference.surrogate.sharp_to)
                )
            except np.linalg.LinAlgError:
                self._errors[columns] = np.inf
        return self._errors[columns]

    def least(self, tol: float, above: int = 0) -> int:
        """The fewest columns beyond `above` found to meet `tol`, or else the most accurate."""
        low = max(above, self.static - 1, 0)
        sizes = growing(min(low + 1, len(self)), len(self), _GROWTH)
        found = smallest(lambda columns: self.error(columns) <= tol, sizes, low, _SLACK)
        if found is None:
            return min((k for k in self._errors if k > above), key=self.error, default=len(self))
        # Half of an oscillating pair detunes the sharp modes, so errors rise and fall by decades.
        columns = found - 1
        while self.reference.rings() and columns > max(low, found - _LOOK_BACK - 1):
            found = columns if self.error(columns) <= tol else found
            columns -= 1
        return found

    def _pins_first(self, columns: int) -> np.ndarray:
        """Coordinates of which the first are the pin voltages, and the rest leave pins still."""
        p, weights = len(self.reference.present), np.sqrt(self.reference.present)
        Y = self._coordinates(columns)
        voltages = weights[:, None] * (self.system.C[:p] @ Y)
        moves = voltages.any(axis=0)
        if not moves.any():
            return np.hstack([np.zeros((len(Y), p)), Y])
        U, values, Vt = la.svd(voltages[:, moves])
        # A combination of pins that the basis never moves has nothing behind it.
        rank = int(np.count_nonzero(values > 1e-7 * values[0]))
        lift = Vt[:rank].T / values[:rank] @ U.T[:rank] * weights
        return np.hstack([Y[:, moves] @ lift, Y[:, moves] @ Vt[rank:].T, Y[:, ~moves]])

    def _coordinates(self, columns: int) -> np.ndarray:
        """The first columns, less any charge or flux that is conserved and so never excited.

        Such a mode would leave a simulator's operating point undetermined.
        """
        E, A = self.system.E[:columns, :columns], self.system.A[:columns, :columns]
        Y = np.eye(len(self), columns)
        _, values, Vt = la.svd(np.vstack([A, A.T, self.system.B[:columns].T]), full_matrices=False)
        null = Vt[values <= 1e-13 * values.max(initial=0.0)].T
        if not null.size:
            return Y
        # Solving for a few coordinates, unlike a rotation, keeps voltages and currents apart.
        stored, pivots = echelon(self.reference.band[1] * E @ null + 1e-13 * null)
        Y[pivots] -= np.where(np.abs(stored) > 1e-12, stored, 0.0).T
        return np.delete(Y, pivots, axis=1)

    @cached_property
    def _is_symmetric(self) -> bool:
        full = self.reference.surrogate.full
        return is_symmetric(full.E) and is_symmetric(full.A)

    @cached_property
    def _may_turn_unstable(self) -> bool:
        surrogate = self.reference.surrogate
        return not (is_dissipative(surrogate.full.E, surrogate.full.A) or surrogate.is_unstable)

    def _estimate(self, model: Surrogate) -> float:
        if model.is_unstable and self._may_turn_unstable:
            return np.inf
        worst = 0.0
        for miss in self.reference.misses(model):
            errors = miss.errors.max(axis=(1, 2), initial=0.0)
            worst = max(worst, np.max(errors * taper(self.reference, miss.omega, self.corner)))
        return float(worst)


def taper(reference: Reference, omega: np.ndarray, corner: float) -> np.ndarray:
    """How much each frequency counts: as in the spectrum of a step beyond `corner`.

    What rings there is struck by the corners of edges, whose spectrum falls twice as fast.
    """
    return np.asarray(np.hypot(1, omega / corner) ** (-2 if reference.surrogate.oscillates else -1))
