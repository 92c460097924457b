"""Find the blocks of a deck that can be reduced, and put their models back."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from mor_plugins.errors import InputError
from mor_plugins.flow.parameters.space import Space, space_of
from mor_plugins.flow.parameters.uses import LiveUses, Uses
from mor_plugins.flow.split import rewrite
from mor_plugins.flow.split.bench import Pairing, with_definitions
from mor_plugins.flow.split.blocks import Block, Site
from mor_plugins.flow.split.groups import Grouper, Sizes
from mor_plugins.flow.split.live import calls_of_owners
from mor_plugins.flow.split.making import make_blocks
from mor_plugins.flow.split.names import Names, callers_first, nearest
from mor_plugins.flow.split.noise import staying_for_noise
from mor_plugins.flow.split.notes import deck_notes, held_notes
from mor_plugins.flow.split.rewrite import Body
from mor_plugins.flow.split.variants import Variant, find_variants
from mor_plugins.flow.split.wiring import distribute
from mor_plugins.systems.box import Ranges
from netlist.circuit import Circuit
from netlist.deck import Card, Deck, Scope
from netlist.errors import listed
from netlist.expr.live import Point
from netlist.flatten import Instance, flatten, instances
from netlist.memory import paused_collector
from netlist.spice import read_deck
from netlist.spice.analyses import asks_for_noise
from netlist.spice.sweeps import with_live

__all__ = ["Block", "Site", "Split", "definition", "split"]

# What an eager split accepts, in turn, until it has a block: small definitions, then anything.
_SMALLER = (Sizes(definition=1, pool=2), Sizes(1, 1, 1))

Replacements = Mapping[Block, Sequence[str]]
Edits = Mapping[Scope, Mapping[Card, Sequence[str]]]


@dataclass(frozen=True, eq=False, repr=False)
class Split:
    """A deck's blocks. `bench` is the deck that can be simulated, if there is one.

    `subckt` and `keep` are what was asked for. `left` counts the elements that are in no block,
    as typed and not once for each instance, by the reason. `names` are those that must survive.
    `space` has the parameters that stay live.
    """

    deck: Deck
    bench: Deck | None
    blocks: Sequence[Block]
    subckt: Scope | None
    keep: Sequence[str]
    left: Mapping[str, int]
    _notes: Sequence[str]
    _pairing: Pairing
    _variants: Sequence[Variant]
    _homes: Mapping[Block, Variant]
    names: Names
    space: Space
    _held: Mapping[Card, str]

    @property
    def is_library(self) -> bool:
        """Whether `rewrite` gives a file to include, as opposed to a deck to run."""
        included = self.bench is not None and not self.deck.analyses
        return self.subckt is not None or self.deck.is_library or included

    @property
    def notes(self) -> list[str]:
        return self.notes_for(self.blocks)

    def notes_for(self, replaced: Sequence[Block]) -> list[str]:
        """What the user must know if these blocks are replaced."""
        notes = [*self._notes, *held_notes(self._held)]
        own = self.space.owns(self._pairing.bench.top)
        if self.subckt and (names := [x for x in own if any(x in b.live for b in replaced)]):
            notes.append(
                f"the file sets {listed(names)} by .param, and the last value holds: include it "
                "before your own .param"
            )
        return notes + deck_notes(self._pairing.bench, replaced, self._variants)

    def why_nothing(self) -> str:
        """The commonest reasons for which elements are in no block."""
        reasons = Counter(self.left).most_common(3)
        return "; ".join(f"{why} ({count:,})" for why, count in reasons) or "there is no element"

    def surroundings(self, point: Point | None = None) -> Circuit:
        """The bench, flat and without the cards of any block. It may hold opaque devices."""
        without: dict[str, set[Card]] = defaultdict(set)
        for block in self.blocks:
            for site in block.sites:
                without[site.path].update(block.cards)
        return flatten(self.space.deck_at(self._bench(), point or {}), without=dict(without))

    def rewrite(self, replacements: Replacements, folder: Path) -> str:
        """The user's file, with these lines in place of these blocks, to be run from `folder`."""
        bodies = self._bodies(replacements, in_deck=True)
        top = bodies.get(self._variants[0]) if self._variants else None
        top = top if top and top.scope is self.deck.top else Body(self.deck.top)
        public = {
            scope: bodies.get(variant, scope)
            for variant in self._variants
            if variant.public and (scope := self._pairing.scopes.get(variant.scope))
        }
        public.pop(self.deck.top, None)
        if self.subckt:
            root = public.get(self.subckt, self.subckt)
            lines = rewrite.write_definition(self.deck, root, folder)
        else:
            if self.deck.top not in self._pairing.scopes.values() and not self.is_library:
                top.calls = self._calls_like_the_bench(bodies)
            lines = rewrite.write_file(
                self.deck, top, folder, public=public.values(), library=self.is_library
            )
        return "\n".join(lines) + "\n"

    def rewrite_bench(self, replacements: Replacements, folder: Path) -> str:
        """The bench, likewise."""
        bench = self._bench()
        top = self._bodies(replacements, in_deck=False).get(self._variants[0], Body(bench.top))
        return "\n".join(rewrite.write_file(bench, top, folder)) + "\n"

    def own_scope(self, scope: Scope) -> Scope | None:
        """The deck's scope for one of the bench's, if it has one."""
        return self._pairing.scopes.get(scope)

    def own_card(self, card: Card) -> Card | None:
        """The deck's card for one of the bench's, if it has one."""
        return self._pairing.card(card)

    def edited(self, edits: Edits, folder: Path) -> str:
        """The user's file, with these lines in place of these cards in every use of their scope."""
        bodies = {}
        for scope, lines in edits.items():
            own = self._pairing.scopes[scope]
            swapped = {self.own_card(card) or card: new for card, new in lines.items()}
            bodies[own] = Body(own, swapped, is_only=True)
        top = bodies.pop(self.deck.top, Body(self.deck.top))
        if self.subckt:
            text = rewrite.write_definition(self.deck, self.subckt, folder, bodies.values())
        else:
            text = rewrite.write_file(
                self.deck, top, folder, public=bodies.values(), library=self.is_library
            )
        return "\n".join(text) + "\n"

    def edited_bench(self, edits: Edits) -> str:
        """The bench, likewise, to be run from its own folder."""
        bench = self._bench()
        bodies = {scope: Body(scope, dict(lines), is_only=True) for scope, lines in edits.items()}
        top = bodies.pop(bench.top, Body(bench.top))
        lines = rewrite.write_file(bench, top, bench.path.parent, public=bodies.values())
        return "\n".join(lines) + "\n"

    def _bench(self) -> Deck:
        if self.bench is None:
            raise InputError("there is nothing to simulate: give --bench, or add an analysis")
        return self.bench

    def _bodies(self, replacements: Replacements, *, in_deck: bool) -> dict[Variant, Body]:
        """The variants that change, in terms of the deck's cards or of the bench's."""

        def twin(card: Card) -> Card | None:
            return self._pairing.card(card) if in_deck else card

        edits: dict[Variant, dict[Card, Sequence[str]]] = defaultdict(dict)
        nets: dict[Variant, dict[Card, Body]] = defaultdict(dict)
        for block, lines in replacements.items():
            cards = list(filter(None, map(twin, block.cards)))
            swapped, kept = distribute(cards, {*block.model.pins}, lines)
            edits[self._homes[block]] |= swapped
            nets[self._homes[block]] |= kept
        bodies: dict[Variant, Body] = {}
        for variant in reversed(self._variants):
            scope = self._pairing.scopes.get(variant.scope) if in_deck else variant.scope
            calls = {
                ours: bodies[callee]
                for card, callee in variant.calls.items()
                if callee in bodies and (ours := twin(card))
            }
            if scope and (calls or variant in edits):
                bodies[variant] = Body(scope, edits[variant], calls | nets[variant])
        return bodies

    def _calls_like_the_bench(self, bodies: Mapping[Variant, Body]) -> dict[Card, Body]:
        """The deck's own calls that give a definition the parameters that the bench gives it."""
        uses = instances(self.deck)
        return {
            use.card: body
            for variant, body in bodies.items()
            for use in (uses.get(body.scope, ()) if variant.public else ())
            if use.card and any(use.params == other.params for other in variant.instances)
        }


