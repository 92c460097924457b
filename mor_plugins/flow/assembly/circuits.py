"""The system of a deck, from its sources to its probes, or of a subcircuit at its pins."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.flow.assembly.rest import at_rest, noted
from mor_plugins.flow.assembly.wanted import Wanted
from mor_plugins.flow.split import definition
from mor_plugins.flow.split.blocks import multiport
from mor_plugins.systems.base import System
from mor_plugins.systems.labels import ADMITTANCE, IMPEDANCE, PORT_FORMS, SCATTERING, Signals
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.terminals import driven
from netlist.analyses import Probe
from netlist.circuit import Branches, Circuit, Independent
from netlist.deck import GROUND, Deck, Scope, where
from netlist.errors import listed
from netlist.expr import ZERO, Var
from netlist.expr.affine import affine_parts
from netlist.flatten import flatten, instances
from netlist.mna import check_couplings, check_topology, conserved_quantities
from netlist.mna.topology import Conserved
from netlist.sources import Source
from netlist.spice.control import saved_probes
from netlist.spice.probes import read_probe

log = logging.getLogger(__name__)

_MOST_DENSE = 200_000_000  # entries of B and C, which take 1.6 GB
_PART = re.compile(r"(?:mag|ph|phase|db|real|imag)\((.*)\)")


class _Output(NamedTuple):
    """A sum of the circuit's signals."""

    name: str
    terms: Mapping[str, float]


def of_deck(deck: Deck, wanted: Wanted) -> System:
    """The equations of the deck, or of the subcircuit that is asked for or that it consists of."""
    notes: list[str] = []
    scope = _scope(deck, wanted)
    probes = _probes(deck, scope, wanted.probes)
    params = None if scope is deck.top else _parameters(deck, scope, notes)
    circuit, pins = _with_pins(flatten(deck, scope, params=params), deck, scope)
    for device in circuit.opaque:
        advice = "so it has no equations here: --subckt takes a part without it"
        raise UnsupportedError(f"{device.name}: {device.reason}, {advice}", where(device.card))
    if not pins and (wanted.ports or scope is not deck.top):
        advice = "a deck's inputs are its sources, so --ports needs --subckt"
        raise InputError(advice if scope is deck.top else f"{scope.typed_name} has no pins")
    if not pins and not probes:
        probes = [Probe(f"v({node})", Var(f"v({node})")) for node in circuit.nodes[1:]]
        notes.append("the deck names no probe, so every node voltage is an output")
    outputs = _outputs(probes, notes)
    currents = {name[2:-1] for output in outputs for name in output.terms if name[0] == "i"}
    circuit = replace(circuit, probed=frozenset(currents), initial={})

    block = _with_outputs(multiport(circuit, pins), outputs)
    if not pins and not block.sources:
        raise InputError("the deck has no source to be an input: add one, or give --subckt")
    ports, conserved = _well_posed(circuit, pins, wanted, notes)
    if circuit.varying:
        names = listed(card.name for card in circuit.varying)
        _warn(notes, f"what changes from run to run is taken at its nominal value: {names}")
    system = driven(block, ports, wanted.ohms)
    labels, at_pins = system.labels, range(len(pins))
    labels = replace(
        labels,
        inputs=labels.inputs.select(at_pins) + _input_signals(circuit, block.sources),
        outputs=labels.outputs.select(at_pins) + _output_signals(outputs),
        notes=(),
    )
    biases = [source.bias for source in block.sources]
    made = at_rest(system.labelled(labels), biases, wanted, bool(pins), conserved)
    return noted(made, *notes, *deck.notes)


def _warn(notes: list[str], text: str) -> None:
    log.warning("%s", text)
    notes.append(text)


