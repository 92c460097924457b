"""Random transients for a system that has no bench."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mor_plugins import registry
from mor_plugins.contracts import DEFAULT_TOL, Band
from mor_plugins.errors import SimulationError
from mor_plugins.flow.request import Request
from mor_plugins.flow.stimuli import waveforms
from mor_plugins.flow.stimuli.envelope import natural_band, up_to
from mor_plugins.measure.waveform_error import overlay
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.systems.base import System
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.trajectory import Trajectory
from netlist.sources import Waveform

_POINTS = 301
_EDGES = 30  # in a run


class Excitation:
    """Steps and tones from rest, within `--range u1=LOW:HIGH` and so on, or else from 0 to 1.

    Calling it gives a model's error on the training runs, and `overlay` that on another run.
    """

    def __init__(self, system: System, request: Request) -> None:
        self.system, self.request = system, request
        names = [name.lower() for name in system.input_names]
        numbered = {f"u{k + 1}": name for k, name in enumerate(names)}
        ranges = {numbered.get(name, name): ends for name, ends in request.ranges.items()}
        for name in sorted(ranges.keys() - {*names}):
            raise registry.unknown("input in --range", name, names)
        self._ranges = [ranges.get(name, (0.0, 1.0)) for name in names]
        self.amplitudes = np.abs(self._ranges).reshape(-1, 2).max(axis=1)
        self.notes = [f"{name} was taken to lie in 0:1" for name in names if name not in ranges]
        self._rtol = float(np.clip((request.tol or DEFAULT_TOL) / 100, 1e-8, 1e-5))

    @cached_property
    def band(self) -> Band:
        if self.request.fmax is not None:
            return up_to(self.request.fmax)
        form = self.system.lower()
        return natural_band(Multiport(form, ()), np.zeros(form.order))

    def training(self) -> list[Trajectory]:
        return [run for _, run in self._runs[:-1]]

    def __call__(self, model: System) -> float:
        return max(self._compare(model, *known).error for known in self._runs[:-1])

    def overlay(self, model: System) -> Overlay:
        return self._compare(model, *self._runs[-1])

    @cached_property
    def _runs(self) -> list[tuple[list[Waveform], Trajectory]]:
        rng, edge = np.random.default_rng(self.request.seed), 0.5 / self.band[1]
        times, runs = np.linspace(0, _EDGES * edge, _POINTS), []
        for shape in (waveforms.steps, waveforms.tones, waveforms.steps):
            inputs = [
                shape(low, high, edge, 6, times[-1], rng).waveform(times[1], times[-1])
                for low, high in self._ranges
            ]
            try:
                runs.append((inputs, self._respond(self.system, inputs, times)))
            except SimulationError as error:
                raise SimulationError(f"{error}; --range u1=LOW:HIGH sets smaller inputs") from None
        return runs

    def _compare(self, model: System, inputs: list[Waveform], run: Trajectory) -> Overlay:
        def outputs(y: np.ndarray) -> Waveforms:
            columns = {f"y({k + 1})": row for k, row in enumerate(y)}
            return Waveforms("tran", "time", run.times, columns)

        full = self.system.lower().output(run.states, run.inputs)
        try:
            states = self._respond(model, inputs, run.times).states
            reduced = model.lower().output(states, run.inputs)
        except SimulationError:
            reduced = np.full(full.shape, np.nan)
        return overlay("random inputs", outputs(full), outputs(reduced))

    def _respond(self, system: System, inputs: list[Waveform], times: np.ndarray) -> Trajectory:
        # Importing this loads the compiler, which a linear system never needs.
        from mor_plugins.simulation.transient import respond

        return respond(system, inputs, times, rtol=self._rtol)
