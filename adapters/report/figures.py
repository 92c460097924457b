"""The report's figures: one probe in the original and in the model, and their difference."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from adapters.report.charts import Curve, chart
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.results.layout import counted
from mor_plugins.results.plots import leading_values
from mor_plugins.systems.box import Box
from netlist.expr.live import TEMPERATURE

_MOST_FIGURES = 12
_WIDE_SWEEP = 20  # A sweep whose ends are further apart than this factor gets a logarithmic axis.
_SIGNAL = re.compile(r"([a-z]+)\([^()]*\)( from .*)?")
_AT_PIN = re.compile(r"i\(at\[(.*)\]\)")  # the source with which we drive a pin
_PER_ROOT_HERTZ = "/\N{SQUARE ROOT}Hz"


class Quantity(NamedTuple):
    """An axis's title, and the unit that its ticks carry with an SI prefix."""

    title: str
    unit: str = ""


_VOLTAGE, _CURRENT = Quantity("voltage", "V"), Quantity("current", "A")
_QUANTITIES = {
    **dict.fromkeys(("v", "vm", "vr", "vi"), _VOLTAGE),
    **dict.fromkeys(("i", "im", "ir", "ii"), _CURRENT),
    **dict.fromkeys(("vdb", "idb", "db"), Quantity("level in dB")),
    **dict.fromkeys(("vp", "ip", "ph", "phase"), Quantity("phase")),
    "s": Quantity("magnitude in dB"),
    "h": Quantity("gain"),
    "y": Quantity("admittance", "S"),
    "z": Quantity("impedance", "\N{GREEK CAPITAL LETTER OMEGA}"),
}
_SWEEPS = {
    "time": Quantity("time", "s"),
    "frequency": Quantity("frequency", "Hz"),
    "point": Quantity("operating point, by number"),
    TEMPERATURE: Quantity("temperature in \N{DEGREE SIGN}C"),
}


def figure(heading: str, plots: str, beside: str = "", below: str = "") -> str:
    """A frame round some charts. Only `plots` is HTML."""
    caption = f"<b>{escape(heading)}</b> {escape(beside)}<small>{escape(below)}</small>"
    return f"<figure><figcaption>{caption}</figcaption>{plots}</figure>"


def is_curve(overlay: Overlay) -> bool:
    return len(overlay.full.axis) > 1 and bool(worst_first(overlay))


def worst_first(overlay: Overlay) -> list[str]:
    """The judged columns. Where measurements judge, it is the first few that were run."""
    if overlay.readings:
        return list(overlay.full.columns)[: len(overlay.readings)]
    columns = [name for name in overlay.errors if name in overlay.full.columns]
    if any(map(_AT_PIN.fullmatch, columns)):  # A pin that is driven has the same voltage in both.
        columns = [name for name in columns if overlay.errors[name] or _AT_PIN.fullmatch(name)]
    return sorted(columns, key=lambda name: -overlay.errors[name])


def worst_figures(overlays: Sequence[Overlay]) -> Iterator[str]:
    """The worst probe of each stimulus comes before the second worst of any."""
    ranked = [
        (rank, -overlay.errors.get(probe, overlay.error) / overlay.slack, k, probe)
        for k, overlay in enumerate(overlays)
        for rank, probe in enumerate(worst_first(overlay))
    ]
    for _, _, k, probe in sorted(ranked)[:_MOST_FIGURES]:
        yield probe_figure(overlays[k], probe)
    if len(ranked) > _MOST_FIGURES:
        yield f'<p class="more">and {counted(len(ranked) - _MOST_FIGURES, "more curve")}</p>'


