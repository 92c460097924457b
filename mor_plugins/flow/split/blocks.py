"""A block: cards that are reduced together, and the multiport that they make."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import Location
from mor_plugins.systems.box import Ranges
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.circuit import Circuit
from netlist.deck import Card, Scope
from netlist.expr import Expr, evaluate
from netlist.expr.live import Point
from netlist.mna import assemble
from netlist.mna.noise import noise_sources


class Site(NamedTuple):
    """One use of a block in the bench: flat node names, with "0" for ground.

    The block's live parameters have the `typed` values, and follow the user's by `formulas`.
    """

    path: str
    pins: tuple[str, ...]
    taps: tuple[str, ...]
    multiplier: float
    typed: Point = {}  # noqa: RUF012  Neither is ever changed.
    formulas: Mapping[str, Expr] = {}

    def values_at(self, point: Point) -> Point:
        if not point:
            return self.typed
        return {name: float(evaluate(each, point)) for name, each in self.formulas.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Block:
    """Cards of one scope that are reduced together, and stand for `elements` flat elements.

    `circuit` and `model` use the scope's own names, and `prefix` occurs nowhere in the deck.
    `whole` says that the block is the entire body of a definition, and `pooled` that it is a
    collection of small networks of resistors and capacitors. `assumptions` are what a model of it
    takes as fixed, the values of `parameters` among them.

    `live` has the ranges of the parameters that it must follow, under the scope's own names.
    `live_cards` has the card of each flat element that depends on them, and `circuit_at` gives
    the circuit for other values.
    """

    name: str
    model: Multiport
    elements: int
    where: Location
    sites: tuple[Site, ...]
    prefix: str
    circuit: Circuit
    scope: Scope
    cards: Sequence[Card]
    whole: bool = False
    pooled: bool = False
    assumptions: Sequence[str] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    live: Ranges = field(default_factory=dict)
    live_cards: Sequence[Card] = ()
    circuit_at: Callable[[Point], Circuit] | None = None

    def __repr__(self) -> str:
        return f"Block({self.name!r}, {self.elements} elements, {len(self.model.pins)} pins)"


def multiport(
    circuit: Circuit, pins: Sequence[str], taps: Sequence[str] = (), noise: bool = False
) -> Multiport:
    """The circuit as seen from `pins`, with the voltages of `taps` as outputs.

    With `noise` its system has that of the resistors, or it is an `UnsupportedError`.
    """
    equations = assemble(circuit, pins=pins)
    index = {signal: k for k, signal in enumerate(equations.signals)} if taps else {}
    columns = np.array([index[f"v({tap})"] for tap in taps], dtype=int)
    shape = (len(taps), len(equations.signals))
    C = sp.csr_array((np.ones(len(taps)), (np.arange(len(taps)), columns)), shape=shape)
    system = NonlinearSystem(equations.A, equations.B, C, None, equations.E, equations.devices)
    if noise:
        system = replace(system, noise=noise_sources(circuit, equations.signals).whole().covariance)
    return Multiport(system, tuple(pins), equations.sources, tuple(taps), equations.signals)
