"""Hierarchical names, and the nodes and elements that must survive because something names them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import NamedTuple

from netlist.deck import GROUND, Card, Deck, Scope
from netlist.expr import variables
from netlist.spice.files import arguments
from netlist.spice.specs import Spec

# These define things, or are read elsewhere. Any other directive may name a node or an element.
_NAMING_NOTHING = frozenset(
    {".subckt", ".param", ".global_param", ".func", ".model", ".global", ".title", ".end", ".endl",
     ".include", ".lib", ".if", ".elseif", ".options", ".temp", ".op", ".tran", ".ac", ".width",
     ".csparam", ".data", ".aliases"}
)  # fmt: skip
_WITH_PLAIN_NUMBERS = frozenset(
    {".print", ".plot", ".probe", ".meas", ".four", ".fft", ".control", ".dc", ".step", ".noise",
     ".nodeset"}
)  # fmt: skip
_ACCESS = re.compile(r"(?<![\w.])(?:[vinpw]\w{0,3}|isub)\s*\(((?:[^()]|\([^()]*\))*)\)")
_WORD = re.compile(r"[^\s,=(){}'\"]+")
_OPERAND = re.compile(r"[\w.#$:]+")
_NUMERIC = re.compile(r"[-+]?[\d.]+")
_PLOT_PREFIX = re.compile(r"^(?:tran|ac|dc|op|noise)\d+\.")
# One element's share of the noise, such as onoise_total_r5_thermal or onoise.r.x1.r2.
_NOISE_SHARE = re.compile(r"^[io]noise(?:_total)?[_.](.+?)(?:[_.](?:thermal|1overf|rs|id))?$")


def _descents(scope: Scope, name: str) -> Iterator[tuple[Card, str]]:
    """Each way to read `name` as a call in this scope, then a dot or a colon, then more."""
    if name.startswith("x"):
        for match in re.finditer(r"[.:]", name):
            card = scope.by_name.get(name[: match.start()])
            if card is not None and card.kind == "x":
                yield card, name[match.end() :]


def resolve_node(
    deck: Deck, name: str, scope: Scope | None = None
) -> tuple[str, Scope, str] | None:
    """A node's flat name, the scope that it belongs to, and its name there."""
    scope = scope or deck.top
    if name in scope.node_names:
        return name, scope, name
    if name == GROUND or name in deck.grounds:
        return GROUND, deck.top, GROUND
    if name in deck.globals:
        return name, deck.top, name
    for card, rest in _descents(scope, name):
        if card.target and (found := resolve_node(deck, rest, card.target)):
            flat, owner, local = found
            if flat == GROUND or flat in deck.globals:
                return found
            if flat in card.target.pins:
                outer = card.nodes[card.target.pins.index(flat)]
                return outer, scope, outer
            return f"{card.name}.{flat}", owner, local
    return None


class Element(NamedTuple):
    name: str
    scope: Scope
    card: Card


def resolve_element(deck: Deck, name: str, scope: Scope | None = None) -> Element | None:
    scope = scope or deck.top
    if name in scope.by_name:
        return Element(name, scope, scope.by_name[name])
    if name[1:3] in (".x", ":x"):  # ngspice repeats the element's letter in front.
        name = name[2:]
    for card, rest in _descents(scope, name):
        if card.target and (found := resolve_element(deck, rest, card.target)):
            return found._replace(name=f"{card.name}.{found.name}")
    return None


def matching_nodes(deck: Deck, pattern: str) -> list[str]:
    """The names, as a probe would spell them, that `*` and `?` match within one scope."""
    scope, prefix = deck.top, ""
    while step := next(_descents(scope, pattern), None):
        card, pattern = step
        if card.target is None:
            return []
        scope, prefix = card.target, f"{prefix}{card.name}."
    return [
        prefix + name for name in sorted(scope.node_names - {GROUND}) if _matches(pattern, name)
    ]