def _scope(deck: Deck, wanted: Wanted) -> Scope:
    if wanted.subckt:
        return definition(deck, wanted.subckt)
    if not deck.is_library:
        return deck.top
    called = {card.target for scope in deck.subcircuits for card in scope.cards}
    roots = [scope for scope in deck.top.subcircuits.values() if scope not in called]
    if not roots:
        raise InputError("it holds neither an element nor a subcircuit")
    if len(roots) > 1:
        names = listed(scope.typed_name for scope in roots)
        raise InputError(f"it holds the subcircuits {names}: pick one with --subckt")
    return roots[0]


def _parameters(deck: Deck, scope: Scope, notes: list[str]) -> Mapping[str, float] | None:
    """The values that the deck's calls agree on, or else None for the defaults."""
    calls = [] if deck.is_library else instances(deck).get(scope, [])
    if not calls or not calls[0].params:
        return None
    if any(call.params != calls[0].params for call in calls):
        _warn(notes, f"the calls of {scope.typed_name} differ, so its default parameters are taken")
        return None
    values = listed(f"{name}={value:g}" for name, value in calls[0].params.items())
    notes.append(f"the parameters are those that {calls[0].path} has: {values}")
    return calls[0].params


def _with_pins(circuit: Circuit, deck: Deck, scope: Scope) -> tuple[Circuit, list[str]]:
    """The circuit with a node for each pin, and the pins: its own, then the global nodes in it."""
    if scope is deck.top:
        return circuit, []
    shared = [node for node in circuit.nodes if node in deck.globals]
    pins = [pin for pin in dict.fromkeys([*scope.pins, *shared]) if pin != GROUND]
    pins = [pin for pin in pins if pin in circuit.index or pin not in deck.grounds]
    unused = [pin for pin in pins if pin not in circuit.index]
    return replace(circuit, nodes=[*circuit.nodes, *unused]), pins


def _probes(deck: Deck, scope: Scope, asked: Sequence[str]) -> list[Probe]:
    if asked:
        within = deck if scope is deck.top else replace(deck, top=scope)
        found = {text: read_probe(within, text, None) for text in asked}
        if missing := [text for text, probes in found.items() if not probes]:
            raise InputError(f"the probe {missing[0]} matches no node")
        return [probe for probes in found.values() for probe in probes]
    if scope is not deck.top:
        return []
    for refusal in deck.unsupported:
        log.warning("%s", refusal)
    measured = [probe for each in deck.measurements for probe in each.probes]
    return list(deck.probes or [*deck.watched, *measured] or saved_probes(deck))


def _outputs(probes: Sequence[Probe], notes: list[str]) -> list[_Output]:
    """One for each different sum of signals: vdb(out) and vp(out) are both v(out)."""
    outputs: dict[frozenset[tuple[str, float]], _Output] = {}
    for probe in probes:
        form = affine_parts(probe.expr).get(probe.expr)
        if form is not None and form.rest == ZERO:
            found = [_Output(_without_part(probe), form.terms)]
        else:
            found = [_Output(signal, {signal: 1.0}) for signal in probe.signals]
            _warn(notes, f"{probe.name} is no sum of signals: the outputs are those that it reads")
        for output in found:
            outputs.setdefault(frozenset(output.terms.items()), output)
    if probes and not outputs:
        raise InputError("no probe reads a voltage or a current")
    return list(outputs.values())


def _without_part(probe: Probe) -> str:
    if not probe.part:
        return probe.name
    if whole := _PART.fullmatch(probe.name):
        return whole[1]
    return re.sub(rf"^([vi]){probe.part}\(", r"\1(", probe.name)


def _with_outputs(block: Multiport, outputs: Sequence[_Output]) -> Multiport:
    n, count = block.system.order, len(outputs) + 2 * len(block.pins)
    if n * (count + (0 if block.pins else len(block.sources))) > _MOST_DENSE:
        raise UnsupportedError(
            f"{n:,} states with {len(block.pins):,} pins, {len(block.sources):,} sources and"
            f" {len(outputs):,} probes are too many for a dense B and C"
        )
    index = {signal: k for k, signal in enumerate(block.signals)}
    C = sp.lil_array((len(outputs), n))
    for row, output in enumerate(outputs):
        for signal, weight in output.terms.items():
            if signal not in index:
                raise InputError(f"the circuit has no {signal}")
            C[row, index[signal]] = weight
    system = replace(block.system, C=C, D=None, d=np.zeros(len(outputs)))
    return replace(block, system=system, taps=tuple(output.name for output in outputs))


