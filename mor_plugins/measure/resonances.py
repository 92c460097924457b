"""Where a circuit rings, from its poles, so that no sweep can step over a peak."""

from __future__ import annotations

import logging
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Band
from mor_plugins.linalg.pencil import is_symmetric
from mor_plugins.linalg.poles import REACH, Arnoldi, all_poles, storing
from mor_plugins.linalg.resolvent import Rest, energy_scale
from mor_plugins.systems.frequency import AROUND_RESONANCE
from mor_plugins.systems.passivity import LARGEST_FOR_POLES, is_semidefinite
from netlist.devices import Matrix

log = logging.getLogger(__name__)

RINGS = 2.0  # the quality factor from which a pole gets points of its own
SHARP = 10.0  # and that from which it may hide between the points of a projection
NARROWEST = 1e-8  # of a frequency: the half width that stands in for that of a lossless resonance
_LOWEST = 1e-12  # of the top of a band that starts at zero
_BEYOND = 1.2  # A pole this far outside the band still has a flank in it.
_SAME = 0.19  # of a resonance's half width: two points so close show the same
_SMALL = 300  # storing states up to which all eigenvalues are cheaper than a search
_UNDER_SLOWEST = 30.0  # times below a rate that is seldom estimated even twice too high
_SLICE = 3.0  # the ratio by which a slice aims to reach above and below its shift
_FIRST_STEPS, _MOST_STEPS = 12, 150  # of Arnoldi's method in one slice
# Where poles crowd, only those that are so many times sharper are sought.
_CROWDED = (4, 16, 64)
_EFFORT = 6e9  # numbers that a search may read: some ten seconds
_SOLVES_PER_FACTOR = 40


class Resonances(NamedTuple):
    """Lightly damped `poles`, and further angular frequencies that `fill` in where those crowd.

    Above `complete_to`, in hertz, resonances may be missing. It is infinite if none in the band is.
    """

    poles: np.ndarray
    fill: np.ndarray = np.zeros(0)
    complete_to: float = np.inf

    def joined(self, other: Resonances) -> Resonances:
        poles, fill = np.append(self.poles, other.poles), np.union1d(self.fill, other.fill)
        return Resonances(poles, fill, min(self.complete_to, other.complete_to))

    def frequencies(self, band: Band) -> np.ndarray:
        """Points in hertz that resolve every peak and its flanks within the band."""
        hertz = np.union1d(points_around(self.poles), self.fill) / (2 * np.pi)
        return hertz[(hertz > band[0]) & (hertz <= band[1])]


def find_resonances(E: Matrix, A: Matrix, band: Band, quality: float = RINGS) -> Resonances:
    """The poles in the band with a quality factor above this, stable or not."""
    E, A = sp.csr_array(E), sp.csr_array(A)
    if not band[1] > 0 or not can_ring(E, A):
        return Resonances(np.zeros(0, dtype=complex))
    high = 2 * np.pi * band[1]
    low = max(2 * np.pi * band[0], _LOWEST * high) / _BEYOND
    states, found = len(storing(E)), Resonances(np.zeros(0, dtype=complex), complete_to=band[0])
    try:
        if states > _SMALL:
            # All eigenvalues take about 4 n^3 operations, so a search must not take more.
            span = max(low, min(_below_all_poles(E, A, low, high), high / _SLICE)), high
            found = _by_slices(E, A, span, quality, min(_EFFORT, 4.0 * states**3))
        if found.complete_to < np.inf and states <= LARGEST_FOR_POLES:
            found = Resonances(ringing(all_poles(E, A, low, _BEYOND * high), quality))
    except np.linalg.LinAlgError:
        log.debug("the equations are singular, so they have no poles to find")
    return found


def can_ring(E: Matrix, A: Matrix) -> bool:
    """False where symmetry proves all poles real, as for resistors, capacitors and sources."""
    E, A = sp.csr_array(E), sp.csr_array(A)
    if not E.count_nonzero():
        return False
    is_source = (abs(E).sum(axis=1) == 0) & (A.diagonal() == 0)
    if not is_symmetric(A):
        A = sp.diags_array(np.where(is_source, -1.0, 1.0)) @ A
    return not (is_symmetric(A) and is_symmetric(E) and (is_semidefinite(E) or is_semidefinite(-A)))


def ringing(poles: np.ndarray, quality: float = RINGS) -> np.ndarray:
    return np.asarray(poles[poles.imag > 2 * quality * np.abs(poles.real)])


def half_widths(poles: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.abs(poles.real), NARROWEST * np.abs(poles)))