def _matches(pattern: str, name: str) -> bool:
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def mark_named(deck: Deck) -> None:
    for scope in deck.top.walk():
        calls = False
        for card in scope.intricate:
            if card.kind[0] == ".":
                if card.kind not in _NAMING_NOTHING:
                    for name in _mentioned(deck, card):
                        found = _mark(deck, scope, name, flat=scope is deck.top)
                        if card.kind == ".ic" and not (found or card.opaque):
                            deck.note(f"{card.where}: .ic sets {name}, which is not defined")
            elif card.opaque:
                scope.named_nodes.update(card.nodes, card.reads_nodes)
                scope.named_elements.update(card.reads_elements)
            calls = calls or card.target is not None
        if calls:
            _mark_reaching_in(deck, scope)
        scope.named_nodes.discard(GROUND)
    for signal in variables(*(probe.expr for probe in deck.probes)):
        _mark(deck, deck.top, signal[2:-1], flat=True)
    for scope in deck.subcircuits:
        scope.named_nodes |= deck.named_nodes & deck.globals & scope.node_names


def _mark_reaching_in(deck: Deck, scope: Scope) -> None:
    """An element may sense, or even connect to, the inside of a call by its hierarchical name."""
    names = {name for name in scope.node_names if name.startswith("x")}
    for card in scope.intricate:
        if card.reads_nodes or card.reads_elements:
            names.update(card.reads_nodes, card.reads_elements)
    for name in names:
        for card, rest in _descents(scope, name[2:] if name[1:3] == ".x" else name):
            if card.target:
                _mark(deck, card.target, rest, flat=False)
                if name in scope.node_names:
                    scope.named_nodes.add(name)


def _mark(deck: Deck, scope: Scope, name: str, flat: bool) -> bool:
    """Mark the node and the element of this name, and tell whether there is either."""
    if (node := resolve_node(deck, name, scope)) and node[0] != GROUND:
        node[1].named_nodes.add(node[2])
        deck.named_nodes.update([node[0]] if flat or node[0] in deck.globals else [])
    if element := resolve_element(deck, name, scope):
        element.scope.named_elements.add(element.card.name)
        deck.named_elements.update([element.name] if flat else [])
    # The name may lead to a pin, which the subcircuit must then keep under that name.
    for card, rest in _descents(scope, name[2:] if name[1:3] == ".x" else name):
        if card.target and (node or element):
            _mark(deck, card.target, rest, flat=False)
    return bool(node or element)


def _mentioned(deck: Deck, card: Card) -> set[str]:
    """Every word of a directive that could be a name."""
    if card.kind == ".ic" and isinstance(card.spec, Spec):
        return {name for _, name in card.spec.controls}
    text = card.text.lower() if card.kind in (".alter", ".unused") else arguments(card).lower()
    if card.kind == ".control":
        text = re.sub(r"^(?:\*|#|echo\b).*", "", text, flags=re.MULTILINE)
    names: set[str] = set()
    for inside in _ACCESS.findall(text):
        for name in inside.replace(",", " ").split():
            names.update((name, name.strip("[]\"'"), name.rpartition(":")[0]))
            if ("*" in name or "?" in name) and name != "*":
                names.update(matching_nodes(deck, name))
            elif card.kind == ".control" and "$" in name:
                # The block makes this name as it runs: it is any that starts the same way.
                names.update(matching_nodes(deck, re.split(r"[{$]", name.strip('"'))[0] + "*"))
    numbers_name_nodes = card.kind not in _WITH_PLAIN_NUMBERS or (
        not names and card.kind == ".nodeset"
    )
    rest = _ACCESS.sub(" ", text)
    if card.kind in (".print", ".plot", ".probe", ".meas"):
        rest = re.sub(r"^\s*(?:tran|ac|dc|op|noise)\b", "", rest)
    for word in {*_WORD.findall(rest), *_OPERAND.findall(rest)}:
        if numbers_name_nodes or not _NUMERIC.fullmatch(word):
            word = _PLOT_PREFIX.sub("", word)
            names.update((word, word.removesuffix("#branch"), word.lstrip("@").partition("[")[0]))
            names.update(_NOISE_SHARE.findall(word))
    return names - {""}
