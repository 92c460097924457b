"""One experiment, as changes to a flat circuit by name, and its run in the built-in simulator.

The same stimulus therefore fits the original, the written text, and the search's own matrices.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mor_plugins.errors import SimulationError
from mor_plugins.flow.stimuli.watch import Watch
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.simulation import analyses
from mor_plugins.simulation.analyses import Closed
from mor_plugins.simulation.history import POINTS_PER_LONG_STEP, Snapshots
from mor_plugins.simulation.noise import Noisy
from mor_plugins.simulation.stability import hides_instability
from mor_plugins.simulation.transient import sample
from mor_plugins.systems.box import in_words
from mor_plugins.systems.trajectory import ETERNITY, Trajectory
from netlist.analyses import (
    Ac,
    Analysis,
    Dc,
    Noise,
    Tran,
    at_one_temperature,
    probe_columns,
    probe_signals,
)
from netlist.circuit import Branches, Circuit, Independent, ResistorNoise
from netlist.deck import GROUND
from netlist.expr.live import Point
from netlist.sources import Exponential, Sffm, Sine, Source

_APART = 1.03  # Frequencies this far apart belong to two groups of a zoomed sweep.
_SNAPSHOTS = 150  # of a run in time: enough to follow a dozen edges
# A model takes the original's steps, so its tolerance only keeps Newton's bias out of the error.
_FOLLOWING = 1 / 30
_NEAR_ROUNDING = 1e-6  # of a swing, which at rest can be a millionth of the level


class Resistor(NamedTuple):
    a: str
    b: str
    ohms: float


class Drive(NamedTuple):
    """A source of `kind` "v" or "i" that raises `node` above ground."""

    kind: str
    node: str
    source: Source


class Outcome(NamedTuple):
    """`start` is the first state of a run in time, or else the operating point."""

    waveforms: Waveforms
    start: np.ndarray
    closed: Closed
    steps: np.ndarray
    trajectory: Trajectory | None = None
    is_extrapolated: bool = False  # The steps are the long ones of that method.

    def volts(self, nodes: Sequence[str]) -> np.ndarray:
        """The large-signal voltages of these watched nodes, a row each."""
        waves = self.waveforms
        is_small = waves.sweep == "frequency"
        rests = self.trajectory.states if is_small and self.trajectory else self.start[:, None]
        rows = np.zeros((len(nodes), rests.shape[1] if is_small else len(waves.axis)))
        for k, signal in enumerate(f"v({node})" for node in nodes):
            if nodes[k] != GROUND:
                rows[k] = rests[self.closed.index[signal]] if is_small else waves[signal]
        return rows


@dataclass(frozen=True, eq=False)
class Stimulus:
    """An analysis of the bench or, with `block`, of that block alone.

    `drives` and `resistors` are added to the circuit. Then `sources` replace those of their names,
    and `scales` multiply the R, C and L of theirs. With `times`, the analysis is a transient of
    which only the operating points at those times are taken. If `is_still`, every source but the
    drives keeps its DC value. An error counts as its part 1 / `slack`. `step` picks a
    point of the bench's `.step` cards in place of its nominal values. A sweep that `is_zoomed`
    has narrow groups of frequencies, each of which is judged as a sweep of its own.
    A static run with the frequencies `noise_at` gives the noise in its signals.
    `point` has a value for every live parameter: the user's or, for a block alone, its own.
    """

    name: str
    analysis: Analysis
    watch: Watch
    block: int | None = None
    drives: Sequence[Drive] = ()
    resistors: Sequence[Resistor] = ()
    sources: Mapping[str, Source] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)
    times: tuple[float, ...] = ()
    is_still: bool = False
    slack: float = 1.0
    step: int | None = None
    is_zoomed: bool = False
    noise_at: tuple[float, ...] = ()
    point: Point = field(default_factory=dict)

    @property
    def needs_noise(self) -> bool:
        return bool(self.noise_at) or isinstance(self.analysis, Noise)

    def at(self, point: Point) -> Stimulus:
        return replace(self, name=f"{self.name} at {in_words(point)}", point=point, step=None)

    @property
    def portable(self) -> Stimulus:
        """All that `run` needs, and nothing that holds a deck: for another process."""
        return replace(self, watch=Watch(self.watch.columns))

    @property
    def at_one_temperature(self) -> Stimulus:
        """A sweep of the temperature changes the elements, so only a whole deck can run it."""
        analysis = at_one_temperature(self.analysis)
        if analysis == self.analysis:
            return self
        return replace(self, analysis=analysis, watch=replace(self.watch, measurements=()))

    def applied_to(self, circuit: Circuit) -> Circuit:
        touched = [*self.watch.pins, *(d.node for d in self.drives), *(r.a for r in self.resistors)]
        if new := [node for node in dict.fromkeys(touched) if node not in circuit.index]:
            circuit = replace(circuit, nodes=[*circuit.nodes, *new])
        index, sources = circuit.index, list(circuit.sources)
        for kind, node, source in self.drives:
            ends = (index[node], 0) if kind == "v" else (0, index[node])
            sources.append(Independent(source.name, kind, *ends, source))
        sources = [
            each._replace(source=self.sources.get(each.name, each.source)) for each in sources
        ]
        if self.scales:
            parts = circuit.resistors, circuit.capacitors, circuit.inductors
            factors = (np.array([self.scales.get(x, 1.0) for x in part.names]) for part in parts)
            circuit = circuit.scaled(*factors)
        currents = {x[2:-1] for x in probe_signals(self.watch.columns) if x[0] == "i"}
        resistors = _with_resistors(circuit, self.resistors)
        added = resistors.names[len(circuit.resistors) :]
        noise = {**circuit.noise, **dict.fromkeys(added, ResistorNoise(share=0.0))}
        return replace(
            circuit,
            sources=sources,
            resistors=resistors,
            probed=circuit.probed | currents,
            noise=noise,
        )

    def run(
        self,
        closed: Closed,
        rtol: float,
        *,
        states: bool = False,
        follow: Outcome | None = None,
        printed: bool = False,
        timeout: float | None = None,
    ) -> Outcome:
        """Simulate. With `follow`, step on that run's times, so that time-step errors cancel.

        A transient gives its steps or, if `printed`, every point that the user would see.
        """
        closed, analysis = self.stilled(closed), self.analysis
        signals = probe_signals(self.watch.columns)
        watched, trajectory, steps = closed.locate(signals), None, np.zeros(0)
        is_extrapolated = False
        if isinstance(analysis, Tran) and not self.times:
            snapshots = Snapshots(_SNAPSHOTS if states else 1)
            history = analyses.transient(
                closed,
                analysis,
                watched,
                rtol,
                follow=follow and replace(follow.waveforms, axis=follow.steps),
                onsets=self._onsets(closed, analysis),
                snapshots=snapshots,
                timeout=timeout,
                may_extrapolate=follow is None or follow.is_extrapolated,
            )
            steps, axis, is_extrapolated = history.times, history.points(), history.is_extrapolated
            if follow is not None:
                axis = follow.waveforms.axis
            elif printed:
                axis = history.resolved(analyses.print_times(axis, replace(analysis, start=0.0)))
            values, (times, X) = history.at(axis), snapshots.taken()
            kind, sweep = "tran", "time"
            if states:
                trajectory = Trajectory(times, X, _inputs(closed, analysis, times))
        elif isinstance(analysis, Ac):
            kind, sweep, axis = "ac", "frequency", np.array(analysis.frequencies)
            X = closed.operating_point(closed.bias)[:, None]
            phasors = np.array([source.ac for source in closed.sources], dtype=complex)
            values = closed.engine.small_signal(X[:, 0], phasors, list(axis), watched)
            trajectory = Trajectory(np.zeros(1), X, closed.bias[:, None])
        else:
            kind, sweep, axis, inputs = self._static_points(closed)
            X = analyses.static(closed, inputs, np.arange(closed.system.order))
            values, trajectory = X[watched], Trajectory(ETERNITY * np.arange(len(axis)), X, inputs)
        found = dict(zip(signals, values, strict=True))
        columns = probe_columns(self.watch.columns, found, kind, axis)
        if isinstance(analysis, Noise):
            kind, columns = "noise", columns | analyses.noise_at(closed, analysis, X[:, 0])
        elif self.noise_at:
            kind, sweep, axis = "noise", "frequency", np.array(self.noise_at)
            columns = _noise_in(closed, signals, X, self.noise_at)
        waves = Waveforms(kind, sweep, axis, columns)
        return Outcome(waves, X[:, 0], closed, steps, trajectory, is_extrapolated)

    def tried_on(self, model: Closed, original: Outcome, rtol: float) -> Overlay:
        """A model against the original's run. One that fails or is unstable errs without bound."""
        full = original.waveforms
        pins = [pin for pin in self.watch.pins if f"v({pin})" in model.index]
        states = model.locate([f"v({pin})" for pin in pins]).tolist()
        model = replace(model, expected=dict(zip(states, original.volts(pins), strict=True)))
        try:
            outcome = self._following(model, original, rtol)
        except SimulationError:
            return self.failed(full)
        finer = POINTS_PER_LONG_STEP if original.is_extrapolated else 1
        if full.kind == "tran" and hides_instability(model, outcome.start, original.steps, finer):
            return self.failed(full)
        return self.judge(full, outcome.waveforms)

    def _following(self, model: Closed, original: Outcome, rtol: float) -> Outcome:
        """Rounding can keep Newton's method from so tight a tolerance. Then the original's does."""
        try:
            return self.run(model, _FOLLOWING * rtol, follow=original)
        except SimulationError:
            if _FOLLOWING * rtol > _NEAR_ROUNDING:
                raise
        return self.run(model, rtol, follow=original)

    def judge(self, full: Waveforms, reduced: Waveforms) -> Overlay:
        if self.is_zoomed:
            full, reduced = self._worst_group(full, reduced)
        start = 0.0 if self.times else getattr(self.analysis, "start", 0.0)
        return replace(
            self.watch.judge(self.name, full, reduced, start), slack=self.slack, point=self.point
        )

    def _worst_group(self, full: Waveforms, reduced: Waveforms) -> tuple[Waveforms, Waveforms]:
        gaps = 1 + np.flatnonzero(full.axis[1:] > _APART * full.axis[:-1])
        groups = np.split(np.arange(len(full.axis)), gaps)
        pairs = [(_at(full, points), _at(reduced, points)) for points in groups]
        return max(pairs, key=lambda pair: self.watch.judge("", *pair).error)

    def failed(self, full: Waveforms | None) -> Overlay:
        full = full or Waveforms(self.analysis.kind, None, np.zeros(1), {"the run": np.zeros(1)})
        lost = {name: np.full(len(full.axis), np.nan) for name in full.columns}
        return Overlay(self.name, full, replace(full, columns=lost), dict.fromkeys(lost, np.inf))

    def stilled(self, closed: Closed) -> Closed:
        if not self.is_still:
            return closed
        drives = {drive.source.name for drive in self.drives}
        sources = [s if s.name in drives else Source(s.name, s.bias) for s in closed.sources]
        return replace(closed, sources=sources)

    def _onsets(self, closed: Closed, tran: Tran) -> list[float]:
        """When sines and exponentials start, if a current is probed.

        A slope jumps there, and with it the current in any capacitance that a model has put at a
        pin. Unlike a ramp, such a source has no next corner that would keep the first steps short.
        """
        if not any(name.startswith("i(") for name in probe_signals(self.watch.columns)):
            return []
        smooth = (s for s in closed.sources if isinstance(s.shape, Sine | Exponential | Sffm))
        return [time for source in smooth for time in source.waveform(tran.step, tran.stop).times]

    def _static_points(self, closed: Closed) -> tuple[str, str, np.ndarray, np.ndarray]:
        analysis = self.analysis
        if isinstance(analysis, Tran):
            inputs = _inputs(closed, analysis, np.array(self.times))
            return "dc", "point", np.arange(len(self.times)), inputs
        if isinstance(analysis, Dc):
            inputs = analyses.sweep_inputs(closed, analysis)
            return "dc", analysis.source, np.resize(analysis.values, inputs.shape[1]), inputs
        return "op", "point", np.zeros(1), closed.bias[:, None]


