"""Stamp a flat circuit into `Equations`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from netlist.circuit import SHORT_OHMS, Behavioural, Branches, Circuit, Controlled, Independent
from netlist.deck import GROUND, where
from netlist.devices import Law
from netlist.equations import Equations
from netlist.errors import InputError, UnsupportedError
from netlist.expr.affine import Terms
from netlist.expr.live import array_of
from netlist.memory import paused_collector
from netlist.mna.groups import Entries, Member, behavioural_groups, junction_groups
from netlist.mna.stamps import Stamps
from netlist.sources import Source


def assemble(circuit: Circuit, pins: Sequence[str] = ()) -> Equations:
    """The circuit's equations, with the voltages of `pins` as the first states, in that order.

    The other nodes follow, then inductor currents, then other currents and inner nodes, which
    have a `#` in their names. Nothing is checked for being well posed: see `check_topology`.
    """
    return stamped(circuit, pins)[0]


def stamped(circuit: Circuit, pins: Sequence[str] = ()) -> tuple[Equations, Stamps, Stamps]:
    """The equations, and the entries of E and of A before they were summed."""
    for device in circuit.opaque:
        prefix = f"{device.name}: " if device.card is None or device.card.is_element else ""
        raise UnsupportedError(prefix + device.reason, where(device.card))
    if GROUND in pins or len(set(pins)) < len(pins):
        raise InputError(f"pins must be distinct nodes other than ground, not {' '.join(pins)}")
    with paused_collector():
        assembler = _Assembler(circuit, pins)
        return assembler.equations(), assembler.E, assembler.A


class _Assembler:
    def __init__(self, circuit: Circuit, pins: Sequence[str]) -> None:
        self.circuit = circuit
        self.E, self.A, self.B = Stamps(), Stamps(), Stamps()
        self.sources: list[Source] = []
        self.state = np.arange(-1, len(circuit.nodes) - 1)  # of each node
        others = list(circuit.nodes[1:])
        if pins:
            first = {circuit.index[pin]: k for k, pin in enumerate(pins) if pin in circuit.index}
            inner = np.setdiff1d(np.arange(1, len(circuit.nodes)), list(first), assume_unique=True)
            self.state[inner] = len(pins) + np.arange(len(inner))
            self.state[list(first)] = list(first.values())
            others = [circuit.nodes[k] for k in inner.tolist()]
        self.node_state: list[int] = self.state.tolist()
        self.signals = [f"v({name})" for name in (*pins, *others)]
        self.index: dict[str, int] = {}
        sensed = {s[2:-1] for _, terms in self.sensing() for s, _ in terms if s[0] == "i"}
        self.metered = sensed | circuit.probed

    def sensing(self) -> Iterator[tuple[Controlled | Behavioural, Terms]]:
        for linear in self.circuit.controlled:
            yield linear, linear.terms + linear.rates
        for element in self.circuit.behavioural:
            yield from ((element, terms) for terms in element.reads)

    def new_state(self, signal: str) -> int:
        self.signals.append(signal)
        return len(self.signals) - 1

    def branch(self, name: str, a: int, b: int) -> int:
        """A new current from state `a` to state `b`, whose row so far says v(a) - v(b) = 0."""
        state = self.new_state(f"i({name})")
        for node, sign in ((a, 1.0), (b, -1.0)):
            self.A.put(node, state, -sign)
            self.A.put(state, node, sign)
        return state

    def through_ammeter(self, name: str, a: int) -> int:
        """The state at which an element starts: behind a source of 0 V if its current is needed."""
        if name not in self.metered:
            return a
        inner = self.new_state(f"v({name}#meter)")
        self.branch(name, a, inner)
        return inner

    def outlet(self, element: Independent | Controlled | Behavioural) -> Entries:
        """The rows that a source's output leaves through."""
        a, b = self.node_state[element.a], self.node_state[element.b]
        if element.kind == "v":
            return [(self.branch(element.name, a, b), 1.0)]
        return [(self.through_ammeter(element.name, a), 1.0), (b, -1.0)]

    def equations(self) -> Equations:
        circuit = self.circuit
        self.inductors()
        self.resistors()
        self.capacitors()
        for element in circuit.sources:
            self.input(self.outlet(element), element.source, element.gain)
        linear = [(element, self.outlet(element)) for element in circuit.controlled]
        nonlinear = [(element, self.outlet(element)) for element in circuit.behavioural]
        anodes, cathodes = self.diodes()
        size = len(self.signals)
        if linear or nonlinear or circuit.initial or circuit.initial_uic:
            self.index = {signal: k for k, signal in enumerate(self.signals)}
        for source, rows in linear:
            self.controlled(source, rows)
        members = [
            Member(
                e.name,
                [self.columns(e, terms) for terms in e.reads],
                [(k, w * e.gain) for k, w in rows],
            )
            for e, rows in nonlinear
        ]
        laws = [Law(len(e.reads), e.expr, e.charge) for e in circuit.behavioural]
        groups = junction_groups(circuit, anodes, cathodes, size)
        return Equations(
            self.E.matrix(size, size),
            self.A.matrix(size, size),
            self.B.matrix(size, len(self.sources)),
            (*groups, *behavioural_groups(laws, members, size)),
            self.sources,
            self.signals,
            {signal: value for signal, value in circuit.initial.items() if signal in self.index},
            circuit.initial_uic,
        )

    def inductors(self) -> None:
        coils, couplings = self.circuit.inductors, self.circuit.couplings
        states = len(self.signals) + np.arange(len(coils))
        self.signals += [f"i({name})" for name in coils.names]
        self.A.branches(self.state[coils.a], self.state[coils.b], states)
        self.E.add(states, states, coils.values)
        products = np.abs(coils.values[couplings.a] * coils.values[couplings.b])
        mutual = couplings.values * products**0.5
        self.E.add(states[couplings.a], states[couplings.b], mutual)
        self.E.add(states[couplings.b], states[couplings.a], mutual)

    def metered_among(self, branches: Branches) -> list[int]:
        if not self.metered:
            return []
        return [k for k, name in enumerate(branches.names) if name in self.metered]

    def resistors(self) -> None:
        resistors = self.circuit.resistors
        a, b = self.state[resistors.a], self.state[resistors.b]
        as_branch = np.abs(resistors.values) <= SHORT_OHMS
        as_branch[self.metered_among(resistors)] = True
        self.A.between(a[~as_branch], b[~as_branch], -1 / resistors.values[~as_branch])
        for k in np.flatnonzero(as_branch).tolist():
            state = self.branch(resistors.names[k], a[k], b[k])
            self.A.put(state, state, -resistors.values[k])

    def capacitors(self) -> None:
        capacitors = self.circuit.capacitors
        a = self.state[capacitors.a]
        for k in self.metered_among(capacitors):
            a[k] = self.through_ammeter(capacitors.names[k], a[k])
        self.E.between(a, self.state[capacitors.b], capacitors.values)

    def input(self, rows: Entries, source: Source, gain: float) -> None:
        for row, weight in rows:
            self.B.put(row, len(self.sources), -weight * gain)
        self.sources.append(source)

    def columns(self, element: Controlled | Behavioural, terms: Terms) -> Entries:
        for signal, _ in terms:
            if signal not in self.index:
                raise InputError(
                    f"{element.name} reads {signal}, which does not exist", where(element.card)
                )
        return [(self.index[signal], weight) for signal, weight in terms]

    def controlled(self, element: Controlled, rows: Entries) -> None:
        for matrix, terms, sign in ((self.A, element.terms, -1), (self.E, element.rates, 1)):
            for column, gain in self.columns(element, terms):
                for row, weight in rows:
                    matrix.put(row, column, sign * weight * gain)
        if element.offset:
            self.input(rows, element.offset, element.gain)

    def diodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Stamp their series resistances. Returns the states on either side of each junction."""
        diodes = self.circuit.diodes
        a = np.array([self.through_ammeter(d.name, self.node_state[d.a]) for d in diodes], np.intp)
        b = self.state[[d.b for d in diodes]]
        ohms = array_of([d.resistance for d in diodes])
        behind = np.flatnonzero(ohms)
        inner = len(self.signals) + np.arange(len(behind))
        self.signals += [f"v({diodes[k].name}#internal)" for k in behind.tolist()]
        self.A.between(a[behind], inner, -1 / ohms[behind])
        a[behind] = inner
        return a, b
