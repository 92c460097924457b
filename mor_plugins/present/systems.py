"""What `mor assemble` prints."""

from __future__ import annotations

from typing import Any

from mor_plugins.results.layout import Summary, counted
from mor_plugins.systems.base import System, state_signals
from mor_plugins.systems.labels import Signals

_KINDS = {
    "LinearSystem": "linear",
    "NonlinearSystem": "nonlinear",
    "BilinearSystem": "bilinear",
    "QuadraticBilinearSystem": "quadratic-bilinear",
    "SecondOrderSystem": "second-order",
}


def _kind(system: System) -> str:
    return _KINDS.get(type(system).__name__, "nonlinear")


def system_summary(name: str, system: System) -> Summary:
    labels = system.labels
    facts = {"ports": labels.meaning} if labels.ports else {}
    facts |= {"inputs": str(labels.inputs), "outputs": str(labels.outputs)}
    facts["states"] = str(state_signals(system))
    headline = f"{name}: a {_kind(system)} system of {counted(system.order, 'state')}"
    return Summary(headline, facts, notes=labels.notes)


def system_record(system: System) -> dict[str, Any]:
    """For `--json`. The states' names are in the file."""
    labels = system.labels
    return {
        "form": _kind(system),
        "states": system.order,
        "inputs": _rows(labels.inputs),
        "outputs": _rows(labels.outputs),
        "ports": labels.ports or None,
        "z0": labels.z0,
        "notes": labels.notes,
    }


def _rows(signals: Signals) -> list[dict[str, Any]]:
    rows = zip(signals.names, signals.units, signals.levels, strict=True)
    return [{"name": name, "unit": unit, "level": level} for name, unit, level in rows]
