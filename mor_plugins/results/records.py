"""Results for programs: what `--json` prints."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from mor_plugins.results.summaries import sizes

if TYPE_CHECKING:
    from mor_plugins.results import Comparison, Overlay, Reduction, Verification


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no infinity, NaN or complex number."""
    match value:
        case np.ndarray() | np.generic():
            return plain(value.tolist())
        case None | bool() | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else None
        case complex():
            return [plain(value.real), plain(value.imag)]
        case Mapping():
            return {str(key): plain(item) for key, item in value.items()}
        case list() | tuple():
            return [plain(item) for item in value]
    return str(value)


def attributes(item: Any, *left_out: str) -> dict[str, Any]:
    return {f.name: getattr(item, f.name) for f in fields(item) if f.name not in left_out}


def of_reduction(result: Reduction) -> dict[str, Any]:
    states, elements, reduced_elements = sizes(result)
    return {
        "method": result.method,
        "order": result.order,
        "error": result.error,
        "seconds": result.seconds,
        "tol": result.tol,
        "met": result.met,
        "unexamined": result.unexamined,
        "judge": result.judge,
        "measurements": _measurements(result.overlays),
        "states": states,
        "elements": elements,
        "reduced_elements": reduced_elements,
        "blocks": [
            attributes(block, "model", "system") | {"noise": block.noise} for block in result.blocks
        ],
        "validation": _by_stimulus(result.overlays),
        "notes": list(dict.fromkeys([*getattr(result.source, "notes", ()), *result.notes])),
    }


def _by_stimulus(overlays: Sequence[Overlay]) -> dict[str, Mapping[str, float]]:
    """Of several runs that go by one name, the worst."""
    return {each.stimulus: each.errors for each in sorted(overlays, key=lambda each: each.error)}


def _measurements(overlays: Sequence[Overlay]) -> list[dict[str, Any]]:
    return [{"analysis": o.stimulus, **each._asdict()} for o in overlays for each in o.readings]


def of_verification(result: Verification) -> dict[str, Any]:
    return {
        "error": result.error,
        "met": result.met,
        "speedup": result.speedup,
        **attributes(result, "overlays"),
        "measurements": _measurements(result.overlays),
        "probes": [
            {"analysis": overlay.stimulus, "probe": probe, "error": error}
            for overlay in result.overlays
            for probe, error in overlay.errors.items()
        ],
    }


def of_comparison(result: Comparison) -> dict[str, Any]:
    return attributes(result) | {"rows": [attributes(row, "reduction") for row in result.rows]}
