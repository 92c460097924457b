"""The report: the verdict first, then the evidence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from adapters.report.charts import Curve, chart
from adapters.report.responses import frequency_response
from mor_plugins import __version__
from mor_plugins.flow.split import Split
from mor_plugins.results import Overlay, Reduction, Verification
from mor_plugins.results.layout import Summary, Table, counted
from mor_plugins.results.summaries import block_table
from mor_plugins.synthesis.cost import cost

_MOST_FIGURES = 12
_MOST_BLOCKS = 3
_MOST_ROWS = 200
_FIRST = ("NOT examined", "NOT compared", "error", "speed-up", "valid range", "band", "passive")
_UNITS = {"v": "V", "vm": "V", "i": "A", "im": "A", "y": "S", "time": "s", "frequency": "Hz"}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def page(result: Any) -> str:
    summary = result.summary(rows=40)
    if isinstance(result, Reduction):
        sections = _reduction(result, summary)
    elif isinstance(result, Verification):
        sections = _evidence(result.overlays) | {"Probes": _table(summary.table)}
    else:
        sections = _comparison(result, summary)
    sections = {"Measurements": _table(summary.measurements)} | sections
    sections["Notes"] = summary.notes_html()
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    body = "".join(f"<h2>{title}</h2>\n{html}\n" for title, html in sections.items() if html)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(summary.headline)}</title>\n<style>\n{style}</style></head>\n"
        f"<body>\n{_verdict(summary, getattr(result, 'warnings', ()))}\n{body}"
        f"<footer>mor-plugins {__version__}</footer>\n</body></html>\n"
    )


def _verdict(summary: Summary, warnings: Sequence[str]) -> str:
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
    return f"<header>{badge}<h1>{escape(summary.headline)}</h1>{alerts}<dl>{facts}</dl></header>"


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
        _decay(block.name, np.asarray(block.facts["singular_values"], dtype=float), block.order)
        for _, block in replaced[:_MOST_BLOCKS]
        if len(block.facts.get("singular_values", ()))
    ]
    blocks = [block for _, block in pairs[:_MOST_ROWS]]
    return _evidence(overlays) | {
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
        _figure(overlay, _worst_probe(overlay), f"{row.method}: ")
        for row in rows
        if row.reduction and (drawn := [o for o in row.reduction.overlays if _is_curve(o)])
        for overlay in [max(drawn, key=lambda overlay: overlay.counted)]
    ]
    return {"Methods": _table(summary.table), "The worst case of each method": _figures(figures)}


def _is_curve(overlay: Overlay) -> bool:
    return len(overlay.full.axis) > 1 and bool(_worst_first(overlay))


def _worst_probe(overlay: Overlay) -> str:
    return _worst_first(overlay)[0]


def _worst_first(overlay: Overlay) -> list[str]:
    """The judged columns. Where measurements judge, it is the first few that were run."""
    if overlay.readings:
        return list(overlay.full.columns)[: len(overlay.readings)]
    columns = [name for name in overlay.errors if name in overlay.full.columns]
    return sorted(columns, key=lambda name: -overlay.errors[name])


def _evidence(overlays: Sequence[Overlay]) -> dict[str, str]:
    curves = [overlay for overlay in overlays if _is_curve(overlay)]
    return {
        "Waveforms": _figures(_worst_figures([o for o in curves if o.full.sweep != "frequency"])),
        "Frequency response": _figures(_worst_figures([o for o in curves if o.full.kind == "ac"])),
        "Noise": _figures(_worst_figures([o for o in curves if o.full.kind == "noise"])),
    }


def _worst_figures(overlays: Sequence[Overlay]) -> Iterator[str]:
    """The worst probe of each stimulus comes before the second worst of any."""
    ranked = [
        (rank, -overlay.errors.get(probe, overlay.error) / overlay.slack, k, probe)
        for k, overlay in enumerate(overlays)
        for rank, probe in enumerate(_worst_first(overlay))
    ]
    for _, _, k, probe in sorted(ranked)[:_MOST_FIGURES]:
        yield _figure(overlays[k], probe)
    if len(ranked) > _MOST_FIGURES:
        yield f'<p class="more">and {counted(len(ranked) - _MOST_FIGURES, "more curve")}</p>'


def _figures(figures: Iterable[str]) -> str:
    html = "\n".join(figures)
    return f'<div class="figures">{html}</div>' if html else ""


def _figure(overlay: Overlay, probe: str, prefix: str = "") -> str:
    full, reduced = overlay.full, overlay.reduced
    a, b = full.columns[probe], reduced.columns[probe]
    same_axis = full.kind != "tran" and len(a) == len(b)
    difference = (b if same_axis else np.interp(full.axis, reduced.axis, b)) - a
    if is_phasor := np.iscomplexobj(a):
        a, b, difference = np.abs(a), np.abs(b), np.abs(difference)
    sweep = full.sweep or ""
    x_unit = _UNITS.get(sweep) or _UNITS.get(sweep[:1], "")
    y_unit = _UNITS.get(probe.partition("(")[0], "")
    if full.kind == "noise":  # The input's noise is a voltage or a current, as its source is.
        y_unit = {"v": "V/\N{SQUARE ROOT}Hz", "o": "V/\N{SQUARE ROOT}Hz"}.get(probe[0], "")
    scales = {
        "log_x": full.sweep == "frequency" and full.axis.max() > 20 * full.axis.min(),
        "log_y": is_phasor or full.kind == "noise",
    }
    difference = np.abs(difference) if scales["log_y"] else difference
    curves = [Curve("original", full.axis, a, "original"), Curve("model", reduced.axis, b, "model")]
    gap = Curve("model \N{MINUS SIGN} original", full.axis, difference, "difference")
    caption = f"<b>{escape(prefix + probe)}</b>"
    caption += "" if overlay.readings else f" error {overlay.errors[probe]:.2e}"
    if overlay.slack > 1 and not overlay.readings:
        caption += f", which counts as {overlay.errors[probe] / overlay.slack:.2e}"
    return (
        f"<figure><figcaption>{caption}<small>{escape(overlay.stimulus)}</small></figcaption>"
        f"{chart(curves, x_unit, y_unit, **scales)}"
        f"{chart([gap], x_unit, y_unit, low=True, **scales)}</figure>"
    )


def _decay(name: str, values: np.ndarray, order: int) -> str:
    values = values[: max(4 * order, 30)] / (values.max() or 1.0)
    index = np.arange(1, len(values) + 1)
    curves = [
        Curve("singular value, relative to the first", index, values, "dots"),
    ]
    if 0 < order < len(values):
        span = np.array([values[values > 0].min(initial=1.0), 1.0])
        curves.append(Curve(f"order {order}", np.full(2, order + 0.5), span, "model"))
    plot = chart(curves, log_y=True)
    return f"<figure><figcaption><b>{escape(name)}</b></figcaption>{plot}</figure>"
