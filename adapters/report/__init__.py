"""One self-contained HTML page about a reduction, a verification or a comparison."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mor_plugins.contracts import Exporter
from mor_plugins.hooks import hookimpl


def _write(result: Any, path: Path) -> None:
    from adapters.report.page import page

    path.write_text(page(result), encoding="utf-8", newline="\n")


@hookimpl(tryfirst=True)
def mor_exporters() -> list[Exporter]:
    return [Exporter("html", (".html", ".htm"), _write, compresses=False)]
