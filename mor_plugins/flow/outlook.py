"""What models a reduction will give, as far as that shows before any is built."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

from mor_plugins.contracts import Expected, Outlook, Reducer
from mor_plugins.flow.request import Request
from mor_plugins.flow.split import split
from mor_plugins.systems.base import System
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.scattering import SParameters
from netlist.deck import Deck


def outlook(source: Any, request: Request) -> Outlook:
    return Outlook(source, cache(lambda: _models(source, request)))


def _models(source: Any, request: Request) -> Sequence[Expected]:
    reducer = request.reducer
    if isinstance(source, SParameters):
        return [Expected(source.name, source.ports, LinearSystem)]
    if isinstance(source, System):
        kind = _kind(reducer, is_block=False) if source.lower().devices else LinearSystem
        ports = len(source.labels.pins) or source.inputs * (source.inputs == source.outputs)
        return [Expected("the system", ports, kind)]
    if not isinstance(source, Deck):
        return []
    settings = {"subckt": request.subckt, "keep": request.keep, "bench": request.bench}
    return [
        Expected(
            block.name,
            len(block.model.pins),
            LinearSystem if block.model.is_linear else _kind(reducer, is_block=True),
            is_sure=not request.may_leave,
        )
        for block in split(
            source, **settings, eager=not request.may_leave, noise=request.noise
        ).blocks
    ]


def _kind(reducer: Reducer, is_block: bool) -> type | None:
    """Of the method's model of something nonlinear. A method for blocks keeps their devices."""
    converts = any(kind is not System and issubclass(kind, System) for kind in reducer.types)
    if reducer.gives is None and Multiport in reducer.types and (is_block or not converts):
        return NonlinearSystem
    return reducer.gives
