"""Reduces devices and wiring together, by a method that takes a `Layout`, where that gains most."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

from mor_plugins.errors import InputError, MissingSimulatorError, MorError, UnsupportedError
from mor_plugins.flow.exam import Exam
from mor_plugins.flow.exam.scope import foreign_analyses
from mor_plugins.flow.layouts.reduction import Layouts
from mor_plugins.flow.request import Request
from mor_plugins.flow.split import Split
from mor_plugins.results import Reduction
from mor_plugins.systems.layout import Layout

log = logging.getLogger(__name__)


def reduce_layouts(
    parts: Split, request: Request, by_blocks: Callable[[Exam | None], Reduction]
) -> Reduction:
    """`by_blocks` is the other way, which keeps every device. It is given the runs made so far."""
    reducer = request.reducer
    if Layout not in reducer.types:
        return by_blocks(None)
    # Only a noise analysis of the bench shows what merging does to the noise of devices.
    analyses = parts.bench.analyses if parts.bench else ()
    is_blind = request.noise and not any(analysis.kind == "noise" for analysis in analyses)
    if reducer.types == (Layout,):
        if is_blind and not foreign_analyses(parts.bench or parts.deck):
            raise UnsupportedError(f"{reducer.name} keeps noise only in a bench that has .noise")
        return Layouts(parts, request).reduce()
    if request.order is not None or is_blind or foreign_analyses(parts.bench or parts.deck):
        return by_blocks(None)
    layouts = Layouts(parts, request)
    if not layouts.layouts:
        return by_blocks(None)
    try:
        merged = layouts.reduce()
    except (MorError, ArithmeticError, ValueError) as error:
        is_asked = (
            isinstance(error, MissingSimulatorError) and layouts.simulator == request.simulator
        )
        if is_asked or type(error) is InputError:
            raise
        log.debug("the devices were not merged", exc_info=True)
        cause = error.cause if isinstance(error, InputError) else str(error)
        other = by_blocks(layouts.exam)
        note = f"merging devices and coarsening their wiring was given up: {cause}"
        return replace(other, notes=[*other.notes, *layouts.notes, note])
    if not layouts.leaves_much(merged):
        return merged
    other = by_blocks(layouts.exam)
    return other if other.replaced and other.met and _seconds(other) <= _seconds(merged) else merged


def _seconds(reduction: Reduction) -> float:
    """What a reduced bench took in an outside simulator, or 0 if it was not run there."""
    runs = {
        each.reduced.kind: each.reduced.seconds
        for each in reversed(reduction.overlays)
        if each.reduced.seconds
    }
    return sum(runs.values())
