"""The scenarios on which a deck's candidate models are built and judged."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from mor_plugins.errors import SimulationError
from mor_plugins.flow.stimuli.given import Given, held_nodes
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.flow.training.bench import Bench
from mor_plugins.flow.training.drawn import Drawn
from mor_plugins.flow.training.scenario import Scenario
from mor_plugins.results import Overlay
from mor_plugins.synthesis.cost import cost
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.trajectory import Trajectory
from netlist.analyses import Ac, Dc
from netlist.deck import GROUND

log = logging.getLogger(__name__)

# A candidate must stay this far inside the tolerance on the bench itself, which leaves room for
# the time-step error of the user's simulator.
_BENCH_SHARE = 0.7
# A sweep is thinned to so many points. The exam runs them all, and sends back those that matter.
_AC_POINTS, _DC_POINTS, _WORST_POINTS = 200, 60, 12
_SMALL_SHARE = 0.05  # of a swing: enough to rank among the other snapshots, and still linear
_MOST_REMEASURED = 3  # candidates, for advice: each may take every run of the training
_HOPELESS = 2.0  # Even a drift by half a period errs by no more than about the swing.


class Trials:
    """`own` has the scenarios that the user gave, and `drawn` variations of them."""

    def __init__(self, given: Given, originals: Sequence[Multiport]) -> None:
        self.given, self.request = given, given.request
        self.bench = Bench(originals, given.request)
        self.obstacle = ""  # why the bench cannot be simulated here
        # For each block, the models in place when a candidate failed, and by at least how much.
        self.misses: dict[int, list[tuple[float, Sequence[Multiport]]]] = {}
        self.own: list[Scenario] = []
        self._learnt: list[Scenario] = []
        self._order: list[Scenario] = []
        if opaque := given.surroundings.opaque:
            self.obstacle = (
                f"the built-in simulator cannot run {opaque[0].name}: {opaque[0].reason}"
            )
            return
        try:
            self.add(each.at_one_temperature for each in given.bench)
        except SimulationError as error:
            self.obstacle = f"the bench could not be simulated: {error}"

    def add(self, stimuli: Iterable[Stimulus]) -> None:
        """Take these as the user's own, before any training is drawn."""
        scenarios = [Scenario(_thinned(stimulus), self.given) for stimulus in stimuli]
        self.bench.prepare(scenarios)
        for scenario in scenarios:
            self.bench.reference(scenario)
        self.own += scenarios

    def afresh(self) -> Trials:
        """The same scenarios and runs of the original, with nothing learnt from any candidate."""
        trials = copy(self)
        trials._learnt, trials._order, trials.misses = [], [], {}
        return trials

    def learn(self, stimulus: Stimulus, failure: Overlay) -> bool:
        """Train on what a model failed in the exam. False if that is nothing new."""
        stimulus = _at_worst_points(stimulus, failure)
        if any(stimulus is scenario.stimulus for scenario in self.own + self._learnt):
            return False
        if stimulus.at_one_temperature is not stimulus or (
            stimulus.block is None and self.obstacle
        ):
            return False
        self._learnt += (added := self.bench.prepare([Scenario(stimulus, self.given)]))
        return bool(added)

    def covers(self, block: int) -> bool:
        return any(scenario.sites[block] for scenario in self.own)

    def is_idle(self, block: int) -> bool:
        """Whether the block has nothing but zero volts in every scenario, and so shows nothing."""
        own = [s for s in self.own if s.sites[block]]
        if not own or any(isinstance(scenario.stimulus.analysis, Ac) for scenario in own):
            return False
        return not any(run.states.any() for run in self.bench.trajectories(own, block))

    def held(self, block: int) -> np.ndarray:
        """Which of a block's pins a voltage source holds in its first scenario."""
        for scenario in self.own:
            for site in scenario.sites[block]:
                held = {GROUND, *held_nodes(scenario.circuit)}
                return np.array([node in held for node in site.pins], dtype=bool)
        return np.zeros(len(self.bench.originals[block].pins), dtype=bool)

    def held_ranges(self, block: int) -> dict[str, tuple[float, float]]:
        """The spans of the pins that the bench grounds or ties to a source, such as supplies."""
        runs = [
            self.bench.reference(scenario).outcome.volts(site.pins)
            for scenario in self.own
            for site in scenario.sites[block]
        ]
        pins, held = self.bench.originals[block].pins, np.flatnonzero(self.held(block))
        volts = np.hstack(runs) if runs else np.zeros((len(pins), 1))
        return {pins[k]: (float(volts[k].min()), float(volts[k].max())) for k in held}

    def start(self, block: int) -> np.ndarray:
        """The block's state at the bench's operating point."""
        scenario = next(s for s in self.own if s.sites[block])
        (_, x, closed, *_), placed = self.bench.reference(scenario)
        if closed.initial or getattr(scenario.stimulus.analysis, "uic", False):
            x = closed.engine.operating_point(closed.bias)
        states = placed[block][0].states
        return np.asarray(x[states] * (states >= 0))

    def trajectories(self, block: int) -> list[Trajectory]:
        scenarios = self.own + self.drawn.scenarios + self._learnt
        slow = [s for s in self.drawn.scenarios if s.stimulus in self.drawn.slow]
        return self.bench.trajectories(
            scenarios, block, self.own + self._learnt + slow, self._small()
        )

    def _small(self) -> float:
        """The volts of a small signal: a share of the pins' swing, or else of their bias."""
        runs = [self.bench.reference(s).outcome.volts(s.stimulus.watch.pins) for s in self.own]
        swing = max(np.ptp(volts, axis=1).max(initial=0.0) for volts in runs)
        bias = max(abs(volts).max(initial=0.0) for volts in runs)
        return float(_SMALL_SHARE * (swing or bias or 1.0))

    def own_trajectories(self, block: int) -> list[Trajectory]:
        return self.bench.trajectories(self.own, block)

    def measure(self, models: Sequence[Multiport], block: int, limit: float | None) -> float:
        """The worst error over what is allowed. It stops once that is beyond `limit`.

        Without a limit there is no tolerance, and the user's own scenarios alone decide.
        """
        judged = self.own if limit is None else self._judged()
        self._order = [s for s in judged if s not in self._order] + self._order
        worst = 0.0
        for scenario in [s for s in self._order if s.sites[block]]:
            share = _BENCH_SHARE if scenario in self.own and limit else 1.0
            overlay = self.bench.overlay(scenario, models)
            worst = max(worst, overlay.counted / share)
            if limit is not None and worst > limit:
                self.misses.setdefault(block, []).append((overlay.counted, models))
                log.debug("%s stops this candidate: %s", overlay.stimulus, overlay.errors)
                # What stopped one candidate is likely to stop the next.
                self._order.insert(0, self._order.pop(self._order.index(scenario)))
                break
        return worst

    def closest_miss(self, block: int) -> list[tuple[Stimulus, Overlay, bool]]:
        """Every run of the most accurate failed candidate that is cheaper than its block, and
        whether the run is the user's own. `measure` gave only the first error that it met.
        """
        closest, least = [], _HOPELESS
        scenarios = [s for s in self._judged() if s.sites[block]] if block in self.misses else []
        budget = cost(self.bench.originals[block])
        misses = sorted(self.misses.get(block, []), key=lambda miss: miss[0])
        cheaper = (miss for miss in misses if cost(miss[1][block]) < budget)
        for error, models in islice(cheaper, _MOST_REMEASURED):
            if error < least:
                runs = []
                for scenario in scenarios:
                    overlay = self.bench.overlay(scenario, models)
                    runs.append((scenario.stimulus, overlay, scenario in self.own))
                    if not (error := max(error, overlay.counted)) < least:
                        break
                else:
                    closest, least = runs, error
        return closest

    def _judged(self) -> list[Scenario]:
        return [
            s
            for s in self.own + self.drawn.scenarios + self._learnt
            if s not in self.drawn.unjudged
        ]

    @cached_property
    def drawn(self) -> Drawn:
        """Variations of the bench, drawn and simulated when they are first needed."""
        return Drawn(self.given, self.bench, self.own)


