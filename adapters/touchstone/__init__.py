"""Touchstone files in and out, and scikit-rf's networks."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mor_plugins.contracts import Exporter, Outlook, Reader
from mor_plugins.hooks import hookimpl

if TYPE_CHECKING:
    from mor_plugins.results import Reduction
    from mor_plugins.systems.scattering import SParameters

_MOST_PORTS = 99
_SUFFIXES = (".ts", *(f".s{n}p" for n in range(1, _MOST_PORTS + 1)))
_OTHER_KINDS = (
    ".g2p",
    ".h2p",
    *(f".{kind}{n}p" for kind in "yz" for n in range(1, _MOST_PORTS + 1)),
)


def _read(path: Path, **_: Any) -> SParameters:
    from adapters.touchstone.reader import read

    return read(path)


def _write(reduction: Reduction, path: Path) -> None:
    from adapters.touchstone.writer import write

    write(reduction, path)


def _check(outlook: Outlook, path: Path) -> None:
    from adapters.touchstone.writer import check

    check(outlook, path)


@hookimpl(tryfirst=True)
def mor_readers() -> list[Reader]:
    return [Reader("touchstone", _SUFFIXES + _OTHER_KINDS, _read)]


@hookimpl(tryfirst=True)
def mor_exporters() -> list[Exporter]:
    return [
        Exporter("touchstone", _SUFFIXES, _write, _check, compresses=False, holds_equations=True)
    ]


@hookimpl(tryfirst=True)
def mor_adopt(source: object) -> SParameters | None:
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("skrf", "Network") not in kinds:
        return None
    from adapters.touchstone.reader import of_network

    return of_network(source)
