"""Reduces one block with one method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from mor_plugins.contracts import DEFAULT_TOL, PORT_SLACK, Band, Goal, Reduced
from mor_plugins.errors import BreakdownError, UnsupportedError
from mor_plugins.flow.noise import NoisyModels
from mor_plugins.flow.request import Request
from mor_plugins.flow.split import Block
from mor_plugins.measure.live_port_error import LivePortError
from mor_plugins.results import BlockResult
from mor_plugins.search.runner import run
from mor_plugins.synthesis.cost import cost, elements
from mor_plugins.synthesis.realize import realized
from mor_plugins.systems.base import System
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.noise import with_noise
from mor_plugins.systems.opened import linear_part
from mor_plugins.systems.passivity import is_passive, is_stable
from mor_plugins.systems.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Task:
    """One block and what is known of its use. It pickles if it has no `judge` and no `training`.

    `judge` gives a model's error in the bench. Without one, the error is that of the port response,
    where any devices stay as they are and their terminals count as ports.
    `before` is the result if the block stays.
    `start` is the operating point, and `held` marks the pins that a voltage source sets.
    """

    before: BlockResult
    block: Multiport
    request: Request
    tol: float | None
    band: Band
    start: np.ndarray
    held: np.ndarray
    judge: Callable[[Multiport], float] | None = None
    training: Callable[[], Sequence[Trajectory]] | None = None
    own_runs: Callable[[], Sequence[Trajectory]] | None = None
    plain_rc: bool = False
    has_noise_analysis: bool = False
    only_sweeps: bool = False

    @cached_property
    def port_error(self) -> LivePortError:
        return LivePortError(linear_part(self.block), self.band, self.request.seed)

    @cached_property
    def noisy(self) -> NoisyModels | None:
        if self.block.system.noise is None:
            return None
        return NoisyModels(self.block, self.band, self.tol or DEFAULT_TOL)

    @cached_property
    def _typed(self) -> Multiport:
        """The block as it costs: its own resistors make its noise."""
        return with_noise(self.block, None) if self.noisy else self.block

    def written(self, model: Multiport) -> Multiport:
        return self.noisy.written(model) if self.noisy else realized(model)

    def goal(self) -> Goal:
        goal = Goal(self.request.order, self.tol, self.band, original=self.block, is_block=True)
        goal = replace(goal, measure=self._error, cost=self._cost, start=self.start, held=self.held)
        if self.training is not None and self.own_runs is not None:
            goal = replace(goal, training=cache(self.training), bench_runs=self.own_runs)
        goal = replace(goal, only_sweeps=self.only_sweeps)
        return replace(goal, has_bench=self.judge is not None, plain_rc=self.plain_rc)

    def _error(self, model: Multiport) -> float:
        error = self._response_error(model)
        # The noise of a nonlinear block that a bench judges is among its stimuli.
        if not self.noisy or (self.judge and not self.block.is_linear) or error > (self.tol or 1.0):
            return error
        has_shown = self.judge is not None and self.has_noise_analysis
        written = self.written(model)
        if not (self.block.is_linear or model.signals):  # Other coordinates move the terminals.
            written = model if model.system.noise is not None else written
        return max(error, self.noisy.error(written) / (PORT_SLACK if has_shown else 1.0))

    def _response_error(self, model: Multiport) -> float:
        if self.judge is None:
            # Other coordinates may move the terminals of devices, which are ports here.
            model = realized(model) if self.block.is_linear else model
            return float(self.port_error(linear_part(model), self.tol))
        model, ports = self.written(model), 0.0
        if self.block.is_linear and self.block.pins and self.tol is not None:
            ports = float(self.port_error(model, PORT_SLACK * self.tol)) / PORT_SLACK
            if ports > self.tol:
                return ports
        return max(ports, self.judge(model))

    def _cost(self, model: Multiport) -> float:
        """A model that keeps every device is worth nothing if it has more elements too."""
        written = self._typed if model is self.block else self.written(model)
        keeps_devices = model.system.device_count == self.block.system.device_count
        if keeps_devices and elements(written) > elements(self._typed):
            return np.inf
        return cost(written)


def untouched(block: Block, reason: str) -> BlockResult:
    result = BlockResult(block.name, block.model.order, reason=reason)
    return replace(result, elements=block.elements, reduced_elements=block.elements)


def reduce_block(task: Task) -> BlockResult:
    """The block's model, or the reason why the method does not apply."""
    request, goal = task.request, task.goal()
    try:
        found = run(request.reducer, task.block, goal, request.options)
    except BreakdownError as refusal:
        return replace(task.before, reason=refusal.cause, facts={"broke_down": True})
    except UnsupportedError as refusal:
        return replace(task.before, reason=refusal.cause)
    if task.noisy and task.noisy.has_lost_noise(found.model):
        method = found.reduced.facts["method"]
        return replace(task.before, reason=f"{method} cannot keep its noise (--no-noise drops it)")
    error = found.error or 0.0  # The exam's error will take the place of the search's.
    if found.error is None and task.judge is None:
        error = goal.measure(found.model)
    reduced, model = found.reduced, task.written(found.model)
    system = reduced.model if isinstance(reduced.model, System) else None
    stable = is_stable(LinearSystem.convert(system) if system else model)
    # In modal coordinates, the structure that proves passivity is no longer to be seen.
    passive = is_passive(model if system else found.model) if model.is_linear else None
    is_to_blame = stable is False and (system is None or is_stable(task.block) is not False)
    return replace(
        result_of(
            task.before.name, task.before.states, reduced, error, stable, passive, is_to_blame
        ),
        elements=task.before.elements,
        reduced_elements=elements(model),
        model=model,
        band=task.band,
    )


def result_of(
    name: str,
    states: int,
    reduced: Reduced,
    error: float,
    stable: bool | None,
    passive: bool | None,
    is_to_blame: bool = True,
) -> BlockResult:
    """What every kind of input reports of a model. It `is_to_blame` if its original is stable."""
    facts, notes = dict(reduced.facts), list(reduced.notes)
    if stable is False and is_to_blame:
        notes.append("the model is unstable")
    return BlockResult(
        name,
        states,
        facts.pop("method"),
        reduced.model.order,
        error,
        system=reduced.model if isinstance(reduced.model, System) else None,
        stable=stable,
        passive=passive,
        notes=notes,
        facts=facts,
    )
