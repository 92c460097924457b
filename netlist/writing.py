"""A deck as text for a simulator, in which nothing can execute.

The text is rebuilt from the cards that were read, and only from those of kinds known to describe a
circuit. So it has no comment, control block or include in which a command could hide. Analyses and
probes are written as ngspice reads them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from netlist.analyses import (
    INOISE,
    INOISE_TOTAL,
    ONOISE,
    ONOISE_TOTAL,
    Ac,
    Analysis,
    Dc,
    Noise,
    Probe,
    Tran,
    probe_signals,
)
from netlist.errors import UnsupportedError
from netlist.expr.text import number

if TYPE_CHECKING:
    from netlist.deck import Card, Deck, Scope

_CIRCUIT = {
    ".model", ".param", ".global_param", ".func", ".global", ".ic", ".nodeset",
    ".if", ".elseif", ".else", ".endif",
}  # fmt: skip
# An option that ngspice does not know becomes a variable of its command interpreter.
OPTIONS = {
    "abstol", "absdv", "chgtol", "convstep", "cshunt", "defad", "defas", "defl", "defw", "gmin",
    "gminsteps", "gshunt", "itl1", "itl2", "itl3", "itl4", "itl5", "itl6", "maxord", "method",
    "noopiter", "pivrel", "pivtol", "ramptime", "reldv", "reltol", "rseries", "rshunt", "scale",
    "seed", "srcsteps", "tnom", "trtol", "vntol", "wnflag", "xmu", "klu", "sparse", "badmos3",
    "bypass", "convabsstep", "convlimit", "copynodesets", "defm", "epsmin", "gminfactor",
    "klu_memgrow_factor", "maxevtiter", "maxopalter", "minbreak", "nodedamping", "noopac",
    "noopalter", "oldlimit", "trytocompact",
}  # fmt: skip
_RUNS_CODE = re.compile(r"\b(d_process|d_cosim)\b", re.IGNORECASE)
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")
_PLAIN_NAME = re.compile(r"[\w.:/+\[\]#-]+", re.ASCII)
_CURRENT_PARAMETER = {"r": "i", "c": "i", "g": "i", "f": "i", "b": "i", "i": "current", "d": "id"}
_LONGEST_TITLE = 200
_VALUE = r"""\s*=\s*(?:\{[^{}]*\}|'[^']*'|"[^"]*"|[^\s,]+)"""
_PARASITIC = re.compile(rf"[\s,](?:rser|lser|rpar|cpar|rlshunt){_VALUE}", re.IGNORECASE)
_RATING = re.compile(rf"[\s,](?:tol|pwr|mfg|pn|type|irms|ipk|v){_VALUE}", re.IGNORECASE)
NOISELESS = re.compile(r"[\s,]noiseless(?!\S)", re.IGNORECASE)
_FIRST_NODE = re.compile(r"^([^\s,(]+[\s,(]+)[^\s,()]+")
_OPEN_OHMS = 1e30


class Line(NamedTuple):
    """A line for the simulator, and the card that it was written from."""

    text: str
    card: Card | None = None


def deck_text(deck: Deck) -> str:
    """See `Deck.text`."""
    probes, cards = [], []
    for analysis in deck.analyses:
        cards += _analysis_cards(analysis)
        probes.append(deck.probes_of(analysis))
    saves = _save_cards(*probes)
    if any(isinstance(analysis, Noise) for analysis in deck.analyses):
        saves += [f".save {name}" for name in (ONOISE, INOISE, ONOISE_TOTAL, INOISE_TOTAL)]
    return joined(_netlist(deck, _circuit(deck), [*saves, *cards]))


def single_runs(deck: Deck, analysis: Analysis) -> Iterator[list[Line]]:
    """Netlists with one analysis card each, whose results in turn make up that of `analysis`."""
    circuit = _with_exact_shorts(deck, _circuit(deck))
    saves = [] if isinstance(analysis, Noise) else _save_cards(deck.probes_of(analysis))
    for card in _analysis_cards(analysis):
        yield _netlist(deck, circuit, [*saves, card])


def _with_exact_shorts(deck: Deck, lines: list[Line]) -> list[Line]:
    """Each resistor of zero as a voltage that its own current sets.

    It is the same 1e-12 ohm that ngspice takes, but as a conductance that drowns its neighbours.
    """
    shorts = {c for _, c in lines if c and c.kind == "r" and c.spec == 0.0}
    if not shorts or deck.dialect == "ngspice39":
        return lines
    named = {name for scope in deck.top.walk() for name in scope.named_elements}
    named.update(name for _, card in lines if card for name in card.reads_elements)
    for k, (_, card) in enumerate(lines):
        if card in shorts and card.name not in named:
            name = f"hmor_{card.name}"
            ends = " ".join(card.text.split()[1:3])
            lines[k] = Line(_one_line(f"{name} {ends} {name} 1e-12"), card)
    return lines


def joined(lines: Sequence[Line]) -> str:
    return "".join(f"{line.text}\n" for line in lines)


