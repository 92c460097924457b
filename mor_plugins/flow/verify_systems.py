"""Compares two systems that came as matrices, by the measure that `reduce` uses for them."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mor_plugins.contracts import DEFAULT_TOL
from mor_plugins.errors import InputError, SimulationError
from mor_plugins.flow.matrices import prepared
from mor_plugins.flow.request import Request
from mor_plugins.flow.stimuli.envelope import up_to
from mor_plugins.flow.training.excitation import Excitation
from mor_plugins.measure.response_error import ResponseError
from mor_plugins.results import Verification
from mor_plugins.simulation.transient import respond
from mor_plugins.systems.base import System
from mor_plugins.systems.frequency import response_at
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.passivity import is_stable


def verify_systems(full: System, reduced: System, request: Request) -> Verification:
    """Linear systems are judged by their frequency responses, any others by random transients."""
    shapes = [f"{system.inputs} inputs and {system.outputs} outputs" for system in (full, reduced)]
    if shapes[0] != shapes[1]:
        raise InputError(f"the original has {shapes[0]}, but the model has {shapes[1]}")
    full, reduced = prepared(full), prepared(reduced)
    warnings = ["the model is unstable"] * (is_stable(reduced) is False)
    if isinstance(full, LinearSystem) and isinstance(reduced, LinearSystem):
        judge = ResponseError(full, None if request.fmax is None else up_to(request.fmax))
        error, overlay = judge(reduced), judge.overlay(reduced)
        # The norm of the whole matrix decides, and it may exceed that of every entry.
        whole = replace(overlay, errors={"the whole matrix": error})
        overlays = [overlay, whole] if error > overlay.error else [overlay]
        seconds = [_solve_seconds(system, judge.band[1]) for system in (full, reduced)]
        how = "one frequency"
    else:
        excitation = Excitation(full, request)
        overlays, warnings = [excitation.overlay(reduced)], warnings + excitation.notes
        times, level = overlays[0].full.axis, excitation.amplitudes / 2
        seconds = [_step_seconds(system, level, times) for system in (full, reduced)]
        how = "builtin"
    return Verification(overlays, request.tol or DEFAULT_TOL, how, seconds[0], seconds[1], warnings)


def _solve_seconds(system: LinearSystem, hertz: float) -> float:
    start = time.perf_counter()
    response_at(system, 2j * np.pi * hertz)
    return time.perf_counter() - start


def _step_seconds(system: System, level: np.ndarray, times: np.ndarray) -> float:
    start = time.perf_counter()
    with suppress(SimulationError):  # The error has shown that already.
        respond(system, lambda t: level * np.tanh(10 * t / times[-1]), times)
    return time.perf_counter() - start
