"""The last check of a linear model's port response, by direct solves of both sets of equations."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.contracts import Band
from mor_plugins.linalg.poles import Arnoldi, all_poles, storing
from mor_plugins.linalg.resolvent import Rest, energy_scale
from mor_plugins.measure.port_miss import Miss, all_pins_miss, each_pin_misses, overlay_of
from mor_plugins.measure.resonances import Resonances, can_ring, find_resonances, grows, half_widths
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.simulation.ac import sweep
from mor_plugins.systems import loading
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import LARGEST_FOR_POLES, is_dissipative
from netlist.sources import Source

# Work is counted in the entries of a factorization. Ten million take about a second.
_GRID_WORK, _RESONANCE_WORK = 1e7, 3e8
_SEARCH_WORK = 2e5  # The original's poles are sought under as many loads as this pays for.
_PER_DECADE = 2, 12  # points between resonances: where work is dear, and where it is cheap
_PER_DECADE_RC = 4  # enough where all poles are real
_WIDEST = 1e-14  # of the top of the band: a slower mode counts as at rest
_FASTEST = 1e4  # times the top of the band: beyond it, rounding scatters the poles of constraints
_DRIVES = Source("the dc sources"), Source("the ac sources")


class PortExam:
    """Compares models with a linear block under the loads and by the rule of the port error.

    The drives are the pins, all inner sources at their DC values, and all at their AC phasors. The
    frequencies are DC, a grid from below the slowest mode, and the resonances of both sides. After
    each `examine`, `unexamined` is empty or a sentence that says what had to be left out.
    """

    def __init__(self, original: Multiport, band: Band) -> None:
        self.original, self.band = Loadable(original), loading.angular(band)
        self.has_few_pins = len(original.pins) <= loading.MOST_PINS
        self.unexamined = ""
        self._solved: dict[tuple[bytes, float], np.ndarray] = {}

    def examine(self, model: Multiport) -> Overlay:
        """The worst responses. The error is infinite for a model that is unstable or singular."""
        self.unexamined, written = "", Loadable(model)
        try:
            resonances = self._resonances
        except np.linalg.LinAlgError:
            self.unexamined = "the original's equations have no unique solution"
            return _failed(self.unexamined)
        try:
            if self._turns_unstable(written):
                return _failed("the model is unstable")
            for load in self._loads:
                band = 0.0, load.limit / (2 * np.pi)
                resonances = resonances.joined(find_resonances(*written.under(load), band))
            omega = np.concatenate([[0.0], np.union1d(self._grid, self._affordable(resonances))])
            misses = self._misses(written, omega)
        except np.linalg.LinAlgError:
            return _failed("the model's equations have no unique solution")
        return self._overlay(misses)

    def _overlay(self, misses: list[Miss]) -> Overlay:
        model = self.original.block
        pins = (
            model.pins if self.has_few_pins else [f"pattern {k}" for k in range(loading.PATTERNS)]
        )
        return overlay_of(misses, [*model.pins, *model.taps], [*pins, *(d.name for d in _DRIVES)])

    def _misses(self, model: Loadable, omega: np.ndarray) -> list[Miss]:
        """With few pins, one transfer matrix gives the responses under every load."""
        p, misses = len(model.block.pins), list[Miss]()
        if not self.has_few_pins:
            for load in self._loads:
                pair = self._both(
                    model, load, load.conductances[:, None] * loading.patterns(p), omega
                )
                misses.append(all_pins_miss(omega, *pair, loading.PATTERNS))
            return misses
        present, is_steady = self._present.conductances, np.arange(p + 2) == p
        pair = self._both(model, self._present, np.eye(p), omega)
        for conductances, limit in self._loads:
            within = omega <= limit * (1 + 1e-9)
            full, reduced = (loading.responses(Z[within], present, conductances) for Z in pair)
            misses += each_pin_misses(omega[within], full, reduced, conductances, is_steady)
        return misses

    def _both(
        self, model: Loadable, load: loading.Load, currents: np.ndarray, omega: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The responses of the original, which are kept for the next model, and of the model."""
        key, slow = load.conductances.tobytes(), self.band[0]
        new = np.array([w for w in omega if (key, w) not in self._solved])
        for w, H in zip(new, self.original.respond(load, currents, new, slow), strict=True):
            self._solved[key, w] = H
        expected = np.array([self._solved[key, w] for w in omega])
        return expected, model.respond(load, currents, omega, slow)

    @cached_property
    def _present(self) -> loading.Load:
        block, top = self.original.block, self.band[1]
        if self.has_few_pins:
            return loading.Load(loading.matched_loads(block, top), top)
        return loading.local_loads(block, top)[0]

    @cached_property
    def _loads(self) -> list[loading.Load]:
        block, present = self.original.block, self._present.conductances
        if not self.has_few_pins:
            return loading.local_loads(block, self.band[1])
        transfer = loading.loaded(block, present, len(present)).transfer
        return loading.trial_loads(transfer, present, (self._low, self.band[1]))

    @cached_property
    def _low(self) -> float:
        """An angular frequency well below the original's slowest mode."""
        rest, _ = self.original.at_rest(self._present, self.band[0])
        slowest = rest.slowest(np.random.default_rng(0).standard_normal((rest.A.shape[0], 1)))
        return min(self.band[0], max(slowest / 10, 1e3 * rest.rate, _WIDEST * self.band[1]))

    @cached_property
    def _work(self) -> int:
        """What one frequency costs."""
        entries = self.original.at_rest(self._present, self.band[0])[0].factor.entries
        return max(entries, 1) * (1 if self.has_few_pins else len(self._loads))

    @cached_property
    def _grid(self) -> np.ndarray:
        """It crowds toward the top, where a model errs most and a line's phase turns fastest."""
        top, decades = self.band[1], np.log10(self.band[1] / self._low)
        rings = can_ring(*self.original.under(self._present))
        most = _PER_DECADE[1] if rings else _PER_DECADE_RC
        density = np.clip(_GRID_WORK / self._work / decades, _PER_DECADE[0], most)
        spread = np.geomspace(self._low, top, int(density * decades) + 2)
        even = np.linspace(0, top, 2 * int(density) + 1)[1:] if rings else [top]
        return np.unique([*spread, *even, *(load.limit for load in self._loads)])

    @cached_property
    def _resonances(self) -> Resonances:
        """The original's. Each shows under any load, and the model's show where loads move it."""
        found = Resonances(np.zeros(0, dtype=complex))
        loads = sorted(self._loads, key=lambda load: -load.limit)
        for load in loads[: max(1, int(_SEARCH_WORK / self._work))]:
            band = 0.0, load.limit / (2 * np.pi)
            found = found.joined(find_resonances(*self.original.under(load), band))
        return found

    def _affordable(self, resonances: Resonances) -> np.ndarray:
        """The angular frequencies on and beside the resonances, as far up as the work allows."""
        hertz = resonances.frequencies((0.0, self.band[1] / (2 * np.pi)))
        most, limit = int(_RESONANCE_WORK / self._work), resonances.complete_to
        if len(hertz) > most:
            hertz, limit = hertz[:most], min(limit, hertz[most])
        if limit < np.inf:
            self.unexamined = f"above {limit:.3g} Hz there are too many resonances to examine each"
        return 2 * np.pi * hertz

    def _turns_unstable(self, model: Loadable) -> bool:
        """Whether the model has a growing mode under a load with which the original has none."""
        for load in self._loads:
            E, A = model.under(load)
            if is_dissipative(E, A):
                continue
            if len(storing(E)) > LARGEST_FOR_POLES:
                self.unexamined = "the model is too large to examine whether it is stable"
                return False
            poles = all_poles(E, A, self._low / 10, _FASTEST * self.band[1])
            if (growing := poles[grows(poles)]).size:
                search = Arnoldi(*self.original.under(load), 1.001 * growing[0], 40)
                search.advance(40)
                is_found = search.is_within(half_widths(search.poles) / 2)
                if not (
                    is_found & grows(search.poles) & (abs(search.poles) < _FASTEST * self.band[1])
                ).any():
                    return True
        return False


