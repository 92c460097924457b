"""`.op`, `.dc`, `.ac`, `.noise` and `.tran` cards, and the same commands in a control block."""

from __future__ import annotations

import itertools
import math
import re

import numpy as np

from netlist.analyses import Ac, Analysis, Dc, Noise, Op, Tran
from netlist.deck import GROUND, Card, Deck
from netlist.errors import InputError, UnsupportedError
from netlist.expr.live import TEMPERATURE
from netlist.numbers import number, refuse_decimal_comma
from netlist.spice import limits
from netlist.spice.files import arguments
from netlist.spice.names import resolve_element, resolve_node
from netlist.spice.parameters import Environment, at
from netlist.spice.settings import ANALYSES_NOT_RUN, checked_celsius
from netlist.spice.words import value, words

_KINDS = (".op", ".dc", ".ac", ".tran")
_ARGUMENTS = r"(?!\S)(.*?)(?:[ \t]\$[ \t].*|;.*)?$"
_COMMAND = re.compile(rf"^(op|dc|ac|tran){_ARGUMENTS}", re.MULTILINE)
_NOISE_COMMAND = re.compile(rf"^[ \t]*noise{_ARGUMENTS}", re.MULTILINE)
_NOISE_OUTPUT = re.compile(r"\s*v\s*\(([^()]*)\)[\s,]*([^\s,]+)(.*)", re.DOTALL)
_SHOWS_EVERYTHING = re.compile(r"\ball\b|^\s*write(?:[ \t]+\S+)?[ \t]*$", re.MULTILINE)
NOISE_NOT_READ = ".noise cannot be run"  # starts the cause of its entry in `Deck.unsupported`
_NOISE_OVERSHOOT = 1e-3  # of a step, by which ngspice lets a noise sweep pass its end
_RATIOS = {"dec": 10.0, "oct": 2.0}
_DEFAULT_STEPS = 1000  # in a .tran that gives no step: enough to draw a curve


def read_analyses(deck: Deck) -> None:
    reader = AnalysisReader(deck)
    for card in deck.top.intricate:
        if card.kind in _KINDS:
            try:
                deck.analyses.append(reader.read(card.kind, arguments(card).lower()))
            except UnsupportedError as error:
                refuse(deck, card, error.cause)
            except InputError as error:
                raise at(error, card) from None
        elif card.kind in ANALYSES_NOT_RUN:
            refuse(deck, card, f"the analysis {card.kind} is not supported")
    if not deck.analyses:
        for card in deck.top.intricate:
            if card.kind == ".control":
                _read_commands(reader, card)
    for card in deck.top.intricate:
        _read_noise(reader, card)
    deck.analyses = list(dict.fromkeys(deck.analyses))


def refuse(deck: Deck, card: Card, cause: str) -> None:
    """Record a request that we leave to other simulators."""
    deck.unsupported.append(UnsupportedError(cause, card.where))
    deck.note(str(deck.unsupported[-1]))


def _read_commands(reader: AnalysisReader, card: Card) -> None:
    deck = reader.deck
    for command, text in _COMMAND.findall(card.text.lower()):
        try:
            deck.analyses.append(reader.read(f".{command}", text))
        except InputError:
            refuse(
                deck, card, f"the control block is not run, so its {command} has no usable values"
            )
        else:
            deck.note(f"{card.where}: the control block is not run; only its analyses are taken")


def asks_for_noise(deck: Deck) -> bool:
    unread = any(error.cause.startswith(NOISE_NOT_READ) for error in deck.unsupported)
    return unread or any(isinstance(analysis, Noise) for analysis in deck.analyses)


def _read_noise(reader: AnalysisReader, card: Card) -> None:
    """Unlike the other commands, `noise` is taken even beside cards, as it changes the models."""
    texts = [arguments(card).lower()] if card.kind == ".noise" else []
    if card.kind == ".control":
        texts = _NOISE_COMMAND.findall(card.text.lower())
    for text in texts:
        try:
            reader.deck.analyses.append(reader.noise(text))
        except InputError as error:
            refuse(reader.deck, card, f"{NOISE_NOT_READ}: {error.cause}")


def _shows_input_noise(deck: Deck) -> bool:
    kinds = ".control", ".print", ".plot", ".probe", ".meas"
    text = "\n".join(card.text.lower() for card in deck.top.intricate if card.kind in kinds)
    return "inoise" in text or "onoise" not in text or bool(_SHOWS_EVERYTHING.search(text))