@paused_collector()
def split(
    deck: Deck,
    *,
    subckt: str | None = None,
    keep: Sequence[str] = (),
    bench: Deck | Path | str | None = None,
    eager: bool = False,
    noise: bool | None = None,
    live: Ranges | None = None,
    as_typed: str = "",
    tol: float | None = None,
) -> Split:
    """The blocks of `deck`, or of its definition `subckt`, as `bench` or else the deck uses them.

    The nodes in `keep` stay terminals. `eager` accepts small blocks where there is no large one.
    Where `noise` is to be kept, by default if an analysis asks for it, each probed node is a pin.
    Unless `live` is None, the blocks follow those parameters and the ones that the bench sweeps,
    well within `tol`. Given a reason `as_typed`, the elements that depend on them stay out.
    """
    world = deck if bench is None else _bench_for(deck, bench)
    if space := (Space() if live is None else space_of(world, live)):
        world = with_live(world, space.names)
        deck = world if bench is None else deck
    asked = definition(deck, subckt) if subckt else None
    pairing = Pairing(deck, world)
    ours = set(pairing.scopes)
    entries = {scope for scope, twin in pairing.scopes.items() if asked in (None, twin)}
    if asked:
        ours = set(callers_first(entries))

    notes: list[str] = []
    uses = {} if world.is_library else instances(world)
    on_bench = bool(world.analyses) and not entries.isdisjoint(uses)
    if bench is not None and not on_bench:
        what = f"'{asked.typed_name}'" if asked else f"anything in {deck.path.name}"
        raise InputError(f"{world.path.name} does not use {what}")
    uses_of: Callable[[Deck], Uses] = instances
    if world.is_library or (asked and not on_bench):
        uses, uses_of = _uses_alone(deck, asked, notes), lambda x: _uses_alone(x, asked, [])
    live_uses = LiveUses(space, world, uses_of, tol)
    roots = [scope for scope, found in uses.items() if found[0].parent is None]
    scopes = callers_first(roots)

    names = Names(world, scopes)
    if (asks_for_noise(deck) or asks_for_noise(world)) if noise is None else noise:
        names.keeps_noise, names.staying = True, staying_for_noise(world, uses)
    if world is not deck:
        names.adopt(Names(deck, pairing.scopes.values()), pairing.scopes)
    called = {card.target for card in world.top.cards if not pairing.card(card)}
    for name in keep:
        names.keep(name, [*roots, *(entries if asked else entries & called)])

    def foreign(scope: Scope) -> list[Card] | None:
        if scope not in ours:
            return None
        return [card for card in scope.elements if not pairing.card(card)]

    every = [use for found in uses.values() for use in found]
    multiplied = {use.scope for use in every if use.multiplier != 1}
    names.staying |= calls_of_owners(world, space)
    held: dict[Card, str] = {}
    while True:
        for sizes in (Sizes(asked_for=entries if asked else ()), *(_SMALLER if eager else ())):
            grouper = Grouper(world, scopes, multiplied, names, sizes)
            variants = find_variants(
                scopes, every, grouper, foreign, entries.__contains__, live_uses.changing
            )
            if any(group.inner_nodes for variant in variants for group in variant.groups):
                break
        homes, left, obstacles = make_blocks(deck, pairing, variants, on_bench, live_uses)
        if as_typed:
            obstacles |= {card: as_typed for block in homes for card in block.live_cards}
        if not obstacles.keys() - held.keys():
            break
        held |= obstacles
        names.staying |= obstacles

    if on_bench or not (asked or world.is_library):
        # What stays as typed must be sound too. This also notes how it was read.
        flatten(world, without={card for block in homes for card in block.cards})
    simulated = world if on_bench else None
    return Split(
        deck, simulated, list(homes), asked, keep, left, notes, pairing, variants, homes, names,
        space, held,
    )  # fmt: skip


