"""Element cards: their terminals, what they sense, and their values."""

from __future__ import annotations

import itertools
import re
from collections import ChainMap
from collections.abc import Collection, Container, Iterator
from functools import cached_property

from netlist.deck import GROUND, Card, Deck, Scope
from netlist.errors import InputError, UnsupportedError
from netlist.numbers import has_infix_scale, in_attofarads, number, refuse_decimal_comma
from netlist.spice.controlled import parse_controlled
from netlist.spice.models import model_type
from netlist.spice.specs import Spec
from netlist.spice.waveforms import parse_source
from netlist.spice.words import Value, assignments, mentioned_signals, take, value, words
from netlist.writing import NOISELESS

_THERMAL = {"m", "tc1", "tc2", "temp", "dtemp"}
_PARAMETERS = {
    "r": {"scale", "l", "w", "tce", "noisy", *_THERMAL},
    "c": {
        "scale",
        "l",
        "w",
        "ic",
        "q",
        "rser",
        "lser",
        "rpar",
        "cpar",
        "rlshunt",
        "noisy",
        *_THERMAL,
    },
    "l": {"scale", "ic", "flux", "rser", "rpar", "cpar", "noisy", *_THERMAL},
    "d": {"area", "pj", "m", "temp", "dtemp"},
    "b": {"v", "i", "r", "rpar", "cpar", "reciproctc", *_THERMAL},
}
_ALIASES = {
    "resistance": "r",
    "capacitance": "c",
    "inductance": "l",
    "cap": "c",
    "perim": "pj",
    "noise": "noisy",
}
# Ratings, noise and step control: none changes the circuit's equations.
_INERT = {
    "noisy", "noise", "bv_max", "tol", "pwr", "mfg", "pn", "type", "irms", "ipk", "tripdv",
    "tripdt", "smoothbsrc",
}  # fmt: skip
_FLAGS = re.compile(r"\s(?:noiseless|off|nojacob)(?!\S)")
_DEVICES = {
    "a": "a code model", "j": "a JFET", "m": "a MOSFET", "n": "a compiled device",
    "o": "a lossy line", "p": "a port or coupled line", "q": "a bipolar transistor",
    "s": "a switch", "t": "a transmission line", "u": "a distributed or digital device",
    "w": "a switch or line", "y": "a simulator's own device", "z": "a MESFET or IGBT",
}  # fmt: skip
_PUNCTUATION = re.compile(r"""[(){}'",=]""")
_LAYER = re.compile(r"[a-z_][\w.#$]*")
_SCALE_AND_UNIT = re.compile(r"(?:meg|mil|[tgkmunpfa])(?:ohms?|f|h)?")  # as in `10 pF`
_NAME_END = re.compile(r"[\s,(]")
_PARAMS_KEYWORD = re.compile(r"(?<!\S)(?:params?|text)\s*:", re.IGNORECASE)
_OPTIONAL_PINS = re.compile(r"\soptional\s*:(.*?)(?=\s(?:params?|text)\s*:|$)", re.IGNORECASE)


def split_call(text: str) -> tuple[list[str], dict[str, str]]:
    """The names and the parameters of an X card or a `.subckt` card."""
    head, pairs = assignments(_PARAMS_KEYWORD.sub(" ", text) if ":" in text else text)
    return take(head, len(head))[0], pairs


def split_optional_pins(text: str) -> tuple[str, dict[str, str]]:
    """A `.subckt` card without PSpice's OPTIONAL: pins, and the node that each defaults to."""
    match = _OPTIONAL_PINS.search(text)
    if match is None:
        return text, {}
    head, pins = assignments(match[1])
    if head:
        raise InputError(f"an optional pin is written as pin=node, not {head[:40]!r}")
    return text[: match.start()] + text[match.end() :], pins


