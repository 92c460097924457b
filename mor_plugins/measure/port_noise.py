"""The noise at the pins of a linear block and of its model, under loads that make none."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Band
from mor_plugins.measure.port_exam import Loadable, PortExam
from mor_plugins.measure.port_miss import PLOTTED, Miss, worst
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.simulation.ac import sweep
from mor_plugins.systems import loading
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.noise import factored
from netlist.circuit import NOMINAL_CELSIUS
from netlist.mna.junction import BOLTZMANN, KELVIN

_QUIET = 0.01  # of a pin's largest density in the band: a smaller one is judged as if it were this
_FAINTEST = 1e-10  # ohms: the noise of less is none at all
_ALIKE = 0.1  # of the pins' own densities: a smaller one between two is judged as if it were this
# An open pin has a gigaohm, or this share of the block's largest conductance if that is more.
_OPEN_SIEMENS, _OPEN_SHARE = 1e-9, 1e-10
# Under any other load each pin has the noise of this share besides, which hides only rounding.
_ROUNDING = 1e-12
_BELOW = 1e-4, 0.1  # It is tried from this part of the band's foot to this part of the first peak.
_BATCH = 4_000_000  # entries of the adjoint solutions that are held at once


class PortNoise(PortExam):
    """Compares noise densities under the loads, and at the frequencies, of the `PortExam`.

    With few pins those are the densities at each pin, and of the sum and the difference of every
    two, which shows their correlation. With many, each pin's correlation with random sums of all
    stands for them. Powers are in ohms: a density squared, over 4kT.
    """

    def __init__(self, original: Multiport, band: Band, celsius: float = NOMINAL_CELSIUS) -> None:
        super().__init__(original, band)
        self.pins, self.kelvin = original.pins, celsius + KELVIN
        self._largest = float(abs(original.system.noise).max()) if original.system.order else 0.0
        self._known: dict[tuple[bytes, float], np.ndarray] = {}

    def error(self, model: Multiport) -> float:
        return self.examine(model).error

    def adjoints(self, block: Multiport) -> np.ndarray:
        """How a current into each equation moves each pin: by frequency, equation and pin."""
        return _adjoints(block, self._present, np.eye(len(self.pins)), self.frequencies)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The angular ones that the original needs."""
        return np.union1d(self._grid, self._affordable(self._resonances))

    def _misses(self, model: Loadable, omega: np.ndarray) -> list[Miss]:
        omega = omega[omega > 0]
        if not self.has_few_pins:
            return [self._of_patterns(model, load, omega) for load in self._loads]
        present, misses = self._present.conductances, []
        pair = self._powers(model, self._present, omega)
        for conductances, limit in self._loads:
            within = omega <= limit * (1 + 1e-9)
            full, reduced = (_reloaded(each[within], conductances - present) for each in pair)
            misses.append(_of_pairs(omega[within], full, reduced))
        return [*misses, self._with_open_pins(model)]

    def _with_open_pins(self, model: Loadable) -> Miss:
        """Capacitors alone then hold a pin, and make much of a slow noise current that is false.

        Here the load's own noise counts, since without it rounding would decide.
        """
        p, siemens = len(self.pins), max(_OPEN_SIEMENS, _OPEN_SHARE * self._largest)
        top = _BELOW[1] * abs(self._resonances.poles).min(initial=self.band[1])
        low = _BELOW[0] * min(self._low, top)
        omega = np.geomspace(low, top, int(np.log10(top / low)) + 2)
        pair = self._powers(model, loading.Load(np.full(p, siemens), top), omega, siemens)
        return _of_pairs(omega, pair[0][:, 1], pair[1][:, 1], quiet=0.0)

    def _of_patterns(self, model: Loadable, load: loading.Load, omega: np.ndarray) -> Miss:
        weights = np.sqrt(load.conductances)[:, None]
        full, reduced = (weights * each[:, 1] for each in self._powers(model, load, omega))
        size = abs(full).max(axis=2, keepdims=True)
        floor = np.maximum(_QUIET**2 * size.max(axis=0), _FAINTEST * weights**2)
        errors = abs(reduced - full).max(axis=2, keepdims=True) / (2 * np.maximum(size, floor))
        found = abs(reduced).max(axis=2, keepdims=True)
        return Miss(omega, errors, size / weights**2, found / weights**2, "v")

    def _powers(
        self, model: Loadable, load: loading.Load, omega: np.ndarray, added: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the original, which are kept for the next model, and of the model.

        Each pin has the noise of `added` siemens besides.
        """
        key, added = load.conductances.tobytes(), added or _ROUNDING * self._largest
        new = np.array([w for w in omega if (key, w) not in self._known])
        for w, found in zip(new, _powers(self.original.block, load, new, added), strict=True):
            self._known[key, w] = found
        expected = np.array([self._known[key, w] for w in omega])
        return expected, np.array(_powers(model.block, load, omega, added))

    def _overlay(self, misses: list[Miss]) -> Overlay:
        miss = max(misses, key=lambda each: worst([each]))
        errors, entries = miss.errors.max(axis=0), {}
        for at in np.argsort(-errors, axis=None)[:PLOTTED]:
            i, j = map(int, np.unravel_index(at, errors.shape))
            name = f"v({self.pins[i]})"
            if self.has_few_pins and i != j:
                name += f"{'-' if i < j else '+'}v({self.pins[j]})"
            entries[name] = i, j
        runs = []
        for powers in miss.expected, miss.found:
            volts = np.sqrt(4 * BOLTZMANN * self.kelvin * powers)
            columns = {name: volts[:, i, j] for name, (i, j) in entries.items()}
            runs.append(Waveforms("noise", "frequency", miss.omega / (2 * np.pi), columns))
        found = {name: float(errors[at]) for name, at in entries.items()}
        return Overlay("port noise", runs[0], runs[1], found)


def _adjoints(
    block: Multiport, load: loading.Load, sums: np.ndarray, omega: np.ndarray
) -> np.ndarray:
    form, A = block.system, loading.with_loads(block, load.conductances)
    outputs = np.pad(sums, ((0, block.order), (0, 0)))
    return sweep(form.E.T, A.T, outputs, sp.eye_array(form.order), omega)


def _powers(
    block: Multiport, load: loading.Load, omega: np.ndarray, added: float
) -> list[np.ndarray]:
    """At each frequency the pins' impedances, and their noise's correlation with each other.

    With many pins, random sums of them stand in for the others.
    """
    form, p, found = block.system, len(block.pins), []
    is_few, A = p <= loading.MOST_PINS, loading.with_loads(block, load.conductances)
    sums = np.eye(p) if is_few else np.sqrt(load.conductances)[:, None] * loading.patterns(p)
    pins = sp.eye_array(p, form.order)
    # Source by source: in the covariance, the voltage that all nodes share would cancel too late.
    F = sp.hstack([factored(form.noise), added**0.5 * pins.T], "csr")
    for some in np.array_split(omega, 1 + len(omega) * form.order * sums.shape[1] // _BATCH):
        for w, X in zip(some, _adjoints(block, load, sums, some), strict=True):
            H = F.T @ X
            S = H.T @ H.conj() if is_few else sweep(form.E, A, F @ H.conj(), pins, np.array([w]))[0]
            found.append(np.array([X[:p].T if is_few else X[:p], S]))
    return found


def _reloaded(known: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The powers at the pins with `more` conductance there."""
    M = np.linalg.inv(np.eye(len(more)) + known[:, 0] * more)
    return np.asarray(M @ known[:, 1] @ M.conj().transpose(0, 2, 1))


def _of_pairs(
    omega: np.ndarray, full: np.ndarray, reduced: np.ndarray, quiet: float = _QUIET
) -> Miss:
    """Differences lie above the diagonal and sums below, each pin scaled by its own density."""
    own = abs(np.einsum("kii->ki", full))
    least = np.maximum(quiet**2 * own.max(axis=0, initial=0.0), _FAINTEST)
    size = np.sqrt(np.maximum(own, least))
    scale = size[:, :, None] * size[:, None, :]
    signs = np.tril(np.ones(full.shape[1:]), -1)
    signs -= signs.T

    def combined(S: np.ndarray) -> np.ndarray:
        each = abs(np.einsum("kii->ki", S))
        return np.asarray(abs((each[:, :, None] + each[:, None, :]) / 2 + signs * S.real))

    expected, found = (np.sqrt(combined(S / scale)) for S in (full, reduced))
    errors = abs(found - expected) / np.maximum(expected, _ALIKE * abs(signs) + (signs == 0))
    # A reactive load sees the part of a correlation that is in quadrature.
    errors = np.maximum(errors, abs((reduced - full).imag) / scale / 2)
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    twice = 1 + abs(signs)
    return Miss(omega, errors, twice * combined(full), twice * combined(reduced), "v")
