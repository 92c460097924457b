"""A block as a system whose inputs and outputs are at its pins: its Z, Y or S parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.factor import SINGULAR, Factor, dense
from mor_plugins.systems.base import System
from mor_plugins.systems.labels import (
    ADMITTANCE,
    IMPEDANCE,
    REFERENCE_OHMS,
    SCATTERING,
    Labels,
    Signals,
)
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem

WAVE_UNIT = "sqrt(W)"


def driven(block: Multiport, ports: str, z0: float = REFERENCE_OHMS) -> NonlinearSystem:
    """`block` with an input and an output for each pin, then its own sources and taps.

    Each pin is a port against ground, and its current i flows into it. The `ports` are
    "impedance" (i in, v out), "admittance" (v in, i out), or "scattering", where the wave
    a = (v + z0 i) / (2 sqrt(z0)) goes in and b = (v - z0 i) / (2 sqrt(z0)) comes out.
    """
    form, p = block.system, len(block.pins)
    states = _states(block)
    pins = sp.eye_array(form.order, p, format="csr")
    direct = sp.csr_array((p, p))
    if ports == IMPEDANCE:
        B, C = pins, pins.T
    elif ports == ADMITTANCE:  # The currents of the pins become states.
        n = form.order
        form = form.project(sp.eye_array(n, n + p, format="csr"))
        B = sp.eye_array(n + p, p, k=-n, format="csr")
        gyrator = sp.eye_array(n + p, p) @ B.T
        form, C = replace(form, A=form.A + gyrator - gyrator.T), B.T
        states += Signals.electrical(f"i({pin}#pin)" for pin in block.pins)
    else:
        form = replace(form, A=form.A - pins @ pins.T / z0)
        B, C, direct = 2 / np.sqrt(z0) * pins, pins.T / np.sqrt(z0), -sp.eye_array(p)
    system = replace(
        form,
        B=sp.hstack([B, form.B]),
        C=sp.vstack([C, form.C]),
        D=sp.block_diag([direct, form.D]),
        d=np.concatenate([np.zeros(p), form.d]),
    )
    return system.labelled(replace(_labels(block, ports, z0), states=states))


def inner_signals(block: Multiport) -> tuple[Signals, Signals, tuple[str, ...]]:
    """The block's sources and its taps, and a note if an input stands for several sources."""
    sources = Signals.electrical(source.name for source in block.sources)
    taps = Signals.electrical(f"v({tap})" for tap in block.taps)
    note = "an input without a unit is a waveform that sources inside the block are multiples of"
    return sources, taps, (note,) * ("" in sources.units)


def _states(block: Multiport) -> Signals:
    if block.signals:
        return Signals.electrical(block.signals)
    pins = Signals.electrical(f"v({pin})" for pin in block.pins)
    return pins + Signals.numbered("x", block.order)


def _labels(block: Multiport, ports: str, z0: float) -> Labels:
    def of_pins(letter: str) -> Signals:
        signals = Signals.electrical(f"{letter}({pin})" for pin in block.pins)
        return replace(signals, units=(WAVE_UNIT,) * len(signals)) if letter in "ab" else signals

    into, out = {IMPEDANCE: ("i", "v"), ADMITTANCE: ("v", "i"), SCATTERING: ("a", "b")}[ports]
    sources, taps, notes = inner_signals(block)
    labels = Labels(of_pins(into) + sources, of_pins(out) + taps, notes=notes)
    if not block.pins:
        return labels
    return replace(labels, ports=ports, pins=block.pins, z0=z0 if ports == SCATTERING else None)


def as_block(system: System) -> Multiport:
    """The way back from `driven`, for any system whose labels say that it has pins.

    Its other inputs and outputs are left out, and its pins count from the operating point.
    """
    labels, form = system.labels, system.lower()
    if not (p := len(labels.pins)):
        raise UnsupportedError("the system's inputs and outputs are not the pins of a subcircuit")
    if labels.ports == SCATTERING:
        root = np.sqrt(labels.z0 or REFERENCE_OHMS)
        weights = np.outer([root, root, 1 / root, -1 / root], np.ones(p))
    else:
        by_voltage = np.array(labels.inputs.units[:p]) == "V"
        weights = np.array([by_voltage, ~by_voltage, ~by_voltage, by_voltage], dtype=float)
    v_from_u, v_from_y, i_from_u, i_from_y = map(sp.diags_array, weights)
    # The states are the pin voltages, the system's own, and its inputs.
    pick = sp.eye_array(2 * p + form.order, format="csr")
    v, x, u = pick[:p], pick[p:-p], pick[-p:]
    y = form.C[:p] @ x + form.D[:p, :p] @ u
    inner = form.project(x)
    A = inner.A + inner.B[:, :p] @ u - v.T @ (i_from_u @ u + i_from_y @ y)
    A += u.T @ (v - v_from_u @ u - v_from_y @ y)
    nothing = sp.csr_array((pick.shape[0], 0))
    joined = NonlinearSystem(A, nothing, nothing.T, None, inner.E, inner.devices, inner.c)
    return Multiport(joined, labels.pins)


def at_pins(system: LinearSystem, p: int) -> LinearSystem:
    """The part of `system` between its `p` pins."""
    return LinearSystem(system.A, system.B[:, :p], system.C[:p], system.D[:p, :p], system.E)


def is_rounding(system: LinearSystem, s: float) -> bool:
    """Whether the response at the real frequency `s` is infinite, but for rounding."""
    K = s * system.E - system.A
    try:
        factor = Factor(K)
    except np.linalg.LinAlgError:
        return True
    X, Y = factor.solve(system.B), factor.solve(system.C.T, transpose=True)
    terms = np.abs(Y).T @ dense(abs(K) @ np.abs(X))
    return not terms.max(initial=0.0) <= SINGULAR * np.abs(system.C @ X).max(initial=0.0)
