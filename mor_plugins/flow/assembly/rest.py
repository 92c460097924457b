"""The last steps for a circuit and for a model: its operating point, and its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mor_plugins.errors import SimulationError, unknown
from mor_plugins.flow.assembly.wanted import Wanted
from mor_plugins.systems.base import System, state_signals
from mor_plugins.systems.labels import Labels
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.errors import listed

if TYPE_CHECKING:
    from netlist.mna.topology import Conserved


def noted(system: System, *notes: str) -> System:
    """`system` with these further notes."""
    if not notes:
        return system
    return system.labelled(replace(system.labels, notes=(*system.labels.notes, *notes)))


def at_rest(
    system: NonlinearSystem,
    biases: Sequence[float],
    wanted: Wanted,
    pins_only: bool = False,
    conserved: Sequence[Conserved] = (),
) -> System:
    """`system` with the inputs that are wanted. A nonlinear one counts from its operating point.

    `biases` are the DC values of the inputs after those of the pins. With `pins_only`, those are no
    inputs unless they are named.
    """
    labels, p = system.labels, len(system.labels.pins)
    u0 = np.concatenate([np.zeros(p), biases])
    for name, value in wanted.bias.items():
        u0[_place(labels, name)] = value
    named = [_place(labels, name) for name in wanted.inputs]
    others = [] if pins_only or named else range(p, system.inputs)
    kept = list(dict.fromkeys([*range(p), *named, *others]))
    held = [labels.inputs.names[k] for k in np.setdiff1d(np.flatnonzero(u0), kept)]
    notes = list(labels.notes)
    if system.devices:
        x0 = _operating_point(system, u0, conserved)
        system = system.shifted(x0, u0)
        labels = replace(
            labels,
            inputs=replace(labels.inputs, levels=u0),
            outputs=replace(labels.outputs, levels=system.d),
            states=replace(labels.states, levels=x0) if labels.states else None,
        )
        notes += [f"held at the DC value: {listed(held)}"] * bool(held)
        if x0.any() or u0.any():
            notes.append("every signal is counted from its level at the operating point")
    elif held or system.c.any() or system.d.any():
        cause = listed(held) or "the model's constant terms"
        notes.append(f"the outputs leave out what is due to {cause}")
    chosen = replace(system, B=system.B[:, kept], D=system.D[:, kept], d=np.zeros(system.outputs))
    made = chosen if system.devices else LinearSystem.convert(chosen)
    return made.labelled(replace(labels, inputs=labels.inputs.select(kept), notes=tuple(notes)))


def _place(labels: Labels, name: str) -> int:
    """The input that `name` means: by its own name, or by that of its pin."""
    for names in labels.inputs.names, labels.pins:
        if name in (lowered := [each.lower() for each in names]):
            return lowered.index(name)
    raise unknown("input", name, [*labels.pins, *labels.inputs.names[len(labels.pins) :]])


def _operating_point(
    system: NonlinearSystem, u: np.ndarray, conserved: Sequence[Conserved]
) -> np.ndarray:
    # Importing this loads the compiler, which a linear circuit never needs.
    from mor_plugins.simulation.analyses import Closed

    states = state_signals(system)
    signals = [name if unit else "" for name, unit in zip(states.names, states.units, strict=True)]
    try:
        return Closed(system, (), signals, conserved=conserved).at_rest.operating_point(u)
    except SimulationError as error:
        advice = "; --ports and --bias set how the pins are driven" * bool(system.labels.pins)
        raise SimulationError(f"{error}{advice}") from None
