"""Runs scenarios on the original blocks and on models of them."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from multiprocessing.pool import ThreadPool
from typing import NamedTuple

import numpy as np

from mor_plugins.errors import SimulationError
from mor_plugins.flow.request import Request
from mor_plugins.flow.stimuli.stimulus import Outcome, Stimulus
from mor_plugins.flow.tasks import map_tasks
from mor_plugins.flow.training import external
from mor_plugins.flow.training.scenario import Placement, Scenario
from mor_plugins.results import Overlay
from mor_plugins.simulation.analyses import Closed
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.trajectory import ETERNITY, Trajectory, TrajectoryAt
from netlist.analyses import Ac

log = logging.getLogger(__name__)

_JUNCTION_VOLTS = 0.025  # The response to a sweep is scaled to move no junction by more than this.
_MOST_FREQUENCIES = 40  # of such a sweep


class Reference(NamedTuple):
    """A scenario's run with the original blocks."""

    outcome: Outcome
    placed: list[list[Placement]]


class _Job(NamedTuple):
    stimulus: Stimulus
    closed: Closed
    rtol: float
    states: bool
    simulator: str
    timeout: float | None


def _perform(job: _Job) -> Outcome | SimulationError:
    try:
        if job.simulator != "builtin" and external.can_run(job.stimulus, job.closed):
            return external.run(job.stimulus, job.closed, job.simulator, job.states, job.timeout)
        return job.stimulus.run(job.closed, job.rtol, states=job.states, timeout=job.timeout)
    except SimulationError as error:
        return error


class Bench:
    """Keeps each scenario's run of `originals`, with which every candidate is compared."""

    def __init__(self, originals: Sequence[Multiport], request: Request) -> None:
        self.originals, self.request = list(originals), request
        self._keeps_states = not all(block.is_linear for block in originals)
        self._runs: dict[Scenario, Reference | SimulationError] = {}

    def prepare(self, scenarios: Sequence[Scenario], states: bool = False) -> list[Scenario]:
        """Run the originals, side by side. Returns the scenarios that could be simulated."""
        states = states or self._keeps_states
        missing = [s for s in scenarios if s not in self._runs or (states and self._stateless(s))]
        if missing:
            names = dict.fromkeys(scenario.stimulus.name for scenario in missing)
            log.info("simulating the original: %s", "; ".join(names))
        request, closings = self.request, [s.close(self.originals) for s in missing]
        jobs = [
            _Job(
                s.stimulus.portable,
                closed,
                request.rtol,
                states,
                request.simulator,
                request.timeout,
            )
            for s, (closed, _) in zip(missing, closings, strict=True)
        ]
        if request.executor is not None or request.simulator != "builtin" or len(jobs) < 2:
            executor = request.executor if len(jobs) > 1 else None
            outcomes = list(map_tasks(executor, _perform, jobs))
        else:
            outcomes = _in_threads(jobs)
        for scenario, outcome, (_, placed) in zip(missing, outcomes, closings, strict=True):
            failed = isinstance(outcome, SimulationError)
            self._runs[scenario] = outcome if failed else Reference(outcome, placed)  # type: ignore[assignment, arg-type]
        return [s for s in scenarios if isinstance(self._runs[s], Reference)]

    def reference(self, scenario: Scenario) -> Reference:
        if scenario not in self._runs:
            self.prepare([scenario])
        if isinstance(run := self._runs[scenario], SimulationError):
            raise run
        return run

    def trajectories(
        self,
        scenarios: Sequence[Scenario],
        block: int,
        swept: Sequence[Scenario] = (),
        volts: float = 0.0,
    ) -> list[Trajectory]:
        """The runs of each use of one block, in its own states.

        An `.ac` gives its operating point, and if it is among `swept` its response as well, with
        the pins moving by `volts`.
        """
        runs = []
        for scenario in self.prepare([s for s in scenarios if s.sites[block]], states=True):
            outcome, placed = self.reference(scenario)
            assert outcome.trajectory is not None
            wholes = [outcome.trajectory]
            if scenario in swept and isinstance(scenario.stimulus.analysis, Ac):
                wholes.append(_small_swings(outcome, scenario.stimulus, volts))
            for whole in wholes:
                for at in placed[block]:
                    states = whole.states[at.states] * (at.states >= 0)[:, None]
                    run = Trajectory(whole.times, states, whole.inputs[at.inputs])
                    slack, is_driven = scenario.stimulus.slack, scenario.stimulus.block is not None
                    runs.append(TrajectoryAt.of(run, at.point or {}, slack, is_driven))
        return runs

    def overlay(self, scenario: Scenario, models: Sequence[Multiport]) -> Overlay:
        full = self.reference(scenario).outcome
        return scenario.stimulus.tried_on(scenario.close(models)[0], full, self.request.rtol)

    def _stateless(self, scenario: Scenario) -> bool:
        run = self._runs[scenario]
        return isinstance(run, Reference) and run.outcome.trajectory is None


def _in_threads(jobs: Sequence[_Job]) -> list[Outcome | SimulationError]:
    # Its threads are daemons, so that Ctrl-C need not wait for a long run.
    with ThreadPool(min(len(jobs), os.cpu_count() or 1)) as pool:
        return pool.map(_perform, jobs, chunksize=1)


def _small_swings(outcome: Outcome, stimulus: Stimulus, volts: float) -> Trajectory:
    """The states that each frequency of a sweep passes through, at a small amplitude."""
    closed, x, hertz = outcome.closed, outcome.start, outcome.waveforms.axis
    hertz = hertz[:: len(hertz) // _MOST_FREQUENCIES + 1]
    phasors = np.array([source.ac for source in closed.sources], dtype=complex)
    X = closed.engine.small_signal(x, phasors, list(hertz), np.arange(len(x)))
    pins = closed.locate([f"v({node})" for node in stimulus.watch.pins])
    sizes = abs(X[pins]).max(axis=0, initial=0.0) / volts
    for group in closed.system.devices:
        for R in group.reads:
            limit = _JUNCTION_VOLTS if group.law.junction else volts
            sizes = np.maximum(sizes, abs(R @ X).max(axis=0) / limit)
    X /= np.where(sizes > 0, sizes, 1.0)
    states = x[:, None] + np.ascontiguousarray(X).view(float)
    # Real and imaginary parts alternate, at a pace that tells how much the charges matter.
    times = np.arange(states.shape[1]) / (hertz.max() or 1 / ETERNITY)
    return Trajectory(times, states, np.outer(closed.bias, np.ones(len(times))))
