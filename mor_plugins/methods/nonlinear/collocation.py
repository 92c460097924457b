"""Projection of a lifted system that tests the lifted equations at a few devices.

Any left inverse of the basis keeps the moments that the basis spans. This one picks the equations
of single devices, so the reduced system is itself the lifting of a small circuit: its integrated
states cannot drift from the functions that they stand for, and it has a true DC solution.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.krylov import DEFLATION
from mor_plugins.linalg.modal import RANK
from mor_plugins.linalg.sampling import interpolation_points
from mor_plugins.methods.nonlinear.volterra_moments import (
    HIGHEST_DEGREE,
    Expansion,
    filled,
    in_turn,
)
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.quadratic_bilinear import LiftedSystem, lift
from netlist.devices import Devices, argument
from netlist.expr import ZERO, Expr, derivative


def remainder_moments(
    group: Devices, points: Sequence[Expansion], degrees: int
) -> Iterator[np.ndarray]:
    """Moments of what the devices' laws add to their tangents, with a row for each device.

    They are the second-order ones, or the third-order ones for an odd law such as tanh.
    """
    n, laws = group.feeds.shape[0], (group.law.current, group.law.charge)

    def at(point: Expansion, power: int) -> Iterator[np.ndarray]:
        for degree in range(degrees):
            a, b = point.pairs(degree)
            vectors = (a[:n], b[:n], a[:n])[:power]
            yield np.hstack([_differential(group, expr, vectors) for expr in laws])

    is_odd = True
    for block in in_turn(at(point, 2) for point in points):
        is_odd = is_odd and not block.any()
        yield block
    if is_odd:
        yield from in_turn(at(point, 3) for point in points)


def _differential(group: Devices, expr: Expr, vectors: Sequence[np.ndarray]) -> np.ndarray:
    """The derivative of each device's `expr` at x = 0 along all the vectors, column by column."""
    if not vectors:
        return group.evaluate(expr, np.zeros((group.feeds.shape[0], 1)))
    total = np.zeros((len(group), vectors[0].shape[1]))
    for k, R in enumerate(group.reads):
        if (slope := derivative(expr, argument(k).name)) != ZERO:
            total += (R @ vectors[0]) * _differential(group, slope, vectors[1:])
    return total


def interpolated(group: Devices, U: np.ndarray) -> Devices:
    """As many devices as U has columns, fed so that they stand for all whose values lie in U."""
    chosen = np.sort(interpolation_points(U))
    return replace(group.select(chosen), feeds=group.feeds @ la.solve(U[chosen].T, U.T).T)


def _one_by_one(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Within a block, rounding would decide which columns come first, and so which devices stay."""
    for block in blocks:
        sizes = np.linalg.norm(block, axis=0)
        yield from block.T[sizes > DEFLATION * sizes.max(initial=0.0)]


def stand_ins(
    source: NonlinearSystem,
    points: Sequence[Expansion],
    count: int | None = None,
    degrees: int = HIGHEST_DEGREE + 1,
) -> list[Devices]:
    """Up to `count` devices of each law, which give the moments of all below `degrees`."""
    groups = []
    for group in source.devices:
        moments = _one_by_one(remainder_moments(group, points, degrees))
        if count is not None and len(group) <= count:
            groups.append(group)
        elif (U := filled(np.zeros((len(group), 0)), moments, count)).size:
            groups.append(interpolated(group, U))
    return groups


def with_devices(source: NonlinearSystem, V: np.ndarray, groups: Sequence[Devices]) -> LiftedSystem:
    """The Galerkin projection of the tangent of `source`, with the remainders of these devices."""
    linear, origin = LinearSystem.convert(source).project(V), np.zeros(V.shape[1])
    bare = NonlinearSystem(
        0 * linear.A,
        linear.B,
        linear.C,
        E=0 * linear.E,
        devices=tuple(g.project(V, V) for g in groups),
    )
    E, A = map(dense, bare.jacobians(origin))
    model = replace(
        bare,
        A=linear.A - A,
        D=linear.D,
        E=linear.E - E,
        c=-bare.force(origin, np.zeros(source.inputs)),
    )
    # With E diagonal, the lifting can solve for the rates instead of adding states for them.
    W, weights, Vt = np.linalg.svd(linear.E)
    weights[weights < RANK * weights.max(initial=0.0)] = 0.0
    turned = model.project(Vt.T, W)
    return lift(turned if E.any() else replace(turned, E=np.diag(weights)))
