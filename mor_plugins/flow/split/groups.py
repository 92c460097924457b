"""Sort the cards of one scope into those that stay and groups that are reduced together."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.flow.split.names import Names, callers_first
from netlist.analyses import Tran
from netlist.deck import GROUND, NGSPICE, Card, Deck, Scope

MANY_SOURCES = 64  # in one network: they are its loads, not its bench
FEW_SOURCES = 8  # of one kind: these stay even among many of another
FEW_PROBES = 8  # as pins they cost little, and keep a model passive and symmetric
SMALL_NET = 200  # elements: an RC network below this is pooled with its like
MANY_NETS = 32  # so many small RC definitions, each called once, are a design's wiring
FEW_CALLS = 8  # more calls of one cell make a structure, which reduces best as a whole
SMALL_CELL = 1000  # elements: a larger cell is a block of its own, however often it is called
NEGLIGIBLE_SHUNT = 1e11  # ohms: about what a simulator's gmin adds anyway

_SHORT = re.compile(r"(?i)\S+\s+\S+\s+\S+(\s+dc)?([\s=]+[-+]?(0+\.?0*|\.0+)(e[-+]?\d+)?[a-z]*)?\s*")
_INITIAL = re.compile(r"(?i)\bic\s*=(?!\s*[-+]?(0+\.?0*|\.0+)[a-z]*(\s|$))")
_MULTIPLIER = re.compile(r"(?i)\sm\s*=")
_ANY_INITIAL = re.compile(r"(?i)\bic\s*=")
_TIME = re.compile(r"(?i)=.*(?<![\w.])(?<!\bv\()time\b")

TIMED = "has a law that changes with time, which no bench shows to its end"
NAMED = "named by a probe, a directive or another element"
SOURCE = "independent source"
BENCH = "part of the bench"
SMALL = "in a network too small to gain from"
UNOBSERVED = "in a network of which nothing is probed (--keep names a node)"
INITIAL = "has an initial condition"
VARYING = "depends on a parameter that differs between the bench's instances"
UNREAD = "in a definition that includes a file that was not found"
MULTIPLIED = "under an m=, which ngspice does not apply to it as others do"
NESTED = "under an m=, which ngspice does not pass down a hierarchy as others do"
LINK = "a short between two terminals"
CALL = ""  # The definition is looked at in its own right.


class Sizes(NamedTuple):
    """The fewest elements worth a block: of a definition, of loose cards and of a pool.

    A definition that is `asked_for` is a block whatever its size.
    """

    definition: int = 20
    loose: int = 20
    pool: int = 6
    asked_for: Collection[Scope] = ()


class Contents(NamedTuple):
    """A definition, all the way down. If it is `closed`, a caller's block may absorb it."""

    elements: int
    inner_nodes: int
    closed: bool
    only_rc: bool
    has_sources: bool


@dataclass(eq=False)
class Group:
    """A block to be. `unobserved` cards affect nothing, and go when it is replaced."""

    cards: list[Card]
    pins: set[str] = field(default_factory=set)
    taps: set[str] = field(default_factory=set)
    elements: int = 0
    inner_nodes: int = 0
    only_rc: bool = True
    whole: bool = False
    pooled: bool = False
    unobserved: list[Card] = field(default_factory=list)

    def absorb(self, other: Group) -> None:
        self.cards += other.cards
        self.pins |= other.pins
        self.elements += other.elements
        self.inner_nodes += other.inner_nodes


def is_source(card: Card) -> bool:
    return card.kind in "vi" or (card.kind == "b" and not (card.reads_nodes or card.reads_elements))


def has_initial(card: Card) -> bool:
    """Whether the card asks for an initial condition other than zero."""
    return "=" in card.text and card.kind != "x" and bool(_INITIAL.search(card.text))


