"""A reduction as a netlist: the user's deck with the models swapped in, or subcircuits alone."""

from __future__ import annotations

import bz2
import gzip
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from adapters.parasitics import write_spice
from adapters.spice.lines import render
from adapters.spice.styles import STYLES
from mor_plugins.errors import UnsupportedError
from mor_plugins.flow.header import describe, replacements
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.systems.base import System
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.realization import sparsify
from netlist.deck import Deck

PREFIX = "mor_"


def write(reduction: Reduction, path: Path) -> None:
    if reduction.parasitics is not None:
        write_spice(reduction, path)
        return
    content = text(reduction, path.parent).encode()
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, mtime=0)
    elif path.suffix.lower() == ".bz2":
        content = bz2.compress(content)
    path.write_bytes(content)


def text(reduction: Reduction, folder: Path) -> str:
    """The netlist, to be run from `folder`."""
    if reduction.split is None:
        if not reduction.blocks:
            raise UnsupportedError("this result has no model to write as SPICE")
        dialect = reduction.source.dialect if isinstance(reduction.source, Deck) else "ngspice"
        definitions = [subcircuit(block, dialect) for block in reduction.blocks]
        return "".join(f"{line}\n" for lines in definitions for line in lines)
    return str(reduction.split.rewrite(replacements(reduction), folder))


def subcircuit(block: BlockResult, dialect: str = "ngspice") -> list[str]:
    """A definition that stands alone. A system's inputs and outputs become voltages on pins."""
    name = re.sub(r"[^\w.]", "_", block.name) or "model"
    if block.model is not None:
        pins, body = block.model.pins, render(block.model, PREFIX, dialect)
        caption = f"* {name}: a model at its pins"
    elif block.system is not None:
        model = _with_voltage_inputs(block.system)
        outputs = tuple(f"y{k + 1}" for k in range(len(model.taps)))
        pins, body = model.pins + outputs, render(model, PREFIX, dialect)
        body += [f"E{y} {y} 0 {tap} 0 1" for y, tap in zip(outputs, model.taps, strict=True)]
        caption = f"* {name}: the pins u sense voltages and draw no current, the pins y are driven"
        body = [*_meanings(block.system), *body]
    else:
        raise UnsupportedError(f"{block.name} has no model to write as SPICE: {block.reason}")
    opening = STYLES[dialect].wrap(f".subckt {name} {' '.join(pins)}")
    return [caption, *opening, *describe(block), *body, f".ends {name}"]


def _meanings(system: System) -> list[str]:
    """A comment on what each pin stands for, if the system says so."""
    if not system.is_labelled:
        return []
    roles = {"u": system.labels.inputs, "y": system.labels.outputs}
    return [
        " ".join(f"* pin {letter}{k + 1} stands for {signals.select([k])}".split())
        for letter, signals in roles.items()
        for k in range(len(signals))
    ]


def _with_voltage_inputs(system: System) -> Multiport:
    form = system.lower()
    n, m, p = form.order, form.inputs, form.outputs
    states, inputs = sp.eye_array(n, m + n, k=m, format="csr"), sp.eye_array(m, m + n)
    inner = form.project(states)
    padded = replace(
        inner,
        A=inner.A + inner.B @ inputs,
        B=np.zeros((m + n, 0)),
        C=inner.C + inner.D @ inputs,
        D=None,
    )
    pins = tuple(f"u{k + 1}" for k in range(m))
    return Multiport(sparsify(padded, m), pins, taps=tuple(f"{PREFIX}y{k + 1}" for k in range(p)))
