"""SPEF and DSPF in and out."""

from __future__ import annotations

import bz2
import gzip
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mor_plugins.contracts import Exporter, Outlook, Reader
from mor_plugins.errors import UnsupportedError
from mor_plugins.hooks import hookimpl

if TYPE_CHECKING:
    from mor_plugins.results import Reduction
    from netlist.dspf import Dspf
    from netlist.spef import Spef

_NOT_SPEF = "only what was read from SPEF can be written as SPEF"
_NOT_DSPF = "only what was read from DSPF or SPEF can be written as DSPF"


def _read_spef(path: Path, **_: Any) -> Spef:
    from netlist.spef import read_spef

    return read_spef(path)


def _read_dspf(path: Path, **_: Any) -> Spef | Dspf:
    """The suffix .spf is in use for both formats."""
    from netlist.dspf.parser import read_dspf
    from netlist.spice.text import stream_text

    lines = next(stream_text(path), "").split("\n", 100)[:100]
    is_spef = any(line.lstrip().startswith('*SPEF "') for line in lines)
    return _read_spef(path) if is_spef else read_dspf(path)


def _write_spef(reduction: Reduction, path: Path) -> None:
    from mor_plugins.flow.parasitics.spef import ReducedSpef
    from netlist.spef.writer import spef_text

    if not isinstance(reduced := reduction.parasitics, ReducedSpef):
        raise UnsupportedError(_NOT_SPEF)
    _write(spef_text(reduced.header, reduced.batches(), _caption(reduction)), path)


def write_spice(reduction: Reduction, path: Path, dspf: bool = False) -> None:
    """Reduced parasitics as SPICE. DSPF is that already."""
    from mor_plugins.flow.parasitics.spef import ReducedSpef
    from netlist.dspf import Dspf
    from netlist.spef.to_spice import spice_text

    if isinstance(reduced := reduction.parasitics, Dspf):
        _write((f"{line}\n" for line in reduced.lines), path)
    elif isinstance(reduced, ReducedSpef):
        _write(spice_text(reduced.header, reduced.batches, _caption(reduction), dspf), path)
    elif (text := _annotated_deck(reduction, path.parent)) is not None:
        _write([text], path)
    else:
        raise UnsupportedError(_NOT_DSPF)


def _annotated_deck(reduction: Reduction, folder: Path) -> str | None:
    """DSPF that was reduced in a bench, and so as a SPICE netlist."""
    if reduction.split is None or not _has_nets(reduction.split.deck):
        return None
    if any(block.model is not None for block in reduction.replaced):
        advice = "write it as SPICE, or reduce it with --fmax and no bench"
        raise UnsupportedError(f"this model has no nets to annotate: {advice}")
    return str(reduction.split.rewrite({}, folder))


def _has_nets(source: Any) -> bool:
    from mor_plugins.flow.split.rewrite import DSPF_NET
    from netlist.deck import Deck

    return isinstance(source, Deck) and any(map(DSPF_NET.match, source.files[0].lines))


def _check_spef(outlook: Outlook, _path: Path) -> None:
    from netlist.spef import Spef

    if not isinstance(outlook.source, Spef):
        raise UnsupportedError(_NOT_SPEF)


def _check_dspf(outlook: Outlook, _path: Path) -> None:
    from mor_plugins.flow.parasitics.verify import Parasitics

    if not (isinstance(outlook.source, Parasitics) or _has_nets(outlook.source)):
        raise UnsupportedError(_NOT_DSPF)


def _write_dspf(reduction: Reduction, path: Path) -> None:
    write_spice(reduction, path, dspf=True)


def _caption(reduction: Reduction) -> str:
    from mor_plugins.flow.parasitics import caption

    band = reduction.blocks[0].band
    return caption(reduction.error, band[1] if band else None)


def _write(pieces: Iterable[str], path: Path) -> None:
    with path.open("wb") as raw:
        packed: AbstractContextManager[Any] = nullcontext(raw)
        if path.suffix.lower() == ".gz":  # With no name and no date, so that runs are identical.
            packed = gzip.GzipFile("", "wb", 6, raw, mtime=0)
        elif path.suffix.lower() == ".bz2":
            packed = bz2.BZ2File(raw, "wb")
        with packed as file:
            file.writelines(piece.encode() for piece in pieces)


@hookimpl(tryfirst=True)
def mor_readers() -> list[Reader]:
    return [Reader("spef", (".spef",), _read_spef), Reader("dspf", (".dspf", ".spf"), _read_dspf)]


@hookimpl(tryfirst=True)
def mor_exporters() -> list[Exporter]:
    return [
        Exporter("spef", (".spef",), _write_spef, _check_spef),
        Exporter("dspf", (".dspf", ".spf"), _write_dspf, _check_dspf),
    ]
