"""What is looked at in a run, and how two runs are compared. `verify` and the exam share it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mor_plugins.errors import InputError
from mor_plugins.flow.request import MEAS, WAVEFORM
from mor_plugins.measure import timing
from mor_plugins.measure.measurements import measured, settled
from mor_plugins.measure.noise_error import noise_overlay
from mor_plugins.measure.waveform_error import errors, is_ratio, yardsticks
from mor_plugins.results import Overlay, Reading, Waveforms
from netlist.analyses import Analysis, Probe, probe_signals
from netlist.circuit import Circuit
from netlist.deck import GROUND, Deck
from netlist.expr import Var
from netlist.measurements import Measurement

# A result that is nearly zero, such as the mean of a sine, is judged by this share of its signal.
_NEAR_ZERO = 0.01
# Where results alone decide, only one below this share of its signal is taken for zero. A mean
# or an integral is a sum that cancels, which a simulator's steps leave less exact.
_ZERO, _ZERO_SUM = 1e-9, 1e-5
DRIFT_ADVICE = (
    "the waveforms differ only by a drift in time: --judge meas judges by the bench's "
    "measurements, or by edge times, period and levels"
)
_HELD_OHMS = 1e3  # a common impedance, for the rounding of voltages that are all exactly zero
_FAINT_AMPERES = 1e-11  # Only below this is it worth asking whether a current is mere rounding.


def probe_of(signal: str) -> Probe:
    return Probe(signal, Var(signal))


def voltages(nodes: Iterable[str]) -> list[Probe]:
    return [probe_of(f"v({node})") for node in dict.fromkeys(nodes) if node != GROUND]


def held_voltages(deck: Deck) -> set[str]:
    """Those that a source sets, and that would agree whatever the model."""
    sources = [card.nodes for card in deck.top.intricate if card.kind == "v"]
    return {f"v({node})" for nodes in sources if GROUND in nodes for node in nodes}


@dataclass(frozen=True, eq=False)
class Watch:
    """The printed `probes` are judged among themselves, and each of `singles` by itself.

    So are the results of `measurements`. The nodes `pins` are judged among all of these, which
    excuses a quiet pin but never a probe. `circuit()` gives the original, flat.

    If `judged_by` is "meas", the results alone count or, in a transient that has none, the edge
    times and levels. A run that `is_varied` is none of the user's, and passes by either measure.
    Edge times and levels also stand in for the measurements that lie `beyond` a window.
    """

    probes: Sequence[Probe] = ()
    singles: Sequence[Probe] = ()
    measurements: Sequence[Measurement] = ()
    pins: Sequence[str] = ()
    circuit: Callable[[], Circuit] = Circuit
    judged_by: str = WAVEFORM
    is_varied: bool = False
    beyond: Sequence[Measurement] = ()
    shows_input_noise: bool = True

    @classmethod
    def of(
        cls, deck: Deck, analysis: Analysis, circuit: Callable[[], Circuit], judge: str = WAVEFORM
    ) -> Watch:
        """All that the deck asks to see of this analysis."""
        measurements = [each for each in deck.measurements if each.analysis == analysis.kind]
        singles = [probe for each in measurements for probe in each.probes]
        singles += [probe for probe in deck.watched if probe.analysis in (None, analysis.kind)]
        watch = cls(deck.probes_of(analysis), singles, measurements, (), circuit, judge)
        return replace(watch, shows_input_noise=getattr(analysis, "shows_input", True))

    @property
    def varied(self) -> Watch:
        """For other sources or points than the user's, where measurements mean something else."""
        return replace(self, measurements=(), is_varied=True)

    def up_to(self, window: Waveforms, start: float) -> Watch:
        """For a window at the start of a transient, which is shown from the time `start` on."""
        known = settled(self.measurements, _from(window, start)) if start < window.axis[-1] else {}
        beyond = [x for x in self.measurements if x.name not in known and not x.unsupported]
        within = [each for each in self.measurements if each.name in known]
        return replace(self, measurements=within, beyond=[*self.beyond, *beyond])

    @cached_property
    def columns(self) -> list[Probe]:
        """What a simulator is asked for."""
        asked = _with_phasors([*self.probes, *self.singles])
        terms = [probe_of(signal) for signal in probe_signals(asked) if signal[0] == "v"]
        unique: dict[str, Probe] = {}
        for probe in (*asked, *voltages(self.pins), *terms):
            unique.setdefault(probe.name, probe)
        return list(unique.values())

    def judge(self, name: str, full: Waveforms, reduced: Waveforms, start: float = 0.0) -> Overlay:
        """The errors from the time `start` on."""
        if full.kind == "noise":
            return noise_overlay(name, full, reduced, self.shows_input_noise)
        full, reduced = _from(full, start), _from(reduced, start)
        asked = [_names([probe], full) for probe in self.singles] + [_names(self.probes, full)]
        pins = [probe.name for probe in voltages(self.pins)]
        volts = max((abs(v).max() for x, v in full.columns.items() if x[:2] == "v("), default=0.0)
        if not volts:  # Currents flow, but a source holds every node that they reach.
            volts = _HELD_OHMS * max(
                (abs(v).max() for x, v in full.columns.items() if x[:2] == "i("), default=0.0
            )

        def terms(column: str) -> float:
            return self._amperes(column, full, volts) if column[0] == "i" else float(volts)

        results = self._results(full, reduced)
        if self.judged_by == MEAS and (results or (full.kind == "tran" and not self.is_varied)):
            groups = [[probe.name] for each in self.beyond for probe in each.probes]
            if not (results or groups):
                groups = [names for names in asked if names] or [pins]
            scales = {x: y for names in groups for x, y in yardsticks(full, names, terms).items()}
            return _of_readings(
                name, full, reduced, results + timing.readings(full, reduced, scales)
            )

        def compared(names: Iterable[str]) -> dict[str, float]:
            found = errors(full, reduced, names, terms)
            if self.judged_by == MEAS and full.kind == "tran":
                for column, scale in yardsticks(full, found, terms).items():
                    aligned = timing.error_without_drift(full, reduced, column, scale)
                    found[column] = min(found[column], aligned)
            return found

        together = compared({*pins}.union(*asked))
        found = {pin: together[pin] for pin in pins}
        for names in asked:
            for column, error in compared(names).items():
                found[column] = max(error, found.get(column, 0.0))
        found = {column: found[column] for column in dict.fromkeys([*asked[-1], *found])}
        return Overlay(name, full, reduced, found | {f".meas {x.name}": x.error for x in results})

    def unmeasured(self, full: Waveforms, start: float = 0.0) -> list[str]:
        """The names of the measurements whose events do not occur in this run of the original."""
        results = measured(self.measurements, _from(full, start))
        return [name for name, (value, _) in results.items() if math.isnan(value)]

    def _results(self, full: Waveforms, reduced: Waveforms) -> list[Reading]:
        found, theirs = [], measured(self.measurements, reduced)
        sums = {each.name for each in self.measurements if each.function in ("avg", "integ")}
        for name, (value, scale) in measured(self.measurements, full).items():
            if math.isnan(value):
                continue
            zero = _NEAR_ZERO if self.judged_by != MEAS else _ZERO_SUM if name in sums else _ZERO
            yardstick = _NEAR_ZERO * scale if abs(value) < zero * scale else abs(value)
            gap = 0.0 if theirs[name].value == value else abs(theirs[name].value - value)
            # Nothing at all in the original is left to the waveforms, where those are judged.
            error = gap / yardstick if yardstick else gap * (self.judged_by == MEAS)
            error = math.inf if math.isnan(error) else error
            found.append(Reading(name, value, theirs[name].value, error))
        return found

    def _amperes(self, column: str, full: Waveforms, volts: float) -> float:
        """The size of the currents that meet at the ends of a probed source."""
        if (level := float(abs(full.columns[column]).max())) > _FAINT_AMPERES:
            return level
        circuit, resistors = self.circuit(), self.circuit().resistors
        ends = [
            n for each in circuit.sources if f"({each.name})" in column for n in (each.a, each.b)
        ]
        ends = [node for node in ends if node]
        ohms = abs(resistors.values[np.isin(resistors.a, ends) | np.isin(resistors.b, ends)])
        supplies = [abs(each.source.bias) for each in circuit.sources if each.kind == "v"]
        return max(level, max([volts, *supplies]) * float(np.sum(1 / ohms[ohms > 0])))


