"""What the one figure of a fit's error does not say, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mor_plugins.contracts import DEFAULT_TOL
from mor_plugins.errors import InputError
from mor_plugins.flow.fitting.response import deviations
from mor_plugins.results.layout import quantity
from mor_plugins.systems.base import System
from mor_plugins.systems.frequency import gains
from mor_plugins.systems.pole_residue import PoleResidue
from mor_plugins.systems.scattering import SParameters

_SETTLED = 0.05  # S is real at DC. With a larger imaginary part it is still on its way there.
_LOW = 0.01  # of the highest frequency: data that starts higher has no low frequencies
_COARSE = 5.0  # times the error at the fitted points, at those held out, shows gaps in the data
_SPIKE = 8.0  # times the scatter: the largest of thousands of random values is about half that
_JAGGED = 0.05  # No instrument scatters so much, but a curve that is sampled too coarsely does.
# An instrument's ripple and drift come with its scatter, and are up to this many times as large.
_RIPPLE = 20.0
_MISMATCH = 10.0  # Other loads are tried at this many times the reference, and at its inverse.
_LOST = 0.1  # A small value that is off by more than this share of itself is not followed.
_ROUNDING = 1e-6  # of S: files are rounded, so a smaller gain or deviation says nothing
_NARROW = 0.25  # of the gap between two points: a narrower resonance may show in neither


@dataclass(frozen=True, eq=False)
class Outcome:
    """`S` is that of the written `model`, and `held` marks the points that it was not fitted to."""

    data: SParameters
    S: np.ndarray
    held: np.ndarray
    model: System
    passive: bool | None
    tol: float | None
    facts: Mapping[str, Any]
    is_sized: bool

    @cached_property
    def errors(self) -> np.ndarray:
        """The worst at each frequency."""
        return np.asarray(deviations(self.data, self.S).max(axis=(1, 2)))


def described(data: SParameters) -> dict[str, Any]:
    """What `mor info` shows."""
    is_passive = data.is_passive(DEFAULT_TOL)
    blur = max(DEFAULT_TOL, min(_SPIKE * data.noise, _LOST))
    return {
        "kind": "network data",
        "ports": data.ports,
        "port_names": list(data.labels),
        "reference_ohms": data.reference.tolist(),
        "frequencies": len(data.hertz),
        "lowest_hertz": float(data.hertz[0]),
        "highest_hertz": float(data.hertz[-1]),
        "passive": is_passive,
        "largest_gain": float(data.gain.max()),
        "reciprocal": bool(abs(data.S - data.S.swapaxes(1, 2)).max() <= blur),
        "scatter": float(f"{data.noise:.1g}"),
        "notes": [
            *data.notes,
            *([] if is_passive else [_active(data)]),
            *_no_low_frequencies(data),
        ],
    }


def warnings(seen: Outcome) -> list[str]:
    return [*_why_it_misses(seen), *_activity(seen), *_no_low_frequencies(seen.data)]


def notes(seen: Outcome) -> list[str]:
    data, errors = seen.data, seen.errors
    found = [
        f"the error is that of the S-parameters at {references(data)}: "
        f"{errors[seen.held].max():.1e} at the {seen.held.sum():,} frequencies that were held out "
        f"of the fit, and {errors[~seen.held].max():.1e} at the other {(~seen.held).sum():,}"
    ]
    is_cured = seen.passive and data.is_passive(seen.tol or DEFAULT_TOL)
    if is_cured and (gain := data.gain.max()) > 1 + _ROUNDING:
        found.append(
            f"the data has a gain of up to {_decibels(gain)}, which is taken for an error of "
            "measurement: the model has none"
        )
    return [*found, *with_other_loads(data, seen.S)]


def limits(seen: Outcome) -> list[str]:
    """For the header."""
    data = seen.data
    found = [f"the error is that of the S-parameters at {references(data)}"]
    found.append("each pin is a port against ground, and the model is linear")
    found += [f"{pin} is {label}" for pin, label in zip(data.pins, data.labels, strict=False)]
    return found + ["it is not passive, and may oscillate with some loads"] * (
        seen.passive is False
    )


def unexamined(seen: Outcome, fmax: float | None) -> list[str]:
    low, high = seen.data.hertz[[0, -1]]
    found = [f"DC and all below {quantity(low, 'Hz')}, where the data starts"] * bool(low)
    if fmax is not None and fmax > high * (1 + _ROUNDING):
        found.append(f"all above {quantity(high, 'Hz')}, where the data ends")
    if (hertz := _unseen_resonance(seen)) is not None:
        found.append(f"a resonance of the model at {quantity(hertz, 'Hz', 5)}, between two points")
    return found


def with_other_loads(data: SParameters, S: np.ndarray) -> Iterator[str]:
    """An error that is small beside the largest S may be large beside what a user looks at."""
    gaps = abs(S - data.S)
    if not _ROUNDING < (gaps / data.scales).max() < _LOST:
        return
    with suppress(InputError):  # An active part may have no solution with these loads.
        errors = []
        for ohms in data.reference / _MISMATCH, data.reference * _MISMATCH:
            model = replace(data, S=S).renormalized(ohms)
            errors.append(deviations(data.renormalized(ohms), model.S).max())
        yield (
            f"with loads of a tenth of the reference at every port the error is {errors[0]:.1e}, "
            f"and with ten times the reference {errors[1]:.1e}"
        )
    # Half of a port's sweep, or of a path's, must be lost: a deep null alone is no news.
    Z, modelled = port_impedances(data, data.S), port_impedances(data, S)
    shares = np.median(abs(modelled - Z) / np.maximum(abs(Z), _ROUNDING * data.reference), axis=0)
    if shares[k := int(shares.argmax())] > _LOST:
        level = quantity(float(np.median(abs(Z[:, k]))), "ohms", 2)
        yield (
            f"the impedance at {data.pins[k]} is mostly about {level}, too far from the reference "
            f"for this error to bound it: the model's is off by {shares[k]:.0%}"
        )
    levels = np.median(abs(data.S), axis=0)
    is_lost = (np.median(gaps, axis=0) > _LOST * levels) & (levels > _ROUNDING)
    if is_lost.any():
        i, j = np.unravel_index((levels * is_lost).argmax(), levels.shape)
        yield (
            f"S({i + 1},{j + 1}) is mostly near {_decibels(levels[i, j])}, where the model is off "
            f"by over {_LOST:.0%} of it: so small a signal needs a smaller --tol"
        )


def port_impedances(data: SParameters, S: np.ndarray) -> np.ndarray:
    """What each port shows at each frequency, while the others have their references as loads."""
    reflected = np.diagonal(S, axis1=1, axis2=2)
    absorbed = np.where(reflected == 1, np.finfo(float).eps, 1 - reflected)
    return np.asarray(data.reference * (1 + reflected) / absorbed)


def references(data: SParameters) -> str:
    ohms = data.reference if np.ptp(data.reference) else data.reference[:1]
    return f"{', '.join(f'{each:.4g}' for each in ohms)} ohms"


def _why_it_misses(seen: Outcome) -> Iterator[str]:
    data, errors = seen.data, seen.errors
    if seen.tol is None or errors.max() <= seen.tol or seen.is_sized:
        return
    usual = float(np.median(abs(seen.S - data.S), axis=0).max())
    at = quantity(data.hertz[errors.argmax()], "Hz", 4)
    if "error_if_not_passive" in seen.facts:
        cause = (
            "no passive model was found that follows the data so closely; one that is not passive "
            "does, with --method vector-fit -O passive=no"
        )
    elif errors[seen.held].max() > _COARSE * errors[~seen.held].max():
        cause = f"the data's points lie too far apart to tell what is between them, as at {at}"
    elif data.noise > _JAGGED:
        cause = "the data jumps from point to point: they lie too far apart, or it is very noisy"
    elif usual < _RIPPLE * data.noise:
        cause = (
            f"the data is noisy: it scatters by about {data.noise:.1g} from point to point, and "
            f"strays furthest from the model at {at}"
        )
    else:
        cause = (
            f"no stable circuit was found that follows the data more closely, as at {at}: "
            "calibration, de-embedding or a constant loss tangent can leave data not causal"
        )
    yield f"{cause}. This model meets --tol {_rounded_up(errors.max()):g}"


def _activity(seen: Outcome) -> Iterator[str]:
    data = seen.data
    if not data.is_passive(seen.tol or DEFAULT_TOL):
        active = _active(data)
        if seen.passive:
            yield f"{active}, which a passive model cannot have"
        else:
            yield f"{active}. So the model is not passive, and may oscillate with some loads"
    elif seen.passive is False:
        yield "the model is not passive, though the data is: it may oscillate with some loads"


def _active(data: SParameters) -> str:
    at = quantity(data.hertz[(gain := data.gain).argmax()], "Hz")
    return f"the data is active, with a gain of up to {_decibels(gain.max())} at {at}"


def _no_low_frequencies(data: SParameters) -> Iterator[str]:
    low, high = data.hertz[[0, -1]]
    is_moving = abs(data.S[0].imag / data.scales).max() > _SETTLED
    if low and (is_moving or low > _LOW * high):
        yield (
            f"the data has no low frequencies: it starts at {quantity(low, 'Hz')}. Below that a "
            "model is a guess, and so are an operating point and the level at which a step settles"
        )


def _unseen_resonance(seen: Outcome) -> float | None:
    """The frequency of the highest peak that the model has where the data has no point."""
    if not isinstance(model := seen.model, PoleResidue) or not len(model.poles):
        return None
    hertz, centres = seen.data.hertz, model.poles.imag / (2 * np.pi)
    after = np.clip(np.searchsorted(hertz, centres), 1, len(hertz) - 1)
    below, above = centres - hertz[after - 1], hertz[after] - centres
    widths = abs(model.poles.real) / (2 * np.pi)
    is_unseen = (widths < _NARROW * (below + above)) & (widths < np.minimum(below, above))
    heights = is_unseen * gains(model.residues) / abs(model.poles.real)
    return (
        float(centres[heights.argmax()]) if heights.max() > seen.errors.max() + _ROUNDING else None
    )


def _decibels(ratio: float) -> str:
    return f"{20 * math.log10(ratio):.3g} dB"


def _rounded_up(value: float) -> float:
    """To two figures."""
    if not math.isfinite(value):
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")
