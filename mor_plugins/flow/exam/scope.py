"""What a deck asks for that the exam cannot run."""

from __future__ import annotations

import re

from netlist.deck import Deck
from netlist.errors import listed
from netlist.spice.analyses import NOISE_NOT_READ
from netlist.spice.settings import ANALYSES_NOT_RUN

_COMMAND = re.compile(r"(?m)^\s*(op|dc|ac|tran|noise|tf|pz|sens|disto|pss|sp|hb)(?!\S)")
# These bring out what a small error in a waveform says little about.
_DERIVED = re.compile(
    r"(?m)\b(?:deriv|vecd|integ|mean|avg|stddev|i?fft)(?=\()|^(?:fft|psd|spec|fourier)\b"
)


def foreign_analyses(deck: Deck) -> list[str]:
    """Those such as `.pz`, whose results depend on more than a block's responses.

    A `.noise` is one if its values cannot be read, since its band is then unknown.
    """
    unread = any(error.cause.startswith(NOISE_NOT_READ) for error in deck.unsupported)
    return [kind for kind in _asked(deck) if kind in ANALYSES_NOT_RUN] + [".noise"] * unread


def unexamined(deck: Deck) -> list[str]:
    """A few words on each analysis, probe and measurement that is not compared."""
    run = {f".{analysis.kind}" for analysis in deck.analyses}
    run |= {".noise"} if any(x.cause.startswith(".noise") for x in deck.unsupported) else set()
    found = foreign_analyses(deck)
    found += [
        f"the control block's {kind[1:]}" for kind in _asked(deck) if kind not in {*run, *found}
    ]
    for error in deck.unsupported:
        if not any(kind in error.cause for kind in foreign_analyses(deck)):
            found.append(f"line {error.where.line if error.where else '?'}: {error.cause}")
    for each in deck.measurements:
        if each.unsupported:
            found.append(f"the result of .meas {each.name} ({each.unsupported})")
    scripts = "\n".join(card.text.lower() for card in deck.top.intricate if card.kind == ".control")
    if functions := dict.fromkeys(_DERIVED.findall(scripts)):
        found.append(f"what the control block computes by {listed(functions)}")
    kinds = {card.kind for card in deck.top.intricate}
    return found + [f"the harmonics of {kind}" for kind in (".four", ".fft") if kind in kinds]


def _asked(deck: Deck) -> list[str]:
    kinds = []
    for card in deck.top.intricate:
        if card.kind in ANALYSES_NOT_RUN:
            kinds.append(card.kind)
        elif card.kind == ".control":
            kinds += [f".{command}" for command in _COMMAND.findall(card.text.lower())]
    return list(dict.fromkeys(kinds))