def not_occurring(names: Iterable[str]) -> list[str]:
    return [f"the result of .meas {x} (its event does not occur in the original)" for x in names]


def require_a_result(deck: Deck, missing: Iterable[str]) -> None:
    """A deck is not judged by its measurements if all are `missing` or cannot be computed."""
    kinds, missing = {analysis.kind for analysis in deck.analyses}, set(missing)
    usable = [x for x in deck.measurements if x.analysis in kinds and not x.unsupported]
    if deck.measurements and all(each.name in missing for each in usable):
        first = deck.measurements[0]
        cause = "its event does not occur" if first.name in missing else "its analysis is not run"
        raise InputError(
            "--judge meas has nothing to judge: no measurement has a result in the original "
            f"({first.name}: {first.unsupported or cause})",
            first.where,
        )


def _of_readings(
    name: str, full: Waveforms, reduced: Waveforms, readings: Sequence[Reading]
) -> Overlay:
    return Overlay(name, full, reduced, {x.name: x.error for x in readings}, readings=readings)


def as_phasor(probe: Probe) -> Probe:
    """The whole signal of which the probe may show a part, such as `v(a)` for `vdb(a)`."""
    if probe.part and (found := re.search(r"([vi])\w*(\([^()]*\))", probe.name)):
        return replace(probe, name=found[1] + found[2], part="")
    return probe


def _with_phasors(probes: Sequence[Probe]) -> list[Probe]:
    """A magnitude or a phase is one side of a phasor, and the whole of it is judged too."""
    return [*probes, *(as_phasor(probe) for probe in probes if probe.part)]


def _names(probes: Sequence[Probe], full: Waveforms) -> list[str]:
    """A phasor of zero has no level in decibels and no phase, so constant ones are left out."""
    names = dict.fromkeys(probe.name for probe in _with_phasors(probes))
    return [x for x in names if not (is_ratio(x) and np.all(full[x] == full[x][0]))]


def _from(waves: Waveforms, start: float) -> Waveforms:
    if waves.kind != "tran" or start <= waves.axis[0]:
        return waves
    axis = np.append(start, waves.axis[waves.axis > start])
    columns = {name: np.interp(axis, waves.axis, column) for name, column in waves.columns.items()}
    return replace(waves, axis=axis, columns=columns)
