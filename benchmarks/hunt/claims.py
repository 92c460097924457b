"""What the headers of a written model allow. Where one states no limit, there is none."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from benchmarks.hunt.case import Analysis, Bench
from benchmarks.hunt.ngspice import simulate

_MARGIN = 1e-3  # of a range: ngspice's own error may take a pin this far beyond it
_ROUNDING = 1e-9  # of a level


def excuse(model: str, original: Path, pins: tuple[str, ...], bench: Bench) -> str:
    """Why the header of `model` does not cover this bench, or "" if it does."""
    header = "\n".join(re.findall(r"(?m)^\*   (.*)", model))
    for celsius in re.findall(r"(?m)^temperature: (\S+) C", header):
        if abs(float(celsius) - bench.celsius) > 1e-3:
            return "temperature"
    for analysis in bench.analyses:
        if analysis.kind in ("ac", "tran") and re.search(r"(?m)^DC only", header):
            return "DC only"
        if analysis.kind == "tran" and re.search(r"(?m)^AC only", header):
            return "AC only"
        tops = re.findall(r"(?m)^band: \S+ to (\S+) Hz", header)
        if any(analysis.hertz > float(top) for top in tops):
            return "band"
        if analysis.uic and re.search(r"(?m)^start from uic: not examined", header):
            return "uic"
        if _leaves_range(header, original, pins, bench, analysis):
            return "range"
    return ""


def _leaves_range(
    header: str, original: Path, pins: tuple[str, ...], bench: Bench, analysis: Analysis
) -> bool:
    """In the original: from time zero, whatever is shown, and for `.ac` at the operating point."""
    ranges = []
    for names, low, high in re.findall(
        r"(?m)^valid range: v\((\S+)\) from (\S+) to (\S+) V", header
    ):
        nodes = [name if name in pins else f"x1.{name}" for name in names.lower().split(",")]
        ranges.append((f"v({','.join(nodes)})", float(low), float(high)))
    if not ranges:
        return False
    whole = Analysis("op", ()) if analysis.kind == "ac" else replace(analysis, start=0, measures=())
    run = simulate(original, bench, whole, [probe for probe, _, _ in ranges])
    for probe, low, high in ranges:
        margin = _MARGIN * (high - low) + _ROUNDING * max(abs(low), abs(high))
        if run[probe].min() < low - margin or run[probe].max() > high + margin:
            return True
    return False
