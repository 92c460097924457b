"""A model as flat element lines, in the syntax of one dialect."""

from __future__ import annotations

import cmath
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from adapters.spice.live import expression, factor_texts, live_cards, value_text, weight_cards
from adapters.spice.styles import STYLES, Style
from mor_plugins.errors import UnsupportedError
from mor_plugins.synthesis import GROUND, synthesize
from mor_plugins.synthesis.chains import chained
from mor_plugins.synthesis.network import (
    Behaviour,
    Drive,
    Elements,
    Junction,
    Network,
    joined,
)
from mor_plugins.systems.multiport import Multiport
from netlist.devices import argument
from netlist.expr import Expr, Var, substitute
from netlist.expr.text import number
from netlist.sources import Exponential, Formula, Pulse, Pwl, Sffm, Shape, Sine
from netlist.spice import dialects

# Each shape's keyword, and how many of its fields are values on the card.
_SHAPES = {Pulse: ("PULSE", 8), Sine: ("SIN", 6), Exponential: ("EXP", 6), Sffm: ("SFFM", 7)}
_MERE_PATH = 1e-30  # siemens, whose noise no gain brings out

Settings = tuple[tuple[str, float], ...]


class _Card(NamedTuple):
    letter: str
    text: str
    formula: str = ""


def render(model: Multiport, prefix: str, dialect: str = "ngspice") -> list[str]:
    """The lines of `model`. Every name that they introduce has `prefix` in it."""
    dialect = dialects.checked(dialect) or "ngspice"
    style = STYLES[dialect]
    network = synthesize(model, lone_inductors=style.ideal_coils)
    taken = {name.lower() for name in network.names if name}
    while any(f"{prefix}n{k}".lower() in taken for k in range(len(network.names))):
        prefix += "_"
    nodes, outer = [], {*model.pins, *model.taps}
    for k, name in enumerate(network.names):
        fits = name and (style.dotted_names or "." not in name or name in outer)
        nodes.append(name if name and fits else f"{prefix}n{k}")
    nodes.append("0")  # Ground is index -1.

    cards = _linear(network, nodes, prefix, style)
    for letter, ends, total in live_cards(network.live, prefix, style) if network.live else ():
        cards.append(_Card(letter, " ".join([nodes[k] for k in ends]), total))
    cards += [_drive(drive, nodes, style) for drive in network.drives]
    models: dict[Settings, str] = {}
    for junction in network.junctions:
        settings, words = _diode(junction, style)
        name = models.setdefault(settings, f"{prefix}d{len(models) + 1}")
        cards.append(_Card("D", " ".join([nodes[junction.a], nodes[junction.b], name, *words])))
    cards += [_behaviour(source, nodes, style) for source in network.behaviours]

    # The cards that gave the dialect away may be among those that the model replaces.
    lines = [] if dialect == "ngspice" else [dialects.MARK + dialect]
    lines += weight_cards(network, prefix, style)
    for settings, name in models.items():
        lines += style.wrap(f".model {name} D({' '.join(_settings(settings, style))})")
    counts: Counter[str] = Counter()
    for letter, text, formula in cards:
        counts[letter] += 1
        lines += style.wrap(f"{letter}{prefix}{counts[letter]} {text}", formula)
    return lines


def _linear(network: Network, nodes: Sequence[str], prefix: str, style: Style) -> list[_Card]:
    ends, siemens = network.conductors
    allowed = np.minimum(siemens, 1 / style.least_ohms if style.least_ohms else np.inf)
    is_silent = np.zeros(len(siemens), bool) if network.is_noisy is None else ~network.is_noisy
    if style.silent is None:  # A transconductance conducts, and the resistor is only a DC path.
        allowed = np.where(is_silent, _MERE_PATH, allowed)
    over = siemens > allowed
    excess = Elements(np.tile(ends[over], 2), (siemens - allowed)[over])
    inductors = [f"L{prefix}{k + 1}" for k in range(len(network.inductors.values))]
    cards, factors = [], factor_texts(network, prefix)
    for letter, names, (terminals, values) in (
        ("R", nodes, (ends, 1 / allowed)),
        ("C", nodes, network.capacitors),
        ("L", nodes, network.inductors),
        ("K", inductors, network.couplings),
        ("G", nodes, joined(chained(network.controlled), excess)),
    ):
        for row, value in zip(terminals.tolist(), values.tolist(), strict=True):
            size = number(value)
            size = style.computed % (size + factors[letter]) if letter in factors else size
            cards.append(_Card(letter, f"{' '.join([names[k] for k in row])} {size}"))
    for k in np.flatnonzero(is_silent).tolist() if style.silent else ():
        cards[k] = _Card("R", f"{cards[k].text} {style.silent}")
    return cards