def _netlist(deck: Deck, circuit: Sequence[Line], requests: Sequence[str]) -> list[Line]:
    # Even a title can be a command: ngspice runs a file that begins with *ng_script.
    words = re.findall(r"[\w,.()+-]+", deck.title or "", re.ASCII)
    title = " ".join(words)[:_LONGEST_TITLE] or "deck"
    return [Line(f"* {title}"), *circuit, *map(Line, requests), Line(".end")]


def circuit_lines(deck: Deck) -> list[str]:
    """Elements, models, parameters and options, with includes in place. No title and no `.end`."""
    return [line.text for line in _circuit(deck)]


def carded_lines(deck: Deck) -> list[Line]:
    """`circuit_lines`, each with the card that it was written from."""
    return _circuit(deck)


def _circuit(deck: Deck) -> list[Line]:
    lines = list(map(Line, _options(deck)))
    for name, (value, card) in deck.top.formulas.items():
        if card.kind == ".step":  # Nothing else defines it.
            value = deck.settings.get(deck.top, {}).get(name, value)
            lines.append(Line(f".param {name}={number(value)}", card))
    lines += _lines(deck, deck.top)
    # ngspice knows only 0 and gnd as ground.
    for k, alias in enumerate(sorted(deck.grounds - {"gnd"})):
        word = re.compile(rf"(?<![^\s(,]){re.escape(alias)}(?![^\s),])", re.IGNORECASE)
        if word.search(joined(lines)) and all(alias not in s.pins for s in deck.subcircuits):
            lines += [Line(f".global {alias}"), Line(f"Vmor_ground{k} {alias} 0 0")]
    return lines


def _lines(deck: Deck, scope: Scope) -> Iterator[Line]:
    for card in scope.cards:
        if card.kind == ".subckt":
            yield Line(_renamed(card), card)
            yield from _lines(deck, card.spec)
            yield Line(".ends", card.spec.end)
        elif card.kind in _CIRCUIT:
            if card.kind == ".model" and (found := _RUNS_CODE.search(card.text)):
                raise UnsupportedError(f"a {found[1]} model would run a program", card.where)
            yield Line(_renamed(card), card)
            for name, value in deck.settings.get(scope, {}).items() if scope is deck.top else ():
                if scope.formulas[name][1] is card:  # The last definition holds.
                    yield Line(f".param {name}={number(value)}", card)
        elif card.target and card.target in deck.settings:
            yield Line(_one_line(_with_settings(card, deck.settings[card.target])), card)
        elif card.is_element:
            if not (card.text[0].isascii() and card.text[0].isalpha()):
                raise UnsupportedError(f"ngspice has no element {card.text[0]!r}", card.where)
            for text in _plain_elements(card):
                yield Line(_one_line(text), card)
        elif card.opaque and card.kind != ".options":
            raise UnsupportedError(f"this card is not passed to ngspice: {card.opaque}", card.where)


def _with_settings(call: Card, settings: Mapping[str, float]) -> str:
    text = call.text
    for name, value in settings.items():
        text = re.sub(rf"(?i)[\s,]{re.escape(name)}{_VALUE}", "", text)
        text += f" {name}={number(value)}"
    return text


def _plain_elements(card: Card) -> list[str]:
    """An element, with LTspice's Rser= and its kin as elements of their own and no ratings."""
    params = getattr(card.spec, "params", None)
    if params is None or card.opaque or card.kind not in "rclvib":
        return [card.text]
    text, silent = card.text, " noisy=0" * (params.get("noisy") == 0)
    if card.kind in "rcl":
        text, flags = NOISELESS.subn("", _RATING.sub("", text))
        text += silent * (card.kind == "r" and flags > 0)
    if not _PARASITIC.search(text):
        return [text]

    def typed(name: str, if_zero: float = 0.0) -> str:
        if isinstance(value := params[name], float):
            return number(value)
        formula = "(" + value.text.strip("{}'") + ")"
        return f"{{{formula}==0 ? {if_zero:g} : {formula}}}" if if_zero else f"{{{formula}}}"

    def element(name: str, plus: str, minus: str) -> list[str]:
        if not params.get(name):  # Zero means that there is none.
            return []
        value = typed(name, _OPEN_OHMS if name in ("rpar", "rlshunt") else 0.0)
        copies = f" m={typed('m')}" if "m" in params and card.kind not in "vi" else ""
        return [f"{name}_{card.name} {plus} {minus} {value}{copies}{silent * (name[0] == 'r')}"]

    start, end = card.nodes
    added = element("rpar", start, end) + element("cpar", start, end)
    for name in ("rser", "lser"):
        if params.get(name):
            inner = f"{card.name}#{name}"
            added += element(name, start, inner)
            added += element("rlshunt", start, inner) if name == "lser" else []
            start = inner
    return [_FIRST_NODE.sub(lambda m: m[1] + start, _PARASITIC.sub("", text)), *added]


def _renamed(card: Card) -> str:
    """The directive under its usual name, since ngspice goes by how a name begins."""
    return _one_line(re.sub(r"^\.\w+", card.kind.replace("global_", ""), card.text, count=1))


