"""How a request splits a deck: with which parameters live, if any."""

from __future__ import annotations

from mor_plugins.flow.request import Request
from mor_plugins.flow.split import Split, split
from mor_plugins.systems.box import Ranges
from netlist.deck import Deck
from netlist.spice.ranges import swept_ranges

_FEW_SWEPT = 8  # So few swept elements are best left as typed, which is exact at any value.
_FOR_NOISE = "no model keeps both the noise and a live parameter"
_NO_MODEL = "no model that follows the parameters would do"


def first_split(deck: Deck, request: Request) -> Split:
    asked = request.params
    if not request.reducer.keeps_parameters:
        return _split(deck, request)
    if request.noise:
        return _split(deck, request, asked or None, _FOR_NOISE)
    if asked:
        return _split(deck, request, asked)
    if swept_ranges(request.bench or deck):
        parts = _split(deck, request, {})
        if not parts.space or sum(len(block.live_cards) for block in parts.blocks) > _FEW_SWEPT:
            return parts
    return _split(deck, request)


def with_dependents_as_typed(deck: Deck, request: Request) -> Split:
    """For where no model can follow the parameters."""
    return _split(deck, request, request.params or None, _NO_MODEL)


def _split(deck: Deck, request: Request, live: Ranges | None = None, as_typed: str = "") -> Split:
    return split(
        deck,
        subckt=request.subckt,
        keep=request.keep,
        bench=request.bench,
        eager=not request.may_leave,
        noise=bool(request.noise),
        live=live,
        as_typed=as_typed,
        tol=request.tol,
    )
