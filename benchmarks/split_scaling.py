"""Splitting and rewriting a deck takes time in proportion to its size."""

from __future__ import annotations

import time
from pathlib import Path

from mor_plugins.flow.split import split
from netlist.spice import parse_deck


def grid(elements: int) -> str:
    """One flat power grid, with a load on every tenth node."""
    side = round((elements / 3.1) ** 0.5)
    lines = ["grid", "V1 n0 0 1"]
    for k in range(side * side):
        lines += [f"Ra{k} n{k} n{k + 1} 1", f"Rb{k} n{k} n{k + side} 1", f"C{k} n{k} 0 1p"]
        lines += [f"I{k} n{k} 0 1u"] * (k % 10 == 9)
    return "\n".join([*lines, ".op", ".print op v(n7)", ".end"])


def nets(elements: int) -> str:
    """Transistors joined by short wires, all in one scope."""
    lines = ["nets", ".model n nmos", "V1 w0_0 0 1"]
    for k in range(elements // 21):
        for j in range(10):
            lines += [f"R{k}_{j} w{k}_{j} w{k}_{j + 1} 9", f"C{k}_{j} w{k}_{j + 1} 0 1f"]
        lines.append(f"M{k} w{k + 1}_0 w{k}_10 0 0 n")
    return "\n".join([*lines, ".op", ".end"])


def seconds(text: str) -> float:
    deck = parse_deck(text)
    start = time.process_time()
    parts = split(deck)
    parts.rewrite(dict.fromkeys(parts.blocks, ()), Path())
    return time.process_time() - start


def rows(quick: bool) -> list[dict]:
    small = 10_000 if quick else 100_000
    found = []
    for make in (grid, nets):
        short, long = seconds(make(small)), seconds(make(10 * small))
        row = {"Deck": make.__name__, "Elements": 10 * small, "Seconds": round(long, 2)}
        found.append(row | {"Times a tenth of the size": round(long / short, 1)})
    return found