def components(cards: Sequence[Card], terminals: Collection[str]) -> list[list[Card]]:
    """The cards that are joined by nodes other than `terminals`, or by sensing one another."""
    sensed = {name for card in cards for name in card.reads_elements}
    first: dict[str, int] = {}
    rows, columns = [], []
    for k, card in enumerate(cards):
        links: Iterable[str] = card.nodes + card.reads_nodes
        if sensed and (card.reads_elements or card.name in sensed):
            links = (*links, *(f"i({name})" for name in (card.name, *card.reads_elements)))
        for link in links:
            if link not in terminals:
                rows.append(k)
                columns.append(first.setdefault(link, k))
    graph = sp.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(len(cards),) * 2)
    count, labels = connected_components(graph, directed=False)
    found: list[list[Card]] = [[] for _ in range(count)]
    for card, label in zip(cards, labels.tolist(), strict=True):
        found[label].append(card)
    return found


class Grouper:
    """Applies the policy to the scopes of one deck.

    `scopes` has callers before their callees, and `multiplied` those that are under an `m=`.
    """

    def __init__(
        self,
        deck: Deck,
        scopes: Sequence[Scope],
        multiplied: Collection[Scope],
        names: Names,
        sizes: Sizes,
    ) -> None:
        self._multiplied = multiplied if deck.dialect in NGSPICE else ()
        self._nested = set(
            callers_first(
                s for s in self._multiplied if s.subcircuits or any(c.target for c in s.cards)
            )
        )
        self.deck, self.names, self.sizes = deck, names, sizes
        self.uses_initial = (
            not deck.analyses
            or deck.dialect not in NGSPICE
            or any(isinstance(analysis, Tran) and analysis.uic for analysis in deck.analyses)
            or any(c.kind == ".control" and "uic" in c.text.lower() for c in deck.top.cards)
        )
        # IC=0 is what an element starts from anyway, unless `.ic` gives its nodes other values.
        self._zero_matters = any(card.kind == ".ic" for scope in scopes for card in scope.cards)
        self._obstacle = _obstacle(deck)
        self.contents: dict[Scope, Contents] = {}
        for scope in reversed(scopes):
            if scope is not deck.top:
                self.contents[scope] = self._survey(scope)

    def group(self, scope: Scope, held: dict[Card, str]) -> tuple[list[Group], dict[Card, str]]:
        """The groups of a scope, and why each other element stays. Those in `held` must."""
        cards, top = scope.elements, scope is self.deck.top
        kept = self._staying(scope) | held
        if not top and not kept and cards and not self._links_between_terminals(scope, kept):
            group = self._describe(cards, scope, self._terminals(scope, kept), whole=True)
            if scope in self.sizes.asked_for or group.elements >= self.sizes.definition:
                return [group], kept
        kept |= dict.fromkeys(self._separate_calls(cards, kept), CALL)
        if top:
            kept = self._bench_cards(scope, cards, kept) | kept
        _keep_sensing_partners(cards, kept)
        kept |= self._links_between_terminals(scope, kept)
        terminals = self._terminals(scope, kept)
        free = [card for card in cards if card not in kept]
        found = [self._describe(part, scope, terminals) for part in components(free, terminals)]
        groups = self._worthwhile(found, top)
        groups = self._drop_unobserved(groups, kept)
        taken = {card for group in groups for card in (*group.cards, *group.unobserved)}
        return groups, {card: SMALL for card in free if card not in taken} | kept

    def _staying(self, scope: Scope) -> dict[Card, str]:
        cards, named = scope.elements, self.names.elements[scope]
        kept = {card: why for card in cards if (why := self._must_stay(card, named)) is not None}
        if scope in self._nested:
            kept = dict.fromkeys(cards, NESTED)
        elif scope in self._multiplied:
            odd = (card for card in cards if scales_oddly(card, self.deck.dialect))
            kept = dict.fromkeys(odd, MULTIPLIED) | kept
        if self._obstacle or (scope is not self.deck.top and _has_unread_file(scope)):
            kept = dict.fromkeys(cards, self._obstacle or UNREAD) | kept
        return kept

    def _links_between_terminals(self, scope: Scope, kept: dict[Card, str]) -> dict[Card, str]:
        """Resistors of 0 ohm that join terminals. Any other is merged away with one of its ends."""
        shorts = [c for c in scope.cards if c.spec == 0.0 and c.kind == "r" and c not in kept]
        if not shorts or self.deck.dialect == "ngspice39":
            return {}
        terminals = self._terminals(scope, kept) | self.names.probed[scope]
        links: dict[Card, str] = {}
        for part in components(shorts, ()):
            if len(terminals.intersection(node for card in part for node in card.nodes)) > 1:
                links |= dict.fromkeys(part, LINK)
        return links

    def _must_stay(self, card: Card, named: set[str]) -> str | None:
        if card.opaque or card.varies:
            return card.untouchable
        if card in self.names.staying:
            return self.names.staying[card]
        if card.target and not self.contents[card.target].closed:
            return CALL
        if (
            card.kind != "x"
            and (card.reads_nodes or card.reads_elements)
            and _TIME.search(card.text)
        ):
            return TIMED
        if card.name in named:
            return CALL if card.target else NAMED
        if self.uses_initial and "=" in card.text:
            zero_matters = self._zero_matters and _ANY_INITIAL.search(card.text)
            return INITIAL if zero_matters or has_initial(card) else None
        return None

    def _survey(self, scope: Scope) -> Contents:
        cards = scope.elements
        called = [self.contents[card.target] for card in cards if card.target]
        own = [card for card in cards if not card.target]
        outer = {GROUND, *scope.pins, *self.deck.globals}
        return Contents(
            len(own) + sum(inner.elements for inner in called),
            len(scope.node_names - outer) + sum(inner.inner_nodes for inner in called),
            not self.names.any_in(scope) and not self._staying(scope),
            all(map(_is_rc, own)) and all(inner.only_rc for inner in called),
            any(map(is_source, own)) or any(inner.has_sources for inner in called),
        )

    def _separate_calls(self, cards: Sequence[Card], kept: dict[Card, str]) -> list[Card]:
        """The calls whose definition is a block of its own."""
        calls = Counter(card.target for card in cards if card.target)
        among_devices = any(card.opaque or card.target for card in kept)
        separate = {
            target
            for target, count in calls.items()
            if (size := self.contents[target].elements) >= self.sizes.definition
            and (among_devices or count <= FEW_CALLS or size >= SMALL_CELL)
        }
        nets = {
            target
            for target in separate
            if calls[target] == 1
            and self.contents[target].only_rc
            and self.contents[target].elements < SMALL_NET
        }
        if len(nets) > MANY_NETS:
            separate -= nets
        return [card for card in cards if card.target in separate and card not in kept]

    def _bench_cards(
        self, top: Scope, cards: Sequence[Card], kept: dict[Card, str]
    ) -> dict[Card, str]:
        """The sources and loads of the top level that a user would look for in the result."""
        free = [card for card in cards if card not in kept]
        sources = {card for card in free if is_source(card) and not _is_short(card)}
        loose = [card for card in free if not card.target and card not in sources]
        staying = dict.fromkeys(loose, BENCH) if len(loose) < self.sizes.loose else {}
        if len(sources) > MANY_SOURCES:
            for part in components(free, self._terminals(top, kept)):
                kinds = Counter(card.kind for card in part if card in sources)
                if kinds.total() > MANY_SOURCES:
                    sources.difference_update(c for c in part if kinds[c.kind] > FEW_SOURCES)
        return staying | dict.fromkeys(sources, SOURCE)

    def _terminals(self, scope: Scope, kept: Iterable[Card]) -> set[str]:
        terminals = {GROUND, *scope.pins, *self.deck.globals, *self.names.terminals[scope]}
        for card in kept:
            terminals.update(card.nodes, card.reads_nodes)
        return terminals

    def _describe(
        self, cards: list[Card], scope: Scope, terminals: set[str], *, whole: bool = False
    ) -> Group:
        nodes = {node for card in cards for node in card.nodes + card.reads_nodes} - {GROUND}
        called = [self.contents[card.target] for card in cards if card.target]
        own = [card for card in cards if not card.target] if called else cards
        group = Group(cards, nodes & terminals, whole=whole)
        group.elements = len(own) + sum(inner.elements for inner in called)
        group.only_rc = all(map(_is_rc, own)) and all(inner.only_rc for inner in called)
        if probed := (nodes & self.names.probed[scope]) - group.pins:
            driven = any(inner.has_sources for inner in called) or any(
                is_source(card) and not _is_short(card) for card in own
            )
            # A model knows the noise at its pins only.
            tapped = (driven or len(probed) > FEW_PROBES) and not self.names.keeps_noise
            (group.taps if tapped else group.pins).update(probed)
        group.inner_nodes = len(nodes) - len(group.pins) + sum(c.inner_nodes for c in called)
        return group

    def _worthwhile(self, found: list[Group], top: bool) -> list[Group]:
        """The large groups, and one pool of the small RC networks."""
        groups, nets, direct = [], [], []
        for group in found:
            if group.only_rc and not group.inner_nodes:
                direct.append(group)
            elif group.only_rc and group.elements < SMALL_NET and group.pins and not group.taps:
                nets.append(group)
            elif group.elements >= self.sizes.loose and group.inner_nodes:
                groups.append(group)
        if top and len(direct) < self.sizes.loose:
            direct = []  # These are the bench's loads.
        # Elimination adds no element where one already joins two terminals.
        hosts = defaultdict(list)
        for group in groups:
            for pin in group.pins if group.only_rc else ():
                hosts[pin].append(group)
        pool = Group([], pooled=len(nets) > 1)
        for group in direct:
            near = min((hosts[pin] for pin in group.pins), key=len, default=())
            next((host for host in near if group.pins <= host.pins), pool).absorb(group)
        for group in nets:
            pool.absorb(group)
        enough = self.sizes.loose if top else self.sizes.pool
        return [*groups, pool] if nets and pool.elements >= enough else groups

    def _drop_unobserved(self, groups: list[Group], kept: dict[Card, str]) -> list[Group]:
        def observed(group: Group) -> bool:
            calls = any(card.target for card in group.cards)
            return bool(group.pins or group.taps or (calls and self.deck.globals))

        seen = [group for group in groups if observed(group)]
        unseen = [card for group in groups if not observed(group) for card in group.cards]
        if seen and self.deck.probes:
            max(seen, key=lambda group: group.elements).unobserved = unseen
        else:
            kept |= dict.fromkeys(unseen, UNOBSERVED)
        return seen


