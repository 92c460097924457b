"""How long reading and assembling takes, and how that grows with the size of the netlist."""

from __future__ import annotations

import math
import multiprocessing
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

from netlist.flatten import flatten
from netlist.mna import assemble
from netlist.spice import read_deck


def mesh(count: int) -> Iterator[str]:
    """A flat RC mesh in which no two values are alike."""
    side, draw = math.isqrt(count // 3), random.Random(0).uniform
    for i in range(side):
        for j in range(side):
            yield f"Rh{i}_{j} n{i}_{j} n{i}_{j + 1} {draw(1, 2):.6f}"
            yield f"Rv{i}_{j} n{i}_{j} n{i + 1}_{j} {draw(1, 2):.6f}"
            yield f"C{i}_{j} n{i}_{j} 0 {draw(1, 2):.6f}f"


def subcircuit(count: int) -> Iterator[str]:
    yield from (".subckt mesh n0_0", *mesh(count), ".ends", "X1 in mesh")


def cells(count: int) -> Iterator[str]:
    """A chain of calls to one cell of ten elements."""
    yield ".subckt cell n0 n5 r=1"
    for k in range(5):
        yield from (f"R{k} n{k} n{k + 1} {{r}}", f"C{k} n{k + 1} 0 1f")
    yield ".ends"
    yield from (f"X{k} n{k} n{k + 1} cell r={1 + k % 3}" for k in range(count // 10))


def power_grid(count: int) -> Iterator[str]:
    """A mesh with a pulsed load for every nine other elements."""
    yield from mesh(count * 9 // 10)
    side, draw = math.isqrt(count * 3 // 10), random.Random(1).uniform
    for k in range(count // 10):
        yield f"I{k} n{3 * k // side}_{3 * k % side} 0 pulse(0 {draw(1, 2):.5f}m 1n .1n .1n 1n 4n)"


def diode_ladder(count: int) -> Iterator[str]:
    yield ".model junction d(cjo=1f)"
    for k in range(count // 3):
        yield from (f"R{k} n{k} n{k + 1} 1", f"C{k} n{k} 0 1p", f"D{k} n{k} n{k + 1} junction")


def _timed(path: Path) -> float:
    start = time.process_time()
    deck = read_deck(path)
    equations = assemble(flatten(deck))
    assert equations.signals
    return time.process_time() - start


def seconds(lines: Callable[[int], Iterator[str]], count: int) -> float:
    """CPU time in a new process, as a command meets it: no run inherits another's memory."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "deck.cir")
        with path.open("w") as file:
            file.writelines(f"{line}\n" for line in chain(["benchmark"], lines(count), [".op"]))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_timed, path).result()


def rows(quick: bool) -> list[dict[str, Any]]:
    count = 100_000 if quick else 1_000_000
    found = []
    for lines in (mesh, subcircuit, cells, power_grid, diode_ladder):
        small, large = seconds(lines, count // 10), seconds(lines, count)
        found.append(
            {
                "Netlist": lines.__name__,
                "Elements": count,
                "Seconds": round(large, 2),
                "Times a tenth of the size": round(large / small, 1),
            }
        )
    return found
