"""Gather nonlinear elements into groups that share a law."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netlist.circuit import Circuit
from netlist.deck import where
from netlist.devices import Devices, DiodeCard, Law
from netlist.errors import InputError
from netlist.expr import Call, Const, Expr, Var, call, substitute, walk
from netlist.expr.live import any_live
from netlist.mna.junction import Structure, junction_law, junction_parameters
from netlist.mna.stamps import Stamps

Entries = Sequence[tuple[int, float]]


class Member(NamedTuple):
    """One device: the states that each argument reads, and the rows that it feeds."""

    name: str
    reads: Sequence[Entries]
    feeds: Entries


class _Junctions(NamedTuple):
    """Diodes that share a law, without their places in the equations."""

    law: Law
    chosen: np.ndarray
    params: dict[str, np.ndarray]
    names: list[str]
    cards: list[DiodeCard]
    counts: np.ndarray


def junction_groups(
    circuit: Circuit, anodes: np.ndarray, cathodes: np.ndarray, size: int
) -> list[Devices]:
    """A group for each structure of law among the diodes, whose ends are these states."""
    groups = []
    for law, chosen, params, names, cards, m in _junctions_of(circuit):
        reads, feeds, each = Stamps(), Stamps(), np.arange(len(m))
        for ends, sign in ((anodes[chosen], 1.0), (cathodes[chosen], -1.0)):
            reads.add(each, ends, sign)
            feeds.add(ends, each, sign * m)
        matrices = (reads.matrix(len(m), size),), feeds.matrix(size, len(m))
        groups.append(Devices(law, *matrices, dict(params), names=names, cards=cards, counts=m))
    return groups


def _junctions_of(circuit: Circuit) -> list[_Junctions]:
    """Each stimulus assembles a copy of the circuit with other sources, but the same diodes."""
    basis = (
        circuit.diodes,
        circuit.temperature,
        circuit.nominal_temperature,
        circuit.gmin,
        circuit.dialect,
    )
    known = circuit.shared.get("junctions")
    if known is None or any(old is not new for old, new in zip(known[0], basis, strict=True)):
        known = circuit.shared["junctions"] = basis, _evaluated(circuit)
    return known[1]


def _evaluated(circuit: Circuit) -> list[_Junctions]:
    numbers: dict[DiodeCard, int] = {}
    cards = np.array([numbers.setdefault(d.junction, len(numbers)) for d in circuit.diodes])
    structures: dict[Structure, dict[int, dict[str, float]]] = {}
    for card, number in numbers.items():
        try:
            structure, values = junction_parameters(
                card,
                circuit.temperature,
                circuit.nominal_temperature,
                circuit.dialect == "ngspice39",
            )
        except (ArithmeticError, ValueError):
            diode = next(d for d in circuit.diodes if d.junction == card)
            cause = f"the model of {diode.name} has impossible values"
            raise InputError(cause, where(diode.card)) from None
        structures.setdefault(structure, {})[number] = values
    groups = []
    for structure, table in structures.items():
        chosen = np.flatnonzero(np.isin(cards, list(table)))
        diodes = [circuit.diodes[k] for k in chosen.tolist()]
        rows, row_of = list(table.values()), np.searchsorted(list(table), cards[chosen])
        params = {name: np.array([row[name] for row in rows])[row_of] for name in rows[0]}
        m = np.array([d.multiplier for d in diodes])
        # A simulator puts gmin across each card once, whatever its area and its multiplier.
        params["gmin"], params["card_gmin"] = circuit.gmin / m, np.full(len(m), circuit.gmin)
        labels = [d.name for d in diodes], [d.junction for d in diodes]
        groups.append(_Junctions(junction_law(structure), chosen, params, *labels, m))
    return groups


def _devices(
    law: Law, members: Sequence[Member], params: dict[str, np.ndarray], size: int
) -> Devices:
    feeds, reads = Stamps(), [Stamps() for _ in range(law.arity)]
    for j, member in enumerate(members):
        for row, weight in member.feeds:
            feeds.put(row, j, weight)
        for matrix, entries in zip(reads, member.reads, strict=True):
            for column, weight in entries:
                matrix.put(j, column, weight)
    return Devices(
        law,
        tuple(matrix.matrix(len(members), size) for matrix in reads),
        feeds.matrix(size, len(members)),
        params,
        names=[member.name for member in members],
    )


def behavioural_groups(laws: Sequence[Law], members: Sequence[Member], size: int) -> list[Devices]:
    """Laws that differ only in their constants become one, with those constants as parameters."""
    shapes: dict[Law, tuple[Law, list[float]]] = {}
    groups: dict[Hashable, tuple[Law, list[Member], list[list[float]]]] = {}
    for law, member in zip(laws, members, strict=True):
        shape, constants = shapes.get(law) or shapes.setdefault(law, _shape(law))
        _, chosen, table = groups.setdefault(shape, (shape, [], []))
        chosen.append(member)
        table.append(constants)
    result = []
    for shape, chosen, table in groups.values():
        bindings: dict[str, Expr | float] = {}
        names: dict[bytes, str] = {}
        params = {}
        live: dict[str, Sequence[float]] = {}
        for k, values in enumerate(zip(*table, strict=True)):
            column = np.array(values)
            if any_live(values):
                bindings[f"c{k}"], params[f"c{k}"], live[f"c{k}"] = Var(f"c{k}"), column, values
            elif (column == column[0]).all():
                bindings[f"c{k}"] = float(column[0])
            else:
                name = names.setdefault(column.tobytes(), f"p{len(names)}")
                bindings[f"c{k}"], params[name] = Var(name), column.copy()
        law = Law(
            shape.arity, substitute(shape.current, bindings), substitute(shape.charge, bindings)
        )
        result.append(replace(_devices(law, chosen, params, size), live=live))
    return result


def _shape(law: Law) -> tuple[Law, list[float]]:
    """A law with its constants opened up as c0, c1, ... Exponents stay: they are structure."""
    constants: list[float] = []
    done: dict[Expr, Expr] = {}

    def opened(node: Expr) -> Expr:
        if not isinstance(node, Const):
            return done.get(node, node)
        constants.append(node.value)
        return Var(f"c{len(constants) - 1}")

    for node in walk(law.current, law.charge):
        if isinstance(node, Call):
            last = node.args[-1]
            fixed = node.op == "pow" and isinstance(last, Const) and not any_live([last.value])
            args = (opened(node.args[0]), node.args[1]) if fixed else map(opened, node.args)
            done[node] = call(node.op, *args)
    return Law(
        law.arity, done.get(law.current, law.current), done.get(law.charge, law.charge)
    ), constants
