"""A linear block's response under a range of loads, against which its models are judged."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mor_plugins.errors import UnsupportedError
from mor_plugins.measure.port_miss import Miss, each_pin_misses
from mor_plugins.measure.resonances import SHARP, peaks_of, points_around
from mor_plugins.measure.surrogate import Surrogate
from mor_plugins.systems import loading
from mor_plugins.systems.loading import Load
from mor_plugins.systems.multiport import Multiport

MARGIN = 30.0  # How much more accurate than a model the surrogate must be, to judge it.
FINEST = 1e-9


class Sweep(NamedTuple):
    """Transfer matrices of a loaded block. The first of `omega` is zero."""

    omega: np.ndarray
    Z: np.ndarray

    def joined(self, omega: np.ndarray, Z: np.ndarray) -> Sweep:
        return Sweep(np.append(self.omega, omega), np.concatenate([self.Z, Z]))


class Reference:
    """The block behind matched resistors, as a surrogate, and the loads to try it under.

    With `one_peak`, as for a matrix file, all responses are judged by the largest of them.
    Above `sharp_to`, in hertz, no resonance is sought that the surrogate does not come upon.
    """

    def __init__(
        self,
        block: Multiport,
        band: tuple[float, float],
        one_peak: bool = False,
        sharp_to: float = np.inf,
    ) -> None:
        self.one_peak = one_peak
        self.block, self.band = block, loading.angular(band)
        p = len(block.pins)
        try:
            self.present = loading.matched_loads(block, self.band[1])
            loaded = loading.loaded(block, self.present)
            self.surrogate = Surrogate(loaded, self.band, 2 * np.pi * sharp_to)
        except np.linalg.LinAlgError as error:
            raise UnsupportedError("its equations have no unique solution") from error
        self.band = self.surrogate.band
        self.is_steady = np.ones(self.surrogate.full.inputs, dtype=bool)
        moving = [source.shape is not None or source.ac != 0 for source in block.sources]
        self.is_steady[: p + len(moving)] = [False] * p + [not moves for moves in moving]

    @staticmethod
    def accuracy(error: float) -> float:
        """How accurate a surrogate must be to judge errors of this size."""
        return max(error, FINEST) / MARGIN

    def refine(self, error: float, columns: float = np.inf) -> bool:
        """Get ready to judge errors of this size. Returns whether anything changed.

        It stops short if so many `columns` do not even reach that error.
        """
        steps = len(self.surrogate.points)
        self.surrogate.refine(max(error, FINEST), columns)
        if self.surrogate.error <= max(error, FINEST):
            self.surrogate.refine(self.accuracy(error))
        if changed := len(self.surrogate.points) > steps:
            self.__dict__.pop("sweep", None)
        return changed

    @cached_property
    def sweep(self) -> Sweep:
        peaks = self._within(points_around(self._sharp_poles(self.surrogate)))
        return sweep_of(self.surrogate, np.union1d(self.surrogate.grid(), peaks))

    def rings(self, quality: float = SHARP) -> bool:
        """Whether the block has a resonance this sharp in the band."""
        return self.surrogate.oscillates and bool(len(self.surrogate.resonances(quality)))

    @property
    def modes(self) -> int:
        """How many poles lie in the band."""
        return int(np.count_nonzero(abs(self.surrogate.resolvent.poles) < self.band[1]))

    def _sharp_poles(self, surrogate: Surrogate) -> np.ndarray:
        """Under all the loads, each of which moves a resonance by many times its width."""
        if not surrogate.oscillates:
            return np.zeros(0, dtype=complex)
        loads = self.loads if len(self.present) else []
        return surrogate.sharp_under([load.conductances - self.present for load in loads])

    def _within(self, omega: np.ndarray) -> np.ndarray:
        return np.asarray(omega[(omega > self.band[0]) & (omega < self.band[1])])

    @cached_property
    def loads(self) -> list[Load]:
        return loading.trial_loads(self.surrogate.model.transfer, self.present, self.band)

    def misses(self, model: Surrogate, expected: Sweep | None = None) -> Iterator[Miss]:
        """How a model, under the `present` loads, differs under each of the `loads`."""
        expected = expected or self.sweep
        if len(peaks := self._within(peaks_of(self._sharp_poles(model)))):
            expected = expected.joined(peaks, self.surrogate.respond(peaks))
        found = sweep_of(model, expected.omega[1:]).Z
        for conductances, limit in self.loads:
            within = expected.omega <= limit * (1 + 1e-9)
            full, reduced = (
                loading.responses(Z[within], self.present, conductances)
                for Z in (expected.Z, found)
            )
            omega = expected.omega[within]
            yield from each_pin_misses(
                omega, full, reduced, conductances, self.is_steady, self.one_peak
            )


def sweep_of(surrogate: Surrogate, omega: np.ndarray) -> Sweep:
    at_rest = Sweep(np.zeros(1), surrogate.respond_at_rest()[None].astype(complex))
    return at_rest.joined(omega, surrogate.respond(omega))


@lru_cache(maxsize=2)
def reference(block: Multiport, band: tuple[float, float]) -> Reference:
    """The block's reference, which the method that reduces it and the check of it both need."""
    return Reference(block, band)
