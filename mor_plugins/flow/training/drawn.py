"""The variations of the user's scenarios that a model is trained on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from mor_plugins.contracts import Band
from mor_plugins.flow.stimuli.biases import biased_sweeps, is_large
from mor_plugins.flow.stimuli.corners import Region, Tour, fastest_tour, tour_edges
from mor_plugins.flow.stimuli.envelope import bench_band
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.noise import noise_along
from mor_plugins.flow.stimuli.stimulus import Outcome, Stimulus
from mor_plugins.flow.stimuli.variations import FAR, Variations, may_fold, pin_ohms
from mor_plugins.flow.training.bench import Bench
from mor_plugins.flow.training.points import at_corners
from mor_plugins.flow.training.scenario import Scenario
from netlist.analyses import Ac, Dc, Op, Tran
from netlist.deck import GROUND

_MARGIN = 0.1  # of each source's swing, by which training goes beyond its range
_STYLES = ["steps", "tones", "steps", "retimed", "steps", "retimed", "tones", "steps"]
_TRAINING_WORK = 1e7  # matrix entries times time steps, beyond which the fewest runs must do
_FEWEST_RUNS = 3


class Drawn:
    """All `scenarios` have been run on the original.

    Those that are `unjudged` lie near a fold, and only teach. The sweeps that are `slow` show what
    no transient does, so their responses enter a basis too.
    """

    def __init__(self, given: Given, bench: Bench, own: Sequence[Scenario]) -> None:
        self.given, self.bench, self.own = given, bench, own
        self.scenarios: list[Scenario] = []
        self.unjudged: set[Scenario] = set()
        self.slow: set[Stimulus] = set()
        self._rng = np.random.default_rng(given.request.seed)
        self._is_linear = all(block.is_linear for block in bench.originals)
        self._levels: dict[Stimulus, Variations] = {}
        for base in own:
            self._vary(base)
        # The exam will do the like, and failing there costs a second search. Near a fold it won't.
        moving = [s for s in own if isinstance(s.stimulus.analysis, Tran)]
        if moving and moving[0].stimulus.block is None and given.band and not self.unjudged:
            runs = [self._seen(s) for s in (*moving, *self.scenarios) if _is_plain(s)]
            for k, sites in enumerate(moving[0].sites):
                if sites and not bench.originals[k].is_linear:
                    self._span(k, moving[0], runs, given.band)

    def _vary(self, base: Scenario) -> None:
        stimuli = self._around(base)
        if self.given.request.noise and not self._is_linear and self.given.band:
            stimuli.append(noise_along(base.stimulus, self.given.band))
        if box := self.given.box(base.stimulus):
            stimuli = at_corners(base.stimulus, stimuli, box, self._is_linear, self._rng)
        for scenario in self._prepared(stimuli):
            if not scenario.stimulus.times or self._is_near(scenario, base):
                self.scenarios.append(scenario)
            if scenario.stimulus.times and may_fold(self._seen(scenario)):
                self.unjudged.add(scenario)

    def _around(self, base: Scenario) -> list[Stimulus]:
        stimulus, analysis, rng = base.stimulus, base.stimulus.analysis, self._rng
        outside, pins = self.given.outside(stimulus), self.given.pins(stimulus)
        around = Variations(stimulus, outside, self._seen(base), pins)
        if self._is_linear:
            if isinstance(analysis, Ac):
                return [around.rebiased(_MARGIN, rng)]
            return [around.transient("steps", _MARGIN, rng)] if around.signals else []
        if not isinstance(analysis, Tran):
            moves = any(isinstance(each.stimulus.analysis, Tran | Dc) for each in self.own)
            count = 0 if moves and isinstance(analysis, Op) else 2
            return [around.rebiased(_MARGIN, rng) for _ in range(count)]
        drawn = [around.transient(style, _MARGIN, rng) for style in _STYLES[: self._affordable()]]
        band = bench_band([each.source for each in base.circuit.sources], [analysis])
        if around.signals and band is not None:
            drawn.append(levels := around.at_rest(_MARGIN, rng))
            self._levels[levels] = around
            slowest = 0.3 / analysis.stop
            drawn += around.small_signals(np.geomspace(slowest, band[1], 8))
            drawn += (slow := around.small_signals(np.geomspace(band[0], slowest, 5)[:-1]))
            self.slow.update(slow)
        return drawn

    def _span(self, k: int, base: Scenario, runs: Sequence[Outcome], band: Band) -> None:
        """Block k over all that its pins reached in these runs."""
        pins, sites, tran = self.bench.originals[k].pins, base.sites[k], base.stimulus.analysis
        assert isinstance(tran, Tran)
        volts = np.hstack([run.volts(site.pins) for run in runs for site in sites])
        if not np.ptp(volts, axis=1).any():
            return
        region = Region.reached_by(pins, volts)
        known = pin_ohms(runs[0], [node for node in sites[0].pins if node != GROUND])
        ohms = {a: known[b] for a, b in zip(pins, sites[0].pins, strict=True) if b in known}
        self._tour(Tour(self.given, k, region, ohms, self._rng), fastest_tour(tran.stop, band))
        for scenario in [] if is_large(self.given) else list(self.scenarios):
            if (around := self._levels.get(levels := scenario.stimulus)) and scenario.sites[k]:
                places = [site.pins for site in scenario.sites[k]]
                seen = self._seen(scenario)
                self.scenarios += self._prepared(
                    biased_sweeps(around, levels, seen, region, places, band)
                )

    def _tour(self, tour: Tour, edge: float) -> None:
        """At the bench's pace, at rest and, without live parameters, at the paces between."""
        # The voltage of a cold junction, put across a hot one, is the hardest case.
        box = self.given.box(static := tour.at_rest())
        resting = self._prepared(map(static.at, box.corners(2, self._rng)) if box else [static])
        edges = tour_edges(edge, self._seen(resting[0])) if resting and not box else [edge]
        # A slow mode keeps its first state throughout a fast tour, so that starts at both extremes.
        first, *others = tour.farthest_apart(self._seen(resting[0])) if edges[1:] else [0]
        moving = [tour.in_time(edge, True, first), *(tour.in_time(edge, first=k) for k in others)]
        moving += [tour.in_time(slower) for slower in edges[1:]]
        self.scenarios += self._prepared(moving) + resting

    def _prepared(self, stimuli: Iterable[Stimulus]) -> list[Scenario]:
        return self.bench.prepare([Scenario(each, self.given) for each in stimuli])

    def _seen(self, scenario: Scenario) -> Outcome:
        return self.bench.reference(scenario).outcome

    def _affordable(self) -> int:
        """More runs give a better basis at the same order, so small circuits get more."""
        runs = map(self._seen, self.own)
        work = sum(run.closed.system.A.nnz * len(run.waveforms.axis) for run in runs)
        return int(np.clip(_TRAINING_WORK / max(work, 1), _FEWEST_RUNS, len(_STYLES)))

    def _is_near(self, scenario: Scenario, base: Scenario) -> bool:
        pins = base.stimulus.watch.pins
        found, seen = (abs(self._seen(s).volts(pins)) for s in (scenario, base))
        return bool(found.max(initial=0.0) <= FAR * seen.max(initial=0.0))


def _is_plain(scenario: Scenario) -> bool:
    """Whether it runs the bench in one of its own analyses."""
    return scenario.stimulus.slack == 1 and scenario.stimulus.block is None
