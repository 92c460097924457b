"""The runs that `.step` cards ask for, each as a plain deck."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from netlist.deck import Card, Deck, Scope
from netlist.errors import InputError, UnsupportedError
from netlist.expr.text import number as number_text
from netlist.memory import paused_collector
from netlist.numbers import number
from netlist.spice import interpret, limits
from netlist.spice.analyses import AnalysisReader, ranged, read_analyses
from netlist.spice.files import arguments, directive
from netlist.spice.parameters import located
from netlist.spice.probes import read_probes
from netlist.spice.rewording import with_parameter, with_value
from netlist.spice.words import words

Item = TypeVar("Item")

_SCALES = ("lin", "dec", "oct")
_PARAMETER_CARDS = (".param", ".global_param")
_MEMBER = re.compile(r"([^\s():]+)(?::(\w+)|\((\w+)\))")


class _Target(NamedTuple):
    """What the card `step` changes: a parameter, or else `owner`'s value or its `member`."""

    name: str
    step: Card
    owner: Card | None = None
    member: str = ""


def stepped(deck: Deck, most: int | None = None) -> list[tuple[dict[str, float], Deck]]:
    """Each point of the deck's `.step` cards, and a deck with those values and no such card.

    The first card changes fastest. A deck that steps nothing gives itself. The decks have the
    given one's `analyses` and `probes`; one that a card states by a stepped parameter follows it.
    With `most`, only so many points are taken, evenly spread from the first to the last.
    """
    points = _points(deck)
    if not points[0]:
        return [({}, deck)]
    if most is not None and len(points) > most:
        points = [points[round(k * (len(points) - 1) / (most - 1))] for k in range(most)]

    nominal = replace(deck, analyses=[], probes=[], unsupported=[], notes=[])
    read_analyses(nominal)
    read_probes(nominal)
    runs = []
    for point in points:
        plain = _deck_at(deck, point)
        plain.analyses = _following(deck.analyses, nominal.analyses, plain.analyses)
        plain.probes = _following(deck.probes, nominal.probes, plain.probes)
        runs.append((_by_name(point), plain))
    return runs


def step_points(deck: Deck) -> list[dict[str, float]]:
    """The values that `stepped` gives, without the work of making its decks."""
    return [_by_name(point) for point in _points(deck)]


def stepped_values(deck: Deck) -> dict[str, list[float]]:
    """The values that `.step` cards give to parameters and to the temperature."""
    points = _points(deck)
    targets = [target for target in points[0] if target.owner is None]
    return {target.name: [point[target] for point in points] for target in targets}


def _by_name(point: Mapping[_Target, float]) -> dict[str, float]:
    return {target.name: value for target, value in point.items()}


def _points(deck: Deck) -> list[dict[_Target, float]]:
    steps = [card for card in deck.top.intricate if card.kind == ".step"]
    sweeps = []
    for card in steps:
        with located(card):
            sweeps.append(_read_step(deck, card))
    targets = [target for each, _ in sweeps for target in each]
    names = [target.name for target in targets]
    for k, target in enumerate(targets):
        if target.name in names[:k]:
            raise InputError(f"{target.name} is stepped twice", target.step.where)
    if (count := math.prod(len(rows) for _, rows in sweeps)) > limits.MAX_STEPPED_RUNS:
        cause = f".step asks for {count:,} runs, and the limit is {limits.MAX_STEPPED_RUNS:,}"
        raise InputError(cause, steps[-1].where)
    points = []
    for rows in itertools.product(*(rows for _, rows in reversed(sweeps))):
        values = [value for row in reversed(rows) for value in row]
        points.append(dict(zip(targets, values, strict=True)))
    return points


def _following(given: Sequence[Item], nominal: Sequence[Item], now: Sequence[Item]) -> list[Item]:
    """`given`, with each item that is as the cards gave it replaced by what they give now."""
    if len(nominal) != len(now):
        return list(given)
    changed = {old: new for old, new in zip(nominal, now, strict=True) if old != new}
    return [changed.get(item, item) for item in given]


def _read_step(deck: Deck, card: Card) -> tuple[list[_Target], list[tuple[float, ...]]]:
    """What a card changes, and a row of values for each run."""
    reader = AnalysisReader(deck)
    found = [word for word in words(arguments(card).lower()) if word != "="]
    if len(found) == 2 and found[0] == "data":
        return _read_table(deck, card, found[1])
    scale = found.pop(0) if found and found[0] in _SCALES else "lin"
    is_parameter = found[:1] == ["param"]
    if is_parameter or (len(found) > 1 and _MEMBER.fullmatch(found[1])):
        del found[0]  # Otherwise it is a model's type.
    if len(found) < 2:
        raise InputError(".step takes a name, and then a list or a start, a stop and a step")
    target = _target(deck, card, found.pop(0), is_parameter)
    if found[0] == "file":
        raise UnsupportedError(".step with its values in a file is not supported: list them")
    if found[0] == "list":
        values = [reader.number(word) for word in found[1:]]
    elif len(found) == 3:
        start, stop, step = map(reader.number, found)
        values = list(ranged(scale, start, stop, step))
        if deck.dialect == "ltspice" and not math.isclose(values[-1], stop, rel_tol=1e-9):
            values.append(stop)  # LTspice always ends on the stop value.
    else:
        values = []
    if not values:
        raise InputError(".step takes a name, and then a list or a start, a stop and a step")
    return [target], [(value,) for value in values]


