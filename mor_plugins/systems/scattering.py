"""S-parameters at a list of frequencies, and the circuit that has a given scattering response.

The waves at a port with the reference resistance R are a = (v + R i) / 2 sqrt(R), which enters,
and b = (v - R i) / 2 sqrt(R), which leaves. Then b = S a.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.linalg.factor import dense
from mor_plugins.systems.base import System
from mor_plugins.systems.frequency import gains
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.passivity import LARGEST_FOR_HAMILTONIAN, crossings, is_passive

_SMOOTH_ORDER = 8  # Differences of this order leave little of a smooth curve, and all of its noise.
_ROUNDING = 1e-12
_SMALLEST_SCALE = 0.1  # for data that is nearly zero throughout, as that of a matched load is
# A passive part's gain may be measured this many times the noise too high, since the worst of
# thousands of values counts, but never by more than this share, which is 0.4 dB.
_NOISE_PEAKS, _MOST_EXCESS = 5.0, 0.05


@dataclass(frozen=True, eq=False, repr=False)
class SParameters:
    """A multiport that is known only at some frequencies, as from a Touchstone file.

    hertz      The frequencies, in rising order.
    S          The scattering matrix at each, with the shape (frequencies, ports, ports).
    reference  The reference resistance in ohms: one for all ports, or one for each.
    name       The name of its model's subcircuit.
    path       The file that it came from, if any.
    labels     What the file calls each port, if it says.
    notes      What was assumed in reading it.
    """

    hertz: np.ndarray
    S: np.ndarray
    reference: Any = 50.0
    name: str = "network"
    path: Path | None = None
    labels: Sequence[str] = ()
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        hertz, S = np.asarray(self.hertz, dtype=float), np.asarray(self.S, dtype=complex)
        if hertz.ndim != 1 or not S.size or S.shape != (len(hertz), S.shape[-1], S.shape[-1]):
            raise InputError(f"S has shape {S.shape}: each frequency needs a square matrix")
        if not (np.isfinite(hertz).all() and np.isfinite(S).all()):
            raise InputError("the S-parameters hold NaN or infinity")
        if hertz[0] < 0 or np.any(np.diff(hertz) <= 0):
            raise InputError("the frequencies must rise, and none may be negative")
        ohms = np.asarray(self.reference)
        if ohms.size not in (1, S.shape[1]) or np.iscomplexobj(ohms) or not np.all(ohms > 0):
            raise InputError("the reference must be a positive resistance, or one for each port")
        object.__setattr__(self, "hertz", hertz)
        object.__setattr__(self, "S", S)
        object.__setattr__(self, "reference", np.resize(ohms.astype(float), S.shape[1]))

    @property
    def ports(self) -> int:
        """The number of ports. A model of the data has as many `inputs` and `outputs`."""
        return int(self.S.shape[1])

    inputs = outputs = ports

    @property
    def pins(self) -> tuple[str, ...]:
        """The names of its model's pins, one for each port."""
        return tuple(f"p{k + 1}" for k in range(self.ports))

    @property
    def gain(self) -> np.ndarray:
        """At each frequency, the most by which a wave can grow. Above 1 the part is active."""
        return gains(self.S)

    @cached_property
    def noise(self) -> float:
        """About the scatter of one value. Points that lie too far apart look like noise too."""
        if len(self.hertz) <= 2 * _SMOOTH_ORDER:
            return 0.0
        # Divided differences, since the points need not be evenly spaced.
        runs = np.lib.stride_tricks.sliding_window_view(self.hertz, _SMOOTH_ORDER + 1)
        gaps = (runs[:, :, None] - runs[:, None, :]) / np.ptp(runs, axis=1)[:, None, None]
        weights = 1 / (gaps + np.eye(_SMOOTH_ORDER + 1)).prod(axis=2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        rough = np.zeros_like(self.S[: len(runs)])
        for k, column in enumerate(weights.T):
            rough += column[:, None, None] * self.S[k : k + len(runs)]
        return float(np.median(abs(rough), axis=0).max())

    @property
    def scales(self) -> np.ndarray:
        """What each entry's deviation is divided by.

        That is the largest value in all the data, or 1 if there is gain. An entry that itself has
        gain is judged by its own peak.
        """
        peaks = abs(self.S).max(axis=0)
        return np.asarray(np.maximum(peaks, np.clip(peaks.max(), _SMALLEST_SCALE, 1.0)))

    def is_passive(self, tol: float) -> bool:
        """Ask whether the data is that of a passive part.

        tol  How far above 1 the gain may be. It may also be as far as the data's scatter explains.

        Returns whether the gain stays within that, and within 0.4 dB.
        """
        allowed = max(tol, _NOISE_PEAKS * np.sqrt(self.ports) * self.noise)
        return bool(self.gain.max() <= 1 + min(allowed, _MOST_EXCESS))

    def at(self, points: np.ndarray) -> SParameters:
        """Pick some of the frequencies.

        points  Their indices, or a mask, as in `data.hertz < 1e9`.

        Returns the data at those.
        """
        return replace(self, hertz=self.hertz[points], S=self.S[points])

    def renormalized(self, ohms: Any) -> SParameters:
        """Change the reference resistances.

        ohms  One for all ports, or one for each.

        Returns the S-parameters of the same multiport with those references.
        """
        ohms = np.resize(np.asarray(ohms, dtype=float), self.ports)
        if np.array_equal(ohms, self.reference):
            return self
        return replace(self, S=scattering(*at_pins(self.S, self.reference), ohms), reference=ohms)

    def __repr__(self) -> str:
        band = f"{self.hertz[0]:g} to {self.hertz[-1]:g} Hz"
        return f"SParameters({self.name!r}, ports={self.ports}, {len(self.hertz)} points, {band})"


def at_pins(S: np.ndarray, ohms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ports' voltages and currents, with a column for a unit wave into each port."""
    roots, unit = np.sqrt(ohms)[..., None], np.eye(S.shape[-1])
    return roots * (unit + S), (unit - S) / roots


def scattering(volts: np.ndarray, amperes: np.ndarray, ohms: np.ndarray) -> np.ndarray:
    """S from the ports' voltages and currents in as many independent experiments, a column each.

    It needs neither an impedance nor an admittance matrix, so shorts and opens do no harm.
    """
    roots = np.sqrt(ohms)[:, None]
    entering, leaving = volts / roots + roots * amperes, volts / roots - roots * amperes
    try:
        return np.linalg.solve(entering.swapaxes(1, 2), leaving.swapaxes(1, 2)).swapaxes(1, 2)
    except np.linalg.LinAlgError:
        raise InputError("with its reference resistances as loads, it has no solution") from None


def as_multiport(system: LinearSystem, ohms: np.ndarray, pins: Sequence[str]) -> Multiport:
    """The block whose S is the response of `system`.

    Each pin has its reference resistor to ground, beside a current that the leaving wave sets. The
    states are the pins, the entering and the leaving waves, and those of `system`, all in volts.
    """
    typical = np.exp(np.log(ohms).mean())
    per_volt, unit = sp.diags_array(np.sqrt(typical / ohms)), sp.eye_array(len(ohms))
    siemens = sp.diags_array(1 / ohms)
    # Each state's node gets about 1 S, so that its charge stands clear of SPICE's `chgtol`.
    rows = sp.diags_array(1 / abs(dense(system.A)).max(axis=1, initial=np.finfo(float).tiny))
    A, B, E = (rows @ sp.csr_array(M) for M in (system.A, system.B, system.E))
    whole = sp.block_array([
        [-siemens, None, 2 * per_volt / typical, None],
        [per_volt, -unit, -unit, None],
        [None, sp.csr_array(system.D), -unit, sp.csr_array(system.C)],
        [None, B, None, A],
    ], format="csr")  # fmt: skip
    stores = sp.block_diag([sp.csr_array((3 * len(ohms),) * 2), E], format="csr")
    n = whole.shape[0]
    form = NonlinearSystem(whole, np.zeros((n, 0)), np.zeros((0, n)), None, stores)
    return Multiport(form, tuple(pins), is_realized=True)


def with_ports(system: Any) -> System:
    """`system`, taken as an impedance unless its labels say what else it is."""
    labels = system.labels
    if labels.pins:
        return system
    is_other = {*labels.inputs.units} - {"A", ""} or {*labels.outputs.units} - {"V", ""}
    if is_other or system.inputs != system.outputs:
        raise UnsupportedError(
            "Touchstone needs a subcircuit's pins, or an impedance with as many outputs as inputs"
        )
    pairs = zip(system.input_names, system.output_names, strict=True)
    pins = tuple(f"current {u}, voltage {y}" for u, y in pairs)
    return system.labelled(replace(labels, ports="impedance", pins=pins))


def never_gains(system: LinearSystem) -> bool | None:
    """Whether a scattering response is passive at every frequency, or None if that is not known."""
    if not system.order:
        return bool(gains(system.D[None])[0] <= 1 + _ROUNDING)
    return is_passive(_positive_real_form(system))


def unit_gain_points(system: LinearSystem, typical: float) -> np.ndarray:
    """Angular frequencies that include all at which a singular value of S is 1. E is the identity.

    `typical` is one within the band. There are none for a system that is too large to tell.
    """
    if not 0 < system.order <= LARGEST_FOR_HAMILTONIAN:
        return np.zeros(0)
    return np.sort(crossings(_positive_real_form(system), 0.0, typical))


def _positive_real_form(system: LinearSystem) -> LinearSystem:
    """The norm of S is at most 1 exactly where [[I, 2 S], [0, I]] is positive real."""
    A, B, C, D, E = (dense(getattr(system, name)) for name in "ABCDE")
    unit = np.eye(len(D))
    through = np.block([[unit, 2 * D], [0 * D, unit]])
    return LinearSystem(A, np.hstack([0 * B, B]), np.vstack([2 * C, 0 * C]), through, E)
