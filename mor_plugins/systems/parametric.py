"""A system that follows parameters."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, TypeGuard

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError, unknown
from mor_plugins.systems.base import inheriting
from mor_plugins.systems.box import Box, Ranges, in_words, ranges_in_words
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.circuit import NOMINAL_CELSIUS
from netlist.devices import Devices, Matrix
from netlist.expr import Expr, evaluate
from netlist.expr.live import TEMPERATURE, Point, any_live, value_at
from netlist.mna.junction import Structure, junction_law, junction_parameters

log = logging.getLogger(__name__)

_ROUNDING = 1e-9  # of a range, by which a point may lie outside it


class Term(NamedTuple):
    """One share of a parametric system's linear part.

    weight   The expression of the parameters by which it is multiplied.
    E, A, c  What it adds to the system's matrices and to its constant vector.
    """

    weight: Expr
    E: Matrix
    A: Matrix
    c: np.ndarray


class Climate(NamedTuple):
    """What a diode's law depends on besides its card. Temperatures are in degrees Celsius."""

    celsius: float = NOMINAL_CELSIUS
    measured_at: float = NOMINAL_CELSIUS
    as_in_39: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class ParametricSystem(NonlinearSystem):
    """A system whose E, A and c are weighted sums, and whose devices may follow parameters too.

    E(p) = sum of weight(p) * term.E, and likewise A and c. As a `NonlinearSystem` it is the system
    at the `nominal` point, and `at` gives it at any other. `project` keeps the dependence.

    A, B, C, D, E, devices, c, d, noise  As in `NonlinearSystem`, at the nominal point.
    terms    The `Term`s of those sums.
    ranges   The lowest and the highest value of each parameter. The temperature is "temp".
    nominal  The value of each parameter as the netlist has it.
    climate  The temperatures for its diodes, unless "temp" is a parameter.
    derived  For a parameter whose default is a formula of others, that formula.
    """

    terms: tuple[Term, ...] = ()
    ranges: Ranges = field(default_factory=dict)
    nominal: Point = field(default_factory=dict)
    climate: Climate = field(default_factory=Climate)
    derived: Mapping[str, Expr] = field(default_factory=dict)

    def at(self, point: Point | None = None, **values: float) -> NonlinearSystem:
        """The system at one point, with a warning if that lies outside `ranges`.

        point, values  Values by name, as in `at(tim=2)`. Any other parameter is nominal.

        Returns a `NonlinearSystem`, which has no parameters.
        """
        given = {name.lower(): value for name, value in {**(point or {}), **values}.items()}
        for name in self.derived.keys() - given.keys():
            given[name] = float(evaluate(self.derived[name], {**self.nominal, **given}))
        for name, value in given.items():
            if name not in self.ranges:
                raise unknown("parameter", name, self.ranges)
            low, high = self.ranges[name]
            if abs(value - np.clip(value, low, high)) > _ROUNDING * (high - low):
                log.warning("%s=%g is outside its range, %g to %g", name, value, low, high)
        return inheriting(at_point(self, given), self, same_states=True)

    def weights(self, point: Point) -> list[float]:
        """The weight of each term.

        point  A value for every parameter.

        Returns one number for each of `terms`.
        """
        return [float(evaluate(term.weight, point)) for term in self.terms]

    def project(self, V: Matrix, W: Matrix = None) -> ParametricSystem:
        """Project the system at every point of its ranges at once.

        V  The basis, with x = V z.
        W  The basis that tests the equations. It is V by default, which keeps passivity.

        Returns a `ParametricSystem` in the states z, with as many terms.
        """
        W = V if W is None else W
        terms = tuple(
            Term(weight, sp.csr_array(W.T @ (E @ V)), sp.csr_array(W.T @ (A @ V)), W.T @ c)
            for weight, E, A, c in self.terms
        )
        return inheriting(replace(self, **_parts(super().project(V, W)), terms=terms), self)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nfollows  {ranges_in_words(self.ranges)}"


def with_parameters(system: NonlinearSystem, like: ParametricSystem) -> ParametricSystem:
    """`system` among the parameters of `like`. One that has no terms gets a constant one."""
    if isinstance(system, ParametricSystem):
        terms = system.terms
    else:
        terms = (Term(like.terms[0].weight, system.E, system.A, system.c),)
    return replace(like, **_parts(system), terms=terms)


def without_parameters(system: NonlinearSystem) -> NonlinearSystem:
    """The nominal linear part, with the devices as they are."""
    return NonlinearSystem(**_parts(system))


def has_live_matrices(system: object) -> TypeGuard[ParametricSystem]:
    return isinstance(system, ParametricSystem) and len(system.terms) > 1


def at_nominal(system: ParametricSystem) -> NonlinearSystem:
    """For work that knows no parameters. The user is told that they are lost."""
    log.warning("the model is taken at %s, and its parameters are lost", in_words(system.nominal))
    return system.at()


def box_of(system: object) -> Box:
    """The ranges of a system's parameters, which are none for most."""
    return Box(system.ranges if isinstance(system, ParametricSystem) else {})


def at_point(system: NonlinearSystem, point: Point) -> NonlinearSystem:
    """Any system at a point. Names that it does not know are ignored."""
    if not isinstance(system, ParametricSystem):
        return system
    point = {name: point.get(name, value) for name, value in system.nominal.items()}
    parts = _parts(system)
    if point != system.nominal:
        weights = system.weights(point)
        if not np.isfinite(weights).all():
            raise InputError(f"an element has no finite value at {point}")
        for name in "EAc":
            shares = zip(weights, system.terms, strict=True)
            parts[name] = sum(weight * getattr(term, name) for weight, term in shares)
    groups = (_devices_at(group, point, system) for group in system.devices)
    parts["devices"] = tuple(group for each in groups for group in each)
    return NonlinearSystem(**parts)


def _parts(system: NonlinearSystem) -> dict[str, Matrix]:
    return {each.name: getattr(system, each.name) for each in fields(NonlinearSystem) if each.init}


def follows(group: Devices, ranges: Mapping[str, object]) -> bool:
    """Whether some of these devices depend on the parameters."""
    if group.live or (group.cards and TEMPERATURE in ranges):
        return True
    return any(any_live(card.values) for card in group.cards)


def _devices_at(group: Devices, point: Point, system: ParametricSystem) -> list[Devices]:
    if not follows(group, system.ranges):
        return [group]
    if group.cards:
        return _junctions_at(group, point, system.climate)
    params = dict(group.params)
    for name, values in group.live.items():
        known = {value: value_at(value, point) for value in set(values)}
        params[name] = np.array([known[value] for value in values])
    return [replace(group, params=params, live={})]


def _junctions_at(group: Devices, point: Point, climate: Climate) -> list[Devices]:
    """Where a capacitance or the like is zero, the law has fewer terms, so groups may part."""
    climate = climate._replace(celsius=point.get(TEMPERATURE, climate.celsius))
    cards = {card: card.at(point) for card in group.cards}
    laws = {card: junction_parameters(plain, *climate) for card, plain in cards.items()}
    members: dict[Structure, list[int]] = {}
    for j, card in enumerate(group.cards):
        members.setdefault(laws[card][0], []).append(j)
    found = []
    for structure, chosen in members.items():
        part = group if len(members) == 1 else group.select(np.array(chosen))
        rows = [laws[card][1] for card in part.cards]
        params = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        params |= {name: part.params[name] for name in ("gmin", "card_gmin")}
        plain = [cards[card] for card in part.cards]
        found.append(replace(part, law=junction_law(structure), params=params, cards=plain))
    return found
