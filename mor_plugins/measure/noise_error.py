"""What `--tol` means for noise: the deviation of a density over that density, at each frequency."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mor_plugins.results import Overlay, Waveforms
from mor_plugins.results.layout import quantity
from netlist.analyses import INOISE, INOISE_TOTAL, ONOISE, ONOISE_TOTAL

# Per root hertz, the noise of a tenth of a nano-ohm and that of 1e16 ohms: less is none at all.
_FAINTEST = {"v": 1e-15, "i": 1e-18}
# A density counts as no less than these shares of the largest at its operating point, and at any.
_QUIET, _TURNED_OFF = 0.1, 0.01
_PASS_BAND = 1e-3  # of the largest gain: where a deck shows no input noise, less is not judged
_COARSE = 10.0  # times the tolerance: totals that differ by more are named as not examined


def noise_overlay(name: str, full: Waveforms, reduced: Waveforms, shows_input: bool) -> Overlay:
    """Two runs of `.noise`, or of the noise at pins, whose columns end in "at point N"."""
    if ONOISE in full.columns:
        names = [x for x in (ONOISE, INOISE, ONOISE_TOTAL, INOISE_TOTAL) if x in full.columns]
        errors = _of_analysis(full, reduced, shows_input)
    else:
        names, errors = list(full.columns), _at_pins(full, reduced)
    full, reduced = (replace(run, columns={x: run[x] for x in names}) for run in (full, reduced))
    return Overlay(name, full, reduced, errors)


def noise_remarks(overlays: Iterable[Overlay], tol: float) -> tuple[list[str], list[str]]:
    """Notes, and what counts as not examined, where runs of `.noise` differ though they pass.

    SPICE integrates each source's share as a power law between the points of the sweep. So its
    totals depend on how a circuit's noise is divided among its elements, unless the sweep is dense.
    """
    notes, gaps = [], []
    for overlay in overlays:
        full, reduced = overlay.full, overlay.reduced
        if ONOISE not in overlay.errors or not overlay.error <= tol:
            continue
        is_off = (abs(reduced[INOISE] - full[INOISE]) > tol * full[INOISE]) & _is_audible(full)
        if is_off.any():
            at = quantity(float(full.axis[is_off][0]), "Hz")
            gaps.append(
                f"inoise where the gain is 60 dB down, as at {at} (print it to have it kept)"
            )
        names = [ONOISE_TOTAL] if is_off.any() else [ONOISE_TOTAL, INOISE_TOTAL]
        for name in names if ONOISE_TOTAL in full.columns and _is_audible(full).any() else ():
            if (gap := _worst(full[name], reduced[name], 0.0)) > tol:
                cause = "SPICE integrates it element by element, which needs more points per decade"
                notes.append(f"{name} differs by {gap:.2%} though its density agrees: {cause}")
                gaps += [f"{name} on so coarse a sweep (it differs by {gap:.1%})"] * (
                    gap > _COARSE * tol
                )
    return list(dict.fromkeys(notes)), list(dict.fromkeys(gaps))


def _is_audible(run: Waveforms) -> np.ndarray:
    return np.asarray(run[ONOISE] > _FAINTEST["v"])


def _of_analysis(full: Waveforms, reduced: Waveforms, shows_input: bool) -> dict[str, float]:
    gain = full[ONOISE] / np.where(full[INOISE] > 0, full[INOISE], 1.0)
    is_judged = _is_audible(full) & (shows_input | (gain >= _PASS_BAND * gain.max()))
    errors = {ONOISE: _worst(full[ONOISE], reduced[ONOISE], _FAINTEST["v"])}
    errors[INOISE] = _worst(full[INOISE][is_judged], reduced[INOISE][is_judged], 0.0)
    return errors


def _at_pins(full: Waveforms, reduced: Waveforms) -> dict[str, float]:
    errors: dict[str, float] = {}
    for unit, faintest in _FAINTEST.items():
        names = [name for name in full.columns if name[0] == unit]
        anywhere = np.max([full[name] for name in names], axis=0, initial=0.0)
        for point in dict.fromkeys(name.split()[-1] for name in names):
            here = [name for name in names if name.split()[-1] == point]
            floor = np.max([_QUIET * full[name] for name in here], axis=0)
            floor = np.maximum(floor, np.maximum(_TURNED_OFF * anywhere, faintest))
            errors |= {name: _worst(full[name], reduced[name], floor) for name in here}
    return errors


def _worst(expected: np.ndarray, found: np.ndarray, floor: np.ndarray | float) -> float:
    if expected.shape != found.shape:
        return np.inf
    errors = abs(found - expected) / np.maximum(expected, floor)
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(initial=0.0))
