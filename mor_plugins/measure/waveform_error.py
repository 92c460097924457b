"""What `--tol` means: the worst deviation over the swing."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from mor_plugins.results import Overlay, Waveforms

# A signal that swings by less than this part of its level is at rest, and is judged by its level.
AT_REST = 1e-9
# Of the largest signal of a unit: a smaller one is judged as if it swung by this share.
QUIET = 0.1
# Of the terms that a signal is summed from: about fifty roundings. A signal below that is nothing
# at all, and a model, whose terms cancel less exactly, may put a little more in its place.
_ROUNDING, _IN_PLACE_OF_NOTHING = 1e-14, 1e5
_FAINTEST = 1e-24  # volts or amperes: an electron in two days, where no terms are known
# The units that are no quantities, each with the change that is a relative error of 1.
_ANGLES = dict.fromkeys(("vp", "ip", "ph", "phase"), 1.0)
_RATIOS = dict.fromkeys(("vdb", "idb", "db"), 20 / np.log(10)) | _ANGLES

Terms = Callable[[str], float]


def overlay(stimulus: str, full: Waveforms, reduced: Waveforms) -> Overlay:
    """Both runs, with the error of each column that they share."""
    names = [name for name in full.columns if name in reduced.columns]
    return Overlay(stimulus, full, reduced, errors(full, reduced, names))


def errors(
    full: Waveforms, reduced: Waveforms, names: Iterable[str], terms: Terms | None = None
) -> dict[str, float]:
    """Each named column's largest deviation, divided by its swing in `full`.

    A column that swings by less than a tenth of the largest among `names` of its unit is judged by
    that tenth. A phasor's swing is its peak. Where nothing of a unit moves, levels take the place
    of swings. `terms(name)` is the size of what a column is summed from, which bounds its rounding.
    """
    found = {}
    for name, yardstick in yardsticks(full, names, terms).items():
        error = max(deviation(full, reduced, name) - _noise(name, terms), 0.0) / yardstick
        found[name] = error if np.isfinite(error) else np.inf
    return found


def yardsticks(
    full: Waveforms, names: Iterable[str], terms: Terms | None = None
) -> dict[str, float]:
    """What `errors` divides each column's deviation by."""
    names, found = list(names), {}
    for unit in dict.fromkeys(map(_unit, names)):
        columns = {name: _finite(full.columns[name]) for name in names if _unit(name) == unit}
        levels = {name: float(abs(column).max()) for name, column in columns.items()}
        swings = {name: float(np.ptp(column.real)) for name, column in columns.items()}
        if unit in _RATIOS:
            if max(swings.values()) <= AT_REST * _RATIOS[unit]:
                swings = dict.fromkeys(swings, _RATIOS[unit])
        elif full.kind == "ac" or max(swings.values()) <= AT_REST * max(levels.values()):
            swings = levels
        quiet = QUIET * max(swings.values())
        for name, swing in swings.items():
            noise, yardstick = _noise(name, terms), max(swing, quiet)
            if unit not in _RATIOS and yardstick <= noise:
                yardstick = max(_IN_PLACE_OF_NOTHING * noise, levels[name], _FAINTEST**0.5)
            found[name] = yardstick
    return {name: found[name] for name in names}


def is_ratio(name: str) -> bool:
    """Whether the column holds decibels or a phase."""
    return _unit(name) in _RATIOS


def deviation(full: Waveforms, reduced: Waveforms, name: str) -> float:
    def gap(a: np.ndarray, b: np.ndarray) -> float:
        difference = np.subtract(a, b, where=a != b, out=np.zeros(len(a), np.result_type(a, b)))
        if _unit(name) in _ANGLES:
            turn = 360.0 if abs(_finite(a)).max() > 2 * np.pi else 2 * np.pi
            difference = (difference + turn / 2) % turn - turn / 2
        return float(np.where(np.isnan(difference), np.inf, abs(difference)).max())

    if np.array_equal(full.axis, reduced.axis):
        return gap(full.columns[name], reduced.columns[name])
    if full.kind == "dc" and len(full.axis) == len(reduced.axis):
        same = np.allclose(full.axis, reduced.axis, atol=1e-9 * abs(full.axis).max())
        return gap(full.columns[name], reduced.columns[name]) if same else np.inf
    if full.kind == "ac" and len(full.axis) == len(reduced.axis):
        same = np.allclose(full.axis, reduced.axis, rtol=1e-9, atol=0)
        if same:
            return gap(full.columns[name], reduced.columns[name])
    # Either run may have cut a corner between its points, so the nearer resampling counts.
    return min(
        gap(a.columns[name], np.interp(a.axis, b.axis, b.columns[name]))
        for a, b in ((full, reduced), (reduced, full))
    )


def _noise(name: str, terms: Terms | None) -> float:
    return max(_ROUNDING * (terms(name) if terms else 0.0), _FAINTEST)


def _unit(name: str) -> str:
    return name.partition("(")[0]


def _finite(column: np.ndarray) -> np.ndarray:
    return column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
