"""What a user should be told about a split: nothing is dropped or frozen in silence."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from mor_plugins.flow.split.blocks import Block
from mor_plugins.flow.split.groups import VARYING, Group, has_initial, is_source
from mor_plugins.flow.split.names import callers_first, dependants, words
from mor_plugins.flow.split.variants import Variant
from netlist.deck import Card, Deck
from netlist.errors import MOST_LISTED, listed
from netlist.expr.live import TEMPERATURE
from netlist.flatten import Instance

_TEMPERATURE = re.compile(r"(?i)\btc[12]?\s*=|\btemper\b")


def assumptions(group: Group, instance: Instance, block: Block) -> list[str]:
    """What a model of these cards takes as fixed, or leaves out."""
    cards, notes = _computed(group), []
    if frozen := [f"{name}={value:g}" for name, value in block.parameters.items()]:
        notes.append(f"parameters are fixed in the model: {listed(frozen)}")
    if TEMPERATURE not in block.live and any(_TEMPERATURE.search(card.text) for card in cards):
        notes.append("values that depend on temperature are fixed at the deck's")
    if initial := [card.name for card in cards if has_initial(card)]:
        notes.append(f"the bench has no uic, and the model has no IC= of {listed(initial)}")
    if not instance.scope.name and (count := sum(map(is_source, group.cards))):
        notes.append(f"{count:,} independent sources are part of the model")
    if count := len(group.unobserved):
        notes.append(f"{count:,} elements that reach no probe and no terminal are left out")
    return notes


def _computed(group: Group) -> list[Card]:
    """The group's cards, and those of what it calls, that have more than a plain value."""
    called = callers_first(dict.fromkeys(card.target for card in group.cards if card.target))
    cards = [*group.cards, *(card for scope in called for card in scope.elements)]
    return [card for card in cards if not isinstance(card.spec, float)]


def fixed_parameters(group: Group, instance: Instance) -> dict[str, float]:
    """The parameters that these cards depend on, with the values that a model of them keeps."""
    params = instance.params
    if params and not group.whole:
        cards = _computed(group)
        used = words(" ".join(card.text.split(None, 1 + len(card.nodes))[-1] for card in cards))
        params = {n: v for n, v in params.items() if used & dependants(instance.scope, [n])}
    return dict(params)


def deck_notes(deck: Deck, blocks: Sequence[Block], variants: Sequence[Variant]) -> list[str]:
    notes = [f"{block.name}: {note}" for block in blocks for note in block.assumptions]
    if len(notes) > 2 * MOST_LISTED:
        notes = [
            *notes[:MOST_LISTED],
            f"and {len(notes) - MOST_LISTED:,} such notes on other blocks",
        ]
    if blocks and (mixed := [v.scope.typed_name for v in variants if VARYING in v.kept.values()]):
        notes.append(
            f"the bench gives {listed(mixed)} several sets of parameters: "
            "the elements that depend on them stay as typed"
        )
    if (
        deck.analyses
        and not (deck.probes or deck.named_nodes)
        and any(not block.scope.name for block in blocks)
    ):
        notes.append("the deck names no probe, so only terminals survive: name others with --keep")
    for card in deck.top.cards if blocks else ():
        if card.opaque and not card.is_element and card.kind not in (".include", ".lib", ".model"):
            notes.append(f"{card.where}: {card.opaque}: it stays, and the models ignore it")
    return notes


def held_notes(held: Mapping[Card, str]) -> list[str]:
    """Which elements follow the live parameters by staying as typed, and why."""
    names: dict[str, list[str]] = {}
    for card, reason in held.items():
        names.setdefault(reason, []).append(card.name)
    return [f"as typed, since {reason}: {listed(sorted(x))}" for reason, x in names.items()]