class AnalysisReader:
    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self.top = Environment(deck, deck.top)

    def number(self, word: str) -> float:
        return self.top.number(value(word, self.deck.dialect))

    def read(self, kind: str, text: str) -> Analysis:
        text = re.split(r"\s>\s|\ssweep\s", text)[0]
        for chunk in text.split() if " " in text.strip() else ():
            refuse_decimal_comma(chunk)
        found = words(text)
        if kind == ".op":
            return Op()
        if "data" in found:
            raise UnsupportedError("a sweep over a .data table is not supported")
        if kind == ".tran":
            return self.tran(found)
        return self.ac(found) if kind == ".ac" else self.dc(found)

    def tran(self, found: list[str]) -> Tran:
        uic = bool({"uic", "skipbp", "noop"}.intersection(found))
        for flag in {"startup", "steady"}.intersection(found):
            raise UnsupportedError(f".tran with {flag} is not supported")
        found = [w for w in found if w not in ("uic", "skipbp", "noop", "nodiscard", "/op")]
        named = {}
        while "=" in found[1:-1]:
            k = found.index("=", 1)
            named[found[k - 1]] = self.number(found[k + 1])
            del found[k - 1 : k + 2]
        times = [self.number(word) for word in found]
        if not 1 <= len(times) <= 4:
            raise InputError(".tran takes a step, a stop time, and then a start and a largest step")
        step, stop, start, largest = [*([0.0] * (len(times) == 1)), *times, 0.0, 0.0][:4]
        if len(times) == 4 and self.deck.dialect == "hspice" and largest > stop:
            step, stop, start, largest = min(step, start), largest, 0.0, 0.0  # Two intervals.
        start = named.get("start", start)
        if not 0 <= start < stop or step < 0 or largest < 0:
            raise InputError(".tran needs a stop time after its start, and no negative time")
        if not step:
            step = min(stop / _DEFAULT_STEPS, largest or stop)
            self.deck.note(f".tran gives no step, so {step:g} s is taken")
        if self.deck.dialect == "xyce" and not largest and step < stop / _DEFAULT_STEPS:
            largest = stop / _DEFAULT_STEPS  # Xyce's step is only its first.
        return Tran(step, stop, start, largest or None, uic)

    def ac(self, found: list[str]) -> Ac:
        if found[:1] == ["list"] or found[:1] == ["poi"]:
            frequencies = tuple(map(self.number, found[1 + (found[0] == "poi") :]))
        elif len(found) == 4 and found[0] in ("lin", "dec", "oct"):
            count, start, stop = map(self.number, found[1:])
            if stop < start:
                raise InputError(".ac needs a stop frequency above its start")
            frequencies = _frequencies(found[0], count, start, stop)
        else:
            raise InputError(".ac takes lin, dec or oct, a count, and a start and stop frequency")
        if not frequencies or min(frequencies) < 0:
            raise InputError(".ac needs frequencies that are not negative")
        return Ac(frequencies)

    def noise(self, text: str) -> Noise:
        match = _NOISE_OUTPUT.match(text)
        if match is None or not 1 <= len(names := match[1].replace(",", " ").split()) <= 2:
            raise InputError("it takes v(output) or v(output,reference), a source and a sweep")
        nodes = [GROUND, GROUND]
        for k, name in enumerate(names):
            if (node := resolve_node(self.deck, name)) is None:
                raise InputError(f"the node {name} is not defined")
            nodes[k] = node[0]
        source = resolve_element(self.deck, match[2])
        if source is None or source.card.kind not in "vi":
            raise InputError(f"{match[2]} is not an independent source")
        frequencies = self.noise_sweep(words(match[3]))
        if min(frequencies) <= 0 or list(frequencies) != sorted(set(frequencies)):
            raise InputError("its frequencies must rise, from above zero")
        return Noise(frequencies, nodes[0], nodes[1], source.name, _shows_input_noise(self.deck))

    def noise_sweep(self, found: list[str]) -> tuple[float, ...]:
        if len(found) < 2:  # HSPICE and PSpice take the frequencies of .ac.
            sweeps = [each for each in self.deck.analyses if type(each) is Ac]
            if not sweeps:
                raise InputError("it has no sweep, and there is no .ac to take one from")
            return sweeps[0].frequencies
        if found[0] == "list":
            return self.ac(found).frequencies
        if len(found) not in (4, 5) or found[0] not in ("lin", "dec", "oct"):
            raise InputError("its sweep takes lin, dec or oct, a count, a start and a stop")
        count, start, stop = map(self.number, found[1:4])
        if found[0] == "lin" or not 0 < start < stop:
            return _frequencies(found[0], count, start, stop)
        # Unlike those of .ac, its decades are not stretched to end on `stop`.
        count, ratio = _check_count(count), _RATIOS[found[0]]
        last = stop * (1 + _NOISE_OVERSHOOT * ratio ** (1 / count))
        points = _check_count(count * math.log(last / start, ratio) + 1)
        return tuple((start * ratio ** (np.arange(points) / count)).tolist())

    def dc(self, found: list[str]) -> Dc:
        found = [w for w in found if w not in ("=", "start", "stop", "step")]
        sweeps = []
        while found:
            scale = found.pop(0) if found[0] in ("lin", "dec", "oct") else "lin"
            if not found:
                raise InputError(".dc takes a source, a start, a stop and a step")
            if number(found[0]) is not None:
                raise UnsupportedError("a .dc sweep that names no source is not supported")
            name = found.pop(0)
            source = resolve_element(self.deck, name)
            if name in ("temp", "temper") and name not in self.deck.top.formulas:
                sweeps.append((TEMPERATURE, tuple(map(checked_celsius, self.levels(scale, found)))))
                continue
            if source is None and name not in ("param", *self.deck.top.formulas):
                raise InputError(f".dc sweeps {name}, which is not defined")
            if source is None or source.card.kind not in "vi":
                raise UnsupportedError(f"a .dc sweep of {name} is not supported: use .step")
            sweeps.append((source.name, self.levels(scale, found)))
        if not sweeps:
            raise InputError(".dc takes a source, a start, a stop and a step")
        if len(sweeps) > 2:
            raise UnsupportedError("a .dc sweep of more than two sources is not supported")
        if len(sweeps) == 2 and sweeps[0][0] == sweeps[1][0]:
            raise InputError(f".dc sweeps {sweeps[0][0]} twice")
        _check_count(math.prod(len(levels) for _, levels in sweeps))
        return Dc(*sweeps[0], *(sweeps[1] if len(sweeps) > 1 else ()))

    def levels(self, scale: str, found: list[str]) -> tuple[float, ...]:
        """Take one source's values from the front of `found`."""
        if found[:1] == ["list"]:
            listed = list(itertools.takewhile(lambda w: not w[0].isalpha(), found[1:]))
            del found[: len(listed) + 1]
            if listed:
                return tuple(map(self.number, listed))
        elif len(found) >= 4 and found[0] in ("lin", "dec", "oct"):  # HSPICE
            spacing, numbers, found[:] = found[0], found[1:4], found[4:]
            return _frequencies(spacing, *map(self.number, numbers))
        if len(found) < 3:
            raise InputError(".dc takes a source, a start, a stop and a step")
        (start, stop, step), found[:] = map(self.number, found[:3]), found[3:]
        if scale != "lin":
            return _frequencies(scale, step, start, stop)
        return ranged(scale, start, stop, step)


