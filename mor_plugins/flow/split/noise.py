"""The elements that stay as typed where noise is kept."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from netlist.deck import Card, Deck, Scope
from netlist.flatten import Instance
from netlist.flatten.evaluation import is_behavioural
from netlist.spice.changes import swept_names
from netlist.spice.specs import Spec
from netlist.writing import NOISELESS

# Without its controlled sources a block is passive, and its noise cheap to keep. They stay out if
# they are so few, or if there are so many other elements to each.
FEW_AMPLIFIERS, ELEMENTS_TO_EACH = 12, 50

AMPLIFIER = "a controlled source, which leaves a passive block whose noise can be kept"
FLICKER = "has flicker noise, which depends on its own current"
FORMULA = "has a formula as its value, on whose noise simulators differ"
MUTED = "a diode that is marked as noiseless"
WARMER = "has a temperature of its own, which its noise keeps while the circuit's changes"


def staying_for_noise(deck: Deck, uses: Mapping[Scope, Sequence[Instance]]) -> dict[Card, str]:
    """Each such card, with the reason."""
    found, is_swept = {}, "temp" in {*swept_names(deck), *deck.live}
    amplifiers = {
        x: len(uses[scope]) for scope in uses for x in scope.intricate if x.kind in "efgh"
    }
    elements = sum(len(scope.cards) * len(found) for scope, found in uses.items())
    if sum(amplifiers.values()) <= max(FEW_AMPLIFIERS, elements / ELEMENTS_TO_EACH):
        found = dict.fromkeys(amplifiers, AMPLIFIER)
    for scope in uses:
        for card in scope.intricate:
            is_resistor = card.kind == "r" and not card.opaque
            if is_resistor and (why := _why_not_thermal(scope, card.spec, is_swept)):
                found[card] = why
            elif card.kind == "d" and NOISELESS.search(card.text):
                found[card] = MUTED
    return found


def _why_not_thermal(scope: Scope, spec: Spec, is_swept: bool) -> str:
    """Why a resistor's noise is no fixed multiple of kT, or ""."""
    if spec.params.get("noisy") == 0:
        return ""
    if any(map(is_behavioural, spec.formulas())):
        return FORMULA  # In ngspice, a setting outside the deck decides whether it has any.
    model = scope.model(spec.model) if spec.model else None
    if model and model[1].spec.params.get("kf"):
        return FLICKER
    return WARMER if is_swept and {"temp", "dtemp"} & spec.params.keys() else ""
