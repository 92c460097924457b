"""Verilog-A export."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from mor_plugins.contracts import Exporter, Outlook
from mor_plugins.hooks import hookimpl

if TYPE_CHECKING:
    from mor_plugins.results import Reduction


def _write(reduction: Reduction, path: Path) -> None:
    from adapters.veriloga.export import text

    path.write_text(text(reduction), encoding="utf-8", newline="\n")


def _check(outlook: Outlook, _path: Path) -> None:
    from adapters.matrices.outlook import require_equations

    require_equations(outlook, "Verilog-A")


@hookimpl(tryfirst=True)
def mor_exporters() -> list[Exporter]:
    return [Exporter("veriloga", (".va",), _write, _check, compresses=False)]
