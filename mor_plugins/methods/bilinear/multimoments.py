"""Nested Krylov spaces, and the bilinear models that match their multimoments.

With K = s E - A, the first space is spanned by K^-1 B, (K^-1 E) K^-1 B, ..., and each further one
in the same way, with N_i times the first vectors of the former in place of B. At s = inf, E and A
change places.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from typing import Any, Literal, NamedTuple

import numpy as np

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.krylov import extend, new_directions, real_span
from mor_plugins.linalg.sylvester import stores_energy
from mor_plugins.methods.bilinear.projection import (
    Side,
    growth_rate,
    has_algebraic_part,
    project_dynamics,
    significant,
    standard,
)
from mor_plugins.systems.bilinear import BilinearSystem

Test = Literal["one-sided", "inverse", "two-sided"]

_MIRROR = 1e-13  # a squared length at which a stored vector stands for no product


class Kernel(NamedTuple):
    """For one kernel: q moments in its last variable, after each of p moments of the former.

    Without a q, moments are added until they have given `columns` basis vectors.
    """

    p: int
    q: int | None
    columns: int | None = None


@dataclass(frozen=True)
class Plan:
    """Which multimoments to match. All variables share a point, unless points are `mixed`.

    `test` picks the left basis: V itself, K^-T V, or the nested spaces of the transposed system.
    An `early` plan starts each space one solve sooner, at E^-1 B. With a `classical` one the
    algebraic part is projected with the rest. Further moments fill the basis up to `order`.
    The transposed system is expanded at `left_points`, if there are any.
    """

    points: tuple[complex, ...]
    kernels: tuple[Kernel, ...]
    test: Test = "one-sided"
    mixed: bool = False
    early: bool = False
    classical: bool = False
    order: int = 0
    left_points: tuple[complex, ...] = ()


class _Space:
    """The Krylov space at one point. It grows by one group of columns for each seed in turn."""

    def __init__(self, side: Side, s: complex, seeds: Sequence[np.ndarray], early: bool) -> None:
        self.groups: list[np.ndarray] = []
        self._side, self._s, self._seeds, self._early = side, s, seeds, early
        self.stream = self._grow()

    def _grow(self) -> Iterator[np.ndarray]:
        side, s, width = self._side, self._s, len(self._seeds)
        basis = None
        while len(self.groups) < width or any(group.size for group in self.groups[-width:]):
            if len(self.groups) < width:
                X = self._start(self._seeds[len(self.groups)])
            elif not (X := self.groups[-width]).size:
                pass
            elif np.isinf(s):
                drive = side.A @ X
                X = side.limits.rate(significant(side.limits.consistent(drive), drive))
            else:
                X = side.solve(s, side.E @ X)
            self.groups.append(group := new_directions(basis, X))
            basis = group if basis is None else np.hstack([basis, group])
            yield group

    def _start(self, seed: np.ndarray) -> np.ndarray:
        side, seed = self._side, seed[:, seed.any(axis=0)]
        if not seed.size:
            return seed
        if not (np.isinf(self._s) or self._early):
            return side.solve(self._s, seed)
        rates = side.limits.rate(significant(side.limits.consistent(seed), seed))
        return np.hstack([rates, side.limits.instant(seed)])


class NestedBasis:
    """The real orthonormal basis `V` of a plan's spaces, whose algebraic parts go to `static`."""

    def __init__(self, side: Side, plan: Plan) -> None:
        self._side = side
        self._split = not plan.classical and has_algebraic_part(side.system)
        self.V = self.static = np.zeros((len(side.B), 0))
        self._streams: list[Iterator[np.ndarray]] = []
        spaces: list[_Space] = []
        for kernel in plan.kernels:
            seeds = [[side.times_n(g) for g in space.groups[: kernel.p]] for space in spaces]
            if not spaces:
                seeds = [[side.B]] * len(plan.points)
            elif plan.mixed:
                seeds = [[real_span(X) for X in chain(*seeds)]] * len(plan.points)
            pairs = list(zip(plan.points, seeds, strict=True))
            spaces = [_Space(side, s, own, plan.early) for s, own in pairs]
            if kernel.q is not None:
                for space, own in zip(spaces, seeds, strict=True):
                    self._take(islice(space.stream, kernel.q * len(own)))
            rounds = zip_longest(*(space.stream for space in spaces))
            self._streams.append(g for groups in rounds for g in groups if g is not None)
            if kernel.columns is not None:
                self._take(self._streams[-1], len(self) + kernel.columns)
        if not side.left and any(np.isinf(s) or plan.early for s in plan.points):
            self._drop_mirror_images()
        if plan.order:
            self.fill(plan.order)

    def __len__(self) -> int:
        return int(self.V.shape[1])

    def fill(self, columns: int) -> None:
        """Add further moments, of the first kernel while it has any, up to so many columns."""
        self._take(chain(*self._streams), max(columns, len(self)))

    def _take(self, groups: Iterator[np.ndarray], columns: float = np.inf) -> None:
        while len(self) < columns and (X := next(groups, None)) is not None:
            if X.size and self._split:
                limits, side = self._side.limits, self._side
                dynamic = limits.finite(X)
                rest = X - dynamic
                if side.left:  # Its test vectors are M0^T times the states that are kept.
                    rest = side.system.limits.algebraic(side.A @ rest)
                    rest = significant(rest, side.A @ X)
                else:
                    rest = significant(rest, X)
                self.static, X = extend(self.static, rest), significant(dynamic, X)
            self.V = extend(self.V, X)
        if len(self) > columns:
            self.V = self.V[:, : int(columns)]

    def _drop_mirror_images(self) -> None:
        """Stored Carleman vectors may differ and yet stand for the same symmetric products."""
        weights, directions = np.linalg.eigh(self._side.system.dual(self.V).T @ self.V)
        if (weights < _MIRROR).any():
            self.V = self.V @ directions[:, weights >= _MIRROR]


