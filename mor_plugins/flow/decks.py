"""Reduces a deck: splits it, builds and examines the models, and says what became of each block."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mor_plugins.errors import (
    BreakdownError,
    InputError,
    Location,
    MissingSimulatorError,
    MorError,
    UnsupportedError,
)
from mor_plugins.flow.advice import with_advice
from mor_plugins.flow.block import untouched
from mor_plugins.flow.exam import Exam
from mor_plugins.flow.exam.scope import foreign_analyses
from mor_plugins.flow.exam.verdict import Verdict
from mor_plugins.flow.layouts import reduce_layouts
from mor_plugins.flow.noise import settled
from mor_plugins.flow.request import MEAS, Request
from mor_plugins.flow.rounds import Rounds
from mor_plugins.flow.split import Split, split
from mor_plugins.flow.stimuli.watch import require_a_result
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.systems.box import Ranges
from netlist.deck import Deck
from netlist.errors import listed
from netlist.spice.ranges import swept_ranges

log = logging.getLogger(__name__)

_FEW_SWEPT = 8  # So few swept elements are best left as typed, which is exact at any value.
_FOR_NOISE = "no model keeps both the noise and a live parameter"
_NO_MODEL = "no model that follows the parameters would do"
_USELESS = 0.3  # An error beyond this is warned of even where no tolerance was set.


def reduce_deck(deck: Deck, request: Request) -> Reduction:
    deck, request = settled(deck, request)
    reduction = _with_live_parameters(deck, request)
    reduction = reduction or _reduce_parts(_split(deck, request), request)
    for text in reduction.unexamined:
        log.warning("not examined: %s", text)
    return replace(reduction, source=deck)


def _split(deck: Deck, request: Request, live: Ranges | None = None, as_typed: str = "") -> Split:
    return split(
        deck,
        subckt=request.subckt,
        keep=request.keep,
        bench=request.bench,
        eager=not request.may_leave,
        noise=bool(request.noise),
        live=live,
        as_typed=as_typed,
        tol=request.tol,
    )


def _with_live_parameters(deck: Deck, request: Request) -> Reduction | None:
    """None if no parameter is live, or if the elements that the bench sweeps had better stay."""
    asked = request.params
    if not request.reducer.keeps_parameters:
        if asked:
            fixed = f"its model is fixed in {listed(asked)}"
            log.warning("%s knows no parameters, so %s", request.method, fixed)
        return None
    if request.noise:
        return _reduce_parts(_split(deck, request, asked, _FOR_NOISE), request) if asked else None
    if not asked and not swept_ranges(request.bench or deck):
        return None
    parts = _split(deck, request, asked)
    if not parts.space:
        return None
    if not asked and sum(len(block.live_cards) for block in parts.blocks) <= _FEW_SWEPT:
        return None
    reduction = _reduce_parts(parts, request)
    pairs = zip(parts.blocks, reduction.blocks, strict=False)
    if request.may_leave and any(block.live_cards and result.reason for block, result in pairs):
        other = _reduce_parts(_split(deck, request, asked or None, _NO_MODEL), request)
        return other if _saved(other) > _saved(reduction) else reduction
    return reduction


def _saved(reduction: Reduction) -> int:
    return sum(block.elements - block.reduced_elements for block in reduction.replaced)


def _reduce_parts(parts: Split, request: Request) -> Reduction:
    deck = parts.deck
    if request.judge == MEAS:
        if parts.bench is None or not parts.bench.analyses:
            advice = "--judge meas needs an analysis to measure: give a test bench with --bench"
            raise InputError(advice, Location(str(deck.path)))
        require_a_result(parts.bench, ())
    by_blocks = partial(_reduce_blocks, parts, request)
    # Merging works values out once, and is examined at those alone.
    return by_blocks(None) if parts.space else reduce_layouts(parts, request, by_blocks)


def _reduce_blocks(parts: Split, request: Request, exam: Exam | None) -> Reduction:
    deck, may_leave = parts.deck, request.may_leave
    if not parts.blocks:
        nothing = f"there is nothing to reduce: {parts.why_nothing()}"
        if not may_leave:
            raise UnsupportedError(nothing, Location(str(deck.path)))
        return Reduction(deck, [], 0.0, request.tol, notes=[*deck.notes, nothing], split=parts)
    _require_a_probe(parts)
    results, verdict = _reduced(parts, request, exam)
    if not may_leave and all(result.reason for result in results):
        kind = BreakdownError if results[0].facts.get("broke_down") else UnsupportedError
        raise kind(f"{results[0].name}: {results[0].reason}", parts.blocks[0].where)

    replaced = [b for b, result in zip(parts.blocks, results, strict=True) if not result.reason]
    notes = [*deck.notes, *parts.notes_for(replaced), *verdict.notes]
    if verdict.stall:
        log.warning("%s", verdict.stall)
        notes.append(verdict.stall)
    error = max(result.error for result in results)
    if not error < _USELESS:
        fault = "cannot be simulated" if np.isinf(error) else f"errs by {error:.0%} of the swing"
        log.warning("the model %s: try a higher order, or --method auto", fault)
    overlays = [finding.overlay for finding in verdict.findings]
    notes = list(dict.fromkeys(notes))
    return Reduction(deck, results, error, request.tol, 0.0, overlays, notes, parts)


def _reduced(
    parts: Split, request: Request, exam: Exam | None
) -> tuple[Sequence[BlockResult], Verdict]:
    """A method that may leave a block does so wherever it cannot go on."""
    if not request.may_leave:
        return with_advice(Rounds(parts, request, exam))
    if foreign := foreign_analyses(parts.bench or parts.deck):
        reason = f"a model would change the results of {listed(foreign)}, which cannot be examined"
    else:
        try:
            return with_advice(Rounds(parts, request, exam))
        except (MorError, ArithmeticError, ValueError) as error:
            is_advice = type(error) is InputError and not parts.deck.unsupported
            if is_advice or isinstance(error, MissingSimulatorError):
                raise
            log.debug("the reduction failed", exc_info=True)
            reason = (
                f"{error}" if isinstance(error, MorError) else f"the arithmetic failed: {error}"
            )
            reason = (
                reason if getattr(error, "where", None) else f"{parts.deck.path.name}: {reason}"
            )
    return [untouched(block, reason) for block in parts.blocks], Verdict()


def _require_a_probe(parts: Split) -> None:
    """Among loose cards, a load is not to be told from the rest, and its node would be lost."""
    bench = parts.bench
    if bench is None or bench.probes or bench.watched or bench.measurements or parts.keep:
        return
    if any(analysis.kind == "noise" for analysis in bench.analyses):
        return
    loose = {card for block in parts.blocks if not block.scope.name for card in block.cards}
    if loose and all(card in loose or card.kind in "vi" for card in bench.top.elements):
        raise InputError(
            "the deck names no probe, so a model would keep no node but those of the sources: add "
            "a .print or .save card, or name the nodes that you want to see with --keep",
            Location(str(bench.path)),
        )
