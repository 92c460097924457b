"""The pin voltages within which a nonlinear model is claimed to hold, and their exam."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mor_plugins.contracts import DEFAULT_TOL, Band
from mor_plugins.flow.exam.inside import Inside
from mor_plugins.flow.exam.outside import Outside
from mor_plugins.flow.exam.points import FOR_TOURS, points_of
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.stimuli.biases import biased_sweeps, is_large, points_within
from mor_plugins.flow.stimuli.corners import Region, Tour, fastest_tour, tour_edges
from mor_plugins.flow.stimuli.stimulus import Outcome, Stimulus
from mor_plugins.flow.stimuli.variations import Variations, may_fold
from netlist.analyses import Tran
from netlist.deck import GROUND
from netlist.expr import variables

_STREAM = 2  # sets these random numbers apart from those of the variations
# Where pins that move independently draw this many times the current, a device that a model lacks
# could hide in that current. The differences between the pins are then limited.
_SWAMPING = 30.0
_FEWEST_BIASES = 2  # further operating points at which a large block is swept
_FEWEST_POINTS = 4  # of a static run that lie in the region, for it to have a swing


class Claims:
    """A region is what the original's pins reached in the exam's first runs, so it is the same for
    any model. Its pins are then driven to its corners: at DC, and at each time scale.
    """

    def __init__(self, inside: Inside, outside: Outside) -> None:
        self.inside, self.outside, self.given = inside, outside, inside.given
        self._regions: dict[int, Region | None] = {}
        self._stimuli: dict[tuple[int, bool], list[Stimulus]] = {}
        self._resting: dict[Variations, Stimulus] = {}

    def examine(self, k: int, model: Text, band: Band | None, verdict: Verdict) -> None:
        """The pins are claimed to be independent only if the model holds like that."""
        if k not in self._regions:
            self._regions[k] = self._reached(k)
        if (region := self._regions[k]) is None:
            verdict.skipped(k, "the amplitudes, since no run of the original shows them")
            return
        verdict.regions[k] = region
        for base, gaps in self.inside.gaps.items():
            if self.given.sites(base, k):
                verdict.skipped(k, *gaps)
        laws = [group.law for group in self.given.blocks[k].model.system.devices]
        if any("time" in variables(law.current, law.charge) for law in laws):
            verdict.skipped(k, "times after the bench's end, on which a law of the block depends")
        limited = self._drawn(k, region, band, False)
        if not limited:
            if any(low < high for low, high in region.ranges.values()):
                verdict.skipped(
                    k, "pins driven apart from the bench, where the block has no one state"
                )
            return
        allowed = self.given.request.tol or max(verdict.error, DEFAULT_TOL)
        free = self._drawn(k, region.box, band, True) if region.differences else []
        if free and self._amperes(free[0]) <= _SWAMPING * self._amperes(limited[0]):
            findings = self._findings(k, [limited[0], *free], model, allowed)
            if all(each.overlay.counted <= allowed for each in findings):
                verdict.regions[k] = region.box
                verdict.findings += findings
                return
        verdict.findings += self._findings(k, limited, model, math.inf)

    def tours_at_rest(self, k: int, verdict: Verdict) -> list[Stimulus]:
        """The tour at DC of the region that `examine` has claimed, if there is one."""
        is_box = verdict.regions.get(k) is not self._regions[k]
        return self._stimuli.get((k, is_box), [])[:1]

    def _findings(
        self, k: int, stimuli: list[Stimulus], model: Text, limit: float
    ) -> list[Finding]:
        """It stops at the first error beyond `limit`."""
        findings = []
        for stimulus in stimuli:
            if (overlay := self.inside.compare(stimulus, model)) is not None:
                findings.append(Finding(overlay, k, stimulus))
                if overlay.counted > limit:
                    break
        return findings

    def _reached(self, k: int) -> Region | None:
        runs = []
        for stimulus, outcome in self.inside.references.items():
            if outcome is not None and stimulus.slack == 1:
                runs += [outcome.volts(site.pins) for site in self.given.sites(stimulus, k)]
        for stimulus, run in self.outside.runs:
            for site in self.given.sites(stimulus, k) if run.sweep != "frequency" else ():
                volts = [0 * run.axis if x == GROUND else run[f"v({x})"] for x in site.pins]
                runs.append(np.reshape(volts, (len(volts), len(run.axis))))
        return Region.reached_by(self.given.blocks[k].model.pins, np.hstack(runs)) if runs else None

    def _drawn(self, k: int, region: Region, band: Band | None, is_box: bool) -> list[Stimulus]:
        """The tour at DC comes first. There is none where the original has no sure answer to it."""
        if (key := (k, is_box)) not in self._stimuli:
            self._stimuli[key] = []
            rng = np.random.default_rng([self.given.request.seed, _STREAM, k])
            if any(low < high for low, high in region.ranges.values()):
                tour = Tour(self.given, k, region, self._ohms(k), rng)
                seen = self.inside.reference(static := tour.at_rest())
                if seen is not None and not may_fold(seen):
                    edges = self._edges(seen, band) if band else []
                    moving = self.given.scattered([tour.in_time(edge) for edge in edges], rng)
                    statics = [static, *self._at_corners(static)]
                    self._stimuli[key] = [*statics, *self._levels(k, region, band), *moving]
        return self._stimuli[key]

    def _at_corners(self, static: Stimulus) -> list[Stimulus]:
        """A header claims its voltages for all values of the live parameters."""
        box, drawn = self.given.box(static), []
        for point in points_of(box, FOR_TOURS, self.given.request.seed):
            seen = self.inside.reference(stimulus := static.at(point))
            if seen is not None and not may_fold(seen):
                drawn.append(stimulus)
        return drawn

    def _levels(self, k: int, region: Region, band: Band | None) -> list[Stimulus]:
        """The bench under random levels of its sources, where those stay in the region."""
        drawn, sites = [], self.given.blocks[k].sites
        for number, around in enumerate(self.inside.around.values()):
            if not (around.base.block is None and around.signals and sites):
                continue
            if around not in self._resting:
                rng = np.random.default_rng([self.given.request.seed, _STREAM, k, number])
                self._resting[around] = around.at_rest(0.0, rng)
            levels = self._resting[around]
            if (seen := self.inside.reference(levels)) is None or may_fold(seen):
                continue
            places = [site.pins for site in sites]
            if len(points := points_within(seen, region, places)) >= _FEWEST_POINTS:
                times = tuple(levels.times[point] for point in points)
                drawn.append(levels if times == levels.times else replace(levels, times=times))
                sweeps = biased_sweeps(around, levels, seen, region, places, band) if band else []
                drawn += sweeps[: _FEWEST_BIASES if is_large(self.given) else None]
        return drawn

    def _edges(self, seen: Outcome, band: Band) -> list[float]:
        stops = [s.analysis.stop for s in self.inside.around if isinstance(s.analysis, Tran)]
        return tour_edges(fastest_tour(min(stops, default=0.0), band), seen)

    def _ohms(self, k: int) -> dict[str, float]:
        """The impedance at each pin in the bench, or that which its recorded current shows."""
        ohms: dict[str, float] = {}
        pins = self.given.blocks[k].model.pins
        for base, around in self.inside.around.items():
            for site in self.given.sites(base, k):
                known = zip(pins, site.pins, strict=True)
                ohms |= {pin: around.ohms[node] for pin, node in known if node in around.ohms}
            if base.block == k and (seen := self.inside.references[base]) is not None:
                for _, pin, source in base.drives:
                    volts, amperes = (
                        np.ptp(seen.waveforms[x]) for x in (f"v({pin})", f"i({source.name})")
                    )
                    ohms |= {pin: float(volts / amperes)} if volts and amperes else {}
        return ohms

    def _amperes(self, tour: Stimulus) -> float:
        seen = self.inside.references[tour]
        assert seen is not None
        return max(float(np.ptp(seen.waveforms[probe.name])) for probe in tour.watch.probes)
