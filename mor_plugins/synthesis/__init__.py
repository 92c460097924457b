"""From a multiport's equations to a network of plain elements with a node per state.

The SPICE exporter prints this network, and the cost model prices it.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import UnsupportedError
from mor_plugins.synthesis.devices import place_devices
from mor_plugins.synthesis.linear import place_capacitors, place_conductances, place_inductors
from mor_plugins.synthesis.live import LiveParts
from mor_plugins.synthesis.network import GROUND, Draft, Drive, Network, Vector, rows_of
from mor_plugins.synthesis.noise import place_noise, with_whole_junctions
from mor_plugins.systems.multiport import Multiport, block_at
from mor_plugins.systems.parametric import has_live_matrices
from mor_plugins.systems.uniform import Scaling
from netlist.sources import Formula, Sffm, Source

__all__ = ["GROUND", "Network", "synthesize"]

# A simulator makes its own inner nodes, with a '#' in their names.
_NODE_SIGNAL = re.compile(r"v\(([^\s#(),=]+)\)")
_LARGEST_GAIN = 500  # SPICE rejects a pivot below a thousandth of its column


def synthesize(model: Multiport, lone_inductors: bool = True) -> Network:
    """A network with exactly the equations of `model`, to round-off.

    Without `lone_inductors`, an inductor that is not coupled becomes a capacitor and a gyrator.
    """
    if scaling := Scaling.of(system := model.system):
        network = synthesize(block_at(model, {}), lone_inductors)
        return replace(network, factors=(scaling.conductance, scaling.capacitance))
    parts = [system.E, system.A, system.B, system.C, system.D, system.c, system.d]
    parts += [M for group in system.devices for M in (*group.reads, group.feeds, group.bias)]
    if not all(np.isfinite(M.data if sp.issparse(M) else M).all() for M in parts):
        raise UnsupportedError("the model holds NaN or infinity, which a netlist cannot")
    model = _with_modest_feeds(model if system.noise is None else with_whole_junctions(model))
    draft = Draft(_state_names(model), _typical_conductance(model))
    draft.keeps_noise = system.noise is not None
    if has_live_matrices(model.system):
        live = LiveParts(model.system)
        live.place(draft)
        model = replace(model, system=live.fixed, signals=())
    system = model.system
    is_inductor = place_inductors(draft, model, lone_inductors)
    for stamps, M in ((draft.E, system.E.tocoo()), (draft.G, -system.A.tocoo())):
        kept = ~is_inductor[M.row] & ~is_inductor[M.col]
        stamps.add(M.row[kept], M.col[kept], M.data[kept])
    draft.injected.update((int(k), float(system.c[k])) for k in np.flatnonzero(system.c))

    _place_taps(draft, model, _place_sources(draft, model))
    place_devices(draft, system.devices)
    place_capacitors(draft, not model.signals, ~model.is_current & bool(model.signals))
    place_conductances(draft, len(model.pins), noisy=not model.signals)
    for node, amperes in draft.injected.items():
        if amperes:
            draft.network.drives.append(Drive("i", GROUND, node, Source("", dc=amperes)))
    if draft.keeps_noise:
        place_noise(draft, system.noise)
    return draft.network


def _with_modest_feeds(model: Multiport) -> Multiport:
    """Scale down inner equations that junctions feed with a gain at which pivots are rejected."""
    system, gains = model.system, np.zeros(model.system.order)
    for group in system.devices:
        if group.cards and not model.signals:
            feeds = sp.coo_array(group.feeds)
            np.maximum.at(gains, feeds.row, np.abs(feeds.data))
    gains[: len(model.pins)] = 0
    if gains.max(initial=0.0) <= _LARGEST_GAIN:
        return model
    rows = sp.diags_array(1 / np.maximum(gains, 1))
    return replace(model, system=system.project(sp.eye_array(system.order), rows))


def _state_names(model: Multiport) -> list[str | None]:
    names: list[str | None] = [*model.pins, *[None] * model.order]
    taken = {name.lower() for name in (*model.pins, *model.taps)}
    for k in range(len(model.pins), len(model.signals)):
        if (found := _NODE_SIGNAL.fullmatch(model.signals[k])) and found[1] not in taken:
            names[k] = found[1]
    return names


def _typical_conductance(model: Multiport) -> float:
    """The scale of helper nodes: one that neither drowns the model's own nor is drowned."""
    diagonal = np.abs(model.system.A.diagonal())
    typical = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
    return float(2.0 ** np.clip(np.round(np.log2(typical)), -13, 0))


def _place_sources(draft: Draft, model: Multiport) -> np.ndarray:
    """Returns the node that carries each source's value, where one does."""
    system = model.system
    nodes = np.full(system.inputs, GROUND)
    is_tapped = abs(system.D).sum(axis=0) > 0
    for k, (source, column) in enumerate(zip(model.sources, rows_of(system.B.T), strict=True)):
        branch, source = column.as_branch(), _as_saved(source)
        letter = source.shape.letter if source.shape else ""
        if branch and branch[0] == 1 and not is_tapped[k] and letter != "v":
            draft.network.drives.append(Drive("i", branch[2], branch[1], source))
        elif len(column.nodes) or is_tapped[k]:
            nodes[k] = node = draft.node()
            if letter == "i":
                draft.network.drives.append(Drive("i", GROUND, node, source))
                draft.G.add(node, node, 1.0)
            else:
                draft.network.drives.append(Drive("v", node, GROUND, source))
            draft.G.add(column.nodes, node, -column.values)
    return nodes


def _as_saved(source: Source) -> Source:
    """An SFFM that no card stands behind, as a formula: ngspice would limit its index."""
    shape = source.shape
    if not isinstance(shape, Sffm) or shape.typed is not None:
        return source
    if source.ac or source.dc is not None or not (shape.carrier and shape.signal):
        return source
    return replace(source, shape=Formula(shape.waveform(0.0, 0.0).formula))


def _place_taps(draft: Draft, model: Multiport, source_nodes: np.ndarray) -> None:
    system, names = model.system, draft.network.names
    for tap, C, D, d in zip(
        model.taps, rows_of(system.C), rows_of(system.D), system.d, strict=True
    ):
        terms = Vector(np.append(C.nodes, source_nodes[D.nodes]), np.append(C.values, D.values))
        if terms.values.tolist() == [1.0] and not d and names[terms.nodes[0]] in (None, tap):
            names[terms.nodes[0]] = tap
        else:
            draft.sum(terms, float(d), tap)