def definition(deck: Deck, name: str) -> Scope:
    """The subcircuit that `--subckt` names."""
    known = deck.top.subcircuits
    if name.lower() in known:
        return known[name.lower()]
    for scope in deck.subcircuits:
        if scope.name == name.lower() and scope.parent:
            raise InputError(f"'{name}' is local to '{scope.parent.typed_name}': reduce that one")
    raise InputError(f"{deck.path.name} has no subcircuit '{name}'{nearest(name.lower(), known)}")


def _bench_for(deck: Deck, bench: Deck | Path | str) -> Deck:
    bench = bench if isinstance(bench, Deck) else read_deck(Path(bench))
    joined = with_definitions(bench, deck)
    if not joined.analyses:
        raise InputError(f"the bench {bench.path.name} has no .op, .dc, .ac or .tran")
    return joined


def _uses_alone(deck: Deck, asked: Scope | None, notes: list[str]) -> dict[Scope, list[Instance]]:
    """The instances under `asked`, or under each definition that no other calls."""
    if asked:
        return instances(deck, asked)
    called = {card.target for scope in deck.subcircuits for card in scope.cards}
    uses: dict[Scope, list[Instance]] = {}
    for root in deck.top.subcircuits.values():
        try:
            for scope, found in ({} if root in called else instances(deck, root)).items():
                uses.setdefault(scope, []).extend(found)
        except InputError as error:
            notes.append(f"{root.typed_name} stays as typed: {error}")
    return uses
