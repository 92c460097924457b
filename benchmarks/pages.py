"""Tables as Markdown, and their places in the pages of the manual."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}"
    return f"{value:,}" if type(value) is int else "" if value is None else str(value)


def markdown(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(key)) for key in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def with_table(page: str, name: str, table: str) -> str:
    """The page with `table` in place of the one that follows the marker of this name."""
    marker = f"<!-- table: {name} -->\n"
    if page.count(marker) != 1:
        raise ValueError(f"the page must have the line {marker.strip()} once")
    before, after = page.split(marker)
    old = re.match(r"(\n?(\|.*\n)+)?", after)[0]
    return f"{before}{marker}\n{table}{after.removeprefix(old)}"