def bases(
    system: BilinearSystem, plan: Plan, factors: dict[complex, Any] | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """V, W and the algebraic states that they leave out. `factors` serves the next call too."""
    side = Side(system, factors=factors)
    try:
        right = NestedBasis(side, plan)
        if plan.test == "two-sided":
            mirrored = replace(plan, points=plan.left_points or plan.points)
            left = NestedBasis(Side(system, True, side.factors), mirrored)
            right.fill(len(left))
            left.fill(len(right))
            V, W = right.V, left.V
            if len(left) != len(right):  # One side has run out: it alone matches all that it can.
                V = W = min(left, right, key=len).V
            static = extend(right.static, left.static)
        else:
            V, static = right.V, right.static
            W = system.dual(V, rows=plan.test == "one-sided")
            if plan.test == "inverse":
                # Orthogonal in energy: a passive linear part stays stable, in any units.
                if not plan.classical and stores_energy(system.linear.E):
                    W = system.E.T @ system.dual(V, rows=True)
                W = Side(system, True, side.factors).solve(min(plan.points, key=np.isinf), W)
    except np.linalg.LinAlgError as error:
        points = ", ".join(f"{s:g}" for s in (*plan.points, *plan.left_points))
        raise UnsupportedError(
            f"the system has a pole at an expansion point ({points} rad/s): choose another"
        ) from error
    return V, W, static


def match(
    system: BilinearSystem, plan: Plan, factors: dict[complex, Any] | None = None
) -> BilinearSystem:
    """The model of `plan`."""
    V, W, static = bases(system, plan, factors)

    def project(V: np.ndarray, W: np.ndarray) -> BilinearSystem:
        if plan.classical:
            return standard(system.project(V, W))
        return project_dynamics(system, V, W, static)

    model = project(V, W)
    if plan.test == "two-sided" and growth_rate(model):
        pruned = project(*_paired(system, V, W))
        return model if growth_rate(pruned) else pruned
    return model


def _paired(system: BilinearSystem, V: np.ndarray, W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """V and W without the directions that the other does not see, as a symmetry may cause."""
    small = [W.T @ (M @ V) for M in (system.E, system.A)]
    small = [M / (np.linalg.norm(M) or 1.0) for M in small]
    left, rows, _ = np.linalg.svd(np.hstack(small))
    _, columns, right = np.linalg.svd(np.vstack(small))
    seen, reached = (int(np.count_nonzero(values > 1e-8)) for values in (columns, rows))
    r = min(seen, reached)
    # The side that is all of use gives up its last moments instead.
    V = V @ right[:r].T if seen == r else V[:, :r]
    return V, W @ left[:, :r] if reached == r else W[:, :r]
