"""The Bode plot of a system."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg as la

from mor_plugins.errors import InputError, optional_library, unknown
from mor_plugins.linalg.factor import Factor, dense
from mor_plugins.linalg.grids import frequency_grid
from mor_plugins.systems.labels import Signals
from netlist.devices import Matrix

if TYPE_CHECKING:
    from mor_plugins.systems.base import System

_SHOWN = 3  # inputs and outputs, whose nine curves each get a colour of their own
_LARGEST_MODAL = 400  # states whose poles take about a second to find
_MARGIN = 10.0  # beyond the slowest and the fastest pole
_POINTS = 200
_DEEPEST = 180  # decibels shown, so that a steep stop band does not flatten the rest
# A pole this much faster than any one equation, or than the slowest pole, is rounding's idea of
# infinity, or that one is its idea of zero.
_BEYOND_EQUATIONS, _WIDEST_SPAN = 1e4, 1e13


def plot_bode(
    system: System, hertz: Any, inputs: Sequence[str], outputs: Sequence[str], figure: Any
) -> Any:
    """See `System.plot_bode`."""
    pyplot = optional_library("matplotlib.pyplot", "plot")
    labels, form = system.labels, system.lower()
    columns, rows = (
        _chosen(labels.inputs, inputs, "input"),
        _chosen(labels.outputs, outputs, "output"),
    )
    E, A = form.jacobians(np.zeros(form.order))
    B, C, D = form.B[:, columns], form.C[rows], dense(form.D[rows][:, columns])
    is_first = figure is None
    if hertz is None:
        hertz = _frequencies(E, A) if is_first else figure.axes[0].lines[0].get_xdata()
    hertz = np.atleast_1d(np.asarray(hertz, dtype=float))
    if hertz.ndim > 1 or not hertz.size or not np.all((hertz > 0) & np.isfinite(hertz)):
        raise InputError("a Bode plot needs a list of positive frequencies")
    H = np.full((len(hertz), *D.shape), complex(np.nan))
    for k, s in enumerate(2j * np.pi * hertz):
        with suppress(np.linalg.LinAlgError):  # On an undamped resonance the curve has a gap.
            H[k] = C @ Factor(s * E - A).solve(B) + D
    if is_first:
        figure = pyplot.subplots(2, sharex=True, layout="constrained")[0]
    gain, phase = figure.axes[:2]
    gain.autoscale()
    for i, j in np.ndindex(D.shape):
        out, into = labels.outputs.select([rows[i]]), labels.inputs.select([columns[j]])
        units = f" [{out.units[0]}/{into.units[0]}]" if out.units[0] and into.units[0] else ""
        name = f"{out.names[0]} / {into.names[0]}{units}, order {system.order}"
        style = {"linestyle": "-" if is_first else "--", "label": name.replace("$", r"\$")}
        with np.errstate(divide="ignore"):
            gain.semilogx(hertz, 20 * np.log10(np.abs(H[:, i, j])), **style)
        angles, known = np.angle(H[:, i, j]), np.isfinite(H[:, i, j])
        angles[known] = np.unwrap(angles[known])
        phase.semilogx(hertz, np.degrees(angles), **style)
    low, high = gain.get_ylim()
    gain.set(ylabel="magnitude (dB)", ylim=(max(low, high - _DEEPEST), high))
    phase.set(xlabel="frequency (Hz)", ylabel="phase (degrees)")
    gain.legend(fontsize="small")
    for axes in gain, phase:
        axes.grid(True, alpha=0.3)
    return figure


def _chosen(signals: Signals, names: Sequence[str], role: str) -> list[int]:
    names = [names] if isinstance(names, str) else names
    known = {name.lower(): k for k, name in enumerate(signals.names)}
    for name in names:
        if name.lower() not in known:
            raise unknown(role, name, signals.names)
    return [known[name.lower()] for name in names] or list(range(min(len(signals), _SHOWN)))


def _frequencies(E: Matrix, A: Matrix) -> np.ndarray:
    """A decade beyond the poles on either side, with points on each resonance."""
    masses, losses = abs(E).sum(axis=1), abs(A).sum(axis=1)
    own = losses[masses * losses > 0] / masses[masses * losses > 0]
    if len(masses) <= _LARGEST_MODAL and own.size:
        with np.errstate(all="ignore"):
            poles = la.eigvals(dense(A), dense(E) * own.max()) * own.max()
        poles = poles[np.abs(poles) < _BEYOND_EQUATIONS * own.max()]
        poles = poles[np.abs(poles) * _WIDEST_SPAN > np.abs(poles).max(initial=0.0)]
        rates = np.abs(poles)
    else:  # A chain of n like sections is about n^2 times slower than each of them.
        poles, rates = np.zeros(0, complex), np.append(own, own / len(masses) ** 2)
    low, high = (rates.min() / _MARGIN, rates.max() * _MARGIN) if rates.size else (1.0, 1e10)
    grid = np.union1d(frequency_grid(poles, low, high), np.geomspace(low, high, _POINTS))
    return np.asarray(grid / (2 * np.pi))
