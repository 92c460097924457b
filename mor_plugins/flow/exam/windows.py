"""The start of a transient that is too long to run whole."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.measure import timing
from mor_plugins.measure.measurements import settled
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.simulation.budget import Budget
from netlist.analyses import Tran
from netlist.deck import Deck

AFFORDABLE = 40.0  # CPU seconds for the original's run, unless `--timeout` says otherwise
_FINER_RELTOL, FINER_STEP = 0.01, 0.25  # of the user's own, for over ten times less error
_FINEST_RELTOL = 1e-7  # Below this, SPICE itself stops converging.

_STEPS = 50  # SPICE takes at least so many in a run, so a shorter run would take other steps.
_ROUNDING = 1e-6  # of the time at which a simulator ends a run
_MOVES = 1e-4  # of its level: a signal that swings by less shows no activity


@dataclass(frozen=True, eq=False)
class Run:
    """`waves` are those of `stimulus`, which is `whole` or a window at its start."""

    whole: Stimulus
    stimulus: Stimulus
    waves: Waveforms
    budget: Budget

    @property
    def is_whole(self) -> bool:
        return self.stimulus is self.whole

    @property
    def end(self) -> float:
        return float(self.waves.axis[-1])

    @property
    def seconds(self) -> float:
        return self.waves.seconds or 0.0

    def until(self, stop: float) -> Run:
        """The window that ends there. Its measurements are those that the rest cannot change."""
        tran, waves, watch = self.whole.analysis, self.waves, self.whole.watch
        assert isinstance(tran, Tran)
        axis = np.append(waves.axis[waves.axis < stop], stop)
        columns = {x: np.interp(axis, waves.axis, column) for x, column in waves.columns.items()}
        seconds = self.budget.seconds_until(stop, waves)
        waves = replace(waves, axis=axis, columns=columns, seconds=seconds)
        watch = watch.up_to(waves, tran.start)
        start = tran.start if tran.start < stop else 0.0
        tran = replace(tran, stop=stop, start=start, max_step=longest_step(tran))
        name = f"the start of {self.whole.name}"
        window = replace(self.whole, name=name, analysis=tran, watch=watch)
        return replace(self, stimulus=window, waves=waves)

    def as_compared(self, overlay: Overlay) -> Run:
        """Shorter than this run, if a model did not get as far in its time."""
        end = float(overlay.full.axis[-1])
        return (
            self.until(end)
            if end < (1 - _ROUNDING) * self.end and self.waves.kind == "tran"
            else self
        )

    def narrowed(self) -> Run:
        """Without the columns that were recorded besides those that are watched."""
        if self.waves.kind == "noise":  # It has no column for any probe.
            return self
        columns = {x.name: self.waves[x.name].copy() for x in self.whole.watch.columns}
        return replace(self, waves=replace(self.waves, columns=columns))

    def last_needed(self) -> float | None:
        """The time by which every measurement has its result, if this run gets that far."""
        measurements = [x for x in self.stimulus.watch.measurements if not x.unsupported]
        if self.stimulus.watch.beyond or not measurements:
            return None
        times = settled(measurements, self.waves)
        return max(times.values()) if len(times) == len(measurements) else None

    def is_active(self, held: Collection[str]) -> bool:
        """Whether a signal that no source holds has moved and come back, as no power-up does."""
        watch = self.whole.watch
        asked = [probe.name for probe in (*watch.probes, *watch.singles) if probe.name not in held]
        # The current of a supply comes and goes at power-up too.
        names = [name for name in asked if not name.startswith("i(")] or asked
        for name in names or self.waves.columns.keys() - held:
            column = np.real(self.waves[name])
            moves = np.ptp(column) > _MOVES * abs(column).max()
            if moves and len(timing.edge_times(self.waves.axis, column)) > 1:
                return True
        return False


def longest_step(tran: Tran) -> float:
    return tran.max_step or min(tran.step, tran.stop / _STEPS)


def in_finer_steps(deck: Deck, tran: Tran) -> tuple[Deck, Tran]:
    """The same run, more exactly: to tell the simulator's own error from a model's."""
    reltol = max(_FINER_RELTOL * float(deck.options.get("reltol", 1e-3)), _FINEST_RELTOL)
    finer = replace(tran, max_step=FINER_STEP * longest_step(tran))
    return replace(deck, options=deck.options | {"reltol": reltol}), finer


def rounded_down(time: float) -> float:
    """To two figures, so that a window does not end elsewhere with each tick of the clock."""
    unit = 10.0 ** (math.floor(math.log10(time)) - 1)
    return min(float(f"{math.floor(time / unit) * unit:.2g}"), time)
