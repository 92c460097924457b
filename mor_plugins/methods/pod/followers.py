"""States that need no modes of their own, since the modes of the others imply theirs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from mor_plugins.linalg.factor import Factor
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Matrix

_DEPENDENT = 1e-8  # of the largest singular value: a direction below it adds nothing to a span


@dataclass(frozen=True)
class Followers:
    """The `states` move along `of @ x` or, with `through`, along its solution for that."""

    states: np.ndarray
    of: Matrix
    through: Factor | None = None

    def columns(self, T: np.ndarray) -> np.ndarray:
        """What the followers span while the other states move along T."""
        spanned = self.of @ T if self.through is None else self.through.solve(self.of @ T)
        span = la.orth(spanned / abs(spanned).max(axis=0, initial=1e-300), _DEPENDENT)
        columns = np.zeros((len(T), span.shape[1]))
        columns[self.states] = span / abs(span).max(axis=0, initial=1e-300)
        return columns


class Rates(Followers):
    """The states that equal `of @ dx/dt`, as `C='f(v)'` and `ddt` give them to their devices.

    With their columns in the basis, a device reads the true rate of its projected argument. Modes
    of their own would make its capacitance any number, and often a negative one.
    """

    @classmethod
    def among(cls, block: Multiport) -> Rates:
        form = block.system
        diagonal, stores = form.A.diagonal(), abs(form.E)
        others = [form.A - sp.diags_array(diagonal), form.B, stores.T]
        others += [group.feeds for group in form.devices]
        is_rate = (stores.sum(axis=1) > 0) & (diagonal != 0) & (form.c == 0)
        for M in others:
            is_rate &= abs(M).sum(axis=1) == 0
        is_rate[: len(block.pins)] = False
        states = np.flatnonzero(is_rate)
        return cls(states, sp.diags_array(1 / diagonal[states]) @ form.E[states])

    def as_charges(self, E: Matrix, G: Matrix) -> Matrix:
        """The capacitances, with those that act through a conductance from a rate."""
        return E + sp.csr_array(G)[:, self.states] @ self.of


def lagging(
    form: NonlinearSystem, states: np.ndarray, leaders: np.ndarray, rate: float
) -> Followers | None:
    """The `states` as followers, if all lag behind the `leaders` with one and the same pole.

    The same branch in every cell of a line does. A projection then keeps its equation exactly, and
    the model needs one coupling for each mode where it would need one for each pair of modes.
    """
    reads = (abs(form.A) + abs(form.E))[states][:, leaders] != 0
    # A branch between two leaders follows their difference, which their modes do not resolve.
    if not len(states) or reads.sum(axis=1).max() != 1:
        return None
    drive, moves = np.zeros(form.order), []
    drive[leaders] = np.random.default_rng(0).standard_normal(len(leaders))
    for s in 10 * rate, rate:
        rows = sp.csr_array(form.A - s * form.E)[states]
        try:
            through = Factor(rows[:, states])
        except np.linalg.LinAlgError:
            return None
        moves.append(through.solve(rows @ drive))
    sizes = la.svdvals(np.column_stack([x / (la.norm(x) or 1.0) for x in moves]))
    is_one_pole = len(sizes) > 1 and sizes[1] < _DEPENDENT * sizes[0]
    return Followers(states, rows, through) if is_one_pole else None
