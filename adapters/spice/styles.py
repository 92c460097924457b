"""How each simulator spells the few things on which they differ."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from netlist.deck import NGSPICE
from netlist.expr.text import SPICE

# An expression up to an operator or a comma, but not one inside a signal or a number.
_UNBREAKABLE = re.compile(r"(?:V\([^()]*\)|\de[-+]|[^-+*/,])+[-+*/,]*")
_IF = "if({0},{1},{2})"


@dataclass(frozen=True)
class Style:
    """A dialect's way of writing. The defaults are ngspice's.

    behavioural    The letter and the value of a source with a formula, for "i" and for "v".
    functions      The forms of operations, as `to_text` takes them.
    repeating      A PWL that repeats, if the dialect has one with a repeat time.
    keywords       Other names for the shapes of sources.
    most_values    How many values a shape takes, where that is fewer than in ngspice.
    diode          A diode's instance parameters, or None for any.
    model_names    A diode model's name for one of ngspice's model or instance parameters.
    bare_area      Whether a diode's area has no name before it.
    ideal_coils    Whether an inductor that is not coupled has no resistance.
    least_ohms     A smaller resistor is silently raised to this.
    dotted_names   Whether a node may have a period in its name, without that meaning a hierarchy.
    width          The longest line, if there is a limit.
    quoted         Whether an expression is a quoted string, which goes on after two backslashes.
    silent         What follows the value of a resistor that makes no noise, if there can be one.
    computed       The form of a value that is worked out from parameters.
    temperature    What an expression calls the temperature.
    """

    name: str
    behavioural: Mapping[str, tuple[str, str]] = field(
        default_factory=lambda: {"i": ("B", "I={%s}"), "v": ("B", "V={%s}")}
    )
    functions: Mapping[str, str] = field(default_factory=lambda: SPICE)
    repeating: str | None = "PWL({points}) r={repeat} td={delay}"
    keywords: Mapping[str, str] = field(default_factory=dict)
    most_values: Mapping[str, int] = field(default_factory=dict)
    diode: Collection[str] | None = None
    model_names: Mapping[str, str] = field(default_factory=dict)
    bare_area: bool = False
    ideal_coils: bool = True
    least_ohms: float = 0.0
    dotted_names: bool = True
    width: int | None = None
    quoted: bool = False
    silent: str | None = "noisy=0"
    computed: str = "{%s}"
    temperature: str = "temper"

    def wrap(self, card: str, formula: str = "") -> list[str]:
        """The lines of a card that may end in a behavioural source's `formula`."""
        whole = f"{card} {formula}".rstrip()
        if self.width is None or len(whole) <= self.width:
            return [whole]
        words = [f"{word} " for word in card.split()]
        lines = [""]
        for k, piece in enumerate(words + _UNBREAKABLE.findall(formula)):
            end, start = (r" \\", "") if self.quoted and k > len(words) else ("", "+ ")
            if lines[-1] and len(lines[-1] + piece + r" \\") > self.width:
                lines[-1] = lines[-1].rstrip() + end
                lines.append(start)
            lines[-1] += piece
        return [line.rstrip() for line in lines]


def _by_logarithms(choice: str) -> dict[str, str]:
    """The inverse hyperbolic functions, for a dialect that has none and calls ln "log"."""
    root = "sqrt({0}*{0}+1.0)"
    # Each side of zero has the form that does not cancel there.
    asinh = choice.format("({0}<0.0)", f"(-log({root}-{{0}}))", f"log({root}+{{0}})")
    return {
        "log": "log({0})",
        "asinh": f"({asinh})",
        "acosh": "(log({0}+sqrt({0}*{0}-1.0)))",
        "atanh": "(0.5*log((1.0+{0})/(1.0-{0})))",
    }


_LTSPICE = Style(
    "LTspice",
    # Braces would have the formula evaluated once, before the run.
    behavioural={"i": ("B", "I=%s"), "v": ("B", "V=%s")},
    functions={
        **SPICE,
        "if": _IF,
        "pow": "pow({0},{1})",
        "eq": "(abs({0}-{1})<=0.0)",
        "nonzero": "(abs({0})>0.0)",
    },
    repeating=None,
    keywords={"SIN": "SINE"},
    most_values={"SFFM": 5},
    diode=("area", "temp"),
    bare_area=True,
    ideal_coils=False,
    silent="noiseless",
    temperature="temp",
)
_PSPICE = Style(
    "PSpice",
    behavioural={"i": ("G", "VALUE={%s}"), "v": ("E", "VALUE={%s}")},
    functions={**SPICE, **_by_logarithms(_IF), "if": _IF, "pow": "pwr({0},{1})"},
    repeating=None,
    most_values={"PULSE": 7, "SFFM": 5},
    diode=("area",),
    model_names={"tnom": "t_measured", "temp": "t_abs", "dtemp": "t_rel_global"},
    bare_area=True,
    dotted_names=False,
    width=132,
    silent=None,
    temperature="temp",
)
_HSPICE = Style(
    "HSPICE",
    behavioural={"i": ("G", "CUR='%s'"), "v": ("E", "VOL='%s'")},
    functions={
        **SPICE,
        **_by_logarithms(SPICE["if"]),
        "floor": "(nint({0})-(({0}<nint({0})) ? 1.0 : 0.0))",
    },
    repeating="PWL({points} R={repeat} TD={delay})",
    most_values={"PULSE": 7, "SFFM": 5},
    diode=("area", "pj", "dtemp"),
    model_names={"tnom": "tref"},
    least_ohms=1e-5,
    dotted_names=False,
    width=1024,
    quoted=True,
    silent="noise=0",
    computed="'%s'",
)
_XYCE = Style(
    "Xyce",
    temperature="temp",
    repeating="PWL {points} TD={delay} R={repeat}",
    most_values={"PULSE": 7, "SFFM": 5},
    silent=None,
)
STYLES: Mapping[str, Style] = {
    **dict.fromkeys(NGSPICE, Style("ngspice")),
    "ltspice": _LTSPICE,
    "pspice": _PSPICE,
    "hspice": _HSPICE,
    "xyce": _XYCE,
}
