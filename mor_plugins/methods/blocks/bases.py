"""Nested bases for a linear block. Each starts with the DC solutions, so models are exact there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.krylov import extend, krylov_blocks, orthonormal
from mor_plugins.linalg.resolvent import Rest
from mor_plugins.measure.reference import Reference
from mor_plugins.methods.blocks.congruence import Family, taper
from mor_plugins.systems import loading
from netlist.devices import Matrix

# A steady source moves nothing, unless a transient skips the operating point.
_STEADY_WEIGHT = 1e-4


def compressed(reference: Reference, corner: float = np.inf, columns: int = 0) -> Family:
    """The surrogate's whole Krylov space, turned so that its columns come in order of importance.

    That is a POD, in the energy norm, of its frequency responses under all the trial loads: the
    sampled Gramian of Phillips and Silveira (2005), which for an RC network is also balanced.
    """
    surrogate = reference.surrogate
    model, basis = surrogate.model, surrogate.basis
    energy = dense(reference.band[1] * model.E - model.A)
    values, U = np.linalg.eigh(energy + energy.T)
    root = np.sqrt(np.abs(values) + (1e-8 * np.abs(values).max(initial=0.0) or 1.0))
    to_energy = root[:, None] * U.T

    static = _in_order(to_energy @ (basis.T @ _static(reference)), len(reference.present))
    others = np.linalg.qr(static, mode="complete")[0][:, static.shape[1] :]
    remainder = others.T @ _snapshots(reference, to_energy, corner)
    # The triangle has the same singular vectors, and unlike the Gramian it keeps the small ones.
    modes = np.linalg.svd(np.transpose(np.linalg.qr(remainder.T, mode="r")))[0]
    Y = np.linalg.qr((U / root) @ np.hstack([static, others @ modes]))[0]
    return Family(reference, model.project(Y), lambda T: basis @ (Y @ T), static.shape[1], corner)


def _snapshots(reference: Reference, to_energy: np.ndarray, corner: float) -> np.ndarray:
    """States in energy coordinates, weighted so that each input under each load counts alike."""
    by_frequency = np.argsort(reference.sweep.omega)[1:]
    omega, Z = (values[by_frequency] for values in reference.sweep)
    X = reference.surrogate.resolvent(1j * omega, to_energy)
    weights = np.gradient(omega) * taper(reference, omega, corner) ** 2
    energies = _adjoint(X) @ X
    mix = np.zeros_like(energies)
    for conductances, limit in reference.loads:
        R = loading.reloading(Z, reference.present, conductances)
        R *= np.sqrt(weights * (omega <= limit))[:, None, None]
        totals = np.abs((R.conj() * (energies @ R)).sum(axis=(0, 1)))
        if reference.one_peak:
            totals = totals.max()
        R *= np.where(reference.is_steady, _STEADY_WEIGHT, 1.0) / np.sqrt(totals + (totals == 0))
        mix += R @ _adjoint(R)
    sizes = np.sqrt(np.abs(mix.diagonal(axis1=1, axis2=2)) + 1e-300)[:, :, None]
    values, U = np.linalg.eigh(mix / sizes / _adjoint(sizes))
    weighted = X @ (sizes * U * np.sqrt(values.clip(0))[:, None])
    return np.ascontiguousarray(weighted.transpose(1, 0, 2)).reshape(X.shape[1], -1).view(float)


def _adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().transpose(0, 2, 1)


def moments(
    reference: Reference, frequencies: Sequence[float], columns: int, corner: float = np.inf
) -> Family:
    """At least so many columns of block moments, taken in turn at each of these frequencies."""
    full = reference.surrogate.full

    def blocks_at(frequency: float) -> Iterator[np.ndarray]:
        if frequency:
            factor = full.factor(2j * np.pi * frequency)
        else:
            factor = Rest(full.E, full.A, reference.band[0]).factor
        return krylov_blocks(lambda X: factor.solve(full.E @ X), factor.solve(full.B))

    V = _in_order(_static(reference), len(reference.present))
    static = V.shape[1]
    for turn in zip_longest(*map(blocks_at, frequencies)):
        if V.shape[1] >= columns:
            break
        for block in turn:
            V = V if block is None else extend(V, block)
    return Family.spanned_by(reference, V, static, corner)


def split(family: Family, is_current: np.ndarray, columns: int) -> Family:
    """The family's first columns, each cut into its voltages and its currents (Freund, 2004)."""
    T = family.lift(np.eye(len(family), min(columns, len(family))))
    V, static = np.zeros((len(T), 0)), 0
    for k, column in enumerate((T / np.linalg.norm(T, axis=0)).T):
        for kind in (~is_current, is_current):
            if np.linalg.norm(column[kind]) > 1e-10:
                V = extend(V, column * kind)
                V[~kind, -1] *= not V[kind, -1].any()  # No rounding from the other kind.
        static = V.shape[1] if k < family.static else static
    return Family.spanned_by(family.reference, V, static, family.corner)


def current_states(E: Matrix, A: Matrix) -> np.ndarray | None:
    """One side of a partition that E and the symmetric part of A never cross, and the skew part
    always does. For a circuit the sides are voltages and currents. None if there is no such thing.
    """
    n, size = A.shape[0], sp.csr_array(abs(A) + abs(A.T))
    same = (sp.csr_array(abs(A + A.T)) > 1e-12 * size) + (sp.csr_array(E) != 0)
    opposite = sp.csr_array(abs(A - A.T)) > 1e-12 * size
    # Each state appears once for each side, and a side is the component in which it then lies.
    labels = connected_components(sp.block_array([[same, opposite], [opposite, same]]), False)[1]
    return None if np.any(labels[:n] == labels[n:]) else np.asarray(labels[:n] > labels[n:])


def _static(reference: Reference) -> np.ndarray:
    """The DC solutions for the pins, then for all sources at their bias, then for each source."""
    X, block = reference.surrogate.static, reference.block
    p = len(block.pins)
    bias = np.ones(X.shape[1] - p)
    bias[: len(block.sources)] = [source.bias for source in block.sources]
    return np.column_stack([X[:, :p], X[:, p:] @ bias, X[:, p:]])


def _in_order(X: np.ndarray, pins: int) -> np.ndarray:
    """A basis of the static solutions that, cut short, still holds the operating point."""
    return extend(extend(orthonormal(X[:, :pins]), X[:, pins]), X[:, pins + 1 :])
