"""From the groups of cards in each variant to blocks with their equations."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.flow.parameters.uses import LiveUses
from mor_plugins.flow.split.bench import Pairing
from mor_plugins.flow.split.blocks import Block, Site, multiport
from mor_plugins.flow.split.groups import Group
from mor_plugins.flow.split.live import with_live_parameters
from mor_plugins.flow.split.notes import assumptions, fixed_parameters
from mor_plugins.flow.split.variants import Variant
from netlist.circuit import Circuit
from netlist.deck import Card, Deck, Scope
from netlist.flatten import flatten


def make_blocks(
    deck: Deck, pairing: Pairing, variants: Sequence[Variant], on_bench: bool, live: LiveUses
) -> tuple[dict[Block, Variant], Counter[str], dict[Card, str]]:
    """The blocks, the reasons for what is left, and the cards that no model could follow."""
    world = pairing.bench
    stem = _unused_stem([deck, world])
    versions = Counter(variant.scope for variant in variants if variant.groups)
    homes: dict[Block, Variant] = {}
    left: Counter[str] = Counter()
    taken: Counter[str] = Counter()
    obstacles: dict[Card, str] = {}
    for variant in variants:
        scope, first = variant.scope, variant.instances[0]
        left.update(filter(None, variant.kept.values()))
        for group in variant.groups:
            try:
                circuit = flatten(world, scope, cards=group.cards, params=first.params)
                pins, taps = _terminals(circuit, scope, group, world.globals)
                model = multiport(circuit, pins, taps)
            except InputError as error:
                if (scope is world.top or on_bench) and not isinstance(error, UnsupportedError):
                    raise
                left[str(error)] += len(group.cards)  # The rest of a library may be sound.
                continue
            if not model.order:
                left["in a definition with no inner node"] += len(group.cards)
                continue
            name = scope.typed_name or deck.path.name.partition(".")[0] or "top"
            name += f"({first.path})" if versions[scope] > 1 and first.path else ""
            taken[name] += 1
            name += f"#{taken[name]}" if len(variant.groups) > 1 or taken[name] > 1 else ""
            sites = tuple(
                Site(i.path, tuple(map(i.node, pins)), tuple(map(i.node, taps)), i.multiplier)
                for i in (variant.instances if on_bench else ())
            )
            header = pairing.scopes[scope].header if group.whole else None
            where = (header or pairing.card(group.cards[0]) or group.cards[0]).where
            block = Block(
                name, model, group.elements, where, sites, f"{stem}{len(homes) + 1}_", circuit,
                scope, group.cards + group.unobserved, group.whole, group.pooled,
                parameters=fixed_parameters(group, first),
            )  # fmt: skip
            if live.space:
                found = with_live_parameters(block, group.cards, world, variant.instances, live)
                if isinstance(found, dict):
                    obstacles |= found
                    continue
                block = found
            homes[replace(block, assumptions=assumptions(group, first, block))] = variant
    return homes, left, obstacles


def _terminals(
    circuit: Circuit, scope: Scope, group: Group, global_nodes: set[str]
) -> tuple[list[str], list[str]]:
    """Pins, those of the definition first and in its order, and taps."""
    pins = group.pins | (global_nodes.intersection(circuit.nodes[1:]) if global_nodes else set())
    ordered = dict.fromkeys(n for n in (*scope.pins, *circuit.nodes) if n in pins)
    return list(ordered), [node for node in circuit.nodes if node in group.taps]


def _unused_stem(decks: Sequence[Deck]) -> str:
    files = {file for deck in decks for file in deck.files}
    found = (re.findall(r"mr(x*)\d", "\n".join(file.lines).lower()) for file in files)
    used = {padding for paddings in found for padding in paddings}
    return "mr" + next("x" * k for k in range(len(used) + 1) if "x" * k not in used)
