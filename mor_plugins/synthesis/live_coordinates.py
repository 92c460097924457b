"""Coordinates for a model with live parameters. No one set of modes suits all its terms."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from mor_plugins.linalg.factor import dense
from mor_plugins.systems.box import Box
from mor_plugins.systems.parametric import ParametricSystem, Term
from mor_plugins.systems.realization import FAINT, free_states

_NOISE = 1e-11  # of the diagonal: a smaller entry is rounding, yet would be an element
_MOST_PENCILS = 2  # of the terms of E, and of A: with more, the others fill the matrix anyway
_CORNERS = 64  # at which the size of each weight is taken


def candidates(system: ParametricSystem, pins: int) -> Iterator[ParametricSystem]:
    """The same system in several coordinates, in each of which two of its matrices are diagonal.

    Each is a congruence, so the terms stay symmetric and the model passive.
    """
    E, G = _symmetric(system.E), -_symmetric(system.A)
    free = free_states(system, pins) & ((E.diagonal() > 0) | (G.diagonal() > 0))
    part = np.ix_(free, free)
    both = free & (E.diagonal() > 0) & (G.diagonal() > 0)
    rate = np.median(G.diagonal()[both] / E.diagonal()[both]) if both.any() else 1.0
    energy = G + rate * E
    stored = [_symmetric(x.E) for x in system.terms[1:] if dense(x.E)[part].any()]
    lost = [_symmetric(x.A) for x in system.terms[1:] if dense(x.A)[part].any()]
    pencils = [(E, energy), *((M, E) for M in stored[:_MOST_PENCILS])]
    pencils += [(M, energy) for M in lost[:_MOST_PENCILS] if not E[part].any()]
    is_any = False
    for M, K in pencils if free.any() else ():
        with suppress(np.linalg.LinAlgError):
            scale = np.outer(*[1 / np.sqrt(energy.diagonal()[free].clip(1e-300))] * 2)
            modes = la.eigh(M[part] * scale, K[part] * scale)[1] * scale[:, :1]
            yield _tidied(system.project(_with_modes(modes, free, rate * E, energy)))
            is_any = True
    if not is_any:
        yield _tidied(system)


def _symmetric(M: sp.csr_array) -> np.ndarray:
    return np.asarray(dense(M + M.T) / 2)


def _with_modes(
    modes: np.ndarray, free: np.ndarray, stored: np.ndarray, energy: np.ndarray
) -> np.ndarray:
    """The whole change of coordinates. At the nominal point, no capacitor joins pin and mode."""
    T = np.eye(len(free))
    T[np.ix_(free, free)] = modes / abs(modes).max(axis=0)
    V = T[:, free]
    charges = np.einsum("ij,ij->j", V, stored @ V)
    slow = charges > FAINT * np.einsum("ij,ij->j", V, energy @ V)
    T[:, ~free] -= V[:, slow] @ (V[:, slow].T @ stored[:, ~free] / charges[slow, None])
    return T


def _tidied(system: ParametricSystem) -> ParametricSystem:
    corners = Box(system.ranges).covering(_CORNERS, np.random.default_rng(0))
    sizes = abs(np.array([system.weights(point) for point in corners])).max(axis=0)
    floors = {}
    for name in "EA":
        root = np.sqrt(abs(getattr(system, name).diagonal()))
        floors[name] = _NOISE * np.outer(root, root)

    def tidy(M: sp.csr_array, floor: np.ndarray) -> sp.csr_array:
        return sp.csr_array(np.where(abs(dense(M)) > floor, dense(M), 0.0))

    terms = tuple(
        Term(x.weight, tidy(x.E, floors["E"] / size), tidy(x.A, floors["A"] / size), x.c)
        for x, size in zip(system.terms, sizes, strict=True)
    )
    E, A = tidy(system.E, floors["E"]), tidy(system.A, floors["A"])
    return replace(system, E=E, A=A, terms=terms)
