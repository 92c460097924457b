"""Every table of the manual. To add one, list it here and mark its place in the page."""

from __future__ import annotations

import importlib
from typing import NamedTuple

from benchmarks.pages import markdown


class Table(NamedTuple):
    """`benchmarks.NAME.rows(quick)` gives its rows, each a dict from a heading to a cell.

    In `page`, it follows the line `<!-- table: NAME -->`. Speed-ups of whole runs change when the
    other core is busy, so such tables run `alone`. The others run side by side, those that take the
    most `minutes` first.
    """

    name: str
    minutes: float
    alone: bool = False
    page: str = "docs/benchmarks.md"

    def measure(self, quick: bool) -> str:
        return markdown(importlib.import_module(f"benchmarks.{self.name}").rows(quick))


TABLES = [
    Table("circuits", 2.5, alone=True),
    Table("foreign", 2, alone=True),
    Table("layouts", 3, alone=True),
    Table("sweeps", 4, alone=True),
    Table("headline", 0, alone=True, page="README.md"),
    Table("vacask", 2),
    Table("hunt", 4),
    Table("unseen", 3),
    Table("scaling", 3.5),
    Table("simulator", 1),
    Table("cost_model", 1),
    Table("balanced_truncation", 3),
    Table("carleman", 0.7),
    Table("parser", 0.2),
    Table("reading", 1),
    Table("split_scaling", 0.5),
    Table("spef", 1.5),
    Table("power_grid", 3),
]
