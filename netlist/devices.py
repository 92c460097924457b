"""Nonlinear devices: a current and a charge law, applied to many devices at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from netlist.expr import ZERO, Expr, Var, derivative, evaluate
from netlist.expr.live import Point, any_live, value_at

Matrix = Any  # a 2-D numpy array or a SciPy sparse array
_MOST_SMALL = 10**8  # entries, whose places fit into 32 bits


def as_csr(M: Matrix) -> sp.csr_array:
    """`csr_array(M, dtype=float)`, in a third of the time for the small matrices of a model."""
    if type(M) is sp.csr_array and M.dtype == float:
        return M
    if type(M) is not np.ndarray or M.ndim != 2 or M.size > _MOST_SMALL:
        return sp.csr_array(M, dtype=float)
    rows, columns = M.nonzero()
    start = np.searchsorted(rows, np.arange(len(M) + 1)).astype(np.int32)
    return sp.csr_array((M[rows, columns], columns.astype(np.int32), start), M.shape, float)


def argument(k: int) -> Var:
    """The k-th argument of a law."""
    return Var(f"x{k}")


def _scaled_rows(M: Matrix, factors: np.ndarray) -> Matrix:
    if not sp.issparse(M):
        return factors[:, None] * M
    M = as_csr(M)
    values = M.data * np.repeat(factors, np.diff(M.indptr))
    return sp.csr_array((values, M.indices, M.indptr), M.shape)


@dataclass(frozen=True)
class Law:
    """What one kind of device does, as expressions of x0, x1, ..., time and named parameters.

    arity     The number of arguments.
    current   The current through the device.
    charge    The charge that it stores.
    junction  Whether it is a pn junction. That has one argument, and the parameters `nvt` (emission
              coefficient times thermal voltage), `vcrit` and, if it breaks down, `bv`, by which
              Newton's method limits its steps. Its law conducts `gmin` siemens besides, and a
              simulator puts `card_gmin` across the D element that it is written as.
    """

    arity: int
    current: Expr = ZERO
    charge: Expr = ZERO
    junction: bool = False


class DiodeCard(NamedTuple):
    """What writes a junction back as a D element: ngspice's model and instance parameters.

    Series resistance is a linear element of its own, and `m=` is part of `Devices.feeds`.
    """

    model: tuple[tuple[str, float], ...]
    instance: tuple[tuple[str, float], ...]

    @property
    def values(self) -> list[float]:
        return [value for _, value in (*self.model, *self.instance)]

    def at(self, point: Point) -> DiodeCard:
        """The card with plain numbers in place of any live ones."""
        parts = (tuple((name, value_at(value, point)) for name, value in part) for part in self)
        return DiodeCard(*parts) if any_live(self.values) else self


@dataclass(frozen=True, eq=False)
class Devices:
    """Devices that share a law. `len` gives their number.

    law     Their `Law`.
    reads   A matrix for each argument: argument k of device j is `(reads[k] @ x)[j] + bias[k, j]`.
    feeds   Device j's current, plus the rate of change of its charge, leaves the equations through
            column j of this matrix.
    params  The law's parameters, each with one value per device.
    bias    The arguments at x = 0. It is zero by default.
    names   The element's name for each device, or nothing.
    cards   What writes each device back as a diode, or nothing.
    counts  How many like devices each stands for. `feeds` has this factor already, but noise grows
            only as its root. It is one by default.
    live    Those of `params` that follow live parameters, as numbers that say how.
    """

    law: Law
    reads: tuple[Matrix, ...]
    feeds: Matrix
    params: Mapping[str, np.ndarray] = field(default_factory=dict)
    bias: np.ndarray = None  # type: ignore[assignment]
    names: Sequence[str] = ()
    cards: Sequence[DiodeCard] = ()
    counts: np.ndarray = None  # type: ignore[assignment]
    live: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.bias is None:
            object.__setattr__(self, "bias", np.zeros((self.law.arity, len(self))))
        if self.counts is None or len(self.counts) != len(self):
            object.__setattr__(self, "counts", np.ones(len(self)))

    def __len__(self) -> int:
        return int(self.feeds.shape[1])

    def arguments(self, x: np.ndarray) -> list[np.ndarray]:
        """Evaluate what the devices read, such as the voltages across diodes.

        x  A state, or several as columns.

        Returns an array for each argument of the law, with a row for each device.
        """
        return [((R @ x).T + bias).T for R, bias in zip(self.reads, self.bias, strict=True)]

    def evaluate(self, expr: Expr, x: np.ndarray, time: Any = 0.0) -> np.ndarray:
        """Evaluate an expression of the law for every device.

        expr  The expression, such as `law.current`.
        x     A state, or several as columns.
        time  The time in seconds, or one for each column.

        Returns a row for each device, and a column for each column of x.
        """
        values = {argument(k).name: w.T for k, w in enumerate(self.arguments(x))}
        result = evaluate(expr, {**self.params, **values, "time": np.asarray(time)[..., None]})
        return np.broadcast_to(result, (*x.shape[1:], len(self))).T

    def jacobian(self, expr: Expr, x: np.ndarray, time: float = 0.0) -> Matrix:
        """Differentiate `feeds @ expr` with respect to the state.

        expr  The expression, such as `law.current`.
        x     The state at which to do so.
        time  The time in seconds.

        Returns a sparse matrix with a row for each equation and a column for each state.
        """
        parts = []
        for k, R in enumerate(self.reads):
            slope = derivative(expr, argument(k).name)
            if slope != ZERO:
                parts.append(as_csr(self.feeds @ _scaled_rows(R, self.evaluate(slope, x, time))))
        if not parts:
            return sp.csr_array((self.feeds.shape[0], len(x)))
        return sum(parts[1:], parts[0])

    def select(self, chosen: np.ndarray, weights: np.ndarray | None = None) -> Devices:
        """Pick some of the devices.

        chosen   Their indices.
        weights  How many times each of them counts. The default is once.

        Returns those devices.
        """
        feeds = self.feeds[:, chosen]
        return Devices(
            self.law,
            tuple(R[chosen] for R in self.reads),
            feeds if weights is None else feeds @ sp.diags_array(weights),
            {name: values[chosen] for name, values in self.params.items()},
            self.bias[:, chosen],
            [self.names[j] for j in chosen] if self.names else (),
            [self.cards[j] for j in chosen] if self.cards else (),
            self.counts[chosen] * (1.0 if weights is None else weights),
            {name: [values[j] for j in chosen] for name, values in self.live.items()},
        )

    def project(self, V: Matrix, W: Matrix) -> Devices:
        """Connect the devices to a projected system.

        V  The basis of the states, x = V z.
        W  The test basis: the equations are multiplied by W^T.

        Returns the same devices, reading z and feeding the new equations.
        """
        return replace(self, reads=tuple(R @ V for R in self.reads), feeds=W.T @ self.feeds)
