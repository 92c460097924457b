"""Small-signal noise by the adjoint method: one solve per frequency gives every source's share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import SimulationError
from mor_plugins.simulation import ac
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.analyses import INOISE, INOISE_TOTAL, ONOISE, ONOISE_TOTAL
from netlist.devices import Matrix
from netlist.mna.junction import BOLTZMANN, CHARGE
from netlist.mna.noise import NoiseSources

LEAST_GAIN = 1e-10  # SPICE refers the noise to the input by no smaller gain than this.
_FAINTEST = 1e-38  # V^2/Hz: what SPICE takes the logarithm of, in place of less
_BATCH = 2_000_000  # responses that are held at once


class Noisy:
    """A system linearized at the state x, with the noise of its resistors and junctions there."""

    def __init__(self, system: NonlinearSystem, sources: NoiseSources, x: np.ndarray) -> None:
        self.E, self.A = system.jacobians(x)
        # Each source has the density `level / f**slope`, in A^2/Hz.
        feeds, levels = [sources.feeds], [4 * BOLTZMANN * sources.kelvin * sources.siemens]
        slopes = [np.zeros(len(sources.siemens))]
        if sources.flicker:
            which, coefficient, af, ef = map(np.array, zip(*sources.flicker, strict=True))
            feeds.append(sources.feeds[:, which])
            levels.append(coefficient * abs(feeds[-1].T @ x) ** af)
            slopes.append(ef)
        for group in (each for each in system.devices if each.cards):
            amperes = abs(group.evaluate(group.law.current, x))
            models = [dict(card.model) for card in group.cards]
            kf, af = np.array([(each.get("kf", 0.0), each.get("af", 1.0)) for each in models]).T
            # The feeds add the currents of a device's junctions, whose noise adds as powers.
            for level, slope in (2 * CHARGE * amperes, 0.0), (kf * amperes**af, 1.0):
                feeds.append(sp.csc_array(group.feeds))
                levels.append(level / group.counts)
                slopes.append(np.full(len(group), slope))
        live = np.flatnonzero(np.concatenate(levels))
        self.feeds = sp.hstack(feeds, "csc")[:, live]
        self.levels, self.slopes = np.concatenate(levels)[live], np.concatenate(slopes)[live]

    def densities(self, outputs: np.ndarray, hertz: Sequence[float]) -> np.ndarray:
        """The noise in each column of `outputs` per root hertz, with a row for each frequency."""
        batches = self._shares(outputs, np.zeros(len(outputs)), np.array(hertz))
        return np.sqrt(np.concatenate([shares.sum(axis=1) for _, shares, _ in batches]))

    def analysis(
        self, output: np.ndarray, drive: np.ndarray, hertz: Sequence[float]
    ) -> dict[str, np.ndarray]:
        """The columns of `.noise`, for the states `output` and the input's column `drive`."""
        spectra, gains, areas = [], [], [np.zeros(1)]
        before = np.zeros(0), np.zeros((0, len(self.levels)))
        for f, shares, gain in self._shares(output[:, None], drive, np.array(hertz)):
            spectra.append(shares.sum(axis=1)[:, 0])
            gains.append(np.maximum(abs(gain[:, 0]), LEAST_GAIN))
            f, shares = np.append(before[0], f), np.vstack([before[1], shares[:, :, 0]])
            areas.append(power_law_areas(f, shares).sum(axis=1))
            before = f[-1:], shares[-1:]
        onoise, gain = np.sqrt(np.concatenate(spectra)), np.concatenate(gains)
        return noise_columns(onoise, onoise / gain, np.concatenate(areas)[1:], gain)

    def _shares(
        self, outputs: np.ndarray, drive: np.ndarray, hertz: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some frequencies, the power by frequency, source and output, and the gains there."""
        columns: Matrix = sp.hstack([self.feeds, sp.csc_array(drive[:, None])]).T
        count = 1 + len(hertz) * columns.shape[0] * outputs.shape[1] // _BATCH
        for f in np.array_split(hertz, min(count, len(hertz))):
            H = ac.sweep(self.E.T, self.A.T, outputs, columns, 2 * np.pi * f)
            if (is_singular := np.isnan(H).any(axis=(1, 2))).any():
                raise SimulationError(f"the circuit is singular at {f[is_singular][0]:g} Hz")
            strengths = self.levels / f[:, None] ** self.slopes
            yield f, abs(H[:, :-1]) ** 2 * strengths[:, :, None], H[:, -1]


def power_law_areas(hertz: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The integral of each column from each frequency to the next, as SPICE takes it."""
    steps = np.diff(np.log(hertz))[:, None]
    logs = np.log(np.maximum(powers, _FAINTEST) * hertz[:, None])
    # From the larger end, so that nothing overflows.
    fall = np.maximum(abs(np.diff(logs, axis=0)), np.finfo(float).tiny)
    areas = np.exp(np.maximum(logs[1:], logs[:-1])) * steps * (-np.expm1(-fall) / fall)
    return np.asarray(areas * ((powers[1:] > 0) | (powers[:-1] > 0)))


def noise_columns(
    onoise: np.ndarray, inoise: np.ndarray, areas: np.ndarray, gain: np.ndarray
) -> dict[str, np.ndarray]:
    """The two densities and, in every row, their totals. A single frequency has no total.

    As in SPICE, each of `areas` is referred to the input by the gain at its upper end.
    """
    columns = {ONOISE: onoise, INOISE: inoise}
    if len(areas):
        columns[ONOISE_TOTAL] = np.full(len(onoise), np.sqrt(areas.sum()))
        columns[INOISE_TOTAL] = np.full(len(onoise), np.sqrt((areas / gain[1:] ** 2).sum()))
    return columns
