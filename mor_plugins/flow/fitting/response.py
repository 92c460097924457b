"""The S-parameters of a model in any form, and how far they lie from the data's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mor_plugins import registry
from mor_plugins.errors import SimulationError
from mor_plugins.flow.request import Request
from mor_plugins.flow.split.bench import with_definitions
from mor_plugins.flow.split.blocks import multiport
from mor_plugins.flow.stimuli.watch import probe_of
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.simulation import ac
from mor_plugins.simulation.choice import BUILT_IN
from mor_plugins.systems.base import System
from mor_plugins.systems.frequency import Modes
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.pole_residue import PoleResidue
from mor_plugins.systems.scattering import SParameters
from netlist.analyses import Ac
from netlist.deck import GROUND, Deck, Scope
from netlist.flatten import flatten
from netlist.spice import parse_deck


def deviations(data: SParameters, S: np.ndarray) -> np.ndarray:
    """What `--tol` bounds, for each frequency and entry."""
    return np.asarray(np.nan_to_num(abs(S - data.S) / data.scales, nan=np.inf, posinf=np.inf))


def compared(name: str, data: SParameters, S: np.ndarray, points: np.ndarray) -> Overlay:
    """The data and a model's `S`, at those frequencies that the mask `points` picks."""
    entries = {f"s({i + 1},{j + 1})": (i, j) for i, j in np.ndindex(S[0].shape)}
    worst = deviations(data, S)[points].max(axis=0)

    def waves(M: np.ndarray) -> Waveforms:
        columns = {entry: M[points, i, j] for entry, (i, j) in entries.items()}
        return Waveforms("ac", "frequency", data.hertz[points], columns)

    errors = {entry: float(worst[at]) for entry, at in entries.items()}
    return Overlay(name, waves(data.S), waves(S), errors)


def of_system(system: System, hertz: np.ndarray) -> np.ndarray:
    """The response of a system that a method fitted, which is S itself."""
    response = system if isinstance(system, PoleResidue) else Modes(LinearSystem.convert(system))
    return response(2j * np.pi * hertz)


def of_block(block: Multiport, data: SParameters) -> np.ndarray:
    """Of a linear block, with the data's references as its loads."""
    pins = sp.eye_array(block.system.order, data.ports, format="csr")
    loaded = block.system.A - pins @ sp.diags_array(1 / data.reference) @ pins.T
    ohms = ac.sweep(block.system.E, loaded, pins, pins.T, 2 * np.pi * data.hertz)
    return _of_loaded(ohms, data)


def of_subcircuit(deck: Deck, scope: Scope, data: SParameters, request: Request) -> np.ndarray:
    """One pin more than there are ports is their common reference, and is grounded."""
    if request.simulator == BUILT_IN and len(scope.pins) == data.ports:
        circuit = flatten(deck, scope)
        if not circuit.opaque and (block := multiport(circuit, scope.pins)).is_linear:
            return of_block(block, data)
    bench = in_bench(deck, scope, data)
    simulator = registry.simulator(request.simulator)
    (waves,) = simulator.run(bench, request.timeout)
    if len(waves.axis) != len(data.hertz):
        raise SimulationError(f"{simulator.name} did not run the frequencies of the data")
    volts = np.transpose([waves[probe.name] for probe in bench.probes])
    return _of_loaded(volts.reshape(data.S.shape), data)


def in_bench(deck: Deck, scope: Scope, data: SParameters) -> Deck:
    """One copy for each port, into which 1 A flows. Every port has its reference as a load."""
    lines, ports = ["* S-parameters"], range(data.ports)
    for j in ports:
        nodes = [f"port{i}_{j}" for i in ports]
        grounded = [GROUND] * (len(scope.pins) - data.ports)
        lines.append(f"Xcopy{j} {' '.join(nodes + grounded)} {scope.typed_name}")
        lines.append(f"Idrive{j} {GROUND} {nodes[j]} dc 0 ac 1")
        lines += [f"Rload{i}_{j} {nodes[i]} {GROUND} {data.reference[i]:.17g}" for i in ports]
    bench = parse_deck("\n".join([*lines, ".op", ".end", ""]), deck.path.with_name("ports.cir"))
    probes = [probe_of(f"v(port{i}_{j})") for i in ports for j in ports]
    sweep = Ac(tuple(data.hertz.tolist()))
    return replace(with_definitions(bench, deck), analyses=[sweep], probes=probes)


def _of_loaded(ohms: np.ndarray, data: SParameters) -> np.ndarray:
    """S from the impedance matrix of the ports with their references across them."""
    roots = np.sqrt(data.reference)
    return np.asarray(2 * ohms / np.outer(roots, roots) - np.eye(data.ports))
