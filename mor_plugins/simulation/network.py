"""Lays a `NonlinearSystem` out for the compiled kernels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mor_plugins.simulation import newton
from mor_plugins.simulation.newton import Laws, Network
from mor_plugins.simulation.sparse import Factors, allocate_factors, choose_pivots, pack
from mor_plugins.simulation.tape import TapeBuilder
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, Matrix, argument
from netlist.expr import derivative, substitute

_SUMMING_ERROR = 1e-10  # of the currents at a node: a generous bound on the rounding of their sum
_WORTH_KEEPING = 3  # iterations that a factorization must cost for a copy of it to be cheaper
_SHELF_ROWS, _SHELF_NUMBERS = 12, 80_000_000  # the most factorizations kept, and their most numbers


def _shelf(lu: Factors, is_wanted: bool) -> np.ndarray:
    width = 2 + len(lu.L.value) + len(lu.U.value) + len(lu.inverse_pivots)
    return np.zeros((min(_SHELF_ROWS, _SHELF_NUMBERS // width) if is_wanted else 0, width))


def _compile_laws(groups: Sequence[Devices]) -> Laws:
    devices = sum(len(group) for group in groups)
    arguments = sum(len(group) * group.law.arity for group in groups)
    edges = np.cumsum([0, arguments, devices, devices, arguments, arguments])
    _, current, charge, conductance, capacitance, reserved = (int(edge) for edge in edges)
    builder = TapeBuilder(reserved)
    owner: list[np.ndarray] = [np.zeros(0)]
    junctions: list[np.ndarray] = [np.zeros(0)]
    limits = [np.zeros((0, 3))]
    device = first = 0
    for group in groups:
        count, law = len(group), group.law
        # Parameters that all devices share fold into the expressions.
        shared = {name: v[0] for name, v in group.params.items() if np.all(v == v[0])}
        i, q = substitute(law.current, shared), substitute(law.charge, shared)
        inputs = {argument(k).name: first + k * count for k in range(law.arity)}
        outputs = [(i, current + device), (q, charge + device)]
        for name, at in inputs.items():
            outputs += [(derivative(i, name), conductance + at)]
            outputs += [(derivative(q, name), capacitance + at)]
        builder.add(count, inputs, group.params, outputs)
        owner += [device + np.arange(count)] * law.arity
        if law.junction:
            bv = group.params.get("bv", np.full(count, np.inf))
            junctions.append(first + np.arange(count))
            limits.append(np.column_stack([group.params["nvt"], group.params["vcrit"], bv]))
        device, first = device + count, first + count * law.arity
    tape = builder.build()
    at_view, i_view, q_view, g_view, c_view = np.split(tape.registers[:reserved], edges[1:-1])
    return Laws(
        at_view,
        i_view,
        q_view,
        g_view,
        c_view,
        tape,
        np.concatenate(owner).astype(np.uint32),
        np.concatenate([np.zeros(0), *(group.bias.ravel() for group in groups)]),
        np.zeros(arguments),
        np.concatenate(junctions).astype(np.uint32),
        np.ascontiguousarray(np.concatenate(limits)),
    )


class Layout:
    """A system's matrices and laws, and the `Network` for the pivots chosen last."""

    def __init__(self, system: NonlinearSystem, shunted: np.ndarray) -> None:
        """`shunted` marks the states to which a conductance to ground may be added."""
        n, groups = system.order, system.devices
        self.system = system
        self.laws = _compile_laws(groups)
        reads = [sp.csr_array(R) for group in groups for R in group.reads]
        feeds = [sp.csc_array(group.feeds) for group in groups]
        self._reads = sp.vstack([sp.csr_array((0, n)), *reads], format="csr")
        self._feeds = sp.hstack([sp.csc_array((n, 0)), *feeds], format="csc")
        self._feeds_by_argument = self._feeds[:, self.laws.owner]
        coupled = self._couple(abs(self._feeds_by_argument), abs(self._reads))
        total = abs(system.E) + abs(system.A) + coupled + sp.diags_array(shunted.astype(float))
        self._pattern = sp.csr_array(total > 0, dtype=float)
        self._shunt = np.zeros(n)
        self._packed_reads = pack(sp.csc_array(self._reads))
        self.net: Network | None = None
        self.rows: np.ndarray = np.arange(n)
        self.scale: np.ndarray = np.ones(n)

    @staticmethod
    def _couple(feeds: Matrix, reads: Matrix) -> Matrix:
        if reads.nnz > 0.3 * reads.shape[0] * reads.shape[1]:
            return sp.csr_array(feeds.toarray() @ reads.toarray())
        return feeds @ reads

    def evaluate(self, x: np.ndarray, time: float = 0.0) -> None:
        """Put the laws' values and slopes at x into `laws`."""
        newton.evaluate(self.laws, self._packed_reads, x, time, False)

    def charge(self, x: np.ndarray) -> np.ndarray:
        self.evaluate(x)
        return np.asarray(self.system.E @ x + self._feeds @ self.laws.charge)

    @cached_property
    def _magnitudes(self) -> tuple[Matrix, Matrix, Matrix]:
        return abs(self.system.A), abs(self._reads), abs(self._feeds)

    def imbalance(
        self, x: np.ndarray, b: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is left of each equation at rest, and the most that `change` in x could move it."""
        self.evaluate(x)
        laws, (A, reads, feeds) = self.laws, self._magnitudes
        left = b + self.system.A @ x - self._shunt * x - self._feeds @ laws.current
        slopes = np.nan_to_num(abs(laws.conductance), posinf=1e100)
        moves = np.bincount(laws.owner, slopes * (reads @ change), len(laws.current))
        rounding = _SUMMING_ERROR * (abs(b) + feeds @ abs(laws.current))
        return left, A @ change + self._shunt * change + feeds @ moves + rounding

    def set_shunt(self, shunt: np.ndarray) -> None:
        if self.net is not None and not np.array_equal(shunt, self._shunt):
            self.net.flags[newton.FACTORED_ALPHA] = self.net.shelf[:, 0] = np.nan
            self.net.shunt[:] = self.scale * shunt
        self._shunt = shunt

    def restore(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of `equations`."""
        return np.asarray(vector[np.argsort(self.rows)] / self.scale)

    def equations(self, vector: np.ndarray) -> np.ndarray:
        """A vector with an entry per equation, scaled and ordered as the kernels have them."""
        return np.asarray((self.scale * vector)[self.rows])

    def columns(self, M: Matrix) -> Matrix:
        M = sp.csr_array(M, copy=True)
        M.data *= np.repeat(self.scale, np.diff(M.indptr))
        return sp.csc_array(M[self.rows])

    def pivot(self, alpha: float) -> Network:
        """Choose pivots for the slopes that the laws hold now. Singular: `LinAlgError`."""
        laws, system, n = self.laws, self.system, self.system.order
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(laws.conductance + alpha * laws.capacitance, posinf=1e100)
        J = alpha * system.E - system.A + sp.diags_array(self._shunt)
        if len(slopes):
            J = J + self._couple(self._feeds_by_argument, sp.diags_array(slopes) @ self._reads)
        largest = abs(J).max(axis=1).toarray().ravel()
        scale = 2.0 ** -np.round(np.log2(np.where(largest > 1e-290, largest, 1.0)))
        self.rows, order = choose_pivots(sp.diags_array(scale) @ J, self._pattern)
        self.scale = scale
        lu = allocate_factors(self._pattern[self.rows], order)
        flags = np.zeros(newton.FLAGS)
        flags[newton.FACTORED_ALPHA], flags[newton.TRUST_PIVOTS] = np.nan, 1
        below = np.diff(lu.L.start).astype(float)
        factorization = below[lu.above.index].sum() + 2 * self._pattern.nnz
        factorization += np.diff(self._feeds_by_argument.indptr) @ np.diff(self._reads.indptr)
        iteration = len(lu.L.index) + len(lu.U.index) + 2 * self._pattern.nnz
        iteration += 2 * self._reads.nnz + 60 * len(laws.at)
        flags[newton.PATIENCE] = factorization // max(iteration, 1)
        self.net = Network(
            pack(self.columns(system.E)),
            pack(self.columns(system.A)),
            self._packed_reads,
            pack(self.columns(self._feeds)),
            laws,
            lu,
            np.argsort(self.rows).astype(np.uint32),
            scale * self._shunt,
            flags,
            np.zeros((newton.SCRATCH, n)),
            _shelf(lu, not len(laws.at) and flags[newton.PATIENCE] >= _WORTH_KEEPING),
        )
        return self.net
