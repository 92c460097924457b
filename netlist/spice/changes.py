"""The parameters, elements and models that a deck changes from run to run."""

from __future__ import annotations

import re
from collections.abc import Iterator

from netlist.deck import Card, Deck
from netlist.numbers import number
from netlist.spice.files import arguments, directive
from netlist.spice.words import words

_NAME = re.compile(r"[^\s,=@()\[\]{}:'\"]+")
_SWEEP_KEYWORDS = frozenset({"param", "list", "lin", "dec", "oct", "poi", "sweep", "data", "monte"})
_WORD = re.compile(r"[^\W\d]\w*(?!\w|\s*=(?!=))")
_READ_ONCE = ".if", ".elseif", ".temp", ".options"
_CAUSES = {".control": "a control block", ".unused": "another branch of .if"}
_ALTER = re.compile(r"^(alter(?:param|mod)?)\s+(.*)", re.MULTILINE)
_SET_TEMPERATURE = re.compile(r"^(?:set|options?)\s.*\btemp\s*=|^dc\s.*\btemp\b", re.MULTILINE)


def swept_names(deck: Deck) -> dict[str, str]:
    """Each such name, and the statement that changes it. The temperature is `temp`."""
    swept: dict[str, str] = {}
    for scope in deck.top.walk():
        for card in scope.intricate:
            if card.kind[0] != ".":
                continue
            for name in _changed_by(deck, card):
                cause = _CAUSES.get(card.kind, card.kind)
                for spelling in (name, name.rpartition(".")[2]):  # r.x1.r2 is some scope's r2.
                    swept.setdefault("temp" if spelling == "temper" else spelling, cause)
            if card.kind in (".tran", ".ac", ".dc") and " sweep " in card.text.lower():
                deck.note(f"{card.where}: the outer sweep is not run; values are nominal")
            if card.kind == ".step":
                _define_stepped_parameter(deck, card)
    for name, cause in list(swept.items()):
        if any(sets_temperature(card) for card in users_of(deck, name)):
            swept.setdefault("temp", cause)
    return swept


def users_of(deck: Deck, name: str) -> list[Card]:
    """The top level's `.if`, `.temp` and `.options` that depend on one of its parameters."""
    cards = [card for card in deck.top.intricate if card.kind in _READ_ONCE]
    if not cards or name not in deck.top.formulas:
        return []
    names, uses = (
        {name},
        {x: set(_WORD.findall(text.lower())) for x, text in deck.top.params.items()},
    )
    while more := {x for x, used in uses.items() if names & used} - names:
        names |= more
    return [card for card in cards if names & set(_WORD.findall(arguments(card).lower()))]


def sets_temperature(card: Card) -> bool:
    return card.kind == ".temp" or (card.kind == ".options" and "temp" in words(card.text.lower()))


def _names(text: str) -> list[str]:
    return [w for w in _NAME.findall(text) if w not in _SWEEP_KEYWORDS and number(w) is None]


def _changed_by(deck: Deck, card: Card) -> Iterator[str]:
    text = card.text.lower()
    if card.kind == ".step":
        yield from _names(re.sub(r"\{[^}]*\}", "", arguments(card).lower()))
    elif card.kind == ".data":
        yield from _names(text)[2:]
    elif card.kind == ".temp" and len([w for w in words(text) if w != "="]) > 2:
        yield "temp"
    elif card.kind in (".tran", ".ac", ".dc") and " sweep " in text:
        yield from _names(text.partition(" sweep ")[2])
    elif card.kind == ".sens":
        yield from _names(text.partition("param")[2].partition("obj")[0])
    elif card.kind == ".control":
        for command, rest in _ALTER.findall(text):
            target = rest.partition("=")[0]
            yield from _names(target) if command == "alterparam" else _names(target)[:1]
        for line in re.findall(r"^dc\s(.*)", text, re.MULTILINE):
            yield from (name for name in _names(line) if name[0] == "r")
        if _SET_TEMPERATURE.search(text):
            yield "temp"
    elif card.kind in (".alter", ".unused"):
        if directive(text) == ".param":
            yield from re.findall(r"([^\s=]+)\s*=", text)
        elif directive(text) == ".temp":
            yield "temp"
        else:
            yield from text.split()[directive(text) == ".model" :][:1]
    if card.kind == ".dc":
        # A swept source is an input. Anything else that is swept is a parameter or an element.
        found = _names(re.sub(r"\{[^}]*\}|'[^']*'", "", arguments(card).lower()))
        yield from (name for name in found if name[0] not in "vi" or name not in deck.top.by_name)


def _define_stepped_parameter(deck: Deck, card: Card) -> None:
    """LTspice needs no `.param` for a stepped parameter: its first value is the nominal one."""
    match = re.search(r"\bparam\s+([^\s=]+)[\s=]+(?:list\s+)?(\S+)", card.text.lower())
    if match and (first := number(match[2], deck.dialect)) is not None:
        deck.top.formulas.setdefault(match[1], (first, card))