def _one_line(text: str) -> str:
    # A backquote runs a shell command wherever the interpreter sees it; backslashes join lines.
    return _UNPRINTABLE.sub(" ", text).replace("`", "_").rstrip("\\ ")


def _options(deck: Deck) -> Iterator[str]:
    for name, value in deck.options.items():
        if name not in OPTIONS:
            continue
        if value is True:
            yield f".options {name}"
        elif not isinstance(value, str):
            yield f".options {name}={number(value)}"
        elif value.isascii() and value.isalnum():
            yield f".options {name}={value}"
    yield f".options temp={number(deck.temperature)}"


def _analysis_cards(analysis: Analysis) -> list[str]:
    """Cards to be run one by one. A list of points takes several, since ngspice has no lists."""
    match analysis:
        case Tran(step, stop, start, max_step, uic):
            times = [step, stop, start, *([max_step] if max_step else [])]
            return [f".tran {' '.join(map(number, times))}{' uic' * uic}"]
        case Noise(frequencies, output, reference, source):
            if not all(map(_PLAIN_NAME.fullmatch, (output, reference, source))):
                raise UnsupportedError(f"ngspice cannot take the names in .noise v({output})")
            nodes = output if reference == "0" else f"{output},{reference}"
            f = np.array(frequencies)
            two = [f"lin 2 {number(f[0])} {number(f[-1])}"] * (len(f) == 2)
            return [
                f".noise v({nodes}) {_flat_name(source)} {x}" for x in two or _frequency_sweeps(f)
            ]
        case Ac(frequencies):
            return [f".ac {sweep}" for sweep in _frequency_sweeps(np.array(frequencies))]
        case Dc(source, values, None):
            return [f".dc {sweep}" for sweep in _source_sweeps(source, values)]
        case Dc(source, values, str(outer_source), outer_values):
            inner = _source_sweeps(source, values)
            outer = _source_sweeps(outer_source, outer_values, split=len(inner) > 1)
            return [f".dc {first} {second}" for second in outer for first in inner]
    return [".op"]


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-7, atol=0)


def _source_sweeps(source: str, values: Sequence[float], split: bool = False) -> list[str]:
    if not _PLAIN_NAME.fullmatch(source):
        raise UnsupportedError(f"ngspice cannot sweep a source named {source!r}")
    source = _flat_name(source)
    if split or not _is_even(np.array(values)):
        return [f"{source} {number(v)} {number(v + 0.5)} 1" for v in values]
    step = (values[-1] - values[0]) / (len(values) - 1)
    # Half a step more, so that round-off neither drops nor adds a point.
    return [f"{source} {number(values[0])} {number(values[-1] + step / 2)} {number(step)}"]


def _frequency_sweeps(f: np.ndarray) -> list[str]:
    if len(f) > 2 and f[-1] > f[0] and _is_even(f):
        return [f"lin {len(f)} {number(f[0])} {number(f[-1])}"]
    if len(f) > 2 and f.min() > 0 and f[-1] > f[0] and _is_even(np.log(f)):
        octaves, decades = math.log2(f[-1] / f[0]), math.log10(f[-1] / f[0])
        if abs((per_octave := (len(f) - 1) / octaves) - round(per_octave)) < 1e-6:
            return [f"oct {round(per_octave)} {number(f[0])} {number(f[-1] * (1 + 1e-9))}"]
        # ngspice fits floor(decades * density) equal steps between the two ends.
        density = math.ceil((len(f) - 1) / decades - 1e-6)
        if math.floor((decades + 1e-12) * density) == len(f) - 1:
            return [f"dec {density} {number(f[0])} {number(f[-1] * (1 + 1e-11))}"]
    return [f"lin 1 {number(one)} {number(one)}" for one in f]


def _flat_name(element: str) -> str:
    """ngspice calls the element x1.r3 r.x1.r3."""
    path, _, local = element.rpartition(".")
    return f"{local[0]}.{element}" if path.startswith("x") else element


def vector_names(signal: str) -> list[str]:
    """The vectors that may hold a signal, the likeliest first."""
    name = signal[2:-1]
    if signal.startswith("v"):
        return [signal]
    name = _flat_name(name)
    parameter = _CURRENT_PARAMETER.get(name[0])
    return [f"i({name})"] * (name[0] in "bvleh") + [f"@{name}[{parameter}]"] * bool(parameter)


def _save_cards(*probes_by_analysis: Sequence[Probe]) -> list[str]:
    names: list[str] = []
    for probes in probes_by_analysis:
        signals = probe_signals(probes)
        # The command interpreter reads these cards, so it gets no name that it could act on.
        plain = [signal for signal in signals if _PLAIN_NAME.fullmatch(signal[2:-1])]
        vectors = [name for signal in plain for name in vector_names(signal)]
        if len(plain) < len(signals) or not any(name[0] == "v" for name in vectors):
            names.insert(0, "all")
        names += vectors
    return [f".save {name}" for name in dict.fromkeys(names)]