def probe_figure(overlay: Overlay, probe: str, prefix: str = "") -> str:
    full, reduced = overlay.full, overlay.reduced
    a, b = full.columns[probe], reduced.columns[probe]
    same_axis = full.kind != "tran" and len(a) == len(b)
    across, up = _swept(full), _probed(probe, full)
    is_log = np.iscomplexobj(a) or full.kind == "noise"
    label = "model \N{MINUS SIGN} original"
    with np.errstate(all="ignore"):
        difference = (b if same_axis else np.interp(full.axis, reduced.axis, b)) - a
        if is_log:
            a, b, difference, label = np.abs(a), np.abs(b), np.abs(difference), f"|{label}|"
        if is_log and up is _QUANTITIES["s"]:
            (a, b, difference), is_log = (20 * np.log10(x) for x in (a, b, difference)), False

    def plot(curves: Sequence[Curve], title: str, low: bool) -> str:
        settings = {"log_x": _is_wide(full), "log_y": is_log, "low": low}
        return chart(curves, across.unit, up.unit, x_title=across.title, y_title=title, **settings)

    curves = [Curve("original", full.axis, a, "original"), Curve("model", reduced.axis, b, "model")]
    gap = Curve(label, full.axis, difference, "difference")
    below = overlay.stimulus
    error = "" if overlay.readings else f"error {overlay.errors[probe]:.2e}"
    if error and overlay.slack > 1:
        error += f", which counts as {overlay.errors[probe] / overlay.slack:.2e}"
        below += f"; so hard a test may err by {overlay.slack:g} times the tolerance"
    gap_title = "difference" + " in dB" * up.title.endswith("dB")
    plots = plot(curves, up.title, False) + plot([gap], gap_title, True)
    return figure(prefix + _AT_PIN.sub(r"the current out of pin \1", probe), plots, error, below)


def decay_figure(name: str, values: np.ndarray, order: int) -> str:
    values = leading_values(values, order)
    curves = [Curve("singular value", np.arange(1, len(values) + 1), values, "dots")]
    if 0 < order < len(values):
        span = np.array([values[values > 0].min(initial=1.0), 1.0])
        curves.append(Curve(f"order {order}", np.full(2, order + 0.5), span, "model"))
    plot = chart(curves, log_y=True, x_title="state, by number", y_title="share of the largest")
    return figure(name, plot, below="how much each further state would add")


def parameter_figures(overlays: Sequence[Overlay], tol: float | None) -> Iterator[str]:
    """For each live parameter, the error of every run of the exam over that run's value of it."""
    for name in dict.fromkeys(name for each in overlays for name in each.point):
        runs = [each for each in overlays if name in each.point]
        values = np.array([each.point[name] for each in runs])
        errors = np.array([each.counted for each in runs])
        curves = [Curve("one run of the exam", values, errors, "dots")]
        ends = np.array([values.min(), values.max()])
        if tol is not None:
            curves.append(Curve("tolerance", ends, np.full(2, tol), "model"))
        is_wide = Box({name: (ends[0], ends[1])}).is_by_ratios(name)
        title = "temperature in \N{DEGREE SIGN}C" if name == TEMPERATURE else name
        plot = chart(curves, log_x=is_wide, log_y=True, x_title=title, y_title="error")
        yield figure(name, plot, below="the other parameters differ from run to run as well")


def _is_wide(waves: Waveforms) -> bool:
    """A sweep in even steps gets an even axis, however wide it is."""
    if waves.sweep != "frequency" or len(hertz := waves.axis[waves.axis > 0]) < 2:
        return False
    is_even = np.median(hertz) > hertz.max() / 4
    return bool(hertz.max() > _WIDE_SWEEP * hertz.min() and not is_even)


def _swept(waves: Waveforms) -> Quantity:
    sweep = waves.sweep or "point"
    if source := {"v": _VOLTAGE, "i": _CURRENT}.get(sweep[0]):
        return Quantity(f"{source.title} of {sweep}", source.unit)
    return _SWEEPS.get(sweep, Quantity(sweep))


def _probed(probe: str, waves: Waveforms) -> Quantity:
    if waves.kind == "noise":  # The input's noise is a voltage or a current, as its source is.
        return Quantity("noise density", f"V{_PER_ROOT_HERTZ}" if probe[0] in "vo" else "")
    if not (signal := _SIGNAL.fullmatch(probe)) or signal[1] not in _QUANTITIES:
        return Quantity("value")
    if signal[1] == "y" and waves.kind != "ac":  # A system's outputs are numbered.
        return Quantity("output")
    return Quantity("gain") if signal[1] == "v" and signal[2] else _QUANTITIES[signal[1]]
