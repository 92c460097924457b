"""The elements of a model that follow its parameters.

An entry of the matrices is one element, whose value is a sum over the terms. A simulator works
that out once, so a parameter costs no time in a run. The temperature can change within one, so
what depends on it goes through behavioural sources.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.synthesis.network import (
    GROUND,
    Behaviour,
    Draft,
    Elements,
    LiveElements,
    Network,
    elements,
    joined,
    rows_of,
)
from mor_plugins.systems.box import Box
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import ParametricSystem, Term, without_parameters
from netlist.devices import argument
from netlist.expr import ONE, Const, Expr, evaluate, substitute, variables
from netlist.expr.live import TEMPERATURE, Live


class Entries(NamedTuple):
    """Entries of a matrix, each with its constant part and then its share of every weight."""

    rows: np.ndarray
    columns: np.ndarray
    shares: np.ndarray

    def where(self, chosen: np.ndarray) -> Entries:
        return Entries(self.rows[chosen], self.columns[chosen], self.shares[chosen])


class LiveParts:
    """`fixed` is the part of a system that plain elements stand for. `place` adds the rest."""

    def __init__(self, system: ParametricSystem) -> None:
        self.nominal, self.weights, self.drifts = system.nominal, list[Expr](), list[Term]()
        constant, varying = system.terms[0], []
        for term in system.terms[1:]:
            weight = term.weight
            if TEMPERATURE in variables(weight):
                weight = substitute(weight, {TEMPERATURE: system.nominal[TEMPERATURE]})
                self.drifts.append(term._replace(weight=term.weight - weight))
            if isinstance(weight, Const):
                sums = (a + weight.value * b for a, b in zip(constant[1:], term[1:], strict=True))
                constant = Term(ONE, *sums)
            else:
                self.weights.append(weight)
                varying.append(term)
        self._levels = Box(system.ranges).values(ONE, *self.weights)

        terms = [constant, *varying]
        E, self._stored = _apart([term.E for term in terms])
        G, self._conducting = _apart([-term.A for term in terms])
        c, self._injected = _apart([term.c[:, None] for term in terms])
        # Simulators want a resistor as every node's DC path, so a part of each diagonal stays one.
        rows, columns, shares = self._conducting
        floor = np.maximum((shares @ self._levels).min(axis=1, initial=np.inf), 0) / 2
        floor *= rows == columns
        shares[:, 0] -= floor
        G = G + sp.csr_array((floor, (rows, columns)), shape=G.shape)
        self.fixed: NonlinearSystem = replace(
            without_parameters(system), E=E, A=-G, c=c.toarray().ravel()
        )

    def place(self, draft: Draft) -> None:
        for term in self.drifts:
            self._place_drift(draft, term)
        rows, columns, shares = self._stored
        is_plain = (rows == columns) & ((shares @ self._levels).min(axis=1, initial=np.inf) >= 0)
        conducting = [self._conducting, *_through_nodes(draft, self._stored.where(~is_plain))]
        i, j, gains = map(np.concatenate, zip(*conducting, strict=True))
        ground = np.full(len(i), GROUND)
        fed, _, amperes = self._injected
        draft.network.live = LiveElements(
            self.weights,
            [float(evaluate(weight, self.nominal)) for weight in self.weights],
            Elements(np.column_stack([rows, 0 * rows + GROUND])[is_plain], shares[is_plain]),
            Elements(np.column_stack([i, ground, j, ground]), gains),
            Elements(np.column_stack([0 * fed + GROUND, fed]), amperes),
        )

    def _place_drift(self, draft: Draft, term: Term) -> None:
        """A node for each state that the term reads, at that state's voltage times the weight."""
        law, g = Const(Live(0.0, term.weight)) * argument(0), draft.conductance

        def follower(gain: float, state: int, offset: float) -> int:
            node = draft.node()
            draft.G.add(node, node, g)
            read = ((gain, state, GROUND, offset),)
            draft.network.behaviours.append(Behaviour(GROUND, node, g, law, read, {}))
            return node

        for state, (E, A) in enumerate(zip(rows_of(term.E.T), rows_of(term.A.T), strict=True)):
            if len(E.nodes) or len(A.nodes):
                node = follower(1.0, state, 0.0)
                draft.E.add(E.nodes, node, E.values)
                draft.G.add(A.nodes, node, -A.values)
        if len(fed := np.flatnonzero(term.c)):
            draft.G.add(fed, follower(0.0, GROUND, 1.0), -term.c[fed])


def _apart(matrices: list[sp.csr_array]) -> tuple[sp.csr_array, Entries]:
    """The entries that only the first matrix has, and all the others."""
    first, *others = matrices = [sp.csr_array(M) for M in matrices]
    is_live = sum((abs(M) for M in others), 0 * first) != 0
    rows, columns = (np.asarray(x, dtype=np.intp) for x in is_live.nonzero())
    shares = np.zeros((len(rows), len(matrices)))
    for k, M in enumerate(matrices if len(rows) else ()):
        shares[:, k] = M[rows, columns]
    return first - first.multiply(is_live), Entries(rows, columns, shares)


def _through_nodes(draft: Draft, stored: Entries) -> list[Entries]:
    """Capacitances of either sign as transconductances, since negative ones stall a simulator.

    Each row gets a node that holds its charge, or each column a node that holds its rate of
    change: whichever takes the most entries at once.
    """
    found, g = [], draft.conductance
    while len(stored.rows):
        by_row, by_column = np.bincount(stored.rows), np.bincount(stored.columns)
        is_row = by_row.max() > by_column.max()
        state = int(by_row.argmax() if is_row else by_column.argmax())
        taken = (stored.rows if is_row else stored.columns) == state
        part, stored = stored.where(taken), stored.where(~taken)
        node, farads = draft.node(), float(abs(part.shares).max())
        draft.G.add(node, node, g)
        nodes, gains = np.full(len(part.rows), node), part.shares * g / farads
        if is_row:
            draft.E.add(state, node, farads)
            found.append(Entries(nodes, part.columns, -gains))
        else:
            draft.E.add(node, state, -farads)
            found.append(Entries(part.rows, nodes, gains))
    return found


def with_plain_elements(network: Network) -> Network:
    """The network with plain elements in place of the live ones, which cost the same to run."""
    if (live := network.live) is None:
        return network
    levels = np.array([1.0, *live.nominal])
    (ends, farads), (nodes, gains) = live.capacitors, live.controlled
    return replace(
        network,
        capacitors=joined(network.capacitors, elements(farads @ levels, *ends.T)),
        controlled=joined(network.controlled, elements(gains @ levels, *nodes.T)),
        live=None,
    )