def _input_signals(circuit: Circuit, sources: Sequence[Source]) -> Signals:
    """The constant or the function of time in a B, E or G element is an input as well."""
    kinds = {element.source.name: element.kind for element in circuit.sources}
    kinds |= {e.offset.name: e.kind for e in circuit.controlled if e.offset}
    names = tuple(source.name for source in sources)
    return Signals(names, Signals.electrical(kinds[name] for name in names).units)


def _output_signals(outputs: Sequence[_Output]) -> Signals:
    """A sum or a difference of like signals has their unit. Of v(a) / 50 we cannot tell."""
    units = []
    for output in outputs:
        kinds = set(Signals.electrical(output.terms).units)
        is_plain = len(kinds) == 1 and all(abs(weight) == 1 for weight in output.terms.values())
        units.append(kinds.pop() if is_plain else "")
    return Signals(tuple(output.name for output in outputs), tuple(units))


def _well_posed(
    circuit: Circuit, pins: Sequence[str], wanted: Wanted, notes: list[str]
) -> tuple[str, list[Conserved]]:
    """The first kind of ports that the wiring allows, and what then is not settled at DC."""
    try:
        check_couplings(circuit)
    except InputError as error:
        _warn(notes, error.cause)
    loaded = _wired(circuit, pins, SCATTERING)
    check_topology(loaded, dc=False)
    for ports in [wanted.ports] if wanted.ports else PORT_FORMS:
        try:
            check_topology(wired := _wired(circuit, pins, ports), dc=False)
            break
        except InputError as error:
            drive = "current" if ports == IMPEDANCE else "voltage"
            cause = f"there is no {ports} matrix: with a {drive} source on each pin, {error.cause}"
            if wanted.ports:
                advice = f"{cause}. Ask for --ports scattering, which always exists"
                raise UnsupportedError(advice, error.where) from None
            _warn(notes, f"{cause}. Another kind of ports is taken")
    conserved = conserved_quantities(wired)
    if pins and len(conserved) > len(conserved_quantities(loaded)):
        _warn(notes, infinite_at_dc(ports))
    elif conserved:
        _warn(notes, f"A is singular, so the response at 0 Hz is open: {conserved[0].fault.cause}")
    return ports, conserved


def infinite_at_dc(ports: str) -> str:
    """The warning for an impedance or an admittance that has a pole at zero."""
    cause = "a pin has no DC path to ground" if ports == IMPEDANCE else "pins are shorted at DC"
    return (
        f"the {ports} is infinite at 0 Hz, since {cause}, so a finite DC gain from these matrices"
        " is wrong. 'mor assemble' with --ports scattering gives a system that is finite there"
    )


def _wired(circuit: Circuit, pins: Sequence[str], ports: str) -> Circuit:
    """The circuit with what `driven` puts at its pins, for the checks of its wiring."""
    nodes = np.array([circuit.index[pin] for pin in pins], dtype=np.intp)
    names = [f"{pin}#pin" for pin in pins]
    if ports == IMPEDANCE or not pins:
        return circuit
    if ports == ADMITTANCE:
        drives = [
            Independent(n, "v", 0, k, Source(n)) for n, k in zip(names, nodes.tolist(), strict=True)
        ]
        return replace(circuit, sources=[*circuit.sources, *drives])
    own = circuit.resistors
    resistors = Branches(
        [*own.names, *names],
        np.append(own.a, nodes),
        np.append(own.b, np.zeros_like(nodes)),
        np.append(own.values, np.ones(len(nodes))),
        [*own.cards, *[None] * len(nodes)] if own.cards else (),  # type: ignore[list-item]
    )
    return replace(circuit, resistors=resistors)
