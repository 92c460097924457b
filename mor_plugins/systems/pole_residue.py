"""Linear systems as sums of partial fractions, which is the form that a fit to data has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg as la

from mor_plugins.errors import UnsupportedError
from mor_plugins.systems.base import System
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem

_ROUNDING = 1e-13  # of a residue's norm: a smaller singular value gets no state


@dataclass(frozen=True, eq=False, repr=False)
class PoleResidue(System):
    """H(s) = D + the sum of residues[k] / (s - poles[k]), with s in radians per second.

    A pole above the real axis stands for its conjugate too. Each pole takes as many states as its
    residue has rank, and a pair twice as many.
    """

    poles: np.ndarray
    residues: np.ndarray
    D: np.ndarray

    @property
    def order(self) -> int:
        return int(self.ranks @ np.where(self.poles.imag, 2, 1))

    @property
    def inputs(self) -> int:
        return int(self.D.shape[1])

    @property
    def outputs(self) -> int:
        return int(self.D.shape[0])

    @cached_property
    def ranks(self) -> np.ndarray:
        values = np.linalg.svd(self.residues, compute_uv=False)
        return np.asarray(np.count_nonzero(values > _ROUNDING * values[:, :1], axis=1))

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """H for an array of s."""
        is_pair = self.poles.imag != 0
        poles = np.append(self.poles, self.poles[is_pair].conj())
        residues = np.concatenate([self.residues, self.residues[is_pair].conj()])
        return np.asarray(self.D + np.tensordot(1 / (s[:, None] - poles), residues, 1))

    def scaled(self, factors: float | np.ndarray) -> PoleResidue:
        """With each entry of H multiplied by its factor."""
        return PoleResidue(self.poles, self.residues * factors, self.D * factors)

    def lower(self) -> NonlinearSystem:
        return self.linear.lower()

    @cached_property
    def linear(self) -> LinearSystem:
        """A real, block-diagonal realization. No state grows much larger than the inputs."""
        A, B, C = [np.zeros((0, 0))], [np.zeros((0, self.inputs))], [np.zeros((self.outputs, 0))]
        for pole, residue, rank in zip(self.poles, self.residues, self.ranks, strict=True):
            shows, reads = _factors(residue, rank)
            damping = abs(pole.real)
            for c, b in zip(shows.T / damping, reads * damping, strict=True):
                if pole.imag:
                    A.append(np.array([[pole.real, -pole.imag], [pole.imag, pole.real]]))
                    B.append(np.array([b.real, b.imag]))
                    C.append(2 * np.array([c.real, -c.imag]).T)
                else:
                    A.append(np.array([[pole.real]]))
                    B.append(b.real[None])
                    C.append(c.real[:, None])
        return LinearSystem(la.block_diag(*A), np.vstack(B), np.hstack(C), self.D)

    @classmethod
    def convert(cls, system: System) -> Self:
        if isinstance(system, cls):
            return system
        raise UnsupportedError("only a fit to data has the form of partial fractions")


def _factors(residue: np.ndarray, rank: int) -> Sequence[np.ndarray]:
    """Some of its columns, and how they mix to give it. At full rank each state reads one input."""
    R, order = la.qr(residue, mode="r", pivoting=True)
    mixing = np.zeros((rank, len(order)), dtype=complex)
    mixing[:, order[:rank]] = np.eye(rank)
    if 0 < rank < len(order):
        mixing[:, order[rank:]] = la.solve_triangular(R[:rank, :rank], R[:rank, rank:])
    return residue[:, order[:rank]], mixing