def _failed(reason: str) -> Overlay:
    nothing = Waveforms("ac", "frequency", np.zeros(0), {reason: np.zeros(0, dtype=complex)})
    return Overlay("port response", nothing, nothing, {reason: np.inf})


class Loadable:
    """A block with its inner sources as two drives, and only what connects to a pin or a tap."""

    def __init__(self, block: Multiport) -> None:
        form, p = block.system, len(block.pins)
        values = np.array([[source.bias, source.ac] for source in block.sources], dtype=complex)
        values = values.reshape(-1, 2)
        _, parts = connected_components(abs(form.A) + abs(form.E), directed=False)
        seen = np.isin(parts, parts[np.append(np.arange(p), form.C.indices)])
        self.B, self.D = (form.B @ values)[seen], form.D @ values
        self.B[:, 0] += form.c[seen]
        self.D[:, 0] += form.d
        form = form.project(sp.eye_array(form.order, format="csc")[:, seen])
        form = replace(form, B=form.B[:, :0], D=form.D[:, :0])
        signals = [signal for signal, stays in zip(block.signals, seen, strict=False) if stays]
        self.block = Multiport(form, block.pins, (), block.taps, signals)
        self._rests: dict[bytes, tuple[Rest, np.ndarray]] = {}

    def under(self, load: loading.Load) -> tuple[sp.csr_array, sp.csr_array]:
        """E and A."""
        return self.block.system.E, loading.with_loads(self.block, load.conductances)

    def at_rest(self, load: loading.Load, slow: float) -> tuple[Rest, np.ndarray]:
        """The equations at DC, in states that are divided by the scale that comes with them."""
        if (key := load.conductances.tobytes()) not in self._rests:
            E, A = self.under(load)
            scale = energy_scale(E, A, load.limit)[:, None]
            self._rests[key] = Rest(E * scale * scale.T, A * scale * scale.T, slow), scale
        return self._rests[key]

    def respond(
        self, load: loading.Load, currents: np.ndarray, omega: np.ndarray, slow: float
    ) -> np.ndarray:
        """The voltages of pins and taps, for each column of pin currents and for both drives."""
        form, (p, driven) = self.block.system, currents.shape
        B = np.hstack([np.pad(currents, ((0, form.order - p), (0, 0))), self.B])
        C = sp.vstack([sp.eye_array(p, form.order), form.C], format="csr")
        H = np.empty((len(omega), C.shape[0], driven + 2), dtype=complex)
        H[omega > 0] = sweep(*self.under(load), B, C, omega[omega > 0])
        if not omega.all():
            rest, scale = self.at_rest(load, slow)
            H[omega == 0] = C @ (
                scale * (rest.solve(scale * B.real) + 1j * rest.solve(scale * B.imag))
            )
        H[:, p:, driven:] += self.D
        H[omega > 0, :, driven] = 0.0
        return H
