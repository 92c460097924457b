"""The cost model against ngspice's time per step, on the examples, which it was not fitted on.

`python -m benchmarks.cost_model` fits it on generated lattices, and prints the new coefficients.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import nnls

import mor_plugins as mor
from benchmarks.runs import CASES, build
from mor_plugins.flow.header import replacements
from mor_plugins.flow.split import split
from mor_plugins.flow.split.blocks import multiport
from mor_plugins.synthesis import synthesize
from mor_plugins.synthesis.cost import NANOSECONDS, cost, workload
from netlist.deck import Deck
from netlist.flatten import flatten
from netlist.spice import parse_deck

_SECONDS, _REPEATS = 0.15, 3  # that the steps of one run should take, and the runs to choose from
# These counts rise and fall with others, so a fit cannot tell their costs, and leaves them as they
# are. Those of resistors and controlled sources are from a profile of ngspice.
_HELD = "conductors", "controlled", "couplings", "drives"
_LAWS = {
    "diode": "D{k} {node} 0 junction",
    "cubic": "B{k} {node} 0 I=1m*v({node})*v({node})*v({node})",
    "tanh": "B{k} {node} 0 I=1m*tanh(3*v({node}))+1u*exp(v({node}))",
}
# Each lattice's sides, pins, kind of branch and device, and the orders to which it is reduced.
_LATTICES = [
    ((40,), 2, "r", "", ()),
    ((1500,), 2, "r", "", ()),
    ((150,), 2, "r", "diode", (4, 12)),
    ((1200,), 2, "r", "diode", ()),
    ((80,), 2, "rc", "", ()),
    ((600,), 2, "rc", "", ()),
    ((100,), 2, "r", "cubic", (6, 16)),
    ((700,), 2, "r", "tanh", ()),
    ((60,), 2, "rl", "tanh", (20,)),
    ((400,), 2, "rl", "", (20, 60)),
    ((60, 3), 6, "rlk", "", (40, 100)),
    ((250, 2), 4, "rlk", "", ()),
    ((10, 10), 4, "r", "diode", (10, 24)),
    ((16, 16), 12, "r", "", (12, 50)),
    ((20, 20), 2, "rl", "", ()),
    ((28, 28), 2, "r", "cubic", ()),
    ((45, 45), 2, "r", "diode", ()),
    ((5, 5, 5), 3, "r", "", (8,)),
    ((8, 8, 8), 2, "r", "", ()),
    ((10, 10, 7), 2, "r", "", ()),
]


def lattice(sides: tuple[int, ...], pins: int, branch: str, device: str) -> Deck:
    """A line, a mesh or a block of random values, with a sine behind a resistor at every pin."""
    draw, places = random.Random(0).uniform, list(itertools.product(*map(range, sides)))
    nodes = {place: f"n{k}" for k, place in enumerate(places)}
    cards = [".model junction d(is=1e-12 cjo=0.1p)"]
    for k, (place, node) in enumerate(nodes.items()):
        cards += [f"C{k} {node} 0 {draw(0.5, 2)}p", _LAWS.get(device, "").format(k=k, node=node)]
        for axis in range(len(sides)):
            other = nodes.get(tuple(x + (at == axis) for at, x in enumerate(place)))
            if other and "l" in branch and not axis:
                cards += [f"R{k}_0 {node} m{k} {draw(1, 3)}", f"L{k} m{k} {other} {draw(1, 2)}n"]
                cards += [f"K{k} L{k} L{k - 1} 0.2"] * (branch == "rlk" and place[-1] > 0)
            elif other:
                cards.append(f"R{k}_{axis} {node} {other} {draw(5, 20)}")
        for far in range(k + 1, min(k + 6, len(places))) if branch == "rc" else ():
            cards.append(f"C{k}_{far} {node} n{far} {draw(0.1, 0.2)}p")
    ends = [f"n{k}" for k in np.linspace(0, len(places) - 1, pins).astype(int)]
    bench = [f"X1 {' '.join(ends)} lattice", ".tran 10p 20n", f".print tran v({ends[-1]})"]
    for k, end in enumerate(ends):
        bench += [f"V{k} s{k} 0 SIN(0.3 0.5 {100 + 30 * k}meg)", f"R{k} s{k} {end} 50"]
    lines = ["lattice", f".subckt lattice {' '.join(ends)}", *cards, ".ends", *bench, ".end"]
    return parse_deck("\n".join(lines))


def _whole(deck: Deck) -> mor.Multiport:
    """The bench's few elements take their time too."""
    return multiport(flatten(deck), (), ())


def _seconds_per_step(deck: Deck) -> float:
    """The difference between two lengths of run, so that reading and ordering drop out."""
    (tran,), runs = deck.analyses, []
    steps = max(200, _SECONDS / cost(_whole(deck)))
    for count in (steps / 10, steps):
        step = min(tran.step, tran.stop / count)
        shortened = replace(deck, analyses=[replace(tran, step=step, stop=count * step)])
        results = [mor.simulate(shortened, simulator="ngspice")[0] for _ in range(_REPEATS)]
        runs.append((min(result.seconds for result in results), len(results[0].axis)))
    return (runs[1][0] - runs[0][0]) / (runs[1][1] - runs[0][1])


def _generated() -> Iterator[tuple[str, Deck, mor.Multiport]]:
    for *kind, orders in _LATTICES:
        deck = lattice(*kind)
        yield str(kind), deck, split(deck).blocks[0].model
        for order in orders:
            result = mor.reduce(deck, "pod-ecsw" if kind[-1] else "prima", order=order)
            text = result.split.rewrite(replacements(result), Path())
            yield f"{kind} at order {order}", parse_deck(text), result.blocks[0].model


def fit(counts: list[dict[str, float]], seconds: list[float]) -> dict[str, float]:
    """The non-negative coefficients with the least relative error."""
    free = [kind for kind in NANOSECONDS if kind not in _HELD]
    held = np.array([sum(NANOSECONDS[kind] * row[kind] for kind in _HELD) for row in counts])
    # The last column is for what every step costs, whatever the block.
    M = np.array([[*(row[kind] for kind in free), 1.0] for row in counts])
    found = nnls(M / np.c_[seconds], 1e9 - held / np.array(seconds))[0]
    return NANOSECONDS | dict(zip(free, found[:-1].round(1).tolist(), strict=True))


def rows(quick: bool) -> list[dict[str, Any]]:
    found = []
    for name in [name for name in CASES if name != "post_layout"][: 1 if quick else None]:
        built = build(name, 0.2 if quick else 1)
        row: dict[str, Any] = {"Circuit": name}
        decks = {"Original": built.full, "Model": built.small}
        for title, path in list(decks.items())[: 1 + (built.summary["method"] != "none")]:
            deck = mor.read(path)
            row[f"{title}, estimated"] = 1e6 * cost(_whole(deck))
            row[f"{title}, measured"] = 1e6 * _seconds_per_step(deck)
        found.append(row)
    return found


if __name__ == "__main__":
    counts, seconds = [], []
    for name, deck, model in _generated():
        counts.append(workload(synthesize(model)))
        seconds.append(_seconds_per_step(deck))
        print(
            f"{name:48}{1e6 * seconds[-1]:8.1f} us, estimated {1e6 * cost(model):.1f}", flush=True
        )
    print(fit(counts, seconds))