def _settings(pairs: Iterable[tuple[str, float]], style: Style) -> list[str]:
    return [f"{name}={value_text(value, style)}" for name, value in pairs]


def _diode(junction: Junction, style: Style) -> tuple[Settings, list[str]]:
    """The parameters of a diode's model, and the words after the model's name on its own card."""
    model, instance = dict(junction.card.model), dict(junction.card.instance)
    words = []
    if (area := instance.pop("area", 1.0) * junction.weight) != 1:
        # Inside a subcircuit, plain ngspice takes an area without its name for the model.
        words.append(("" if style.bare_area else "area=") + value_text(area, style))
    if "pj" in instance:
        instance["pj"] *= junction.weight
    for name, value in instance.items():
        if name in style.model_names:
            model[name] = value
        elif style.diode is None or name in style.diode:
            words += _settings([(name, value)], style)
        elif value or name == "temp":
            raise UnsupportedError(f"a diode in {style.name} has no parameter {name.upper()}=")
    return tuple((style.model_names.get(name, name), v) for name, v in model.items()), words


def _behaviour(source: Behaviour, nodes: Sequence[str], style: Style) -> _Card:
    bindings: dict[str, Expr | float] = dict(source.params)
    for k, (gain, plus, minus, offset) in enumerate(source.arguments):
        if plus == GROUND:
            gain, plus, minus = -gain, minus, plus
        across = nodes[plus] if minus == GROUND else f"{nodes[plus]},{nodes[minus]}"
        bindings[argument(k).name] = gain * Var(f"V({across})") + offset
    expr = source.gain * substitute(source.expr, bindings)
    return _with_formula("i", f"{nodes[source.a]} {nodes[source.b]}", expr, style)


def _with_formula(kind: str, ends: str, expr: Expr, style: Style) -> _Card:
    letter, form = style.behavioural[kind]
    return _Card(letter, ends, form % expression(expr, style))


def _drive(drive: Drive, nodes: Sequence[str], style: Style) -> _Card:
    source, ends = drive.source, f"{nodes[drive.a]} {nodes[drive.b]}"
    if isinstance(source.shape, Formula):
        if source.ac or source.dc is not None:
            raise UnsupportedError(f"source {source.name} has a formula and a DC or AC value")
        return _with_formula(drive.kind, ends, source.shape.expr, style)
    words = [ends]
    if source.dc is not None or source.shape is None:
        words.append(f"DC {number(source.bias)}")
    if source.ac:
        words.append(f"AC {number(abs(source.ac))} {number(math.degrees(cmath.phase(source.ac)))}")
    if isinstance(source.shape, Pwl):
        words.append(_table(source.name, source.shape, style))
    elif source.shape is not None:
        keyword, values = _shape(source.shape)
        if len(values) > (most := style.most_values.get(keyword, len(values))):
            raise UnsupportedError(
                f"source {source.name} needs {len(values)} values, but {keyword} takes {most} "
                f"in {style.name}"
            )
        words.append(f"{style.keywords.get(keyword, keyword)}({' '.join(map(number, values))})")
    return _Card(drive.kind.upper(), " ".join(words))


def _table(name: str, shape: Pwl, style: Style) -> str:
    delay = shape.delay if shape.repeat is None else 0.0
    pairs = zip(shape.times, shape.values, strict=True)
    points = " ".join(f"{number(t + delay)} {number(v)}" for t, v in pairs)
    if shape.repeat is None:
        return f"PWL({points})"
    if style.repeating is None:
        raise UnsupportedError(f"source {name} repeats by R=, which a PWL in {style.name} lacks")
    return style.repeating.format(
        points=points, repeat=number(shape.repeat), delay=number(shape.delay)
    )


def _shape(shape: Shape) -> tuple[str, list[float]]:
    """The keyword and the values of a source's shape."""
    if not isinstance(shape, Pulse | Sine | Exponential | Sffm):
        raise UnsupportedError(f"SPICE has no source of the shape {type(shape).__name__}")
    keyword, count = _SHAPES[type(shape)]
    values = list(astuple(shape)[:count])
    if isinstance(shape, Pulse | Sffm) and shape.typed is not None:
        values[2:] = shape.typed
    else:
        while len(values) > 2 and not values[-1]:  # Omitted, a value has its default everywhere.
            values.pop()
    return keyword, values
