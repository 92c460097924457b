"""The part of an E, F, G or H card that follows its nodes."""

from __future__ import annotations

import re

from netlist.errors import InputError, UnsupportedError
from netlist.numbers import number, refuse_decimal_comma
from netlist.spice.specs import Spec
from netlist.spice.words import Value, assignments, take, value, words

_KEYWORD = re.compile(r"^(?:vcvs|vccs|cccs|ccvs)\s+")
_POLY = re.compile(r"poly\s*(?:\(\s*([0-9]{1,6})\s*\)|([0-9]{1,6})\s)")
_PWL = re.compile(r"pwl\s*\(\s*1\s*\)")
_TABLE = re.compile(r"table\s*=?\s*(?=[{'(]|[vi]\()")
_LISTED_TABLE = re.compile(r"^(?:table|tbl)\s*=?\s*(?=\()")
_VALUE = re.compile(r"(?:value|vol|cur)\s*(?:=|(?=[{']))")
_UNMODELLED = re.compile(
    r"(laplace|freq|chebyshev|pole|delay|opamp|transformer|vcr|vccap|integ|deriv|foster|noise"
    r"|n?and|n?or|[np]?pwl|[qf])(?=[\s({=])"
)
_NODES_AND_GAIN = re.compile(r"[^\s({=]+\s+[^\s({=']+\s+(?:[^\s=]+|\{[^{}]*\})")


def parse_controlled(kind: str, text: str, dialect: str) -> Spec:
    """A "gain" or a "poly" of the signals `controls`, or else one expression for "v" or "i"."""
    text = _KEYWORD.sub("", text)
    if match := _TABLE.match(text):
        head = text[match.end() :]
        if head[0] != "{":
            sensed, *points = words(head.replace(")(", ") ("))
            head = " ".join([f"{{{sensed}}}", *points])
        # Vendors ship tables with a bracket too many, and to ngspice they only separate.
        if (surplus := head.count(")") - head.count("(")) > 0:
            head = re.sub(r"\}\s*=?", "} " + "(" * surplus, head, count=1)
        return _expression(kind, f"table {head}", {}, dialect)
    if match := _VALUE.match(text):
        pairs = assignments("value= " + text[match.end() :])[1]
        return _expression(kind, pairs.pop("value"), pairs, dialect)
    poly, pwl = _POLY.match(text), _PWL.match(text)
    if not pwl and (match := _UNMODELLED.match(text)) and not _NODES_AND_GAIN.fullmatch(text):
        raise UnsupportedError(f"a {match[1].upper()} source is not modelled")
    letter, width = ("v", 2) if kind in "eg" else ("i", 1)
    count = width * (int(poly[1] or poly[2]) if poly else 1)
    keyword = poly or pwl
    names, text = take(text[keyword.end() :] if keyword else text, count)
    if not count or len(names) < count:
        raise InputError("a controlled source lacks what controls it")
    head, pairs = assignments(_LISTED_TABLE.sub("table=", text))
    sensed = f"{letter}({','.join(names)})"
    if pwl or ("table" in pairs and not (head or poly)):
        return _expression(
            kind, f"tbl {{{sensed}}} {head or pairs.pop('table', '')}", pairs, dialect
        )
    if head and not poly:
        refuse_decimal_comma(head)
        if pairs.keys() & {"min", "max"}:
            return _expression(kind, f"({head})*{sensed}", pairs, dialect)
    params = _factors(pairs, dialect)
    found = words(head[1:-1] if poly and head[:1] + head[-1:] == "()" else head)
    if not found:
        raise InputError("a controlled source has no gain")
    controls = tuple((letter, name) for name in names)
    if poly or (len(found) > 1 and all(number(word) is not None for word in found)):
        return Spec("poly", [value(word, dialect) for word in found], params, "", controls)
    return Spec("gain", [value(head, dialect)], params, "", controls)


def _expression(kind: str, text: str, pairs: dict[str, str], dialect: str) -> Spec:
    if "scale" in pairs:
        text = f"({pairs.pop('scale')})*({text})"
    for bound, function in (("max", "min"), ("min", "max")):  # HSPICE clips the output.
        if bound in pairs:
            text = f"{function}({text}, {pairs.pop(bound)})"
    return Spec("v" if kind in "eh" else "i", [value(text, dialect)], _factors(pairs, dialect))


def _factors(pairs: dict[str, str], dialect: str) -> dict[str, Value]:
    if unknown := sorted(pairs.keys() - {"m", "scale"}):
        raise UnsupportedError(f"the parameter {unknown[0].upper()}= is not modelled")
    return {name: value(text, dialect) for name, text in pairs.items()}
