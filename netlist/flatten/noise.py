"""How the noise of one element differs from that of a plain resistor."""

from __future__ import annotations

from collections.abc import Mapping

from netlist.circuit import NOMINAL_CELSIUS, ResistorNoise
from netlist.deck import NGSPICE, Card, Deck
from netlist.mna.junction import KELVIN
from netlist.spice.parameters import option

SILENT = ResistorNoise(share=0.0)
_DEFAULT_SIZE = 10e-6  # metres: ngspice's length and width of a resistor that gives only the other

Numbers = Mapping[str, float]


def of_resistor(deck: Deck, params: Numbers, model: Numbers, celsius: float) -> ResistorNoise:
    """`celsius` is the resistor's own temperature."""
    if not params.get("noisy", 1.0):
        return SILENT
    noise = ResistorNoise(_warmth(deck, params, celsius))
    if not model.get("kf"):
        return noise
    kf = model["kf"] / _flicker_area(deck, params, model)
    noise = noise._replace(kf=kf, af=model.get("af", 1.0), ef=model.get("ef", 1.0))
    return noise.times(params.get("m", 1.0))


def of_formula(deck: Deck, card: Card, params: Numbers) -> ResistorNoise:
    """ngspice makes a B source of a resistor whose value is a formula of signals or of `temper`."""
    if params.get("noisy", deck.dialect not in NGSPICE):
        unknown = "the noise of a resistor whose value is a formula is not modelled"
        return ResistorNoise(0.0, unknown=unknown, card=card)
    return SILENT


def of_diode(deck: Deck, params: Numbers, copies: float, celsius: float) -> ResistorNoise:
    """That of its series resistance. ngspice 39 ignores its temperature, and miscounts it."""
    if deck.dialect == "ngspice39":
        return ResistorNoise(params.get("area", 1.0) * copies**2)
    return ResistorNoise(_warmth(deck, params, celsius))


def _warmth(deck: Deck, params: Numbers, celsius: float) -> float:
    """An element's absolute temperature over the circuit's, as its simulator's noise has it."""
    if "temp" in params and deck.dialect in NGSPICE:
        if deck.dialect == "ngspice39":
            return 1.0
        celsius += option(deck, "tnom", NOMINAL_CELSIUS)  # ngspice 46 does add these two.
    return (celsius + KELVIN) / (deck.temperature + KELVIN)


def _flicker_area(deck: Deck, params: Numbers, model: Numbers) -> float:
    if "l" not in params and "w" not in params:
        return 1.0
    scale = option(deck, "scale", 1.0)
    length = params["l"] * scale if "l" in params else model.get("l", _DEFAULT_SIZE)
    width = params["w"] * scale if "w" in params else model.get("defw", _DEFAULT_SIZE)
    length, width = length - 2 * model.get("short", 0.0), width - 2 * model.get("narrow", 0.0)
    return float(abs(length) ** model.get("lf", 1.0) * abs(width) ** model.get("wf", 1.0)) or 1.0
