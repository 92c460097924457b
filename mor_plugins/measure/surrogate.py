"""A stand-in for a large linear system, so accurate over a band that it can serve as the truth."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.krylov import block_krylov
from mor_plugins.linalg.pencil import Pencil, Subspace
from mor_plugins.linalg.poles import all_poles
from mor_plugins.linalg.resolvent import Resolvent, Rest, energy_scale
from mor_plugins.measure.resonances import (
    NARROWEST,
    SHARP,
    can_ring,
    find_resonances,
    grows,
    peaks_of,
    points_around,
    ringing,
    unmatched,
)
from mor_plugins.simulation.ac import sweep
from mor_plugins.systems.frequency import frequency_grid
from mor_plugins.systems.linear import LinearSystem

log = logging.getLogger(__name__)

SMALL = 120  # A system of this order is its own surrogate, and so is one that is dense already.
MOST_COLUMNS = 1600
MOST_ENTRIES = 250_000_000
ROUNDING = 1e-7  # An error that stalls below this is that of the solves themselves.
_PATIENCE = 3  # steps in which it must halve, or else has stalled
_WIDEST = 1e-14
_WITNESSES = np.array([0.0313, 0.419, 0.877])  # of the top of the band


class Surrogate:
    """A rational Krylov projection of `system` that grows until it predicts unseen frequencies.

    Each step factorizes where the residual is largest (Druskin and Simoncini, 2011), compares the
    projection with that exact solution, and only then takes it in. `error` is the largest
    difference there and at the `witnesses`, which are never taken in, relative to each input's peak
    response. A sharp resonance shows in no residual until the projection has it, so the system's
    own sharp poles are found, and each one that the projection lacks is a witness too.

    `band` is in radians per second, and is extended down to the slowest mode. Sharp poles are
    sought up to `sharp_to`.

    `full` is the system in states divided by `scale`, and `model` its projection onto `basis`.
    """

    def __init__(
        self, system: LinearSystem, band: tuple[float, float], sharp_to: float = np.inf
    ) -> None:
        self.sharp_to = min(sharp_to, band[1])
        self.scale = energy_scale(system.E, system.A, band[1])
        d = self.scale
        A, E = (M * d * d[:, None] for M in (system.A, system.E))
        self.full = LinearSystem(A, d[:, None] * system.B, system.C * d, system.D, E)
        rest = Rest(self.full.E, self.full.A, band[0])
        self.static = rest.solve(self.full.B)
        slowest = max(rest.slowest(self.static) / 10, 1e3 * rest.rate, _WIDEST * band[1])
        self.band = min(band[0], slowest), band[1]
        self.points: list[float] = []
        n = system.order
        filled = n <= MOST_COLUMNS and (not sp.issparse(system.A) or system.A.nnz > 0.05 * n * n)
        self.is_exact = filled or n <= max(SMALL, 8 * system.inputs)
        self._at_peaks: dict[float, np.ndarray] = {}
        self._overlooked = np.zeros(0)  # the peaks that the next step takes in
        self._errors: list[float] = []  # after each step
        self.is_spent = False  # whether the basis can grow no more, or would gain nothing
        self.is_spread = False  # whether its first points were placed blindly
        self.error = 0.0 if self.is_exact else np.inf
        if not self.is_exact:
            self._space = Subspace(Pencil(self.full.A, self.full.E))
            self._peaks, self._favours_low = np.zeros(system.inputs), True
            self._space.add(self.static)
            # Further moments cost only solves, which are cheap while inputs are few.
            self._moments = 1 + (system.inputs < 12) + (system.inputs < 4)

    @cached_property
    def model(self) -> LinearSystem:
        if self.is_exact:
            return self.full
        V, full = self._space.V, self.full
        return LinearSystem(self._space.A, V.T @ full.B, full.C @ V, full.D, self._space.E)

    @cached_property
    def resolvent(self) -> Resolvent:
        low, high = self.band  # A shift blurs the poles that lie many decades from it.
        shift = min(high, max(1e5 * low, np.sqrt(low * high)))
        return Resolvent(self.model.E, self.model.A, self.model.B, shift)

    @cached_property
    def witnesses(self) -> tuple[np.ndarray, np.ndarray]:
        """A few angular frequencies, and the transfer matrices of the system itself at them."""
        omega = _WITNESSES * self.band[1]
        return omega, np.array([self.full.transfer(1j * w) for w in omega])

    @cached_property
    def oscillates(self) -> bool:
        """False for networks of resistors and capacitors, whose responses have no sharp peaks."""
        return can_ring(self.full.E, self.full.A)

    @property
    def basis(self) -> sp.csr_array | np.ndarray:
        return sp.eye_array(self.full.order, format="csr") if self.is_exact else self._space.V

    def respond(self, omega: np.ndarray) -> np.ndarray:
        """The transfer matrices at these angular frequencies."""
        return self.resolvent(1j * omega, self.model.C) + self.model.D

    def respond_at_rest(self) -> np.ndarray:
        return np.asarray(self.full.C @ self.static + self.full.D)

    @property
    def is_unstable(self) -> bool:
        """Rounding puts the poles of higher-index constraints anywhere, but far beyond the band."""
        poles, (low, high) = self.resolvent.poles, self.band
        return bool(np.any(grows(poles - 1e-6 * low) & (abs(poles) < 1e4 * high)))

    def resonances(self, quality: float = 1.0) -> np.ndarray:
        """The poles whose peaks lie in the band and are at least this sharp."""
        poles = ringing(self.resolvent.poles, quality)
        return np.asarray(poles[poles.imag < self.band[1]])

    @property
    def has_sharp_poles(self) -> bool:
        return bool((self.resonances(SHARP).imag < self.sharp_to).any())

    def sharp_under(self, changes: Sequence[np.ndarray]) -> np.ndarray:
        """The sharp poles after each of these changes to the conductances at the first inputs.

        Loads sharpen only what rings already, so nothing is sought unless some pole is sharp.
        """
        found, model = [self.resonances(SHARP)], self.model
        for change in changes if self.has_sharp_poles else ():
            A = dense(model.A) - model.B[:, : len(change)] * change @ model.C[: len(change)]
            span = found[0].imag.min() / SHARP, self.band[1]
            found.append(ringing(all_poles(dense(model.E), A, *span), SHARP))
        return np.concatenate(found)

    def grid(self) -> np.ndarray:
        """Angular frequencies, close enough together that no feature falls between them."""
        low, high = self.band
        if not self.oscillates:
            return np.geomspace(low, high, int(4 * np.log10(high / low)) + 2)
        # Other loads move the resonances of a line, but keep them evenly spaced.
        modes = len(self.resonances(0.0))
        even = np.linspace(low, high, 30 + 16 * modes // max(self.full.inputs, 2))
        near = points_around(self.resonances(3.0))
        spread = frequency_grid(np.zeros(0), low, high)
        return np.unique([*even, *spread, *near[(near > low) & (near < high)]])

    def spread(self, columns: float) -> None:
        """Start with about so many columns, from points that are evenly spaced over the band.

        That is where they would go among many resonances, and it saves the steps that find them.
        """
        each = 2 * self.full.inputs * (1 if self.is_exact else self._moments)
        count = int(min(columns, MOST_COLUMNS // 2, self.full.order // 3) / each)
        if count > 1 and not self.is_exact:
            self._take_in(self.band[1] * (np.arange(count) + 0.5) / count)
            self.error, self.is_spread = self._missed(*self.witnesses), True

    def refine(self, error: float, columns: float = np.inf) -> None:
        """Grow until `error` is met, or the basis has `columns` or is as large as is practical."""
        n = self.full.order
        most = min(MOST_COLUMNS, MOST_ENTRIES // max(n, 1))
        while not self.is_exact:
            if self.error <= error:
                self._look_at_peaks(error)
            if self.error <= error or self.is_spent or len(self._space) >= columns:
                return
            size = len(self._space)
            self._take_in(self._worst_frequencies() if self.points else np.array(self.band[1:]))
            log.debug("%d basis vectors, error %.1e", len(self._space), self.error)
            self.is_spent = len(self._space) == size or len(self._space) >= most
            self._errors.append(self.error)
            earlier = min(self._errors[:-_PATIENCE], default=np.inf)
            if earlier / 2 < min(self._errors[-_PATIENCE:]) and self.error < ROUNDING:
                self.is_spent = True
            elif self.error > error and n <= MOST_COLUMNS and (self.is_spent or 3 * size > n):
                self.is_exact, self.error = True, 0.0
                self._forget()

    @cached_property
    def _sharp_poles(self) -> np.ndarray:
        hertz = self.band[0] / (2 * np.pi), self.sharp_to / (2 * np.pi)
        poles = find_resonances(self.full.E, self.full.A, hertz, SHARP).poles
        return np.asarray(poles[poles.imag < self.sharp_to])

    def _look_at_peaks(self, error: float) -> None:
        """Solve the system at each sharp pole that the projection lacks, and count the error."""
        full, omega = self.full, peaks_of(unmatched(self._sharp_poles, self.resolvent.poles, error))
        new = np.array([w for w in omega if w not in self._at_peaks])
        if len(new):
            self._at_peaks |= zip(
                new, sweep(full.E, full.A, full.B, full.C, new) + full.D, strict=True
            )
        if len(omega):
            gaps = self._gaps(omega, np.array([self._at_peaks[w] for w in omega]))
            self.error = max(self.error, float(gaps.max()))
            self._overlooked = omega[np.argsort(-gaps)][: np.count_nonzero(gaps > error)]

    def _take_in(self, omega: np.ndarray) -> None:
        blocks, H = zip(*map(self._expand, omega), strict=True)
        missed = self._missed(omega, np.array(H)) if self.points else np.inf
        self.points += list(omega)
        self._space.add(np.hstack(blocks))
        self._forget()
        self.error = max(missed, self._missed(*self.witnesses)) if missed < 1 else missed

    def _expand(self, omega: float) -> tuple[np.ndarray, np.ndarray]:
        """A basis of the first moments at this frequency, and the transfer matrix there."""
        full, factor = self.full, self.full.factor(1j * omega)
        X = factor.solve(full.B)
        basis = block_krylov(lambda V: factor.solve(full.E @ V), X, self._moments)
        return basis, full.C @ X + full.D

    def _forget(self) -> None:
        for name in ("model", "resolvent"):
            self.__dict__.pop(name, None)

    def _missed(self, omega: np.ndarray, H: np.ndarray) -> float:
        return float(self._gaps(omega, H).max(initial=0.0))

    def _gaps(self, omega: np.ndarray, H: np.ndarray) -> np.ndarray:
        """The error at each frequency, given the true responses."""
        self._peaks = np.maximum(self._peaks, np.abs(H).max(axis=(0, 1), initial=0.0))
        gaps = np.abs(self.respond(omega) - H).max(axis=1, initial=0.0)
        floor = 1e-9 * self._peaks.max(initial=0.0) or 1.0
        return np.asarray((gaps / np.maximum(self._peaks, floor)).max(axis=1, initial=0.0))

    def _worst_frequencies(self) -> np.ndarray:
        """Peaks of the residual, by a few random combinations of its rows: enough of them to grow
        the basis by a quarter.
        """
        full, V = self.full, self._space.V
        count = max(1, len(self._space) // (8 * self._moments * max(full.inputs, 1)))
        overlooked, self._overlooked = self._overlooked, np.zeros(0)
        if len(overlooked):
            return overlooked[:count]
        between = np.sort([self.band[0], *self.points])
        omega = np.union1d(self.grid(), np.sqrt(between[1:] * between[:-1]))
        omega = omega[np.abs(omega[:, None] / self.points - 1).min(axis=1) > NARROWEST]
        sketch = np.random.default_rng(len(self.points)).standard_normal((full.order, 6))
        rows = np.hstack([full.E.T @ sketch, full.A.T @ sketch]).T @ V
        found = self.resolvent(1j * omega, rows)
        residual = 1j * omega[:, None, None] * found[:, :6] - found[:, 6:] - sketch.T @ full.B
        relative = np.linalg.norm(residual, axis=1) / np.linalg.norm(full.B, axis=0).clip(1e-300)
        # A residual may do more harm at low frequencies, so every other step favours them.
        self._favours_low = not self._favours_low
        sizes = np.linalg.norm(relative, axis=1) * omega ** (-0.5 * self._favours_low)
        padded = np.pad(sizes, 1)
        peaks = np.flatnonzero((sizes >= padded[:-2]) & (sizes >= padded[2:]))
        return np.asarray(omega[peaks[np.argsort(-sizes[peaks])[:count]]])
