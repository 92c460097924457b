"""Small inputs for the conformance checks."""

from __future__ import annotations

import numpy as np

from mor_plugins.rc.network import Edges, RcNetwork
from mor_plugins.systems.layout import Finger, Layout
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.scattering import SParameters
from netlist.deck import Deck
from netlist.spice import parse_deck

SECTIONS = 20


def require(condition: object, who: str, breach: str) -> None:
    __tracebackhide__ = True
    if not condition:
        raise AssertionError(f"{who} {breach}")


def deck(*lines: str) -> Deck:
    return parse_deck("\n".join(["Conformance check", *lines, ".end", ""]), "check.cir")


def network_data() -> SParameters:
    """The reflection from a capacitor with a series resistance and inductance."""
    hertz = np.linspace(1e7, 1e9, 100)
    ohms = 2 + 2e-8j * 2 * np.pi * hertz + 1 / (1e-11j * 2 * np.pi * hertz)
    return SParameters(hertz, ((ohms - 50) / (ohms + 50)).reshape(-1, 1, 1))


def line(nonlinear: bool) -> Deck:
    """A leaky RC line between two resistors, with a mild exponential in each section or none."""
    body = []
    for k in range(SECTIONS):
        a, b = f"n{k}", f"n{k + 1}"
        body += [f"R{k} {a} {b} 0.8", f"C{k} {b} 0 0.04", f"Rg{k} {b} 0 250"]
        body += [f"B{k} {a} {b} I=0.1*(exp(4*V({a},{b}))-1)"] * nonlinear
    return deck(
        f".subckt line n0 n{SECTIONS}",
        "Cin n0 0 0.05",
        *body,
        ".ends",
        "X1 in out line",
        "V1 drive 0 PULSE(0 0.5 1 4 4 10 40)",
        "Rs drive in 4",
        "Rl out 0 20",
        ".tran 0.1 30",
        ".print tran v(in) v(out)",
    )


def layout() -> Layout:
    """Equal two-terminal devices from a rail to ground, each drawing a milliampere."""
    nodes = np.arange(2, SECTIONS + 2)
    rail = Edges(nodes - 1, nodes, np.full(SECTIONS, 10.0))
    load = Edges(0 * nodes, nodes, np.full(SECTIONS, 1e-15))
    network = RcNetwork(np.arange(SECTIONS + 2) < 2, rail, load)
    volts = np.r_[0, 1, 1 - np.cumsum(np.arange(SECTIONS, 0, -1) * 1e-4)][:, None]
    fingers = [Finger(0, (int(node), 0), 1.0, (k,)) for k, node in enumerate(nodes)]
    names = ["0", *(f"n{k}" for k in range(SECTIONS + 1))]
    return Layout(names, network, fingers, {}, volts, np.zeros(SECTIONS + 2))


def matrices(order: int = SECTIONS) -> LinearSystem:
    """Heat flow in a rod, driven and watched at both ends."""
    A = np.eye(order, k=1) + np.eye(order, k=-1) - 2.05 * np.eye(order)
    return LinearSystem(A, np.eye(order)[:, [0, -1]])
