"""Reduces a system that came as matrices, with no netlist around it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mor_plugins.contracts import Goal
from mor_plugins.flow.block import result_of
from mor_plugins.flow.request import Request
from mor_plugins.flow.stimuli.envelope import up_to
from mor_plugins.flow.training.excitation import Excitation
from mor_plugins.measure.response_error import ResponseError
from mor_plugins.results import Reduction
from mor_plugins.search.runner import run
from mor_plugins.synthesis.cost import cost
from mor_plugins.synthesis.realize import realized
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import is_passive, is_stable
from mor_plugins.systems.scaling import rescaled
from mor_plugins.systems.second_order import SecondOrderSystem


def prepared(system: System) -> System:
    """A linear system in first-order form and in well-scaled states. Any other as it is."""
    if isinstance(system, SecondOrderSystem) and not system.forces:
        system = LinearSystem.convert(system)
    return rescaled(system) if isinstance(system, LinearSystem) else system


def reduce_system(given: System, request: Request) -> Reduction:
    """A linear system is judged by its frequency response, any other by random transients."""
    source = prepared(given)
    excitation, fmax = Excitation(source, request), request.fmax
    goal = Goal(request.order, request.tol, original=source, training=excitation.training)
    judge: ResponseError | Excitation
    if isinstance(source, LinearSystem):
        judge = ResponseError(source, None if fmax is None else (0.0, fmax), goal.cache)
        goal = replace(goal, band=None if fmax is None else up_to(fmax))
    else:
        judge = excitation
        goal = replace(goal, band=judge.band, amplitudes=judge.amplitudes, cost=_cost)
    keeps_form = isinstance(given, SecondOrderSystem) and SecondOrderSystem in request.reducer.types
    found = run(
        request.reducer,
        given if keeps_form else source,
        replace(goal, measure=judge),
        request.options,
    )

    model, overlay = found.model, judge.overlay(found.model)
    error = judge(model) if found.error is None else found.error
    reduced = replace(found.reduced, model=inheriting(model, source))
    if judge is excitation:
        error = max(error, overlay.error)
        reduced = replace(reduced, notes=[*reduced.notes, *excitation.notes])
    error = float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
    stable = is_stable(LinearSystem.convert(model))
    passive = is_passive(model) if isinstance(model, LinearSystem) else None
    block = result_of("system", source.order, reduced, error, stable, passive)
    block = replace(block, band=judge.band)
    return Reduction(given, [block], error, request.tol, overlays=[overlay])


def _cost(model: System) -> float:
    return cost(realized(Multiport.around(model)))
