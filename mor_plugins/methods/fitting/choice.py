"""How many poles a fit needs, and how many states each of them."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from mor_plugins.errors import BreakdownError
from mor_plugins.methods.fitting.poles import fitted_poles
from mor_plugins.methods.fitting.residues import SLIGHT_GAIN, Residues, peak, without_gain
from mor_plugins.search.order import PATIENCE, PROGRESS, growing, narrowed, smallest
from mor_plugins.systems.frequency import gains
from mor_plugins.systems.pole_residue import PoleResidue
from mor_plugins.systems.scattering import SParameters

log = logging.getLogger(__name__)

_MOST_POLES = 500  # enough for a line that is 100 wavelengths long
_POLES_PER_POINT = 0.8  # With a pole for each point, a fit passes through any data.
_GROWTH, _SLACK = 1.3, 1 / 20  # Each count tried costs a fit.
# While the mean error is above this, a plateau is no floor: that of a long line lasts until there
# are two or more poles for each wavelength.
_PLATEAU = 0.03
# An error within twice the data's scatter is a floor. Any other may be a ripple that more poles
# can follow, so the search goes on to four times the poles that last helped, and at least to 60.
_NEAR_NOISE, _FURTHER, _FEW_POLES = 2.0, 4, 15
_NOISE_PEAKS, _ROUNDING = 8.0, 1e-12  # times the scatter: about twice the worst of thousands
_SPARE = 0.5  # of the tolerance may be spent on dropping states, since other loads magnify errors
_HEADROOM = 1.1  # An active model's gain may exceed that of its data by this factor.
_FAINTEST = 1e-3  # Balancing takes a path with no signal for one with this much.
_BALANCINGS = 10  # sweeps over the ports, each of which at least halves the imbalance in decibels


class Fits:
    """Models of `data`, which `measure` judges.

    A model's gain is held to 1 if it `is_passive`. Otherwise it is held near that of the data where
    the tolerance allows, since gain outside the data's band could make a circuit oscillate.
    """

    def __init__(
        self, data: SParameters, measure: Callable[[PoleResidue], float], is_passive: bool
    ) -> None:
        self.data, self.measure, self.is_passive = data, measure, is_passive
        self.units = np.ones(data.S.shape[1:]) if is_passive else _units(data.S)
        self.most = min(int(_POLES_PER_POINT * (len(data.hertz) - 1)), _MOST_POLES)
        self.fits: dict[int, Residues] = {}
        self.free: dict[int, PoleResidue] = {}
        self.bounded: dict[int, PoleResidue] = {}

    def within(self, tol: float) -> PoleResidue:
        """The smallest model found that meets `tol`, or else one about as accurate as any."""
        count = smallest(lambda n: self._error(n, tol) <= tol, self._counts(tol), -1, _SLACK)
        if count is None:
            return self._tamed(self._closest(tol))
        model = self._delivered(count, tol)
        allowed = min(tol, max(_SPARE * tol, self.measure(model) / PROGRESS))

        def passes(states: int) -> bool:
            smaller = truncated(model, states)
            return self.measure(smaller) <= allowed and (
                self._peak(smaller) <= max(self._peak(model), 1.0) + SLIGHT_GAIN
            )

        states = narrowed(passes, -1, model.order)
        return self._tamed(truncated(model, states))

    def of_order(self, states: int) -> PoleResidue:
        """The best model found with at most so many states: few poles in full, or more in part."""
        models = []
        fewest, most = min(states // self.data.ports, self.most), min(states, self.most)
        for count in growing(fewest, most, _GROWTH):
            if self._fit(count):
                model = truncated(self._delivered(count, 0.0), states)
                models.append(model.scaled(1 / max(peak(model), 1.0)) if self.is_passive else model)
        if not models:
            raise BreakdownError(f"every fit with {states} states broke down")
        return self._tamed(min(models, key=self.measure))

    def _counts(self, tol: float) -> Iterator[int]:
        """Rising counts of poles, until their errors have reached a floor."""
        best, idle, useful = math.inf, 0, 0
        for count in growing(0, self.most, _GROWTH):
            yield count
            error = self._error(count, tol)
            typical = self.fits[count].misses.mean(axis=0).max() if count in self.fits else 0.0
            is_idle = typical < _PLATEAU and not error < PROGRESS * best
            idle, useful = (idle + 1, useful) if is_idle else (0, count)
            best = min(best, error)
            is_noise = typical < _NEAR_NOISE * self.data.noise
            if idle >= PATIENCE and (is_noise or count > _FURTHER * max(useful, _FEW_POLES)):
                return

    def _fit(self, count: int) -> bool:
        """Whether there is a fit with so many poles."""
        if count not in self.fits:
            log.info("fitting %s with %d poles", self.data.name, count)
            hertz, S = self.data.hertz, self.data.S
            floor = _NOISE_PEAKS * self.data.noise + _ROUNDING
            with suppress(BreakdownError):
                poles = fitted_poles(hertz, S / self.data.scales, count)
                self.fits[count] = Residues(hertz, S / self.units, poles, floor)
                self.free[count] = self.fits[count].plain.scaled(self.units)
        return count in self.fits

    def _error(self, count: int, tol: float) -> float:
        """A fit that misses `tol` already is spared the work of bounding its gain."""
        if not self._fit(count):
            return math.inf
        error = self.measure(self.free[count])
        return error if error > tol else self.measure(self._delivered(count, tol))

    def _delivered(self, count: int, tol: float) -> PoleResidue:
        if count not in self.bounded:
            log.info("limiting the gain of the fit with %d poles", count)
            self.bounded[count] = self.fits[count].bounded().scaled(self.units)
        bounded, free = self.bounded[count], self.free[count]
        error = self.measure(free)
        allowed = tol if error <= tol else error / PROGRESS
        return bounded if self.is_passive or self.measure(bounded) <= allowed else free

    def _closest(self, tol: float) -> PoleResidue:
        """More poles that gain only a little are following the noise."""
        best = math.inf
        for count in sorted(self.free, key=lambda count: self.measure(self.free[count])):
            if PROGRESS * self.measure(self.free[count]) < best:
                best = min(best, self.measure(self._delivered(count, tol)))
        models = [self._delivered(count, tol) for count in sorted(self.bounded)]
        return next(model for model in models if PROGRESS * self.measure(model) <= best)

    def _peak(self, model: PoleResidue) -> float:
        return peak(model.scaled(1 / self.units))

    def _tamed(self, model: PoleResidue) -> PoleResidue:
        return without_gain(model) if self.is_passive else model


def truncated(model: PoleResidue, states: int) -> PoleResidue:
    """With at most so many states, and the same response at DC.

    Each residue is a sum of terms of rank one, and those with the lowest peaks go.
    """
    if states >= model.order:
        return model
    poles, is_pair = model.poles, model.poles.imag != 0
    U, values, Vh = np.linalg.svd(model.residues)
    ranking = np.argsort(-values / abs(poles.real)[:, None], axis=None, kind="stable")
    costs = np.repeat(np.where(is_pair, 2, 1), values.shape[1])
    values.flat[ranking[np.cumsum(costs[ranking]) > states]] = 0
    residues, kept = (U * values[:, None, :]) @ Vh, values.any(axis=1)
    residues[~is_pair] = residues[~is_pair].real
    rest = PoleResidue(poles[kept], residues[kept], model.D)
    lost = (model(np.zeros(1)) - rest(np.zeros(1)))[0].real
    return PoleResidue(rest.poles, rest.residues, model.D + lost)


def _units(S: np.ndarray) -> np.ndarray:
    """Factors for the entries of an active part, after whose removal its gain is just below 1.

    Each port's waves get a unit of their own, as in Osborne's balancing. That changes the gain
    round no loop, so it is the loops whose gain is then bounded, and not an amplifier's S21.
    """
    paths = np.maximum(abs(S).max(axis=0), _FAINTEST) * (1 - np.eye(S.shape[1]))
    sizes = np.ones(len(paths))
    for k in np.tile(np.arange(len(paths)), _BALANCINGS) if paths.any() else ():
        sizes[k] = np.sqrt(np.linalg.norm(paths[k] * sizes) / np.linalg.norm(paths[:, k] / sizes))
    units = sizes[:, None] / sizes
    top = gains(S / units).max()
    return np.asarray(units * (1.0 if _HEADROOM * top < 1 else _HEADROOM * top))
