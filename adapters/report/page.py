"""The report: the verdict first, then the evidence."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from adapters.report.figures import (
    decay_figure,
    is_curve,
    parameter_figures,
    probe_figure,
    worst_figures,
    worst_first,
)
from adapters.report.responses import frequency_response
from mor_plugins import __version__
from mor_plugins.flow.split import Split
from mor_plugins.flow.stimuli.given import OF_THE_BENCH
from mor_plugins.results import Overlay, Reduction, Verification
from mor_plugins.results.layout import Summary, Table
from mor_plugins.results.summaries import block_table
from mor_plugins.synthesis.cost import cost

_MOST_BLOCKS = 3
_MOST_ROWS = 200
_FIRST = ("NOT examined", "NOT compared", "error", "finer steps", "speed-up", "valid range", "band")
_ANALYSES = {"Waveforms": ("tran", "dc", "op"), "Frequency response": ("ac",), "Noise": ("noise",)}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def page(result: Any) -> str:
    summary = result.summary(rows=40)
    subject = ""
    if isinstance(result, Reduction):
        sections = _reduction(result, summary)
    elif isinstance(result, Verification):
        subject = f"{summary.facts.pop('model')} against {summary.facts.pop('original')}"
        sections = _evidence(result.overlays, "") | {"Probes": _table(summary.table)}
    else:
        sections = _comparison(result, summary)
    sections = {"Measurements": _table(summary.measurements)} | sections
    warnings = list(getattr(result, "warnings", ()))  # They stand at the top.
    for block in getattr(result, "replaced", ()):
        warnings += block.facts.get("cautions", ())
    summary.notes = [note for note in summary.notes if note not in warnings]
    sections["Notes"] = summary.notes_html()
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    body = "".join(f"<h2>{title}</h2>\n{html}\n" for title, html in sections.items() if html)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(subject or summary.headline)}</title>\n<style>\n{style}</style></head>\n"
        f"<body>\n{_verdict(summary, subject, warnings)}\n{body}"
        f"<footer>mor-plugins {__version__}</footer>\n</body></html>\n"
    )


def _verdict(summary: Summary, subject: str, warnings: Sequence[str]) -> str:
    badge = ""
    if summary.met is not None:
        kind, text = ("met", "Tolerance met") if summary.met else ("missed", "Tolerance not met")
        badge = f'<p class="badge {kind}">{text}</p>'
    labels = sorted(summary.facts, key=lambda label: (*_FIRST, label).index(label))
    facts = "".join(
        f"<div><dt>{escape(label)}</dt><dd>{_arrows(escape(summary.facts[label]))}</dd></div>"
        for label in labels
    )
    alerts = "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)
    heading = f"<h1>{escape(summary.headline)}<span>{escape(subject)}</span></h1>"
    return f"<header>{badge}{heading}{alerts}<dl>{facts}</dl></header>"


def _arrows(html: str) -> str:
    return html.replace(" -&gt; ", " &rarr; ")


def _table(table: Table | None) -> str:
    return f'<div class="table">{_arrows(table.html())}</div>' if table and table.rows else ""


def _reduction(reduction: Reduction, summary: Summary) -> dict[str, str]:
    originals = [reduction.source] * len(reduction.blocks)
    has_models = isinstance(reduction.split, Split)  # Merged devices are timed, in the notes.
    if has_models:
        originals = [block.model for block in reduction.split.blocks]
    pairs = sorted(zip(originals, reduction.blocks, strict=True), key=lambda p: -p[1].states)
    replaced = [(original, block) for original, block in pairs if not block.reason]
    if replaced:
        summary.facts.setdefault("passive", "not established")
    if replaced and has_models:
        before = sum(cost(original) for original, _ in replaced)
        ratio = before / max(sum(cost(block.model) for _, block in replaced if block.model), 1e-9)
        estimate = f"about {float(f'{ratio:.2g}'):,g}x per step in the reduced blocks"
        summary.facts["speed-up"] = f"{estimate}; mor verify measures the whole run"
    overlays = list(reduction.overlays)
    if not any(overlay.full.kind == "ac" for overlay in overlays):
        overlays += filter(None, (frequency_response(*pair) for pair in replaced[:_MOST_BLOCKS]))
    decays = [
        decay_figure(
            block.name, np.asarray(block.facts["singular_values"], dtype=float), block.order
        )
        for _, block in replaced[:_MOST_BLOCKS]
        if len(block.facts.get("singular_values", ()))
    ]
    blocks = [block for _, block in pairs[:_MOST_ROWS]]
    return _evidence(overlays, f"{OF_THE_BENCH} ") | {
        "Error over each parameter": _figures(parameter_figures(overlays, reduction.tol)),
        "Singular values": _figures(decays),
        "Blocks": _table(block_table(blocks)),
    }


def _comparison(comparison: Any, summary: Summary) -> dict[str, str]:
    rows = sorted(
        (row for row in comparison.rows if row.error is not None and not row.reason),
        key=lambda row: row.error,
    )
    if rows:
        best = rows[0]
        summary.facts["most accurate"] = f"{best.method}: {best.error:.2e} at order {best.order}"
    if timed := [row for row in rows if row.simulation_seconds and comparison.full_seconds]:
        row = min(timed, key=lambda row: row.simulation_seconds)
        ratio = comparison.full_seconds / row.simulation_seconds
        summary.facts["fastest"] = f"{row.method}: {ratio:.1f}x, with an error of {row.error:.2e}"
    figures = [
        probe_figure(overlay, worst_first(overlay)[0], f"{row.method}: ")
        for row in rows
        if row.reduction and (drawn := [o for o in row.reduction.overlays if is_curve(o)])
        for overlay in [max(drawn, key=lambda overlay: overlay.counted)]
    ]
    return {"Methods": _table(summary.table), "The worst case of each method": _figures(figures)}


def _evidence(overlays: Sequence[Overlay], prefix: str) -> dict[str, str]:
    """What the user asked to see comes before what we tried besides.

    The names of the user's own analyses have `prefix` before their cards.
    """
    curves, sections = [overlay for overlay in overlays if is_curve(overlay)], {}
    own = [overlay for overlay in curves if _is_of_bench(overlay, prefix)]
    others = [overlay for overlay in curves if not _is_of_bench(overlay, prefix)]
    for group, where in (own, " in your bench"), (others, " in further tests" * bool(own)):
        for title, kinds in _ANALYSES.items():
            drawn = [overlay for overlay in group if overlay.full.kind in kinds]
            sections[title + where] = _figures(worst_figures(drawn))
    return sections


def _is_of_bench(overlay: Overlay, prefix: str) -> bool:
    """A run at values that we chose for the live parameters is a further test."""
    name = overlay.stimulus
    return name.startswith(f"{prefix}.") and not any(f" {x}=" in name for x in overlay.point)


def _figures(figures: Iterable[str]) -> str:
    html = "\n".join(figures)
    return f'<div class="figures">{html}</div>' if html else ""
