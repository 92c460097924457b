"""The energy norm of a block: its conductances, plus a typical rate times its capacitances."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.trajectory import Trajectory
from netlist.devices import Devices, Matrix, argument
from netlist.expr import ZERO, derivative


def mean_jacobians(
    form: NonlinearSystem, groups: Sequence[Devices], states: np.ndarray, times: np.ndarray
) -> tuple[Matrix, Matrix]:
    """The capacitances and conductances, with each device's slopes averaged over these states."""
    totals = [form.E, -form.A]
    for group in groups:
        for j, law in enumerate([group.law.charge, group.law.current]):
            for k, R in enumerate(group.reads):
                if (slope := derivative(law, argument(k).name)) != ZERO:
                    values = group.evaluate(slope, states, times)
                    mean = np.nan_to_num(abs(values), posinf=0).mean(axis=1)
                    totals[j] = totals[j] + group.feeds @ (sp.diags_array(mean) @ R)
    return totals[0], totals[1]


def definite(M: Matrix) -> Matrix:
    """The reciprocal part of M, with the diagonal raised until it is semidefinite."""
    M = sp.csr_array(M)
    mutual = sp.csr_array(((M + M.T) / 2).multiply((M != 0).multiply(M.T != 0)))
    diagonal = mutual.diagonal()
    off = abs(mutual).sum(axis=1) - abs(diagonal)
    return mutual + sp.diags_array(np.maximum(abs(diagonal), off) - diagonal)


def typical_rate(E: Matrix, runs: Sequence[Trajectory], band: tuple[float, float] | None) -> float:
    """The root-mean-square angular frequency of the stored energy, in the fastest run."""
    rates = [0.0]
    for run in runs:
        if len(run.times) > 2:
            some = slice(None, None, max(len(run.times) // 200, 1))
            X, steps = run.states[:, some], np.diff(run.times[some])
            moves, away = np.diff(X), X[:, 1:] - X @ np.append(0, steps)[:, None] / steps.sum()
            stored = np.einsum("ij,ij->j", away, E @ away) @ steps
            if stored > 0:
                rates.append(
                    np.sqrt(np.einsum("ij,ij->j", moves, E @ moves) @ (1 / steps) / stored)
                )
    low, high = 2 * np.pi * np.array(band or (1e-6, 1e15))
    return float(np.clip(max(rates) or high / 10, low, high))
