"""Reduces a deck: splits it, builds and examines the models, and says what became of each block."""

from __future__ import annotations

import logging
import re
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
from mor_plugins.flow.split import Split
from mor_plugins.flow.splitting import first_split, with_dependents_as_typed
from mor_plugins.flow.stimuli.watch import require_a_result
from mor_plugins.results import BlockResult, Reduction
from netlist.deck import Deck
from netlist.errors import listed

log = logging.getLogger(__name__)

_SWEPT = re.compile(r" changes (?!it$|the model)")
_USELESS = 0.3  # An error beyond this is warned of even where no tolerance was set.


def reduce_deck(deck: Deck, request: Request) -> Reduction:
    deck, request = settled(deck, request)
    parts = first_split(deck, request)
    reduction = _reduce_parts(parts, request)
    if request.may_leave and _has_left_a_live_block(parts, reduction):
        other = _reduce_parts(with_dependents_as_typed(deck, request), request)
        reduction = max(reduction, other, key=_saved)
    if request.params and reduction.replaced and not request.reducer.keeps_parameters:
        fixed = f"its model is fixed in {listed(request.params)}"
        log.warning("%s knows no parameters, so %s", request.method, fixed)
    for text in reduction.unexamined:
        log.warning("not examined: %s", text)
    return replace(reduction, source=deck)


def _has_left_a_live_block(parts: Split, reduction: Reduction) -> bool:
    pairs = zip(parts.blocks, reduction.blocks, strict=False)
    return any(block.live_cards and result.reason for block, result in pairs)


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
        if any(_SWEPT.search(reason) for reason in parts.left):
            nothing += "; --param NAME=LOW:HIGH lets a model follow a swept parameter"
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
        advice = "try a higher order, or --method auto"
        log.warning("the model from %s %s: %s", request.method, fault, advice)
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
