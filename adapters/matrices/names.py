"""A system's labels as entries of a file, beside its matrices."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from mor_plugins.errors import InputError, printable
from mor_plugins.systems.base import System
from mor_plugins.systems.labels import HYBRID, PORT_FORMS, Labels, Signals

log = logging.getLogger(__name__)

_ROLES = "input", "output", "state"


def label_entries(system: System) -> dict[str, Any]:
    """Texts, lists of texts and arrays of numbers. A system without labels has none."""
    if not system.is_labelled:
        return {}
    labels = system.labels
    entries: dict[str, Any] = {}
    for role in _ROLES:
        if (signals := getattr(labels, f"{role}s")) is not None:
            entries |= {f"{role}_names": list(signals.names), f"{role}_units": list(signals.units)}
            if signals.levels.any():
                entries[f"{role}_levels"] = signals.levels
    rest = {"ports": labels.ports, "pins": list(labels.pins), "z0": labels.z0}
    rest["notes"] = list(labels.notes)
    return entries | {name: value for name, value in rest.items() if value}


def with_labels(system: System, found: Mapping[str, Any]) -> System:
    """`system` with the labels among these entries. Any that do not fit it are left out."""
    if not any(f"{role}_names" in found for role in _ROLES):
        return system
    try:
        return system.labelled(_labels(system, found))
    except (InputError, TypeError, ValueError) as error:
        log.warning("the names in the file do not fit its matrices, and are left out: %s", error)
        return system


def _labels(system: System, found: Mapping[str, Any]) -> Labels:
    def signals(role: str) -> Signals | None:
        if f"{role}_names" not in found:
            return None
        names, units = (_texts(found.get(f"{role}_{part}", ())) for part in ("names", "units"))
        levels: Any = found.get(f"{role}_levels")
        return Signals(names, units, levels)

    inputs, outputs, states = map(signals, _ROLES)
    ports, z0 = "".join(_texts(found.get("ports", ()))), found.get("z0")
    pins = _texts(found.get("pins", ())) if ports else ()
    if ports not in ("", HYBRID, *PORT_FORMS) or len(pins) > min(system.inputs, system.outputs):
        raise InputError(f"it cannot have {len(pins)} pins of the kind {ports!r}")
    if z0 is not None and not 0 < (z0 := np.asarray(z0, dtype=float).item()) < np.inf:
        raise InputError(f"z0 is {z0}")
    inputs, outputs = inputs or system.labels.inputs, outputs or system.labels.outputs
    return Labels(inputs, outputs, states, ports, pins, z0, _texts(found.get("notes", ())))


def _texts(value: Any) -> tuple[str, ...]:
    """The texts in an array or in MATLAB's cells, each on one line."""
    items = value if isinstance(value, list | tuple) else np.ravel(value).tolist()
    texts = (item if isinstance(item, str) else "".join(np.ravel(item).tolist()) for item in items)
    return tuple(printable(" ".join(text.split())) for text in texts)
