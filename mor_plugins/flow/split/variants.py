"""The uses of each definition, sorted by the parameters that they give it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from mor_plugins.flow.split.groups import VARYING, Group, Grouper
from mor_plugins.flow.split.names import dependants, words
from netlist.deck import Card, Scope
from netlist.flatten import Instance


@dataclass(eq=False)
class Variant:
    """Instances of a scope that are reduced, and written, as one.

    A `public` variant is called from text that is not ours to change, so it must keep its name.
    `kept` says why elements stay, and `calls` leads from those that call a definition.
    """

    scope: Scope
    instances: list[Instance]
    public: bool
    groups: list[Group] = field(default_factory=list)
    kept: dict[Card, str] = field(default_factory=dict)
    calls: dict[Card, Variant] = field(default_factory=dict)


def find_variants(
    scopes: Sequence[Scope],
    uses: Iterable[Instance],
    grouper: Grouper,
    foreign: Callable[[Scope], Sequence[Card] | None],
    entries: Callable[[Scope], bool],
    live: Mapping[Scope, set[str]],
) -> list[Variant]:
    """Walk down from the instances that have no parent, grouping the cards of each variant.

    `foreign(scope)` are the scope's elements that are not ours to change, or None if no part of it
    is. From those, only calls of `entries` and of other foreign scopes are followed.
    Instances may differ in the `live` names of their scope, which a model follows.
    """
    children: dict[tuple[Instance | None, Card | None], Instance] = {}
    # By scope: who calls it, with which card, whether from outside, and the instances so made.
    arrivals: dict[Scope, list[tuple[Variant | None, Card | None, bool, list[Instance]]]]
    arrivals = defaultdict(list)
    for instance in uses:
        if instance.parent is None:
            arrivals[instance.scope].append((None, None, True, [instance]))
        else:
            children[instance.parent, instance.card] = instance

    variants: list[Variant] = []
    for scope in scopes:
        alike: dict[object, Variant] = {}
        public = [i for _, _, outside, made in arrivals[scope] if outside for i in made]
        if public:
            alike[_signature(public, live)] = Variant(scope, [], public=True)
        for caller, card, outside, made in arrivals[scope]:
            key = next(iter(alike)) if outside else _signature(made, live)
            variant = alike.setdefault(key, Variant(scope, [], public=False))
            variant.instances += made
            if caller and card:
                caller.calls[card] = variant
        others = foreign(scope) if alike else ()
        for variant in alike.values():
            held = dict.fromkeys(scope.elements if others is None else others, "")
            if others is not None:
                varying = dict.fromkeys(_varying(variant, children, live), VARYING)
                variant.groups, variant.kept = grouper.group(scope, varying | held)
            for card in scope.cards:
                target, outside = card.target, card in held
                if not target or not (outside or card in variant.kept):
                    continue
                made = [children[i, card] for i in variant.instances if (i, card) in children]
                if made and (not outside or entries(target) or foreign(target) is None):
                    arrivals[target].append((variant, card, outside, made))
            variants.append(variant)
    return variants


def _signature(
    instances: Iterable[Instance], live: Mapping[Scope, set[str]]
) -> frozenset[frozenset[tuple[str, float]]]:
    return frozenset(
        frozenset(pair for pair in each.params.items() if pair[0] not in live.get(each.scope, ()))
        for each in instances
    )


def _varying(
    variant: Variant,
    children: dict[tuple[Instance | None, Card | None], Instance],
    live: Mapping[Scope, set[str]],
) -> list[Card]:
    """The elements whose values are not the same in all instances."""
    sets = _signature(variant.instances, live)
    if len(sets) == 1:
        return []
    differing = frozenset.union(*sets) - frozenset.intersection(*sets)
    names = dependants(variant.scope, (name for name, _ in differing))

    def differs(card: Card) -> bool:
        made = (children[i, card] for i in variant.instances if (i, card) in children)
        values = card.text.split(None, 1 + len(card.nodes))[-1]
        return bool(words(values) & names) or len(_signature(made, live)) > 1

    return list(filter(differs, variant.scope.elements))
