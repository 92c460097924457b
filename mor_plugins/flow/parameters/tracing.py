"""A block's equations as sums of terms, and the cards whose dependence has no such form."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.systems.box import Box, Ranges
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import Climate, ParametricSystem
from mor_plugins.systems.terms import MOST_TERMS, Sharing, cores_of
from netlist.circuit import (
    SHORT_OHMS,
    Behavioural,
    Branches,
    Circuit,
    Controlled,
    Diode,
    Independent,
)
from netlist.deck import Card
from netlist.devices import argument
from netlist.expr import Const, Expr, evaluate, variables
from netlist.expr.live import TEMPERATURE, Live, Point, any_live, at_values, constants, value_at
from netlist.mna import stamped
from netlist.sources import Source

UNTRACED = "a model cannot follow the way in which it depends on the parameters"
TOO_VARIED = f"the block's elements follow the parameters in more than {MOST_TERMS} ways"
INFINITE = "it is zero or has no value somewhere in the ranges of the parameters"

_AGREEMENT = 1e-9  # between a formula and the reader's own number, which differ only by rounding
_TRIAL_SIGNALS = np.array([-1.3, -0.21, 0.013, 0.37, 0.9])  # at which two laws are compared
_BRANCHES = "resistors", "capacitors", "inductors", "couplings"
_OTHERS = "sources", "controlled", "behavioural", "diodes"


class Traced:
    """`circuit` has live numbers in it, which are at the values of `nominal`."""

    def __init__(
        self, circuit: Circuit, ranges: Ranges, nominal: Point, derived: Mapping[str, Expr]
    ) -> None:
        behavioural = [_with_plain_gain(each) for each in circuit.behavioural]
        celsius = float(circuit.temperature)
        self.circuit = replace(circuit, behavioural=behavioural, temperature=celsius)
        self._values = list(_live_values(self.circuit))
        used = set(variables(*{value.core for value, _ in self._values}))
        used |= {TEMPERATURE} if circuit.diodes else set()
        self.derived = {name: each for name, each in derived.items() if name in used}
        used.update(variables(*self.derived.values()))
        self.ranges = {name: span for name, span in ranges.items() if name in used}
        self.nominal = {name: nominal[name] for name in self.ranges}

    @property
    def cards(self) -> list[Card]:
        """The card of each element that depends on the parameters."""
        elements = {id(owner): owner for _, owner in self._values}
        if TEMPERATURE in self.ranges:
            elements |= {id(each): each for each in self.circuit.diodes}
        return [card for *_, card in elements.values() if card]

    def untraced(self, plain: Circuit, point: Point) -> dict[Card, str]:
        """The cards whose formulas are not what the reader makes of them at this point."""
        found = []
        sensed = {s[2:-1] for s in _signals(self.circuit) if s[0] == "i"}
        for sort in _BRANCHES:
            ours, theirs = getattr(self.circuit, sort), getattr(plain, sort)
            found += _differing(ours, theirs, point)
            if sort == "resistors":  # These have an equation of their own.
                for name, ohms, card in zip(ours.names, ours.values, ours.cards, strict=True):
                    if type(ohms) is Live and (name in sensed or abs(float(ohms)) <= SHORT_OHMS):
                        found.append(card)
        for sort in _OTHERS:
            ours, theirs = ({x.name: x for x in getattr(c, sort)} for c in (self.circuit, plain))
            for name in ours.keys() | theirs.keys():
                if name not in ours or name not in theirs:
                    found.append((ours.get(name) or theirs[name]).card)
                elif not _follows(ours[name], theirs[name], point):
                    found.append(ours[name].card)
        return dict.fromkeys(filter(None, found), UNTRACED)

    def multiport(self, fixed: Multiport, accuracy: float) -> Multiport | dict[Card, str]:
        """The block, with the pins and taps of `fixed`, or else the cards that stand in its way."""
        equations, stored, conducting = stamped(self.circuit, fixed.pins)
        E, A = list(stored.entries()), list(conducting.entries())
        is_steady = np.array([type(source.dc) is Live for source in equations.sources], bool)
        c = _constant_entries(equations.B, equations.sources)
        sharing = Sharing(cores_of(value for *_, value in (*E, *A, *c)), Box(self.ranges), accuracy)
        for cores, reason in (
            (sharing.infinite | self._through_zero(), INFINITE),
            (sharing.lost, TOO_VARIED),
        ):
            if cores:
                return dict.fromkeys(self._cards_behind(cores), reason)
        size, circuit = len(equations.signals), self.circuit
        column = {signal: k for k, signal in enumerate(equations.signals)}
        C = sp.eye_array(size, format="csr")[[column[f"v({tap})"] for tap in fixed.taps]]
        steady = np.zeros(size)
        np.add.at(steady, [row for row, *_ in c], [float(value) for *_, value in c])
        as_in_39 = circuit.dialect == "ngspice39"
        system: NonlinearSystem = ParametricSystem(
            equations.A,
            equations.B[:, np.flatnonzero(~is_steady)],
            C,
            E=equations.E,
            devices=equations.devices,
            c=steady,
            terms=sharing.terms(size, E, A, c),
            ranges=self.ranges,
            nominal=self.nominal,
            derived=self.derived,
            climate=Climate(circuit.temperature, circuit.nominal_temperature, as_in_39),
        )
        sources = [x for x, gone in zip(equations.sources, is_steady, strict=True) if not gone]
        return replace(fixed, system=system, sources=sources, signals=equations.signals)

    def _through_zero(self) -> set[Expr]:
        """The formulas of resistances that change their sign."""
        cores = cores_of(self.circuit.resistors.values)
        signs = np.sign(Box(self.ranges).values(*cores))
        return {core for core, row in zip(cores, signs, strict=True) if np.ptp(row)}

    def _cards_behind(self, cores: set[Expr]) -> list[Card]:
        """A mutual inductance has no card of its own, so then all may be to blame."""
        found = []
        for value, (*_, card) in self._values:
            if card and (value.core in cores or 1 / value.core in cores):
                found.append(card)
        return found or self.cards


def _with_plain_gain(element: Behavioural) -> Behavioural:
    if type(element.gain) is not Live:
        return element
    gain = Const(element.gain)
    return element._replace(expr=gain * element.expr, charge=gain * element.charge, gain=1.0)


def _live_values(circuit: Circuit) -> Iterator[tuple[Live, tuple[Any, ...]]]:
    """Each live number, and a tuple for its element that ends in the card."""
    for sort in _BRANCHES:
        branches = getattr(circuit, sort)
        if branches.values.dtype == object:
            for value, card in zip(branches.values, branches.cards, strict=True):
                if isinstance(value, Live):
                    yield value, (sort, card)
    for sort in _OTHERS:
        for element in getattr(circuit, sort):
            owner = sort, element.card
            yield from ((x, owner) for x in _numbers(element) if isinstance(x, Live))


def _numbers(element: Independent | Controlled | Behavioural | Diode) -> list[Any]:
    """Those of an element's numbers that may be live."""
    match element:
        case Independent():
            return [element.source.dc]
        case Controlled():
            gains = [gain for _, gain in (*element.terms, *element.rates)]
            return [*gains, element.offset and element.offset.dc]
        case Behavioural():
            return constants(element.expr, element.charge)
    return [*element.junction.values, element.resistance]


