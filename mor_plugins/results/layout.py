"""A summary that reads the same as plain text and as HTML."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape

from mor_plugins.errors import printable

_PREFIXES = dict(zip(range(-15, 13, 3), [*"fpnum", "", *"kMGT"], strict=True))


def quantity(value: float, unit: str = "", figures: int = 3) -> str:
    """With an SI prefix, as in 2.5 GHz."""
    value = float(f"{value:.{figures}g}")
    exponent = 3 * math.floor(math.log10(abs(value)) / 3) if value and math.isfinite(value) else 0
    exponent = exponent if exponent in _PREFIXES else 0
    return f"{value / 10.0**exponent:.{max(figures, 3)}g} {_PREFIXES[exponent]}{unit}".strip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@dataclass(frozen=True)
class Table:
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _filled(self) -> list[list[str]]:
        """Heads and rows, without the columns that are empty."""
        used = [k for k in range(len(self.heads)) if any(row[k] for row in self.rows)]
        return [[row[k] for k in used] for row in (self.heads, *self.rows)]

    def text(self) -> list[str]:
        rows = self._filled()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def html(self) -> str:
        heads, *rows = self._filled()
        head = "".join(f"<th>{escape(text)}</th>" for text in heads)
        body = ""
        for row in rows:  # A narrow screen shows each cell under its own label.
            pairs = zip(map(escape, heads), map(escape, row), strict=True)
            cells = "".join(f'<td data-label="{label}">{text}</td>' for label, text in pairs)
            body += f"<tr>{cells}</tr>"
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


@dataclass
class Summary:
    """A headline, labelled facts, a table and notes. `met` is None where nothing was required."""

    headline: str
    facts: dict[str, str] = field(default_factory=dict)
    table: Table | None = None
    notes: Sequence[str] = ()
    met: bool | None = None
    measurements: Table | None = None

    @property
    def tables(self) -> list[Table]:
        return [table for table in (self.measurements, self.table) if table and table.rows]

    def text(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [f"{label:{width}}  {value}" for label, value in self.facts.items()]
        for table in self.tables:
            lines += [*[""] * bool(lines), *table.text()]
        if self.notes:
            lines += [*[""] * bool(lines), *(f"- {note}" for note in self.notes)]
        return printable("\n".join([self.headline, *(f"  {line}".rstrip() for line in lines)]))

    def html(self) -> str:
        facts = "".join(
            f'<tr><th>{escape(label)}</th><td style="text-align:left">{escape(value)}</td></tr>'
            for label, value in self.facts.items()
        )
        table = "".join(each.html() for each in self.tables)
        headline = f"<p><strong>{escape(self.headline)}</strong></p>"
        return f"<div>{headline}<table>{facts}</table>{table}{self.notes_html()}</div>"

    def notes_html(self) -> str:
        items = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<ul>{items}</ul>" if items else ""
