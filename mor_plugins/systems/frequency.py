"""Frequency responses of small linear systems, at many frequencies at once."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.grids import AROUND_RESONANCE, frequency_grid
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.proper import ProperPart

__all__ = ["AROUND_RESONANCE", "Modes", "frequency_grid", "gains", "response_at"]

_CHUNK = 1024  # frequencies evaluated at once, to bound memory
_LARGEST_INVERSE = 1e7  # of the eigenvectors: beyond it, a sum over modes loses half the digits


def gains(H: np.ndarray) -> np.ndarray:
    """The spectral norm of each matrix in a stack. It is infinite where one is not finite."""
    finite = np.isfinite(H).all(axis=(1, 2))
    result = np.full(len(H), np.inf)
    if min(H.shape[1:]) <= 1:
        result[finite] = np.linalg.norm(H[finite], axis=(1, 2))
    else:
        result[finite] = np.linalg.svd(H[finite], compute_uv=False)[:, 0]
    return result


class Modes:
    """The poles and residues of a small system. Calling it gives H(s) for an array of s.

    Where the eigenvectors are too ill-conditioned, or the index is too high, it solves instead.
    """

    def __init__(self, system: LinearSystem) -> None:
        self.system, self.is_modal = system, False
        self.proper: LinearSystem | None
        self.M = np.zeros_like(system.D)
        try:
            if not (
                isinstance(system.E, np.ndarray) and np.array_equal(system.E, np.eye(system.order))
            ):
                part = ProperPart.of(system)
                system, self.M = part.whole().system, part.M
        except (UnsupportedError, np.linalg.LinAlgError):
            self.proper, self.poles = None, _pencil_poles(system)
            return
        self.proper, A, self.D = system, system.A, system.D
        symmetric = np.array_equal(A, A.T)
        self.poles, self.vectors = np.linalg.eigh(A) if symmetric else np.linalg.eig(A)
        try:
            self.inverse = self.vectors.T if symmetric else np.linalg.inv(self.vectors)
            self.is_modal = bool(np.abs(self.inverse).max(initial=0.0) < _LARGEST_INVERSE)
        except np.linalg.LinAlgError:
            self.inverse = np.linalg.pinv(self.vectors)
        self.B, self.C = self.inverse @ system.B, system.C @ self.vectors
        if self.is_modal and self.system.order > system.order and not self._agrees():
            self.proper, self.poles, self.is_modal = None, _pencil_poles(self.system), False

    def _agrees(self) -> bool:
        """Whether plain solves confirm the split, which a rank that rounding blurs can spoil."""
        sizes = np.abs(self.poles)
        sizes = sizes[sizes > self.blur]
        points = (0.8 + 0.6j) * np.percentile(sizes, [0, 30, 60, 90]) if len(sizes) else sizes
        solved = np.reshape(
            [response_at(self.system, s) for s in points], (len(points), *self.D.shape)
        )
        return bool(np.all(gains(self(points) - solved) <= 1e-5 * gains(solved).max(initial=0.0)))

    @property
    def blur(self) -> np.ndarray:
        """How far rounding may have moved each pole's real part."""
        sizes = np.abs(self.poles)
        return np.asarray(1e-11 * sizes + 4e-15 * sizes.max(initial=0.0))

    def __call__(self, s: np.ndarray) -> np.ndarray:
        system = self.system
        if not self.is_modal:
            solved = [response_at(self.proper or system, point) for point in s]
            H = np.reshape(solved, (len(s), *system.D.shape))
            return H if self.proper is None else H + s[:, None, None] * self.M
        with np.errstate(all="ignore"):
            return np.asarray(self.observe(self.C, s) + self.D + s[:, None, None] * self.M)

    def observe(self, C: np.ndarray, s: np.ndarray) -> np.ndarray:
        """C (s - poles)^-1 B for each s, where C reads the modes."""
        H = np.empty((len(s), len(C), self.B.shape[1]), dtype=complex)
        for first in range(0, len(s), _CHUNK):
            weights = 1 / (s[first : first + _CHUNK, None] - self.poles)
            for k, row in enumerate(C):
                H[first : first + _CHUNK, k] = weights @ (row[:, None] * self.B)
        return H


def response_at(system: LinearSystem, s: complex, refined: bool = False) -> np.ndarray:
    """H(s), which is infinite at a pole.

    A plain solve loses as many digits as a resonance is sharp. A `refined` one regains three, where
    the platform has extended precision.
    """
    s = s if s.imag else s.real
    try:
        factor = system.factor(s)
    except np.linalg.LinAlgError:
        return np.full(system.D.shape, np.inf)
    X = factor.solve(system.B)
    if refined:
        wide = X.astype(np.result_type(X, np.longdouble))
        X = X + factor.solve((system.B - s * (system.E @ wide) + system.A @ wide).astype(X.dtype))
    return np.asarray(system.C @ X + system.D)


def _pencil_poles(system: LinearSystem) -> np.ndarray:
    with np.errstate(all="ignore"):
        poles = la.eigvals(dense(system.A), dense(system.E))
    return np.asarray(poles[np.isfinite(poles)])