def _signals(circuit: Circuit) -> Iterator[str]:
    for linear in circuit.controlled:
        yield from (signal for signal, _ in (*linear.terms, *linear.rates))
    for element in circuit.behavioural:
        yield from (signal for terms in element.reads for signal, _ in terms)


def _differing(ours: Branches, theirs: Branches, point: Point) -> list[Card]:
    if list(ours.names) != list(theirs.names):
        cards = {x: card for b in (ours, theirs) for x, card in zip(b.names, b.cards, strict=True)}
        return [cards[name] for name in {*ours.names} ^ {*theirs.names}]
    values = ours.values
    if values.dtype == object:
        known = {core: float(evaluate(core, point)) for core in cores_of(values)}
        values = np.array([x.scale * known[x.core] if type(x) is Live else x for x in values])
    differs = ~np.isclose(values, theirs.values, rtol=_AGREEMENT, atol=0)
    return [ours.cards[k] for k in np.flatnonzero(differs).tolist()]


def _follows(ours: Any, theirs: Any, point: Point) -> bool:
    """Whether an element of the traced circuit becomes that of the plain one."""
    match ours:
        case Independent():
            return ours.gain == theirs.gain and _is_source(ours.source, theirs.source, point)
        case Controlled():
            if ours.offset or theirs.offset:
                if not (ours.offset and theirs.offset and ours.gain == theirs.gain):
                    return False
                if not _is_source(ours.offset, theirs.offset, point):
                    return False
            return _agree(ours.terms, theirs.terms, point) and _agree(
                ours.rates, theirs.rates, point
            )
        case Behavioural():
            if any_live(gain for terms in ours.reads for _, gain in terms):
                return False
            laws = _law_values(ours, point), _law_values(theirs, point)
            return bool(np.allclose(*laws, rtol=1e3 * _AGREEMENT, atol=0, equal_nan=True))
    pairs = (
        x.junction.model + x.junction.instance + (("r", x.resistance),) for x in (ours, theirs)
    )
    return ours.multiplier == theirs.multiplier and _agree(next(pairs), next(pairs), point)


def _is_source(ours: Source, theirs: Source, point: Point) -> bool:
    if type(ours.dc) is not Live or ours.shape is not None or ours.ac:
        return ours == theirs
    is_same = replace(ours, dc=theirs.dc) == theirs
    return is_same and math.isclose(value_at(ours.dc, point), theirs.bias, rel_tol=_AGREEMENT)


def _agree(
    ours: Sequence[tuple[str, float]], theirs: Sequence[tuple[str, float]], point: Point
) -> bool:
    if ours == theirs:
        return True
    return [name for name, _ in ours] == [name for name, _ in theirs] and all(
        math.isclose(value_at(a, point), b, rel_tol=_AGREEMENT)
        for (_, a), (_, b) in zip(ours, theirs, strict=True)
    )


def _law_values(element: Behavioural, point: Point) -> np.ndarray:
    """Its current and its charge at a few levels of the signals that it reads."""
    names = sorted({signal for terms in element.reads for signal, _ in terms})
    levels = {name: np.roll(_TRIAL_SIGNALS, k) / (1 + k) for k, name in enumerate(names)}
    values: dict[str, Any] = {"time": 0.0}
    for k, terms in enumerate(element.reads):
        values[argument(k).name] = sum(gain * levels[signal] for signal, gain in terms)
    laws = (at_values(law, point) for law in (element.expr, element.charge))
    found = [evaluate(law, values) + 0 * _TRIAL_SIGNALS for law in laws]
    return np.asarray(element.gain * np.array(found))


def _constant_entries(B: Any, sources: Sequence[Source]) -> list[tuple[int, int, float]]:
    """What the steady sources with a live value add to each equation."""
    entries, M = [], sp.coo_array(B)
    for row, column, gain in zip(M.row.tolist(), M.col.tolist(), M.data.tolist(), strict=True):
        if isinstance(level := sources[column].dc, Live):
            entries.append((row, 0, gain * level))
    return entries
