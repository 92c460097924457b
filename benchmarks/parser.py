"""Our reader against PySpice's parser, on the solar cell's subcircuit."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import mor_plugins as mor
from benchmarks.runs import example


def _seconds(action: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    action(*arguments)
    return time.process_time() - start


def rows(quick: bool) -> list[dict[str, Any]]:
    from PySpice.Spice.Parser import SpiceParser

    mor.read(example("ladder", 0.1))
    found = []
    for times in (0.2, 2) if quick else (1, 10):
        path = example("solar_cell", times).with_suffix(".sub")
        ours, theirs = _seconds(mor.read, path), _seconds(SpiceParser, str(path))
        lines = len(path.read_text().splitlines())
        found.append(
            {"Lines": lines, "Ours s": ours, "PySpice s": theirs, "Times faster": theirs / ours}
        )
    return found
