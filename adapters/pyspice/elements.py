"""The lines of a netlist as the element objects of PySpice or of InSpice.

Their own parser misreads calls with parameters, so the lines are taken apart here. What follows an
element's value stays in its `raw_spice`, and a line with no object in that of its netlist.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from mor_plugins.errors import InputError
from netlist.numbers import parse_number
from netlist.spice.words import words
from netlist.writing import Line

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+|meg|[fpnumkgt])?", re.IGNORECASE)
_PLAIN_WORD = re.compile(r"[^\s(){}'\"=,]+")
_ARGUMENTS = {"self", "name", "netlist", "subcircuit_name"}  # which no parameter may be called


def fill(netlist: Any, lines: Sequence[Line], new_subcircuit: Any) -> None:
    """Add `lines` to `netlist`. `new_subcircuit(name, pins, parameters)` makes a definition."""
    if any(line.text.lower().startswith(".if") for line in lines):  # Their order then matters.
        netlist.raw_spice = "\n".join(line.text for line in lines)
        return
    raw, couplings, rest = [], [], iter(lines)
    for line in rest:
        if line.card is not None and line.card.kind == ".subckt":
            scope = line.card.spec
            inner = new_subcircuit(scope.typed_name, scope.typed_pins, scope.defaults)
            fill(inner, list(_body(rest)), new_subcircuit)
            netlist.subcircuit(inner)
        elif line.text[0] in "kK":  # Its inductors must be there first.
            couplings.append(line)
        elif not _add(netlist, line):
            raw.append(line.text)
    raw += [line.text for line in couplings if not _add(netlist, line)]
    netlist.raw_spice = "\n".join(raw)


def _body(lines: Iterator[Line]) -> Iterator[Line]:
    """The lines up to the `.ends` that closes the definition."""
    depth = 1
    for line in lines:
        depth += line.text.startswith(".subckt") - (line.text == ".ends")
        if not depth:
            return
        yield line


def _add(netlist: Any, line: Line) -> bool:
    """Whether the line has become an object."""
    name, *fields = line.text.split()
    kind = name[0].lower()
    if kind == ".":
        return _add_model(netlist, line.text)
    if line.card is None or kind not in _ADDERS or kind.upper() + name[1:] in netlist.element_names:
        return False
    adder, method, count = _ADDERS[kind]
    count = count or len(line.card.nodes)
    names, rest = fields[:count], " ".join(fields[count:])
    if kind == "k":
        names = [_spelling(netlist, inductor) for inductor in names]
    if not rest or not all(_PLAIN_WORD.fullmatch(each) for each in names):
        return False
    return adder(partial(getattr(netlist, method), name[1:]), names, rest) is not None


def _passive(add: Any, nodes: list[str], rest: str) -> Any:
    first, tail = _first_word(rest)
    if _is_value(first):
        return add(*nodes, _value(first), raw_spice=tail)
    return add(*nodes, raw_spice=rest)


def _gain(add: Any, names: list[str], rest: str) -> Any:
    first, tail = _first_word(rest)
    return add(*names, _value(first)) if _is_value(first) and not tail else None


def _source(add: Any, nodes: list[str], rest: str) -> Any:
    return add(*nodes, _value(rest))


def _behavioural(add: Any, nodes: list[str], rest: str) -> Any:
    law = re.fullmatch(r"([vi])\s*=\s*(.*)", rest, re.IGNORECASE)
    return add(*nodes, **{law[1].lower(): law[2]}) if law else None


def _call(add: Any, nodes: list[str], rest: str) -> Any:
    target, tail = _first_word(rest)
    parameters = _assignments(re.sub(r"(?i)^params:", "", tail))
    return add(target, *nodes, **parameters) if target and parameters is not None else None


def _device(pins: str, fewest: int, add: Any, nodes: list[str], rest: str) -> Any:
    model, tail = _first_word(rest)
    if not model or not fewest <= len(nodes) <= len(pins.split()):
        return None
    return add(**dict(zip(pins.split(), nodes, strict=False)), model=model, raw_spice=tail)


# For each letter: what takes its line apart, the netlist's method, and how many nodes and names of
# elements come first, where that is fixed.
_ADDERS: dict[str, tuple[Callable[..., Any], str, int | None]] = {
    "r": (_passive, "R", 2),
    "c": (_passive, "C", 2),
    "l": (_passive, "L", 2),
    "k": (_gain, "K", 2),
    "f": (_gain, "CCCS", 3),
    "h": (_gain, "CCVS", 3),
    "g": (_gain, "VCCS", 4),
    "e": (_gain, "VCVS", 4),
    "v": (_source, "V", 2),
    "i": (_source, "I", 2),
    "b": (_behavioural, "B", 2),
    "x": (_call, "X", None),
    # PySpice calls the first pin of a diode its cathode, and means the anode.
    "d": (partial(_device, "plus minus", 2), "D", None),
    "j": (partial(_device, "drain gate source", 3), "JFET", None),
    "m": (partial(_device, "drain gate source bulk", 4), "MOSFET", None),
    "q": (partial(_device, "collector base emitter substrate", 3), "BJT", None),
}


def _add_model(netlist: Any, text: str) -> bool:
    model = re.fullmatch(r"\.model\s+(\S+)\s+(\w+)\s*(?:\((.*)\)|(.*))", text)
    if not model or model[1] in netlist.model_names:
        return False
    if (parameters := _assignments(model[3] or model[4] or "")) is None:
        return False
    netlist.model(model[1], model[2], **parameters)
    return True


def _first_word(text: str) -> tuple[str, str]:
    """A word or a formula in braces or quotes, and what follows it."""
    found = re.match(r"(\{[^{}]*\}|'[^']*'|[^\s={}']+)(?!\S)(?!\s*=)", text)
    return (found[1], text[found.end() :].strip()) if found else ("", text)


def _assignments(text: str) -> dict[str, Any] | None:
    """The values by name, or None if `text` is anything but name=value, name=value, ..."""
    try:
        found = words(text)
    except InputError:
        return None
    if len(found) % 3 or any(word != "=" for word in found[1::3]) or _ARGUMENTS & {*found[::3]}:
        return None
    return {name: _value(value) for name, value in zip(found[::3], found[2::3], strict=True)}


def _is_value(word: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(word)) or word.startswith(("{", "'"))


def _value(text: str) -> float | str:
    if not _PLAIN_NUMBER.fullmatch(text):
        return text
    return int(text) if text.isdigit() else parse_number(text)


def _spelling(netlist: Any, element: str) -> str:
    """The element's name in the netlist's own letter case, or ""."""
    if element in netlist.element_names:
        return element
    return next((name for name in netlist.element_names if name.lower() == element.lower()), "")
