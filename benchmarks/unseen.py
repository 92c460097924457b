"""Models built at other sizes, run in ngspice in benches that they were not built from.

Each bench stays within the amplitudes and the band of the example's own.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from benchmarks.runs import CASES, command, example, in_ngspice, size_of, warm_up
from mor_plugins.measure.waveform_error import overlay


def _sources_and_loads(name: str, size: int) -> list[str]:
    kick = 0.015**2 * (size - 1) * 30000
    return {
        "ladder": ["Iin 0 in PWL(0 0 3.5 1 4.5 1 8 0.1 10 0.6)", "Cl in 0 0.5", "Rl in 0 0.5"],
        "index1_line": [
            "Vu u 0 PULSE(0 2 0.1 50m 50m 0.2 0.7)",
            "G1 0 in u 0 1",
            "G2 0 far u 0 0.6",
        ],
        "long_ladder": [
            f"Vin src 0 SIN({size / 200} {size / 200} 0.45 0 0 -90)",
            f"Rs src in {size / 250}",
            f"Rl out 0 {size / 60}",
            "Cl out 0 1m",
        ],
        "solar_cell": [
            "Vlight light 0 SIN(0.55 0.45 7k)",
            "Vload load 0 PULSE(0.6 0.05 50u 200u 200u 60u 600u)",
            "Rload p load 12",
            "Cl p 0 20n",
        ],
        "clamped_pdn": [
            "Vdd vdd 0 3.3",
            "Ia a 0 SIN(0.15 0.15 180meg)",
            "Ib b 0 PULSE(0.2 0 2n 0.3n 0.2n 2n 7n)",
            "Ic c 0 PWL(0 0 5n 0 5.4n 0.1 11n 0.1 11.5n 0)",
            "Cl b 0 20p",
        ],
        "fitzhugh_nagumo": [
            "Vg g 0 PWL(0 0 1m 0.05)",
            f"Bin 0 in I={kick}*time*time*time*exp(-13*time)",
            "Rl out 0 100",
        ],
        "varactor_line": ["Vin src 0 SIN(3 2 150meg)", "Rs src in 35", "Rl out 0 75"],
        "thermal_stack": [
            "Vamb amb 0 25",
            "Rsink case amb 1.5",
            "Csink case 0 0.2",
            "I1 0 j1 SIN(5 5 9 0 0 -90)",
            "I2 0 j2 PWL(0 0 50m 0 80m 5 300m 1 330m 4)",
        ],
        "coupled_bus": [
            *(
                f"V{k} s{k} 0 PULSE({k % 2} {1 - k % 2} {0.2 + 0.3 * k}n 0.25n 0.2n 1n 2.6n)"
                for k in range(4)
            ),
            *(f"Rs{k} s{k} a{k} {20 + 12 * k}" for k in range(4)),
            *(f"Cl{k} b{k} 0 {30 + 25 * k}f" for k in range(4)),
        ],
        "post_layout": [
            "Vdd vdd 0 1.8",
            "Vss vss 0 0",
            "Vin in 0 PULSE(1.8 0 0.3n 0.25n 0.15n 1.2n 3n)",
            "Cl out 0 25f",
        ],
    }[name]


def _bench(own: Path, library: str, cards: list[str]) -> Path:
    """The example's instance, analysis and probes, with these sources and loads."""
    lines = own.read_text().splitlines()[1:]
    kept = [line for line in lines if line[:1] in "X." and not line.startswith(".include")]
    path = own.with_name(f"unseen_{Path(library).stem}.cir")
    path.write_text("\n".join(["unseen bench", f".include {library}", *cards, *kept, ""]))
    return path


def rows(quick: bool) -> list[dict[str, Any]]:
    warm_up()
    found = []
    for name, case in CASES.items():
        row: dict[str, Any] = {"Circuit": name, "Allowed": f"{3 * case.tol:.0e}"}
        for times in (0.3,) if quick else (0.5, 1.3):
            own, cards = example(name, times), _sources_and_loads(name, size_of(name, times))
            library, small = own.with_suffix(".sub"), own.with_name("small.sub")
            summary = command("reduce", library, "--bench", own, "-o", small, "--tol", case.tol)[0]
            waves = (in_ngspice(_bench(own, sub.name, cards), 1)[0] for sub in (library, small))
            is_reduced = summary["method"] != "none"
            error = f"{overlay(name, *waves).error:.1e}" if is_reduced else "left as it was"
            row[f"Error at {times} times the size"] = error
        found.append(row)
    return found