def _thinned(stimulus: Stimulus) -> Stimulus:
    analysis = stimulus.analysis
    if isinstance(analysis, Ac) and len(analysis.frequencies) > _AC_POINTS:
        return _swept(
            stimulus, replace(analysis, frequencies=_spread(analysis.frequencies, _AC_POINTS))
        )
    if (
        isinstance(analysis, Dc)
        and len(analysis.values) * len(analysis.outer_values or "1") > _DC_POINTS
    ):
        outer = _spread(analysis.outer_values, _DC_POINTS // 12)
        values = _spread(analysis.values, _DC_POINTS // (len(outer) or 1))
        return _swept(stimulus, replace(analysis, values=values, outer_values=outer))
    return stimulus


def _swept(stimulus: Stimulus, analysis: Ac | Dc) -> Stimulus:
    """On other points than the user's, a measurement would give another result."""
    return replace(stimulus, analysis=analysis, watch=stimulus.watch.varied)


def _spread(values: Sequence[float], most: int) -> tuple[float, ...]:
    places = np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)
    return tuple(values[k] for k in places)


def _at_worst_points(stimulus: Stimulus, failure: Overlay) -> Stimulus:
    """A long sweep cut down to the peaks of its errors, and the points that set the swings."""
    analysis, full = stimulus.analysis, failure.full
    if stimulus.is_zoomed:
        return _swept(stimulus, Ac(_spread(full.axis.tolist(), _DC_POINTS)))
    if stimulus.noise_at or not isinstance(analysis, Ac | Dc) or len(full.axis) <= _DC_POINTS:
        return stimulus
    if any(name not in full.columns for name, e in failure.errors.items() if e == failure.error):
        return stimulus  # A measurement failed, and needs every point.
    gaps, points = np.zeros(len(full.axis)), set()
    for name in sorted(failure.errors.keys() & full.columns, key=lambda x: -failure.errors[x])[:3]:
        gap = np.nan_to_num(abs(failure.reduced[name] - full[name]), posinf=0.0)
        gaps = np.maximum(gaps, min(failure.errors[name], 1e9) * gap / (gap.max() or 1.0))
    for column in (full[name] for name in failure.errors.keys() & full.columns):
        sizes = abs(column) if np.iscomplexobj(column) else column
        points |= {int(sizes.argmin()), int(sizes.argmax())}
    padded = np.pad(gaps, 1)
    peaks = np.flatnonzero((gaps >= padded[:-2]) & (gaps >= padded[2:]))
    points |= {*peaks[np.argsort(-gaps[peaks])[:_WORST_POINTS]].tolist()}
    points |= {*np.argsort(-gaps)[: 4 * _WORST_POINTS : 4].tolist()}
    chosen = np.array(sorted(points))
    if isinstance(analysis, Ac):
        return _swept(stimulus, replace(analysis, frequencies=tuple(full.axis[chosen])))
    rows, columns = (np.unique(x) for x in np.divmod(chosen, len(analysis.values)))
    outer = tuple(analysis.outer_values[k] for k in rows) if analysis.outer_source else ()
    values = tuple(analysis.values[k] for k in columns)
    return _swept(stimulus, replace(analysis, values=values, outer_values=outer))
