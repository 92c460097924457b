"""A flat circuit: numbers only, with names such as `x1.n5` and `x1.r3`.

Terminals are indices into `Circuit.nodes`, where 0 is ground. Current flows from `a` through an
element to `b`. Multipliers (`m=`) are already part of every value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from netlist.deck import GROUND, Card
from netlist.devices import DiodeCard
from netlist.expr import ZERO, Expr
from netlist.expr.affine import Terms
from netlist.sources import Source

GMIN, NOMINAL_CELSIUS = 1e-12, 27.0  # SPICE's defaults for the options gmin, and temp and tnom
SMALLEST_OHMS = 1e-12  # what ngspice 46 makes of any smaller resistor
SHORT_OHMS = (
    10 * SMALLEST_OHMS
)  # Up to this a resistor is a short: its conductance would drown all.


def _no_indices() -> np.ndarray:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Branches:
    """All resistors, capacitors or inductors, in ohms, farads or henries. A resistor may be 0.

    For couplings, `a` and `b` index the inductors and `values` are the coefficients k.
    `cards` has the card that each came from, or is empty. One card may give several branches.
    """

    names: Sequence[str] = ()
    a: np.ndarray = field(default_factory=_no_indices)
    b: np.ndarray = field(default_factory=_no_indices)
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    cards: Sequence[Card] = ()

    def __len__(self) -> int:
        return len(self.values)

    def scaled(self, factors: np.ndarray | float) -> Branches:
        return replace(self, values=self.values * factors)


class Independent(NamedTuple):
    """A V or I element. `kind` is "v" or "i", and the output is `gain` times the source."""

    name: str
    kind: str
    a: int
    b: int
    source: Source
    gain: float = 1.0
    card: Card | None = None


class Controlled(NamedTuple):
    """A linear E, F, G, H or B. Its voltage or current is a sum of gains times signals.

    `kind` is "v" or "i". A signal is `v(node)` or `i(element)`. The time derivative of the sum
    `rates` adds to the output, and so does `gain` times the source `offset`.
    """

    name: str
    kind: str
    a: int
    b: int
    terms: Terms
    rates: Terms = ()
    offset: Source | None = None
    gain: float = 1.0
    card: Card | None = None


class Behavioural(NamedTuple):
    """An element whose voltage or current is `gain` times (`expr` + d/dt `charge`).

    `kind` is "v" or "i". The variables are `time` and x0, x1, ..., the sums of signals `reads`.
    """

    name: str
    kind: str
    a: int
    b: int
    expr: Expr
    reads: tuple[Terms, ...]
    charge: Expr = ZERO
    gain: float = 1.0
    card: Card | None = None


class Diode(NamedTuple):
    """A junction from `a` to `b`, `multiplier` times over, behind `resistance` ohms in all."""

    name: str
    a: int
    b: int
    junction: DiodeCard
    resistance: float = 0.0
    multiplier: float = 1.0
    card: Card | None = None


class ResistorNoise(NamedTuple):
    """A resistor's noise: `share` times the thermal noise at the circuit's temperature, and
    `kf * abs(i)**af / f**ef` in A^2/Hz. `unknown` says why that of `card` is not modelled.
    """

    share: float = 1.0
    kf: float = 0.0
    af: float = 1.0
    ef: float = 1.0
    unknown: str = ""
    card: Card | None = None

    def times(self, copies: float) -> ResistorNoise:
        """That of so many in parallel, in terms of their whole current."""
        return self._replace(kf=self.kf * copies ** (1 - self.af)) if self.kf else self


class Opaque(NamedTuple):
    """A device that we do not model."""

    name: str
    nodes: tuple[int, ...]
    reason: str
    card: Card | None = None


@dataclass(frozen=True, eq=False)
class Circuit:
    """`initial` and `initial_uic` are as in `Equations`. Temperatures are in degrees Celsius.

    `probed` names the elements whose current must be a state even if MNA needs none for them.
    `varying` are the cards, taken at their nominal value, that change from run to run.
    `dialect` is the deck's, since the law of a diode depends on it.
    `noise` names the resistors, and the diodes, whose resistance is not plainly thermal.
    `shared` holds what was worked out once for this circuit and all copies made by `replace`.
    """

    nodes: Sequence[str] = (GROUND,)
    resistors: Branches = field(default_factory=Branches)
    capacitors: Branches = field(default_factory=Branches)
    inductors: Branches = field(default_factory=Branches)
    couplings: Branches = field(default_factory=Branches)
    sources: Sequence[Independent] = ()
    controlled: Sequence[Controlled] = ()
    behavioural: Sequence[Behavioural] = ()
    diodes: Sequence[Diode] = ()
    opaque: Sequence[Opaque] = ()
    varying: Sequence[Card] = ()
    probed: frozenset[str] = frozenset()
    initial: Mapping[str, float] = field(default_factory=dict)
    initial_uic: Sequence[tuple[str | None, str | None, float]] = ()
    temperature: float = NOMINAL_CELSIUS
    nominal_temperature: float = NOMINAL_CELSIUS
    gmin: float = GMIN
    dialect: str = "ngspice"
    noise: Mapping[str, ResistorNoise] = field(default_factory=dict)
    shared: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def index(self) -> dict[str, int]:
        """Each node's position in `nodes`."""
        return {name: k for k, name in enumerate(self.nodes)}

    @property
    def counts(self) -> dict[str, int]:
        """How many elements there are of each sort that occurs."""
        sorts = (
            "resistors", "capacitors", "inductors", "couplings", "sources", "controlled",
            "behavioural", "diodes", "opaque",
        )  # fmt: skip
        return {sort: count for sort in sorts if (count := len(getattr(self, sort)))}

    def scaled(
        self,
        r: np.ndarray | float = 1.0,
        c: np.ndarray | float = 1.0,
        l: np.ndarray | float = 1.0,
    ) -> Circuit:
        """A copy with values times these factors, one for all or one each. It shares the rest."""
        return replace(
            self,
            resistors=self.resistors.scaled(r),
            capacitors=self.capacitors.scaled(c),
            inductors=self.inductors.scaled(l),
        )
