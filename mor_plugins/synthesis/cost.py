"""What a model costs in a SPICE simulator."""

from __future__ import annotations

from collections import Counter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mor_plugins.memo import Memo
from mor_plugins.synthesis import GROUND, Network, synthesize
from mor_plugins.synthesis.live import with_plain_elements
from mor_plugins.systems.layout import Layout
from mor_plugins.systems.multiport import Multiport, block_at
from netlist.expr import Call, walk

# Nanoseconds per step in ngspice with KLU, for each unit of `workload`. See the benchmarks.
NANOSECONDS = {
    "conductors": 25.0,
    "controlled": 10.0,
    "reactive": 53.0,
    "couplings": 35.0,
    "drives": 40.0,
    "junctions": 195.0,
    "operations": 44.0,
    "unknowns": 53.0,
    "updates": 1.6,
}
_DEVICE_NANOSECONDS = 3000.0  # of a BSIM4 transistor


@Memo
def _written(model: Multiport) -> Network:
    """The user's own circuit has one element for each of its values, live or not."""
    return synthesize(block_at(model, {}) if model.signals else model)


def elements(model: Multiport) -> int:
    """The number of elements that the SPICE exporter writes."""
    return len(_written(model))


@Memo
def cost(model: Multiport) -> float:
    """The estimated seconds that ngspice spends on the exported model in each time step."""
    counts = workload(with_plain_elements(_written(model)))
    return 1e-9 * sum(NANOSECONDS[kind] * count for kind, count in counts.items())


def layout_cost(layout: Layout) -> float:
    """Likewise for devices whose models are the simulator's own, and their wiring."""
    network = layout.network
    nanoseconds = _DEVICE_NANOSECONDS * len(layout.fingers) + NANOSECONDS["unknowns"] * layout.order
    nanoseconds += NANOSECONDS["conductors"] * len(network.resistors.a)
    return 1e-9 * (nanoseconds + NANOSECONDS["reactive"] * len(network.capacitors.a))


def workload(network: Network) -> dict[str, float]:
    """What a simulator must load and factorize in each Newton iteration."""
    laws = Counter((source.expr, len(source.arguments)) for source in network.behaviours)
    # A behavioural source evaluates its expression and a derivative for each argument.
    operations = sum(
        count * (1 + arity) * (1 + sum(isinstance(node, Call) for node in walk(expr)))
        for (expr, arity), count in laws.items()
    )
    updates = _eliminations(network)
    return {
        "conductors": len(network.conductors.values),
        "controlled": len(network.controlled.values),
        "reactive": len(network.capacitors.values) + len(network.inductors.values),
        "couplings": len(network.couplings.values),
        "drives": len(network.drives),
        "junctions": len(network.junctions),
        "operations": operations,
        "unknowns": len(updates),
        "updates": updates.sum(),
    }


def _eliminations(network: Network) -> np.ndarray:
    """The entries that each pivot of the LU factors updates, under a minimum-degree ordering.

    A controlled source couples one way only, which makes its nodes far cheaper to eliminate.
    """
    branches = len(network.names) + np.arange(len(network.inductors.values))
    n = len(network.names) + len(branches)
    mutual = np.vstack([
        network.conductors.nodes,
        network.capacitors.nodes,
        *(np.column_stack([branches, ends]) for ends in network.inductors.nodes.T),
        branches[network.couplings.nodes],
        np.array([diode[:2] for diode in network.junctions], dtype=np.intp).reshape(-1, 2),
    ])  # fmt: skip
    one_way = []
    for source in network.behaviours:
        one_way += [(a, b) for a in source[:2] for read in source.arguments for b in read[1:3]]
    edges = np.vstack([
        mutual,
        mutual[:, ::-1],
        *(network.controlled.nodes[:, [a, b]] for a in (0, 1) for b in (2, 3)),
        np.array(one_way, dtype=np.intp).reshape(-1, 2),
    ])  # fmt: skip
    edges = edges[(edges != GROUND).all(axis=1) & (edges[:, 0] != edges[:, 1])]
    if not len(edges):
        return np.zeros(n)
    graph = sp.csc_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), shape=(n, n))
    # Barely dominant, so that no pivoting is needed and no fill underflows.
    M = sp.csc_array(sp.diags_array(graph.sum(axis=0) + 1e-6) - graph)
    options = {"SymmetricMode": True}
    factors = splu(M, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return (np.diff(factors.L.indptr) - 1.0) * (np.bincount(factors.U.indices, minlength=n) - 1.0)