def grows(poles: np.ndarray) -> np.ndarray:
    """Which poles are unstable by more than rounding."""
    return np.asarray(poles.real >= half_widths(poles))


def peaks_of(poles: np.ndarray) -> np.ndarray:
    """The angular frequency of each peak."""
    return points_around(poles, np.zeros(1))


def points_around(poles: np.ndarray, offsets: np.ndarray = AROUND_RESONANCE) -> np.ndarray:
    """Angular frequencies at these `offsets` from each pole, in half widths of its peak.

    Poles that overlap share their points. A lossless one is never hit exactly.
    """
    points: list[float] = []
    widths = half_widths(poles)
    for k in np.argsort(widths):
        centre = poles[k].imag + widths[k] * (abs(poles[k].real) < widths[k]) / 5
        for offset in offsets:
            point, near = centre + offset * widths[k], _SAME * widths[k] * max(abs(offset), 1)
            at = bisect_left(points, point - near)
            if at == len(points) or points[at] > point + near:
                points.insert(at, point)
    return np.array(points)


def unmatched(poles: np.ndarray, known: np.ndarray, accuracy: float) -> np.ndarray:
    """The poles that no `known` one comes as close to as this share of their half width."""
    gaps = np.abs(poles[:, None] - known).min(axis=1, initial=np.inf)
    return np.asarray(poles[gaps > accuracy * half_widths(poles)])


def _below_all_poles(E: Matrix, A: Matrix, low: float, high: float) -> float:
    """A rate below the slowest mode's, which spares the search the empty decades under it."""
    scale = sp.diags_array(energy_scale(E, A, high))
    rest = Rest(scale @ E @ scale, scale @ A @ scale, low)
    return rest.slowest(np.random.default_rng(0).standard_normal((E.shape[0], 1))) / _UNDER_SLOWEST


def _by_slices(
    E: Matrix, A: Matrix, band: tuple[float, float], least: float, effort: float
) -> Resonances:
    """Covers the band from below with slices, in each of which all poles are accounted for."""
    found, gaps = Resonances(np.zeros(0, dtype=complex)), [band]
    while gaps and effort > 0:
        bottom, top = gaps.pop()
        centre = min(_SLICE * bottom, np.sqrt(bottom * top))
        search = Arnoldi(E, A, centre * (1e-3 + 1j), _MOST_STEPS)
        while True:
            search.advance(max(_FIRST_STEPS, search.steps // 2))
            start, end = _cleared(search, least)
            is_done = start <= bottom and end >= min(_SLICE * centre, top)
            if is_done or search.steps == search.most_steps:
                break
        entries, states = search.operator.factor.entries, search.operator.E.shape[1]
        effort -= 4 * entries * (_SOLVES_PER_FACTOR + search.steps) + 4 * states * search.steps**2
        quality = least
        for sharper in least * np.array(_CROWDED):
            if start > max(bottom, centre / (1 + 0.5 / quality)) or start == end:
                quality, (start, end) = sharper, _cleared(search, sharper)
        if start == end:
            gaps.append((bottom, top))
            break
        poles = ringing(search.poles, quality)
        poles = poles[(poles.imag >= start) & (poles.imag <= end)]
        fill = (
            np.exp(np.arange(np.log(start), np.log(end), 0.5 / quality)) if quality > least else []
        )
        found = found.joined(Resonances(poles, np.array(fill)))
        gaps += [(a, b) for a, b in ((end, top), (bottom, start)) if a < b]
    return found._replace(complete_to=gaps[-1][0] / (2 * np.pi)) if gaps else found


def _cleared(search: Arnoldi, quality: float) -> tuple[float, float]:
    """The angular frequencies around the shift between which it has every pole this sharp."""
    centre, steps = search.operator.shift.imag, np.geomspace(1e-4, np.log(REACH), 100)
    heights = centre * np.exp(np.concatenate([-steps[::-1], steps]))
    rays = 1j + np.array([-1, -0.5, 0, 1]) / (2 * quality)
    poles = search.poles
    is_vague = ~search.is_within(_SAME * half_widths(poles))
    doubts = heights[~search.rules_out(heights[:, None] * rays).all(axis=1)]
    doubts = np.append(doubts, ringing(poles[is_vague], quality).imag)
    below = heights[(heights < centre) & (heights > doubts[doubts <= centre].max(initial=0.0))]
    above = heights[(heights > centre) & (heights < doubts[doubts > centre].min(initial=np.inf))]
    return (below[0], above[-1]) if len(below) and len(above) else (centre, centre)
