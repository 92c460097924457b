"""Options, temperature, missing files, and the directives that we do not know."""

from __future__ import annotations

import re
from pathlib import PureWindowsPath

from netlist.circuit import NOMINAL_CELSIUS
from netlist.deck import Card, Deck
from netlist.errors import InputError
from netlist.numbers import number, refuse_decimal_comma
from netlist.spice.files import arguments, is_installed
from netlist.spice.parameters import ABSOLUTE_ZERO, Environment, located, option
from netlist.spice.specs import Spec
from netlist.spice.words import value, words

ANALYSES_NOT_RUN = frozenset(
    {".tf", ".pz", ".sens", ".disto", ".pss", ".sp", ".hb", ".lin", ".net", ".lstb",
     ".mc", ".wcase", ".sampling", ".embeddedsampling", ".pce", ".mor", ".fra"}
)  # fmt: skip
_UNDERSTOOD = frozenset(
    {".subckt", ".ends", ".param", ".global_param", ".func", ".model", ".global", ".title", ".end",
     ".include", ".lib", ".endl", ".if", ".elseif", ".else", ".endif", ".alter", ".unused", ".ic",
     ".nodeset", ".options", ".temp", ".op", ".dc", ".ac", ".tran", ".step", ".print", ".plot",
     ".probe", ".save", ".meas", ".four", ".fft", ".control", ".csparam", ".data", ".width",
     ".backanno", ".protect", ".prot", ".unprotect", ".unprot", ".graph", ".watch", ".wave",
     ".savebias", ".result", ".biaschk", ".text", ".distribution", ".autoconverge", ".aliases",
     ".noise", *ANALYSES_NOT_RUN}
)  # fmt: skip
# Files that come with a tool and hold definitions only.
_TOOL_LIBRARY = re.compile(
    r"standard\.(?:dio|bjt|mos|jft)|nom\.lib|eval\.lib|ngspice_mathfunc\.inc"
)
_CIRCUIT_OPTIONS = ("rshunt", "cshunt", "gshunt", "rseries")


def settle_missing_files(deck: Deck) -> None:
    """A missing file is an error, unless it looks like a library that is not installed here."""
    missing = [
        card
        for scope in deck.top.walk()
        for card in scope.intricate
        if card.opaque and card.kind in (".include", ".lib") and card.spec is None
    ]
    for card in missing:
        if _TOOL_LIBRARY.fullmatch(PureWindowsPath(card.name).name.lower()):
            deck.note(f"{card.where}: {card.opaque}; it is taken to hold definitions only")
            card.opaque = ""
        elif is_installed(card.name) or _is_on_search_path(deck, card) or _needs_a_kit(deck):
            deck.note(f"{card.where}: {card.opaque}; what it defines stays as typed")
        else:
            raise InputError(card.opaque, card.where)


def _is_on_search_path(deck: Deck, card: Card) -> bool:
    return card.kind == ".lib" and deck.dialect in ("ltspice", "pspice")


def _needs_a_kit(deck: Deck) -> bool:
    """Whether there are transistors with no model, or several calls with no definition."""
    calls = 0
    for scope in deck.top.walk():
        for card in scope.intricate:
            if card.opaque and isinstance(card.spec, Spec):
                calls += card.kind == "x"
                if calls > 1 or (card.kind in "mqjzn" and not card.spec.model):
                    return True
    return False


def read_settings(deck: Deck) -> None:
    top = Environment(deck, deck.top)
    temperature: float | None = None
    for scope in deck.top.walk():
        for card in scope.intricate:
            if card.kind[0] != ".":
                continue
            with located(card):
                if card.kind == ".options":
                    _read_options(deck, card, top)
                elif card.kind == ".temp":
                    temperature = _first_temperature(deck, card, top)
                elif card.kind == ".preprocess" and "addresistors" not in card.text.lower():
                    continue
                elif card.kind not in _UNDERSTOOD:
                    card.opaque = f"the directive {card.text.split()[0]} is not supported"
    deck.temperature = option(deck, "temp", NOMINAL_CELSIUS) if temperature is None else temperature
    if deck.options.get("scale", 1.0) != 1.0:
        _refuse_scaled_diodes(deck)
    if deck.dialect == "hspice" and temperature is None and "temp" not in deck.options:
        deck.note("the temperature is 27 C, as in ngspice; HSPICE would take 25 C")
    if deck.dialect == "ltspice" and any(card.kind == "l" for card in deck.top.cards):
        deck.note("an inductor with no Rser= is ideal; LTspice would give it 1 milliohm")


def _refuse_scaled_diodes(deck: Deck) -> None:
    for scope in deck.top.walk():
        for card in scope.intricate:
            found = card.kind == "d" and not card.opaque and scope.model(card.spec.model)
            if found and found[1].spec.params.get("level") == 3:
                card.opaque = "a level 3 diode under the option scale is not modelled"


def checked_celsius(celsius: float) -> float:
    if not ABSOLUTE_ZERO < celsius < 1e4:
        raise InputError(f"a temperature of {celsius:g} C is impossible")
    return celsius


def _first_temperature(deck: Deck, card: Card, top: Environment) -> float:
    refuse_decimal_comma(arguments(card))
    found = [word for word in words(arguments(card)) if word != "="]
    if not found:
        raise InputError(".temp needs a value")
    if len(found) > 1:
        deck.note(f"{card.where}: only the first temperature is simulated")
    return checked_celsius(top.number(value(found[0], deck.dialect)))


def _read_options(deck: Deck, card: Card, top: Environment) -> None:
    for chunk in re.findall(r"=\s*(\S+)", card.text):
        refuse_decimal_comma(chunk)
    found = [*words(arguments(card).lower()), ""]
    for k, name in enumerate(found[:-1]):
        if name == "=" or (k and found[k - 1] == "="):
            continue
        if found[k + 1] != "=":
            deck.options[name] = True
            continue
        text = found[k + 2]
        size = number(text, deck.dialect)
        if size is None and (text[:1] == "{" or name in ("temp", "tnom", "gmin", "scale")):
            size = top.number(value(text, deck.dialect))
        deck.options[name] = text if size is None else size
        if name in ("temp", "tnom") and size is not None:
            checked_celsius(size)
        if name in _CIRCUIT_OPTIONS and size:
            card.opaque = f"the option {name}, which adds elements, is not supported"
        if name == "parhier" and text == "global":
            card.opaque = "the option parhier=global is not supported"