def _noise_in(
    closed: Closed, signals: Sequence[str], X: np.ndarray, hertz: Sequence[float]
) -> dict[str, np.ndarray]:
    """The noise density of each signal about each of the states X.

    That of the difference between each and the next of its unit shows their correlation.
    """
    assert closed.noise is not None
    signals, columns = sorted(signals), dict[str, np.ndarray]()
    outputs = np.zeros((len(X), len(signals)))
    outputs[closed.locate(signals), np.arange(len(signals))] = 1.0
    pairs = [k for k in range(1, len(signals)) if signals[k - 1][0] == signals[k][0]]
    outputs = np.column_stack([outputs, *(outputs[:, k - 1] - outputs[:, k] for k in pairs)])
    signals = [*signals, *(f"{signals[k - 1]}-{signals[k]}" for k in pairs)]
    for point, x in enumerate(X.T, 1):
        densities = Noisy(closed.system, closed.noise, x).densities(outputs, hertz)
        columns |= {f"{name} at point {point}": densities[:, k] for k, name in enumerate(signals)}
    return columns


def _at(waves: Waveforms, points: np.ndarray) -> Waveforms:
    columns = {name: column[points] for name, column in waves.columns.items()}
    return replace(waves, axis=waves.axis[points], columns=columns)


def _inputs(closed: Closed, tran: Tran, times: np.ndarray) -> np.ndarray:
    return sample([source.waveform(tran.step, tran.stop) for source in closed.sources], times)


def _with_resistors(circuit: Circuit, added: Sequence[Resistor]) -> Branches:
    old = circuit.resistors
    if not added:
        return old
    a, b = [circuit.index[each.a] for each in added], [circuit.index[each.b] for each in added]
    names = [*old.names, *(f"r(at {each.a})" for each in added)]
    values = np.append(old.values, [each.ohms for each in added])
    return Branches(names, np.append(old.a, a), np.append(old.b, b), values)