class ElementParser:
    """Fills in the element cards of one scope. `grounds` are its other names for node 0."""

    def __init__(self, deck: Deck, scope: Scope, grounds: Collection[str]) -> None:
        self.deck = deck
        self.scope = scope
        self.dialect = deck.dialect
        self.grounds = grounds
        self.names = dict.fromkeys(grounds, GROUND)
        tables = [outer.models for outer in scope.outward() if outer.models] or [scope.models]
        self._models: Container[str] = ChainMap(*tables) if len(tables) > 1 else tables[0]
        self._numbers: dict[str, float] = {}
        self._specs: dict[tuple[str, str], Spec] = {}

    def parse_plain(self, cards: list[Card]) -> Iterator[Card]:
        """The fast path for `Rx a b 1k` and for repeats. Yields what it leaves to `parse`."""
        node, numbers, specs = self.names.setdefault, self._numbers, self._specs
        for card in cards:
            if card.kind in "rcl":
                text = card.text.lower()
                found = text.split()
                if len(found) == 5 and found[4] != "noiseless" and not _PUNCTUATION.search(text):
                    found[3:] = self._without_layer(found[3:])
                if len(found) == 4 and "=" not in text and "(" not in text and "," not in text:
                    name, a, b, word = found
                    size = numbers.get(word) or self._plain_number(word, card)
                    if size is not None:
                        card.name, card.nodes, card.spec = name, (node(a, a), node(b, b)), size
                        continue
            elif card.kind in "vid":
                found = card.text.lower().split(None, 3)
                if len(found) == 4 and (spec := specs.get((card.kind, found[3]))):
                    name, a, b, _ = found
                    if not _PUNCTUATION.search(name + a + b):
                        card.name, card.nodes, card.spec = name, (node(a, a), node(b, b)), spec
                        continue
            if card.kind[0] != ".":
                yield card

    def _plain_number(self, word: str, card: Card) -> float | None:
        if word in self._models or "a" in word:
            return None
        size = number(word, self.dialect)
        if size is not None and len(self._numbers) < 2000:
            self._numbers[word] = size
        if "." not in word and "e-" not in word and not word.isdigit():
            self._note_infix(word)
        return size

    def _without_layer(self, found: list[str]) -> list[str]:
        """Extractors write a layer's name, which no model has, before or after the value."""
        first, second = found
        size, name = (second, first) if _LAYER.fullmatch(first) else (first, second)
        if not _LAYER.fullmatch(name) or (number(size) is None and size[0] not in "{'"):
            return found
        is_parameter = any(name in scope.formulas for scope in self.scope.outward())
        if name in self._models or is_parameter or self._lacks_a_file:
            return found
        if name == second and _SCALE_AND_UNIT.fullmatch(name):
            return found
        self.deck.note("a name beside the value of an R, C or L is ignored where no model has it")
        return [size]

    @cached_property
    def _lacks_a_file(self) -> bool:
        """Whether a file that was not found may hold more models."""
        cards = (card for scope in self.scope.outward() for card in scope.cards)
        return any(card.kind in (".include", ".lib") and card.opaque for card in cards)

    def _note_infix(self, word: str) -> None:
        if has_infix_scale(word):
            self.deck.note("a value such as 4k7 is read as 4.7k; plain ngspice would read 4k")

    def parse(self, card: Card) -> None:
        text = card.text.lower()
        card.name = _NAME_END.split(text, 1)[0]
        text = text[len(card.name) :].lstrip(" \t,")
        if card.kind == "y" and self.dialect == "xyce" and text:  # Its type, and then its name.
            own, _, text = text.replace("\t", " ").partition(" ")
            card.name += f"!{own}"
        try:
            if card.kind in _DEVICES:
                if len(words(text, brackets=False)) < 2:
                    raise InputError(f"{card.text[:40]!r} is not a SPICE card")
                raise UnsupportedError(f"{_DEVICES[card.kind]} is not modelled")
            if card.kind == "x":
                card.spec = self._call(card, text)
            elif card.kind == "k":
                card.spec = self._coupling(card, text)
            elif card.kind in "rclvidbefgh":
                card.spec = self._two_terminal(card, text)
            else:
                raise InputError(f"{card.text[:40]!r} is not a SPICE card")
        except UnsupportedError as error:
            card.opaque = error.cause
            self.guess_terminals(card, text)

    def nodes(self, names: Collection[str]) -> tuple[str, ...]:
        return tuple(map(self.names.setdefault, names, names))

    def guess_terminals(self, card: Card, text: str) -> None:
        """Every word that might be a node counts as one, unless the terminals are known."""
        signals = mentioned_signals(text)
        card.reads_nodes = self.nodes([name for kind, name in signals if kind == "v"])
        card.reads_elements = tuple(name for kind, name in signals if kind == "i")
        found = re.findall(r"[^\s,=()]+|=", re.sub(r"\{[^{}]*\}|(?<!\w)'[^']*'", " {} ", text))
        beside = zip(["", *found], found, [*found[1:], ""], strict=False)
        names = [word for before, word, after in beside if "=" not in (before, word, after)]
        names = [name for name in names if name != "{}"]
        if card.kind == "a":
            bare = (name.strip("[]~") for name in names if not name.startswith("%"))
            names = list(dict.fromkeys([*filter(None, bare), *names]))
        least = {"m": 4, "s": 4, "t": 4, "o": 4, "w": 2}.get(card.kind, 3)
        model = next((k for k in range(least, len(names)) if names[k] in self._models), None)
        if card.kind in "mqjz" and (model or len(names) == least + 1):
            card.nodes = self.nodes(names[: model or least])
        elif card.kind in "efghkwa" or card.kind in _DEVICES:
            card.reads_elements += tuple(name for name in names if name[0] in "vlebh")
            if card.nodes:
                card.reads_nodes += self.nodes([n for n in names[2:] if n not in card.nodes])
            elif card.kind != "k":
                card.nodes = self.nodes([n for n in names if n not in self._models] or names)
        if card.kind in "mqjzst" and card.nodes:
            card.reads_elements = ()
        card.spec = Spec("opaque", model=names[model] if model else "")

    def _value(self, text: str) -> Value:
        return value(text, self.dialect)

    def _params(self, kind: str, pairs: dict[str, str]) -> dict[str, Value]:
        params: dict[str, Value] = {}
        for name, text in pairs.items():
            if name == "tc" and "tc1" in _PARAMETERS[kind]:
                terms = words(text.strip("()"))
                if len(terms) > 2:
                    raise UnsupportedError(
                        "more than two temperature coefficients are not modelled"
                    )
                params.update(zip(("tc1", "tc2"), map(self._value, terms), strict=False))
            elif name in _PARAMETERS[kind]:
                params[name] = self._value(text)
            elif name not in _INERT and (kind, name) not in (("c", "v"), ("d", "ic")):
                raise UnsupportedError(f"the parameter {name.upper()}= is not modelled")
        return params

    def _two_terminal(self, card: Card, text: str) -> Spec:
        names, text = take(text, 2)
        if len(names) < 2 or text.startswith("="):
            raise InputError(f"{card.name} needs two nodes")
        card.nodes = self.nodes(names)
        key = card.kind, text
        if key not in self._specs:
            self._specs[key] = self._after_nodes(card, text)
        return self._specs[key]

    def _after_nodes(self, card: Card, text: str) -> Spec:
        if card.kind in "vi":
            return parse_source(text, self.dialect)
        if card.kind in "rcl" and NOISELESS.search(text):
            text += " noisy=0"
        text = _FLAGS.sub("", text)
        if card.kind in "rcl":
            return self._passive(card, text)
        if card.kind == "d":
            return self._diode(card, text)
        if card.kind == "b":
            return self._behavioural(card, text)
        return parse_controlled(card.kind, text, self.dialect)

    def _is_model(self, word: str, kind: str) -> bool:
        """A word that is a number or a parameter too names a model only of the right type."""
        found = self.scope.model(word) if word in self._models else None
        return found is not None and model_type(found[1].text) == kind

    def _passive(self, card: Card, text: str) -> Spec:
        head, pairs = assignments(text)
        pairs = {_ALIASES.get(name, name): text for name, text in pairs.items()}
        for chunk in head.split():
            refuse_decimal_comma(chunk)
        spec, found = Spec(), words(head)
        for k in (-1, 0):  # PSpice puts the model first.
            if found and not spec.model and self._is_model(found[k], card.kind):
                spec.model = found.pop(k)
        if len(found) == 2 and not (spec.model or found[0][-1] in "+-*/" or found[1][0] in "+-*/("):
            found = self._without_layer(found)
            for word in found if len(found) == 2 else ():
                if number(word) is None and word[0] not in "{'":
                    raise UnsupportedError(f"the model {word} is not defined")
        if self.dialect == "hspice" and 1 < len(found) <= 3 and None not in map(number, found):
            pairs.update(zip(("tc1", "tc2"), found[1:], strict=False))
            del found[1:]
        if own := pairs.pop(card.kind, " ".join(found)):
            if card.kind == "c" and re.fullmatch(r"[-+\d.e]+af?", own):
                self.deck.note("a capacitance such as 5a is in attofarads; ngspice 39 reads farads")
                own = in_attofarads(own)
            self._note_infix(own)
            spec.values = [self._value(own)]
        spec.params = self._params(card.kind, pairs)
        if not (spec.values or spec.model or {"q", "flux"} & spec.params.keys()):
            raise InputError(f"{card.name} needs two nodes and a value")
        return spec

    def _diode(self, card: Card, text: str) -> Spec:
        head, pairs = assignments(text)
        found = words(head)
        if not found:
            raise InputError(f"{card.name} needs two nodes and a model")
        for chunk in head.split():
            refuse_decimal_comma(chunk)
        if len(found) > 1 and found[0] not in self._models and number(found[1]) is None:
            card.nodes += self.nodes(found[:1])
            raise UnsupportedError("a diode with a thermal node is not modelled")
        if len(found) > 2:
            raise InputError(f"unexpected {found[2]!r} in a diode")
        pairs = {_ALIASES.get(name, name): text for name, text in pairs.items()}
        params = self._params("d", {**dict(zip(["area"], found[1:], strict=False)), **pairs})
        return Spec(params=params, model=found[0])

    def _behavioural(self, card: Card, text: str) -> Spec:
        head, pairs = assignments(text)
        if head and not pairs:
            raise UnsupportedError("a B element with no V= or I= is not modelled")
        params = self._params("b", pairs)
        forms = [form for form in "vir" if form in params]
        if head or len(forms) != 1:
            raise InputError(f"{card.name} needs two nodes and either V= or I=")
        return Spec(forms[0], [params.pop(forms[0])], params)

    def _coupling(self, card: Card, text: str) -> Spec:
        refuse_decimal_comma(text.split()[-1] if text else "")
        head, pairs = assignments(text)
        found = words(head) + [pairs.pop(name) for name in ("k", "coefficient") if name in pairs]
        inductors = list(itertools.takewhile(lambda word: word[0] in "lx", found[:-1]))
        if pairs or len(found) > len(inductors) + 1 > 1:
            raise UnsupportedError("a magnetic core is not modelled")
        if len(inductors) < 2:
            raise InputError(f"{card.name} needs two inductors and a coefficient")
        if len(set(inductors)) < len(inductors):
            raise InputError(f"{card.name} couples an inductor to itself")
        return Spec(values=[self._value(found[-1])], controls=tuple(("i", n) for n in inductors))

    def _call(self, card: Card, text: str) -> Spec:
        names, pairs = split_call(text)
        if not names:
            raise InputError(f"{card.name} names no subcircuit")
        if len(names) > 1 and names[-2] == "/":  # CDL
            del names[-2]
        card.nodes = self.nodes(names[:-1])
        card.target = self.scope.find(names[-1])
        if card.target is None:
            card.opaque = f"the subcircuit {names[-1]} is not defined"
            return Spec("opaque", model=names[-1])
        left_out = card.target.pins[len(card.nodes) :]
        if all(pin in card.target.optional_pins for pin in left_out):
            card.nodes += self.nodes([card.target.optional_pins[pin] for pin in left_out])
        if len(card.nodes) != len(card.target.pins):
            raise InputError(
                f"{card.name} connects {len(card.nodes)} nodes, but {names[-1]} has "
                f"{len(card.target.pins)} pins"
            )
        return Spec(
            params={name: self._value(text) for name, text in pairs.items()}, model=names[-1]
        )
