"""What `mor info` reports, as plain data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import UnsupportedError
from mor_plugins.flow.fitting.remarks import described
from mor_plugins.flow.request import Request
from mor_plugins.flow.split import Block
from mor_plugins.flow.splitting import first_split
from mor_plugins.results import Reduction
from mor_plugins.systems.base import System
from mor_plugins.systems.index import circuit_index, pencil_index
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.scattering import SParameters
from netlist.deck import Deck
from netlist.flatten import flatten
from netlist.spice import read_deck
from netlist.spice.analyses import asks_for_noise


def describe(
    source: Any,
    *,
    subckt: str | None = None,
    keep: Sequence[str] = (),
    bench: Deck | Path | str | None = None,
    params: Mapping[str, tuple[float, float]] | None = None,
) -> dict[str, Any]:
    """Sizes and structure of a deck or a system. `kind` tells which, and `index` may be None.

    A source of another type describes itself, if it has a method `describe`.
    """
    if isinstance(source, Reduction) and source.replaced:  # Loaded from a file.
        source = source.source or source.replaced[0].system or source.replaced[0].model
    if isinstance(source, Deck):
        bench = read_deck(bench) if isinstance(bench, Path | str) else bench
        live = {name.lower(): span for name, span in (params or {}).items()}
        return _deck(source, Request(subckt=subckt, keep=keep, bench=bench, params=live))
    if isinstance(source, System):
        return _system(source)
    if isinstance(source, Multiport):
        return _system(source.system) | {"pins": list(source.pins), "taps": list(source.taps)}
    if isinstance(source, SParameters):
        return described(source)
    if callable(getattr(source, "describe", None)):
        return dict(source.describe())
    raise UnsupportedError(f"a {type(source).__name__} cannot be described")


def _deck(deck: Deck, request: Request) -> dict[str, Any]:
    parts = first_split(deck, replace(request, noise=asks_for_noise(request.bench or deck)))
    facts: dict[str, Any] = {
        "kind": "library" if deck.is_library else "deck",
        "file": str(deck.path),
        "title": deck.title,
        "dialect": deck.dialect,
        "files": len(deck.paths),
        "subcircuits": {s.typed_name: list(s.typed_pins) for s in deck.top.subcircuits.values()},
        "analyses": [analysis.kind for analysis in (parts.bench or deck).analyses],
        "probes": list(dict.fromkeys(probe.name for probe in (parts.bench or deck).probes)),
    }
    if parts.subckt or not deck.is_library:
        whole = parts.blocks[0] if parts.subckt and parts.blocks else None
        circuit = whole.circuit if whole and whole.whole else flatten(deck, parts.subckt)
        index, cause = circuit_index(circuit)
        facts |= {
            "nodes": len(circuit.nodes) - 1,
            "elements": circuit.counts,
            "index": None if circuit.opaque else index,
            "index_cause": "some devices are not modelled" if circuit.opaque else cause,
        }
    else:
        letters = Counter(card.kind.upper() for s in deck.subcircuits for card in s.elements)
        facts |= {"cards": dict(letters.most_common()), "models": len(deck.top.models)}
    return facts | {
        "blocks": [_block(block) for block in parts.blocks],
        "left": dict(Counter(parts.left).most_common()),
        "notes": [*deck.notes, *parts.notes],
    }


def _block(block: Block) -> dict[str, Any]:
    model, counts = block.model, block.circuit.counts
    passive = counts.keys() <= {"resistors", "capacitors", "inductors", "couplings", "sources"}
    letters = "".join(
        letter
        for letter, sort in zip(
            "RLCK", ("resistors", "inductors", "capacitors", "couplings"), strict=True
        )
        if sort in counts
    )
    return {
        "name": block.name,
        "where": str(block.where),
        "type": letters if passive else "linear" if model.is_linear else "nonlinear",
        "elements": block.elements,
        "states": model.order,
        "pins": list(model.pins),
        "taps": len(model.taps),
        "sources": len(model.sources),
        "devices": model.system.device_count,
        "instances": len(block.sites),
        "drop_in": block.whole,
    }


def _system(system: System) -> dict[str, Any]:
    form = system.lower()
    E, A = form.jacobians(np.zeros(form.order))
    return {
        "kind": "system",
        "type": type(system).__name__,
        "states": system.order,
        "inputs": system.inputs,
        "outputs": system.outputs,
        **(_signals(system) if system.is_labelled else {}),
        "nonzeros": int(E.count_nonzero() + A.count_nonzero()),
        "linear": not form.devices,
        "symmetric": all(_is_symmetric(M) for M in (E, A)),
        "index": pencil_index(E, A),
    }


def _signals(system: System) -> dict[str, Any]:
    labels = system.labels
    return {"ports": labels.meaning, "from": str(labels.inputs), "to": str(labels.outputs)}


def _is_symmetric(M: sp.csr_array) -> bool:
    return not M.nnz or bool(abs(M - M.T).max() <= 1e-12 * abs(M).max())
