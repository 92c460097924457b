"""Stimuli like a given one, with other waveforms, timing, supplies and loads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mor_plugins.contracts import PORT_SLACK
from mor_plugins.errors import MorError
from mor_plugins.flow.stimuli import waveforms
from mor_plugins.flow.stimuli.envelope import Activity, activity
from mor_plugins.flow.stimuli.stimulus import Drive, Outcome, Stimulus
from mor_plugins.flow.stimuli.watch import Watch, as_phasor
from mor_plugins.linalg.factor import Factor
from mor_plugins.systems.passivity import has_negative_resistance
from netlist.analyses import Ac, Dc, Tran
from netlist.circuit import Circuit
from netlist.deck import GROUND
from netlist.devices import argument
from netlist.expr import derivative
from netlist.sources import Source

SUPPLY_SPREAD = 0.05  # the tolerance of a common regulator
LOAD_SPREAD = 2.0  # the factor, either way, on each R, C and L at a pin
UNASKED_SLACK = 2.0  # In analyses that the bench does not ask for, a model may err this much more.
STATIC_POINTS = 24  # enough to show the knee of a junction
_DISTURBANCE = 0.1  # of a pin's swing, by a current that is independent of the bench's sources
_MOST_DISTURBED, _MOST_AC_RUNS = 24, 3  # More pins and sources than these add little but time.
EDGES_IN_A_RUN = 40  # of a transient that stands for a sweep: time enough to ring
FASTEST_EDGES = "random steps with the fastest edges"  # the name of that transient
_UNDRIVEN = 0.3  # of the largest amplitude, for a source that the sweep leaves still
FAR = 5.0  # times the bench's voltages: operating points beyond this say nothing of its range
_HAIR = 1e-9  # of a law's argument: so near to a corner, it counts as on it
_NUDGE = 3e-6  # of a signal's swing: far above rounding, and too little to change a smooth law
_STYLES = {
    "steps": "random steps",
    "retimed": "the bench's waveforms delayed and stretched",
    "tones": "sums of sines",
}


class Variations:
    """Draws stimuli around `base`, whose circuit without the blocks is `outside`.

    `seen` is the original's run of it, and `pins` are the nodes at which the blocks connect.
    """

    def __init__(
        self, base: Stimulus, outside: Circuit, seen: Outcome, pins: Sequence[str]
    ) -> None:
        self._plain, self.outside = outside, base.applied_to(outside)
        self.base = replace(base, watch=base.watch.varied)
        self.ohms = pin_ohms(seen, pins[:_MOST_DISTURBED])
        self._amperes = _gentle_currents(seen, self.ohms)
        self.activities: dict[str, Activity] = {}
        if isinstance(tran := base.analysis, Tran):
            self.activities = {x.name: activity(x.source, tran) for x in self.outside.sources}
        self.signals = [name for name, seen in self.activities.items() if not seen.steady]
        self._keeps_start = self._rests_far_away(seen)
        self._is_on_a_corner = _is_on_a_corner(seen)

    def transient(
        self, style: str, margin: float, rng: np.random.Generator, supplies: float | None = None
    ) -> Stimulus:
        """Signals may leave their ranges by `margin` of their swings.

        Supplies change by the share `supplies`, or each at random.
        """
        tran, sources = self.base.analysis, {}
        assert isinstance(tran, Tran)
        for each in self.outside.sources:
            if (seen := self.activities[each.name]).steady:
                sources[each.name] = waveforms.supply(each.source, tran, _gain(rng, supplies))
            else:
                sources[each.name] = waveforms.vary(each.source, seen, tran, style, margin, rng)
                if self._keeps_start and style != "retimed":
                    start = float(each.source.waveform(tran.step, tran.stop)(0.0))
                    sources[each.name] = waveforms.started(sources[each.name], start, seen.edge)
        edge = min((self.activities[name].edge for name in self.signals), default=tran.stop / 20)
        drives = list(self.base.drives)
        for node, amperes in self._amperes.items():
            shape = waveforms.tones(-amperes, amperes, edge, 3, tran.stop, rng)
            source = Source(f"i(disturbance {node})", shape=shape)
            source = waveforms.started(source, 0.0, edge) if self._keeps_start else source
            drives.append(Drive("i", node, source))
        name, scales = f"{_STYLES[style]}, with other loads", self._loads(rng)
        return replace(self.base, name=name, drives=drives, sources=sources, scales=scales)

    def at_rest(self, margin: float, rng: np.random.Generator) -> Stimulus:
        """The operating points along a transient."""
        path = self.transient("steps", margin, rng)
        assert isinstance(path.analysis, Tran)
        times = tuple(np.linspace(0, path.analysis.stop, STATIC_POINTS))
        return replace(
            path, name="operating points at random source levels", times=times, slack=UNASKED_SLACK
        )

    def rebiased(
        self, margin: float, rng: np.random.Generator, supplies: float | None = None
    ) -> Stimulus:
        """An `.op`, `.dc` or `.ac` with other supplies and loads and, in `.dc`, other points."""
        analysis, sources = self.base.analysis, {}
        for each in self.outside.sources:
            sources[each.name] = replace(each.source, dc=each.source.bias * _gain(rng, supplies))
        if isinstance(analysis, Dc):
            inner = STATIC_POINTS // 3 if analysis.outer_source else STATIC_POINTS
            values = _points(analysis.values, inner, margin, rng)
            outer = _points(analysis.outer_values, 4, margin, rng)
            analysis = replace(analysis, values=values, outer_values=outer)
        name, scales = f".{analysis.kind} with other supplies and loads", self._loads(rng)
        return replace(self.base, name=name, analysis=analysis, sources=sources, scales=scales)

    def stepped(self, hertz: float, gain: float, rng: np.random.Generator) -> Stimulus:
        """For an `.ac`: every source takes random steps, with the fastest edges that a band allows.

        The corners of an edge reach beyond the band, which no sweep within it shows. The steps
        are `gain` times the AC amplitudes.
        """
        edge, sources = 0.5 / hertz, {}
        tran = Tran(edge / 10, EDGES_IN_A_RUN * edge)
        for each in self.outside.sources:
            alike = [x.source for x in self.outside.sources if x.kind == each.kind]
            size = abs(each.source.ac) or _UNDRIVEN * max(abs(x.ac) for x in alike)
            bias, size = each.source.bias, gain * size
            shape = waveforms.steps(bias - size, bias + size, edge, 2, tran.stop, rng)
            sources[each.name] = Source(each.name, shape=shape)
        stimulus = replace(self.base, name=FASTEST_EDGES, watch=self._phasors)
        return replace(stimulus, analysis=tran, sources=sources, slack=UNASKED_SLACK)

    def small_signals(self, frequencies: np.ndarray, names: Sequence[str] = ()) -> list[Stimulus]:
        """A sweep from each signal source, or each of `names`. An `.ac` keeps its own sources."""
        if isinstance(self.base.analysis, Ac):
            name, sweep = ".ac over the whole band", Ac(tuple(frequencies))
            return [replace(self.base, name=name, analysis=sweep, slack=UNASKED_SLACK)]
        drawn = []
        for driven in (names or self.signals)[:_MOST_AC_RUNS]:
            sources = {
                x.name: replace(self._off_corners(x.source, x.name), ac=float(x.name == driven))
                for x in self.outside.sources
            }
            name, sweep = f"an AC sweep from {driven}", Ac(tuple(frequencies))
            drawn.append(
                replace(self.base, name=name, analysis=sweep, sources=sources, slack=UNASKED_SLACK)
            )
        return drawn

    def small_signal_at(
        self, levels: Stimulus, time: float, number: int, frequencies: np.ndarray
    ) -> Stimulus:
        """A sweep about an operating point of `at_rest`, from the signal of this number."""
        tran, driven, sources = levels.analysis, self.signals[number % len(self.signals)], {}
        assert isinstance(tran, Tran)
        for each in levels.applied_to(self._plain).sources:
            level = float(each.source.waveform(tran.step, tran.stop)(time))
            sources[each.name] = Source(each.name, level, ac=float(each.name == driven))
        name, sweep = f"an AC sweep from {driven} at another bias", Ac(tuple(frequencies))
        return replace(
            levels, name=name, analysis=sweep, sources=sources, times=(), slack=PORT_SLACK
        )

    def zoomed(self, frequencies: np.ndarray) -> list[Stimulus]:
        """Narrow sweeps across sharp resonances, which a wide one would judge by a distant peak."""
        drawn = self.small_signals(frequencies)
        name = "a narrow AC sweep across a resonance"
        return [replace(each, name=name, watch=self._phasors, is_zoomed=True) for each in drawn]

    @property
    def _phasors(self) -> Watch:
        probes = [*self.base.watch.probes, *self.base.watch.singles]
        return replace(self.base.watch, probes=[as_phasor(x) for x in probes], singles=())

    def _rests_far_away(self, seen: Outcome) -> bool:
        """Whether the pins would settle far beyond the bench's voltages if its signals stayed on.

        A battery under a lasting load does. A variation that began there would show nothing of
        the range that the bench uses, so it begins where the bench does.
        """
        closed, tran = seen.closed, self.base.analysis
        if not (self.signals and closed.system.devices and isinstance(tran, Tran)) or tran.uic:
            return False
        levels = np.array([x.waveform(tran.step, tran.stop)(0.0) for x in closed.sources])
        for k, source in enumerate(closed.sources):
            if source.name in self.signals:
                levels[k] = np.mean(self.activities[source.name][:2])
        try:
            x = closed.at_rest.operating_point(levels, seen.start)
        except MorError:
            return True
        pins = [pin for pin in self.base.watch.pins if pin != GROUND]
        volts = x[closed.locate([f"v({pin})" for pin in pins])]
        return bool(abs(volts).max(initial=0.0) > FAR * abs(seen.volts(pins)).max(initial=0.0))

    def _off_corners(self, source: Source, name: str) -> Source:
        """On a corner of a law, rounding picks the slope. A signal then moves into its range."""
        if not (self._is_on_a_corner and name in self.signals):
            return source
        middle = np.mean(self.activities[name][:2])
        step = _NUDGE * self.activities[name].swing * (1 if source.bias <= middle else -1)
        return replace(source, dc=source.bias + step)

    def _loads(self, rng: np.random.Generator) -> dict[str, float]:
        circuit, scales = self.outside, dict(self.base.scales)
        pins = [circuit.index[node] for node in self.base.watch.pins if node in circuit.index]
        pins = [node for node in pins if node]
        for part in circuit.resistors, circuit.capacitors, circuit.inductors:
            factors = LOAD_SPREAD ** rng.uniform(-1, 1, len(part))
            for k in np.flatnonzero(np.isin(part.a, pins) | np.isin(part.b, pins)).tolist():
                scales[part.names[k]] = scales.get(part.names[k], 1.0) * float(factors[k])
        return scales


def _gain(rng: np.random.Generator, share: float | None) -> float:
    return 1 + (SUPPLY_SPREAD * rng.uniform(-1, 1) if share is None else share)


def _points(
    values: Sequence[float], count: int, margin: float, rng: np.random.Generator
) -> tuple[float, ...]:
    if not values:
        return ()
    # A junction's current grows e-fold in 26 mV, so a sweep's margin is kept narrow.
    reach = margin / 4 * np.ptp(values)
    points = np.linspace(min(values) - reach, max(values) + reach, count)
    points[1:-1] += rng.uniform(-0.5, 0.5, count - 2) * (points[1] - points[0])
    return tuple(points if values[0] <= values[-1] else points[::-1])


def _is_on_a_corner(seen: Outcome) -> bool:
    """Whether the slope of some law, such as a table or abs(), jumps where the run starts."""
    for group in seen.closed.system.devices:
        for k in range(0 if group.law.junction else group.law.arity):
            slope, jumps = derivative(group.law.current, argument(k).name), []
            step = np.zeros(group.bias.shape)
            step[k] = _HAIR * (1 + abs(group.arguments(seen.start)[k]))
            if seen.trajectory is not None:
                # The rounding of hundreds of volts elsewhere can move an argument by far more.
                step[k] += _NUDGE * np.ptp(group.arguments(seen.trajectory.states)[k], axis=1)
            for reach in step, 10 * step:
                sides = (replace(group, bias=group.bias + x) for x in (reach, -reach))
                jumps.append(abs(np.subtract(*(x.evaluate(slope, seen.start) for x in sides))))
            # Where the law is smooth, ten times the step changes the slope ten times as much.
            is_notable = jumps[0] > _NUDGE * abs(group.evaluate(slope, seen.start))
            if np.any(is_notable & (jumps[1] < 2 * jumps[0])):
                return True
    return False


def may_fold(outcome: Outcome) -> bool:
    """Whether some device has a negative resistance along a static run.

    Near a fold an operating point is as sensitive as one likes, and beyond it there are several.
    """
    assert outcome.trajectory is not None
    return has_negative_resistance(outcome.closed.system, outcome.trajectory.states)


def pin_ohms(outcome: Outcome, nodes: Sequence[str]) -> dict[str, float]:
    """The largest impedance at each node in a run, at its slowest. One that is held has none."""
    closed, waves = outcome.closed, outcome.waveforms
    rows = closed.locate([f"v({node})" for node in nodes])
    states = [outcome.start]
    if outcome.trajectory is not None and len(rows):
        X = outcome.trajectory.states
        states += [X[:, k] for k in {X[rows].sum(axis=0).argmin(), X[rows].sum(axis=0).argmax()}]
    rate = {"tran": np.pi / (waves.axis[-1] or 1.0), "ac": waves.axis.min()}.get(waves.kind, 0.0)
    rate = waves.axis.min() if waves.kind == "noise" else rate
    injected = np.zeros((closed.system.order, len(rows)))
    injected[rows, np.arange(len(rows))] = 1
    ohms = np.zeros(len(rows))
    for x in states if len(rows) else ():
        E, A = closed.system.jacobians(x)
        try:
            volts = Factor(rate * E - A).solve(injected)
        except np.linalg.LinAlgError:
            return {}
        ohms = np.maximum(ohms, abs(volts[rows, np.arange(len(rows))]))
    least = max(1e-9 * ohms.max(initial=0.0), 1e-12)
    return {node: float(z) for node, z in zip(nodes, ohms, strict=True) if z > least}


def _gentle_currents(seen: Outcome, ohms: Mapping[str, float]) -> dict[str, float]:
    """The current that moves each node a little."""
    if seen.waveforms.kind != "tran" or not ohms:
        return {}
    largest = max(np.ptp(v) for name, v in seen.waveforms.columns.items() if name[:2] == "v(")
    swings = np.maximum(np.ptp(seen.volts([*ohms]), axis=1), largest / 10)
    return {
        node: _DISTURBANCE * swing / ohms[node]
        for node, swing in zip(ohms, swings, strict=True)
        if swing
    }
