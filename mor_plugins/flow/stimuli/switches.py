"""A bench's plain switches as conductances, which the built-in simulator can run.

A block is then trained and examined between its real source and load. Otherwise ideal sources must
play its recorded pin voltages back, and a switch's jump asks far more of a model that way.
"""

from __future__ import annotations

import re
from dataclasses import replace

from netlist.circuit import Behavioural, Circuit, Opaque
from netlist.deck import GROUND, Deck
from netlist.devices import argument
from netlist.expr import call
from netlist.numbers import number
from netlist.spice.models import model_type


def with_plain_switches(circuit: Circuit, deck: Deck) -> Circuit:
    """The circuit as it is, unless all that is not modelled in it are such switches."""
    found = [_as_conductance(device, circuit, deck) for device in circuit.opaque]
    if not found or None in found:
        return circuit
    return replace(circuit, behavioural=[*circuit.behavioural, *filter(None, found)], opaque=())


def _as_conductance(device: Opaque, circuit: Circuit, deck: Deck) -> Behavioural | None:
    """A top-level S card that a source controls, with plain numbers and no hysteresis."""
    card = device.card
    if card is None or card.kind != "s" or card.name != device.name or len(device.nodes) != 4:
        return None
    model = deck.top.models.get(getattr(card.spec, "model", ""))
    if model is None or model_type(model.text) != "sw" or len(card.text.split()) != 6:
        return None
    words = re.findall(r"[^\s=(),]+", model.text.lower())[3:]
    values = {"vt": 0.0, "vh": 0.0, "ron": 1.0, "roff": 1 / circuit.gmin if circuit.gmin else 0.0}
    for name, word in zip(words[::2], [*words[1::2], ""], strict=False):
        if name not in values or (value := number(word, deck.dialect)) is None:
            return None
        values[name] = value
    a, b, plus, minus = device.nodes
    is_driven = any(x.kind == "v" and {x.a, x.b} == {plus, minus} for x in circuit.sources)
    if values["vh"] or min(values["ron"], values["roff"]) <= 0 or not is_driven:
        return None

    def across(high: int, low: int) -> tuple[tuple[str, float], ...]:
        ends = (circuit.nodes[high], 1.0), (circuit.nodes[low], -1.0)
        return tuple((f"v({node})", sign) for node, sign in ends if node != GROUND)

    is_on = call("lt", values["vt"], argument(1))
    current = argument(0) * call("if", is_on, 1 / values["ron"], 1 / values["roff"])
    return Behavioural(
        device.name, "i", a, b, current, (across(a, b), across(plus, minus)), card=card
    )