def _obstacle(deck: Deck) -> str:
    """An option under which a model would not mean what its elements do, if there is one."""
    options = deck.options
    leak = options.get("rshunt")
    if isinstance(leak, float) and leak and leak < NEGLIGIBLE_SHUNT:
        return "the option rshunt loads every node"
    for name in ("cshunt", "gshunt", "rseries"):
        if options.get(name):
            return f"the option {name} adds elements"
    return "the option parhier=global is set" if options.get("parhier") == "global" else ""


def _has_unread_file(scope: Scope) -> bool:
    return any(card.opaque and card.kind in (".include", ".lib") for card in scope.cards)


def scales_oddly(card: Card, dialect: str) -> bool:
    """Under a call's `m=`, ngspice drops a card's own `m=` and senses the current of all copies.

    Version 39 also skips a B.
    """
    if _MULTIPLIER.search(card.text) or (card.reads_elements and card.kind != "k"):
        return True
    if dialect != "ngspice39" and card.kind in "beg":
        return False
    senses = card.kind != "k" and bool(card.reads_nodes or card.reads_elements)
    return card.kind in "bf" or (senses and getattr(card.spec, "form", "") != "gain")


def _is_rc(card: Card) -> bool:
    return card.kind in "rc" and not card.reads_nodes and not card.reads_elements


def _is_short(card: Card) -> bool:
    """A 0 V source between two nodes. One to ground is a supply or an input held low."""
    return card.kind == "v" and GROUND not in card.nodes and bool(_SHORT.fullmatch(card.text))


def _keep_sensing_partners(cards: Sequence[Card], kept: dict[Card, str]) -> None:
    """A current cannot cross a block's border: an element and those it senses stay together."""
    sensing = [card for card in cards if card.reads_elements]
    if not sensing:
        return
    by_name = {card.name: card for card in cards}
    partners = defaultdict(list)
    for card in sensing:
        for name in card.reads_elements:
            if name in by_name:
                partners[card].append(by_name[name])
                partners[by_name[name]].append(card)
            else:
                kept.setdefault(card, NAMED)
    pending = [card for card in partners if card in kept]
    while pending:
        for partner in partners[pending.pop()]:
            if partner not in kept:
                kept[partner] = NAMED
                pending.append(partner)
