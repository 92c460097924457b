"""A block's part in the live parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mor_plugins.errors import InputError
from mor_plugins.flow.parameters.space import Space
from mor_plugins.flow.parameters.tracing import Traced
from mor_plugins.flow.parameters.uses import LiveUses
from mor_plugins.flow.split.blocks import Block
from netlist.circuit import Circuit
from netlist.deck import Card, Deck, Scope
from netlist.expr.live import TEMPERATURE, Live, Point
from netlist.flatten import Instance, flatten

OWN_PARAMETER = "it calls a subcircuit whose own parameter stays live"


def calls_of_owners(deck: Deck, space: Space) -> dict[Card, str]:
    """Inside a larger block, such a call could no longer be given another value."""
    calls = (card for scope in deck.top.walk() for card in scope.intricate) if space else ()
    return {card: OWN_PARAMETER for card in calls if card.target and space.owns(card.target)}


def with_live_parameters(
    block: Block, cards: Sequence[Card], deck: Deck, uses: Sequence[Instance], live: LiveUses
) -> Block | dict[Card, str]:
    """The block as it follows the parameters, or else the cards that must first stay as typed."""
    first, ranges = uses[0], live.ranges(uses)
    changing = live.changing[block.scope]
    fixed = {name: value for name, value in first.params.items() if name not in changing}
    nominal = live.typed(first, list(ranges))
    circuit_at = partial(_flat, deck, block.scope, cards, live.shared(uses), fixed | nominal)

    block = replace(
        block,
        live={name: span for name, span in ranges.items() if name == TEMPERATURE},
        parameters={name: x for name, x in block.parameters.items() if name not in changing},
    )
    if not ranges:
        return block
    named = {name: Live.named(name, value) for name, value in nominal.items()}
    traced = Traced(circuit_at(named), ranges, nominal, live.derived(uses, named))

    # The reader's own numbers, at a point that is special in no way, show what tracing has lost.
    point = live.space.box.spread(1, np.random.default_rng(0))[0]
    values = live.params_at(first, point)
    try:
        plain = flatten(live.space.deck_at(deck, point), block.scope, cards=cards, params=values)
    except InputError as error:
        raise InputError(f"{error.cause}, within the ranges of --param", error.where) from None
    if obstacles := traced.untraced(plain, {**point, **values}):
        return obstacles
    if not traced.ranges:
        return block
    if isinstance(model := traced.multiport(block.model, live.accuracy), dict):
        return model
    names = list(traced.ranges)
    sites = [
        site._replace(typed=live.typed(use, names), formulas=live.formulas(use, names))
        for site, use in zip(block.sites, uses, strict=False)
    ]
    return replace(
        block,
        model=model,
        sites=tuple(sites),
        live={**traced.ranges, **block.live},
        live_cards=traced.cards,
        circuit_at=circuit_at,
    )


def _flat(
    deck: Deck,
    scope: Scope,
    cards: Sequence[Card],
    shared: Sequence[str],
    params: Point,
    point: Point,
) -> Circuit:
    values = {**params, **point}
    deck = replace(deck, settings={deck.top: {name: values[name] for name in shared}})
    if TEMPERATURE in deck.live:
        deck = replace(deck, temperature=values.pop(TEMPERATURE))
    return flatten(deck, scope, cards=cards, params=values)
