"""Lays a `NonlinearSystem` out for the compiled kernels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mor_plugins.jit import ready
from mor_plugins.jit.lanes import WIDTH
from mor_plugins.simulation import lu, newton
from mor_plugins.simulation.laws import compile_laws
from mor_plugins.simulation.newton import Network
from mor_plugins.simulation.pivots import choose_pivots, row_scales
from mor_plugins.simulation.sparse import Packed, pack, product, union, with_magnitudes
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Matrix

_SUMMING_ERROR = 1e-10  # of the currents at a node: a generous bound on the rounding of their sum
_STEEPEST = 1e100  # stands for an infinite slope
_DENSE = 0.3  # of all entries: from here on a dense product is the quicker
_FEW_STATES = 16  # Fewer are factorized in well under a microsecond.
# What things cost, in entries of a solve: one of the matrix, one of a product, and a law.
_UPDATE, _TERM, _LAW = 2.0, 1.0, 20.0
_MOST_KEPT, _MOST_NUMBERS = 12, 80_000_000  # the most factorizations kept, and their most numbers


def _side_by_side(parts: Sequence[Matrix], rows: int) -> Matrix:
    columns = [sp.csc_array(part) for part in parts] or [sp.csc_array((rows, 0))]
    return sp.hstack(columns, format="csc") if len(columns) > 1 else columns[0]


class Layout:
    """A system's matrices and laws, and the `Network` for the pivots chosen last."""

    def __init__(self, system: NonlinearSystem, shunted: np.ndarray) -> None:
        """`shunted` marks the states to which a conductance to ground may be added."""
        n, groups = system.order, system.devices
        self.system = system
        self.laws = compile_laws(groups)
        self._E, self._A = pack(system.E), pack(system.A)
        self._reads = pack(_side_by_side([R.T for g in groups for R in g.reads], n).T)
        self._feeds = pack(_side_by_side([group.feeds for group in groups], n))
        states = np.flatnonzero(shunted).astype(np.uint32)
        diagonal = Packed(np.zeros(0), states, np.ones(len(states)), states)
        self._matrix, (e, a, is_shunted, _) = union(n, self._E, self._A, diagonal, self._coupled())
        self._parts, self._shunt = np.array([e, -a]), np.zeros(n)
        self._shunted, self._shunt_places = states, np.flatnonzero(is_shunted)
        self._unshunted = -a[self._shunt_places]
        self.net: Network | None = None
        self._ready_laws, self._ready_net = (ready(self.laws), ready(self._reads)), None

    def _coupled(self) -> Packed:
        """Has an entry wherever a device reads one state and feeds the equation of another."""
        n, reads, feeds, laws = self.system.order, self._reads, self._feeds, self.laws
        by_device = np.ones(len(reads.index)), laws.owner[reads.index], reads.start
        read = sp.csc_array(by_device, (len(laws.current), n))
        fed = sp.csc_array((np.ones(len(feeds.index)), feeds.index, feeds.start), read.shape[::-1])
        if read.nnz > _DENSE * n * len(laws.current):
            return pack(sp.csc_array(fed.toarray() @ read.toarray()))
        return pack(fed @ read)

    def evaluate(self, x: np.ndarray, time: float = 0.0) -> None:
        """Put the laws' values and slopes at x into `laws`."""
        if len(self.laws.current):
            newton.evaluate(*self._ready_laws, np.ascontiguousarray(x), float(time), False)

    def charge(self, x: np.ndarray) -> np.ndarray:
        self.evaluate(x)
        return np.asarray(self.system.E @ x + product(self._feeds, self.laws.charge, len(x)))

    @cached_property
    def _magnitudes(self) -> tuple[Matrix, Packed, Packed]:
        return abs(self.system.A), with_magnitudes(self._reads), with_magnitudes(self._feeds)

    def imbalance(
        self, x: np.ndarray, b: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is left of each equation at rest, and the most that `change` in x could move it."""
        self.evaluate(x)
        laws, (A, reads, feeds), n = self.laws, self._magnitudes, len(x)
        left = b + self.system.A @ x - self._shunt * x - product(self._feeds, laws.current, n)
        slopes = np.fmin(np.fmax(abs(laws.conductance), 0.0), _STEEPEST)
        moves = slopes * product(reads, change, len(slopes))
        moves = np.bincount(laws.owner, moves, len(laws.current))
        by_devices = product(feeds, moves + _SUMMING_ERROR * abs(laws.current), n)
        return left, A @ change + self._shunt * change + by_devices + _SUMMING_ERROR * abs(b)

    def set_shunt(self, shunt: np.ndarray) -> None:
        if np.array_equal(shunt, self._shunt):
            return
        self._shunt[:] = shunt
        self._parts[newton.CONDUCTING, self._shunt_places] = self._unshunted + shunt[self._shunted]
        if self.net is not None:
            self.net.flags[newton.FACTORED_ALPHA] = self.net.shelf[:, 0] = np.nan

    def pivot(self, alpha: float, *, is_guess: bool = False) -> Network:
        """Choose pivots for the slopes that the laws hold now. Singular: `LinAlgError`."""
        laws, matrix, n = self.laws, self._matrix, self.system.order
        scratch, flags = np.zeros((newton.SCRATCH, n)), np.zeros(newton.FLAGS)
        matrix.value[:] = alpha * self._parts[newton.STORING] + self._parts[newton.CONDUCTING]
        if len(laws.at):
            with np.errstate(all="ignore"):
                slopes = laws.conductance + alpha * laws.capacitance
            slopes = np.nan_to_num(slopes, posinf=_STEEPEST, neginf=-_STEEPEST)
            newton.add_devices(matrix, self._reads, self._feeds, laws.owner, slopes, np.zeros(n))
        scale = row_scales(matrix)
        pattern = choose_pivots(matrix, scale, is_guess=is_guess)
        flags[newton.FACTORED_ALPHA], flags[newton.PATIENCE] = (
            np.nan,
            self._patience(pattern, alpha),
        )
        flags[newton.TRUST_PIVOTS] = newton.GUESSED if is_guess else newton.TRUSTED
        kept = 1 if len(laws.at) or not alpha else _MOST_NUMBERS // (WIDTH * len(pattern.index))
        shelf = np.zeros((min(max(kept, 1), _MOST_KEPT), 2))
        self.net = Network(
            self._E,
            self._A,
            self._reads,
            self._feeds,
            laws,
            lu.allocate(pattern, scale, copies=len(shelf)),
            matrix,
            self._parts,
            scale,
            self._shunt,
            flags,
            scratch,
            shelf,
        )
        self._ready_net = ready(self.net)
        return self.net

    def iterate(
        self, x: np.ndarray, alpha: float, b: np.ndarray, tolerance: np.ndarray, most: int
    ) -> int:
        """Newton's method at time 0, in place, with the pivots chosen last. Returns its status."""
        return int(newton.newton(self._ready_net, x, float(alpha), b, 0.0, 1 / tolerance, most))

    def _patience(self, pattern: lu.Pattern, alpha: float) -> float:
        """The number of Newton's iterations that cost as much as one factorization."""
        reads, feeds, entries = self._reads, self._feeds, len(pattern.index)
        updates = np.diff(pattern.start)[::-1][pattern.sources].sum()
        assembly = (
            len(self._matrix.index)
            + np.diff(feeds.start)[self.laws.owner[reads.index]].sum() / WIDTH
        )
        terms = sum(len(M.index) for M in (self._E, self._A, reads, feeds))
        factorization = _UPDATE * (updates + entries) + _TERM * assembly
        patience = factorization // (entries + _TERM * terms + _LAW * len(self.laws.at))
        if patience >= 2:
            return float(patience)
        # A fresh factorization is the surer way to an operating point, and the more exact one.
        return float(alpha > 0 and self.system.order >= _FEW_STATES)
