"""A deck's analyses in the built-in simulator."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from functools import lru_cache

from mor_plugins.errors import InputError, Location, SimulationError, StalledError, TimeLimitError
from mor_plugins.results import Waveforms
from mor_plugins.simulation.analyses import Closed, analyse
from mor_plugins.simulation.repeated import over_temperatures
from netlist.analyses import Analysis, Noise, Probe, Tran
from netlist.circuit import Circuit
from netlist.deck import Deck
from netlist.expr import Var
from netlist.flatten import flatten
from netlist.mna import assemble, check_couplings, check_topology, conserved_quantities
from netlist.mna.noise import noise_sources
from netlist.mna.topology import Conserved

log = logging.getLogger(__name__)

RTOL = 3e-5  # of each signal's swing, in each step


def simulate(deck: Deck, timeout: float | None) -> list[Waveforms]:
    reltol = deck.options.get("reltol")
    rtol = min(RTOL, max(reltol, 1e-8)) if isinstance(reltol, float) else RTOL

    @lru_cache(1)
    def equations(at: Deck) -> tuple[Circuit, Closed]:
        circuit = flatten(at)
        return circuit, Closed.of(assemble(circuit))

    def run(at: Deck, analysis: Analysis) -> Waveforms:
        start = time.thread_time()
        circuit, closed = equations(at)
        closed = _well_posed(circuit, closed, analysis)
        if isinstance(analysis, Noise):
            closed = replace(closed, noise=noise_sources(circuit, closed.signals).whole())
        nodes = [Probe(f"v({node})", Var(f"v({node})")) for node in circuit.nodes[1:]]
        try:
            result = analyse(closed, analysis, at.probes_of(analysis) or nodes, rtol, timeout)
        except SimulationError as error:
            kind = TimeLimitError if isinstance(error, TimeLimitError) else StalledError
            raise kind(f"{deck.path}: {error}") from None
        except InputError as error:
            raise type(error)(error.cause, error.where or Location(str(deck.path))) from None
        return replace(result, seconds=time.thread_time() - start)

    return [over_temperatures(deck, analysis, run) for analysis in deck.analyses]


def conserved_in(circuit: Circuit, analysis: Analysis) -> list[Conserved]:
    """The charges and fluxes that nothing settles. Only a transient starts from `.ic` or `uic`."""
    if not isinstance(analysis, Tran):
        return conserved_quantities(replace(circuit, initial={}))
    return [] if analysis.uic else conserved_quantities(circuit)


def _well_posed(circuit: Circuit, closed: Closed, analysis: Analysis) -> Closed:
    """`closed`, with what settles its operating point. Wiring that nothing settles is an error."""
    try:
        check_couplings(circuit)
    except InputError as error:
        if isinstance(analysis, Tran):  # It would grow without bound.
            raise
        log.warning("%s", error)
    conserved = conserved_in(circuit, analysis)
    if not conserved and not getattr(analysis, "uic", False):
        return closed
    check_topology(circuit, dc=False)
    for kind, stored in ("v", "charge"), ("i", "flux"):
        if faults := [each.fault for each in conserved if next(iter(each.signals))[0] == kind]:
            more = f", as are {len(faults) - 1:,} more" if faults[1:] else ""
            log.warning("%s; its %s is taken as zero at rest%s", faults[0], stored, more)
    return replace(closed, conserved=conserved) if conserved else closed
