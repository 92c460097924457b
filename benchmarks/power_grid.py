"""A supply grid with thousands of switching loads: the time to reduce it, and then to run it."""

from __future__ import annotations

import random

from benchmarks.folders import scratch
from benchmarks.runs import in_ngspice, reduced

SHAPES = 30
PROBES = 20


def grid(side: int) -> str:
    """Two layers of stripes joined by 0 V vias, package inductors, and decoupled pulsed loads."""
    rng, lines = random.Random(0), ["power grid"]
    for i in range(side):
        for j in range(side):
            at = f"{i}_{j}"
            lines.append(f"Vv{at} a{at} b{at} 0")
            if i + 1 < side:
                lines.append(f"Ra{at} a{at} a{i + 1}_{j} {rng.uniform(0.1, 0.6):.4f}")
            if j + 1 < side:
                lines.append(f"Rb{at} b{at} b{i}_{j + 1} {rng.uniform(0.1, 0.6):.4f}")
            if i % 9 == j % 9 == 4:
                lines += [f"Vp{at} s{at} 0 1.8", f"Lp{at} s{at} p{at} 1n"]
                lines.append(f"Rp{at} p{at} b{at} 0.25")
            if rng.random() < 0.6:
                shape, peak = rng.randrange(SHAPES), rng.uniform(5, 50)
                timing = f"{shape // 2 * 0.1:.1f}n 0.1n 0.1n 10p {2 + shape % 2}n"
                lines += [
                    f"I{at} a{at} 0 PULSE({peak:.3f}u {peak:.3f}m {timing})",
                    f"Rd{at} a{at} d{at} 4",
                    f"Cd{at} d{at} 0 {2 * peak:.2f}p",
                ]
    probes = [f"v(a{rng.randrange(side)}_{rng.randrange(side)})" for _ in range(PROBES)]
    return "\n".join([*lines, ".tran 10p 10n", f".print tran {' '.join(probes)}", ".end", ""])


def rows(quick: bool) -> list[dict]:
    found = []
    for side in (40,) if quick else (78, 248):
        deck = scratch() / f"grid_{side}" / "grid.cir"
        deck.parent.mkdir()
        deck.write_text(text := grid(side))
        nodes = {node for line in text.splitlines()[1:-3] for node in line.split()[1:3]} - {"0"}
        built = reduced(deck, 1e-2)
        found.append(
            {
                "Nodes": len(nodes),
                "States": f"{built.total('states'):,} -> {built.summary['order']:,}",
                "Error": f"{built.summary['error']:.1e}",
                "Build s": built.usage.seconds,
                "Peak MB": built.usage.megabytes,
                "The model in ngspice, s": in_ngspice(built.small)[1],
            }
        )
    return found
