"""The system of a reduced model."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from mor_plugins.errors import InputError, UnsupportedError, unknown
from mor_plugins.flow.assembly.circuits import infinite_at_dc
from mor_plugins.flow.assembly.rest import at_rest, noted
from mor_plugins.flow.assembly.wanted import Wanted
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.systems.base import System
from mor_plugins.systems.labels import IMPEDANCE, PORT_FORMS, SCATTERING
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import ParametricSystem, at_nominal
from mor_plugins.systems.ports import floating_groups
from mor_plugins.systems.terminals import as_block, at_pins, driven, is_rounding

log = logging.getLogger(__name__)


def only_block(reduction: Reduction, target: str, name: str | None = None) -> BlockResult:
    """The one block that has a model, or the one of this name."""
    blocks = [b for b in reduction.blocks if b.model is not None or b.system is not None]
    if not blocks:
        raise UnsupportedError(no_matrices(reduction, target))
    if name is not None:
        if not (named := [block for block in blocks if block.name.lower() == name.lower()]):
            raise unknown("model", name, [block.name for block in blocks])
        blocks = named
    if len(blocks) > 1:
        names = ", ".join(block.name for block in blocks)
        raise UnsupportedError(f"{target} holds one model, not {names}: pick one with --subckt")
    return blocks[0]


def no_matrices(reduction: Reduction, target: str) -> str:
    cause = "the result is a netlist of devices" if reduction.replaced else "nothing was reduced"
    return f"{cause}, so there is no model to write as {target}"


def of_reduction(reduction: Reduction, wanted: Wanted, target: str = "a system") -> System:
    """A linear model as an impedance, and any other as its method made it, unless asked."""
    block = only_block(reduction, target, wanted.subckt)
    model, is_asked = block.model, wanted.ports or wanted.bias or wanted.inputs
    if model is None or (block.system is not None and not model.is_linear and not is_asked):
        assert block.system is not None
        system = of_system(block.system, wanted)
    else:
        originals = getattr(reduction.split, "blocks", ())
        original = next((each.model for each in originals if each.name == block.name), None)
        system = of_block(model, wanted, original)
    if reduction.met:
        return system
    return noted(system, f"the error {reduction.error:.2e} exceeds the tolerance {reduction.tol:g}")


def of_system(system: System, wanted: Wanted) -> System:
    """`system`, with its pins driven as asked."""
    system = at_nominal(system) if isinstance(system, ParametricSystem) else system
    if wanted.bias or wanted.inputs:
        raise InputError("--bias and --input need a netlist, or the result of reducing one")
    labels = system.labels
    if wanted.ports in (None, labels.ports) and wanted.z0 in (None, labels.z0):
        return system
    if system.lower().devices:
        raise UnsupportedError("the system is nonlinear: give --ports where it is assembled")
    notes = ["only the pins are inputs and outputs"] * (
        system.inputs + system.outputs > 2 * len(labels.pins)
    )
    if labels.inputs.levels.any() or labels.outputs.levels.any():
        notes.append("every signal is a change from the operating point")
    return noted(of_block(as_block(system), wanted), *notes)


def of_block(block: Multiport, wanted: Wanted, original: Multiport | None = None) -> System:
    """`block` at its pins. Its `original` tells more surely whether they have a path to ground."""
    if wanted.ports and not block.pins:
        raise InputError("the model has no pins for --ports to drive")
    notes = []
    if isinstance(block.system, ParametricSystem):
        block = replace(block, system=at_nominal(block.system))
    for ports in [wanted.ports] if wanted.ports else PORT_FORMS:
        system = driven(block, ports, wanted.ohms)
        linear = at_pins(LinearSystem.convert(system), len(block.pins))
        if ports == SCATTERING or not block.pins:
            break
        if not is_rounding(linear, _typical_rate(linear)):
            if (ports == IMPEDANCE and _floats(original or block)) or is_rounding(linear, 0.0):
                notes.append(infinite_at_dc(ports))
            break
        cause = "a pin has no path to ground" if ports == IMPEDANCE else "a source holds a pin"
        cause = f"the model has no {ports} matrix, since {cause}"
        if wanted.ports:
            raise UnsupportedError(f"{cause}. Ask for --ports scattering, which always exists")
        notes.append(f"{cause}. Another kind of ports is taken")
    for note in notes:
        log.warning("%s", note)
    return noted(at_rest(system, [source.bias for source in block.sources], wanted), *notes)


def _typical_rate(system: LinearSystem) -> float:
    """A real frequency at which the capacitors weigh as much as the conductances."""
    stored = abs(system.E).sum()
    return float(abs(system.A).sum() / stored or 1.0) if stored else 0.0


def _floats(block: Multiport) -> bool:
    """Whether some pins can rise together without drawing current. Only a circuit shows that."""
    if not block.signals or not block.is_linear:
        return False
    return bool(floating_groups(block, block.system.A, np.zeros(len(block.pins), dtype=bool)))
