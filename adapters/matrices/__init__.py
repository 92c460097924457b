"""Systems as files of matrices: MATLAB, Matrix Market and NumPy."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mor_plugins.contracts import Exporter, Outlook, Reader
from mor_plugins.hooks import hookimpl

_FORMATS = {"mat": "matlab", "mtx": "market", "npz": "archive"}


def _lazy(module: str, function: str) -> Callable[..., Any]:
    def call(*arguments: Any, **_settings: Any) -> Any:
        return getattr(importlib.import_module(f"{__name__}.{module}"), function)(*arguments)

    return call


def _check(suffix: str, outlook: Outlook, _path: Path) -> None:
    from adapters.matrices.outlook import one_model, require_equations
    from mor_plugins.systems.bilinear import BilinearSystem
    from mor_plugins.systems.linear import LinearSystem
    from mor_plugins.systems.quadratic_bilinear import QuadraticBilinearSystem

    if suffix == ".npz":
        require_equations(outlook, suffix)
    else:
        one_model(outlook, suffix, (LinearSystem, BilinearSystem, QuadraticBilinearSystem))


@hookimpl(tryfirst=True)
def mor_readers() -> list[Reader]:
    return [Reader(name, (f".{name}",), _lazy(home, "read")) for name, home in _FORMATS.items()]


@hookimpl(tryfirst=True)
def mor_exporters() -> list[Exporter]:
    return [
        Exporter(
            name,
            (f".{name}",),
            _lazy(home, "write"),
            partial(_check, f".{name}"),
            None if name == "mtx" else _lazy("waveforms", f"write_{name}"),
            compresses=False,
            holds_equations=True,
        )
        for name, home in _FORMATS.items()
    ]