def ranged(scale: str, start: float, stop: float, step: float) -> tuple[float, ...]:
    """From `start` towards `stop`, by `step` or with that many points in a decade or an octave."""
    if start == stop:
        return (start,)
    if not step:
        raise InputError("the step of a sweep is zero")
    if scale != "lin":
        if start * stop <= 0:
            raise InputError("a logarithmic sweep cannot reach or cross zero")
        powers = ranged("lin", 0.0, math.log(stop / start, _RATIOS[scale]), 1 / step)
        return tuple(start * _RATIOS[scale] ** power for power in powers)
    step = math.copysign(step, stop - start)
    count = _check_count((stop - start) / step + 1 + 1e-9)
    return tuple((start + step * np.arange(count)).tolist())


def _check_count(count: float) -> int:
    if not 1 <= count <= limits.MAX_SWEEP_POINTS:
        raise InputError(f"a sweep needs 1 to {limits.MAX_SWEEP_POINTS:,} points, not {count:.3g}")
    return int(count)


def _frequencies(spacing: str, count: float, start: float, stop: float) -> tuple[float, ...]:
    """As in ngspice, decades are stretched to end on `stop`, and octaves are not."""
    count = _check_count(count)
    if spacing == "lin":
        return tuple(np.linspace(start, stop, count if stop != start else 1).tolist())
    if not 0 < start <= stop:
        raise InputError("a logarithmic sweep needs a start above zero and below its stop")
    points = _check_count(
        count * (math.log(stop) - math.log(start)) / math.log(_RATIOS[spacing]) + 1 + 1e-9
    )
    if spacing == "dec":
        return tuple(np.geomspace(start, stop, points).tolist())
    return tuple((start * 2.0 ** (np.arange(points) / count)).tolist())