def _read_table(deck: Deck, step: Card, name: str) -> tuple[list[_Target], list[tuple[float, ...]]]:
    """Xyce's `.step data=name`: a `.data` block names the columns, and then gives the rows."""
    for card in deck.top.intricate:
        if card.kind != ".data":
            continue
        body = re.sub(r"(?m)^\+|^\*.*|;.*", " ", card.text.lower())
        found = body.split()[1:-1]
        if found[:1] == [name]:
            names = list(itertools.takewhile(lambda word: number(word) is None, found[1:]))
            values = [AnalysisReader(deck).number(word) for word in found[1 + len(names) :]]
            if not names or not values or len(values) % len(names):
                raise InputError(f"the table {name} needs names, and then whole rows", card.where)
            starts = range(0, len(values), len(names))
            rows = [tuple(values[k : k + len(names)]) for k in starts]
            return [_target(deck, step, column, False) for column in names], rows
    raise InputError(f"the table {name} is not defined")


def _target(deck: Deck, step: Card, name: str, is_parameter: bool) -> _Target:
    top = deck.top
    if name in ("temp", "temper"):
        return _Target("temp", step)
    if is_parameter or (name in top.formulas and name not in top.by_name):
        return _Target(name, step)
    owner_name, member = name, ""
    if match := _MEMBER.fullmatch(name):
        owner_name, member = match[1], match[2] or match[3]
    owner = top.by_name.get(owner_name)
    if member and (owner is None or "(" in name):
        owner = top.models.get(owner_name)
    if owner is None:
        if name[0] == "x" and re.search("[.:]", name):
            raise UnsupportedError(f".step cannot reach {name} inside a call: use a parameter")
        raise InputError(f".step changes {name}, which is not defined")
    if owner.kind in "rclvi" and member in (owner.kind, "dc", "dcv0"):
        member = ""
    if not member and owner.kind not in "rclvi":
        raise UnsupportedError(f".step cannot change {name}: use a parameter for its value")
    return _Target(name, step, owner, member)


def _deck_at(deck: Deck, values: Mapping[_Target, float]) -> Deck:
    """The deck read again from its cards, so that each keeps its file and line."""
    texts: dict[Card, str] = {}
    settings = []
    for target, value in values.items():
        typed, owner = number_text(value), target.owner
        if owner is None:
            # A parameter of the deck's own that is called temp is no temperature, but in LTspice.
            is_own = "temp" in deck.top.params and "param" in target.step.text.lower().split()
            if target.name != "temp" or is_own:
                settings.append((target.step, f".param {target.name}={typed}"))
            if target.name == "temp" and (deck.dialect == "ltspice" or not is_own):
                settings.append((target.step, f".temp {typed}"))
        elif target.member:
            texts[owner] = with_parameter(texts.get(owner, owner.text), target.member, typed)
        else:
            texts[owner] = with_value(owner, texts.get(owner, owner.text), typed)

    # The last definition holds, and an .if goes by those before it.
    cards = [_unread(step, text) for step, text in settings]
    for scope, card in _in_reading_order(deck.top):
        if card.kind != ".step":
            cards.append(_unread(card, texts.get(card, card.text)))
        for step, text in settings:
            name = text.split()[1].partition("=")[0]
            if text.startswith(".temp"):
                is_rival = card.kind == ".temp"
            else:
                is_rival = scope is deck.top and directive(card.text) in _PARAMETER_CARDS
                is_rival = is_rival and name in words(card.text.lower())
            if is_rival:
                cards.append(_unread(step, text))
    return _read_again(deck, cards, deck.live)


def with_live(deck: Deck, names: Iterable[str]) -> Deck:
    """A copy with cards of its own, none of which `varies` merely because these names do."""
    cards = [_unread(card, card.text) for _, card in _in_reading_order(deck.top)]
    fresh = _read_again(deck, cards, frozenset(names))
    fresh.analyses, fresh.probes, fresh.notes = deck.analyses, deck.probes, list(deck.notes)
    fresh.options, fresh.temperature = deck.options, deck.temperature
    return fresh


def _read_again(deck: Deck, cards: list[Card], live: frozenset[str]) -> Deck:
    fresh = Deck(
        deck.path,
        deck.title,
        files=deck.files,
        dialect=deck.dialect,
        max_elements=deck.max_elements,
        live=live,
    )
    with paused_collector():
        interpret(fresh, cards)
    return fresh


def _in_reading_order(scope: Scope) -> Iterator[tuple[Scope, Card]]:
    for card in scope.cards:
        yield scope, card
        if card.kind == ".subckt":
            yield from _in_reading_order(card.spec)
    if scope.end:
        yield scope, scope.end


def _unread(card: Card, text: str) -> Card:
    """A card with this text in the place of `card`, as the file reader gives it."""
    fresh = Card(directive(text) or text[0].lower(), "", card.file, card.first, card.last, text)
    if fresh.kind in (".include", ".lib"):
        fresh.name, fresh.spec, fresh.opaque = card.name, card.spec, card.opaque
    return fresh
