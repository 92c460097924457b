"""Which names a reduction must leave in place, and which definitions a card relies on."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

from mor_plugins.errors import InputError
from netlist.deck import Card, Deck, Scope
from netlist.spice.names import resolve_node

# These set or drive a node, so reproducing its voltage is not enough.
_DRIVING = {".ic", ".nodeset", ".pz", ".tf", ".sens", ".connect"}
_NAME = re.compile(r"[^\s,()={}']+")
_IDENTIFIER = re.compile(r"[a-z_][a-z0-9_]*")
_PATH = re.compile(r"([^.:]+)[.:]")
_MAX_SUGGESTIONS = 100_000  # names compared with a misspelt one, so that the error comes soon


def callers_first(roots: Iterable[Scope]) -> list[Scope]:
    """The scopes that `roots` reach, each before all that it calls."""
    order: list[Scope] = []
    seen: set[Scope] = set()
    stack = [(root, False) for root in roots]
    while stack:
        scope, expanded = stack.pop()
        if expanded:
            order.append(scope)
        elif scope not in seen:
            seen.add(scope)
            stack.append((scope, True))
            targets = dict.fromkeys(card.target for card in scope.cards if card.target)
            stack += [(target, False) for target in targets]
    return order[::-1]


def words(text: str) -> set[str]:
    """Everything in `text` that may be the name of a node, a model or a parameter."""
    text = text.lower()
    return {*_NAME.findall(text), *_IDENTIFIER.findall(text)}


def defined_by(card: Card) -> list[str]:
    """The parameters, function or model that a directive defines."""
    text = card.text.lower()
    if card.kind in (".param", ".global_param"):
        return re.findall(r"([a-z_]\w*)\s*(?:\([^()=]*\))?\s*=(?!=)", text)
    if card.kind in (".func", ".model"):
        name = _NAME.findall(text)[1]
        return [name, re.sub(r"\.\d+$", "", name)]  # A binned model answers to its stem.
    return []


def dependants(scope: Scope, names: Iterable[str]) -> set[str]:
    """`names`, and the parameters, functions and models in sight of `scope` that use them."""
    found = set(names)
    uses = [
        (name, words(text))
        for outer in scope.outward()
        for name, text in (
            *outer.defaults.items(),
            *outer.params.items(),
            *((n, c.text) for c in outer.cards if c.kind != ".param" for n in defined_by(c)),
        )
    ]
    while more := {name for name, used in uses if name not in found and used & found}:
        found |= more
    return found


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of an error message about an unknown `name`."""
    known = list(islice(known, _MAX_SUGGESTIONS))
    close = [other for other in known if other.endswith(f".{name}")]
    close = close or difflib.get_close_matches(name, known, n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


class Names:
    """By scope, in local names: `terminals` stay connectable, `probed` nodes stay readable, and
    `elements` stay as typed."""

    def __init__(self, deck: Deck, scopes: Iterable[Scope]) -> None:
        self.terminals: dict[Scope, set[str]] = defaultdict(set)
        self.probed: dict[Scope, set[str]] = defaultdict(set)
        self.elements: dict[Scope, set[str]] = defaultdict(set)
        self.keeps_noise = False
        self.staying: dict[Card, str] = {}  # as typed, for its noise or its parameters, and why
        self._deck = deck
        for scope in scopes:
            self.probed[scope] |= scope.named_nodes
            self.elements[scope] |= scope.named_elements
            for card in scope.cards:
                if card.kind in _DRIVING or (card.opaque and card.kind[0] == "."):
                    for word in _NAME.findall(card.text.lower()):
                        self._hold(word, scope)
            if any(card.target for card in scope.cards):
                self._reach_inside(scope)

    def any_in(self, scope: Scope) -> bool:
        return bool(self.terminals[scope] or self.probed[scope] or self.elements[scope])

    def adopt(self, other: Names, twins: Mapping[Scope, Scope]) -> None:
        """Also leave in place what `other` does in the twin of each scope."""
        for scope, twin in twins.items():
            if scope.name:
                self.terminals[scope] |= other.terminals[twin]
                self.probed[scope] |= other.probed[twin]
                self.elements[scope] |= other.elements[twin]

    def keep(self, name: str, starts: Sequence[Scope]) -> None:
        """Make a terminal of the node that `name` reaches from any of `starts`."""
        name = re.sub(r"^v\((.*)\)$", r"\1", name.strip().lower())
        if not [start for start in starts if self._hold(name, start)]:
            known = (node for start in starts for node in _flat_nodes(start, "", set()))
            raise InputError(f"--keep: there is no node '{name}'{nearest(name, known)}")

    def _hold(self, name: str, scope: Scope) -> bool:
        if found := resolve_node(self._deck, name, scope):
            self.terminals[found[1]].add(found[2])
        return found is not None

    def _reach_inside(self, scope: Scope) -> None:
        """Elements may connect to or sense the inside of an instance, as in `R1 x1.n5 0 1k`."""
        targets = {card.name: card.target for card in scope.cards if card.target}
        for card in scope.cards:
            for node in card.nodes + card.reads_nodes:
                path = _PATH.match(node) if node[0] == "x" else None
                # Magic's flat names, such as x1.out.t3, look like paths and lead nowhere.
                if path and path[1] in targets and self._hold(node[path.end() :], targets[path[1]]):
                    self.elements[scope].add(card.name)


def _flat_nodes(scope: Scope, path: str, seen: set[Scope]) -> Iterator[str]:
    seen.add(scope)
    yield from (path + node for node in sorted(scope.node_names))
    for card in scope.cards:
        if card.target and card.target not in seen:
            yield from _flat_nodes(card.target, f"{path}{card.name}.", seen)
