"""What a person wants to know about each kind of result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mor_plugins.results.layout import Summary, Table, counted, quantity
from mor_plugins.systems.box import ranges_in_words

if TYPE_CHECKING:
    from mor_plugins.results import (
        BlockResult,
        Comparison,
        Overlay,
        Reduction,
        Verification,
        Waveforms,
    )

ROWS = 12
_ROUNDING = 1e-9
BY_MEASUREMENTS = "the bench's measurements, not its waveforms point by point"


def source_name(source: Any) -> str:
    path = getattr(source, "path", None)
    return getattr(path, "name", None) or f"the {type(source).__name__}"


def sizes(reduction: Reduction) -> tuple[int, int, int]:
    """The blocks' states before, then their elements before and after."""
    blocks = reduction.blocks
    after = sum(b.elements if b.reason else b.reduced_elements for b in blocks)
    return sum(b.states for b in blocks), sum(b.elements for b in blocks), after


def _against(error: float, tol: float | None) -> str:
    if tol is None:
        return f"{error:.2e} (no tolerance was set)"
    return f"{error:.2e}, {'within' if error <= tol else 'BEYOND'} the tolerance {tol:g}"


def _span(low: float, high: float) -> str:
    """An end that is mere rounding beside the other, as in -7e-14 to 0.018, is shown as 0."""
    ends = (
        x if abs(x) > _ROUNDING * (high - low) or np.isinf(high - low) else 0 for x in (low, high)
    )
    return " to ".join(f"{end:.3g}" for end in ends)


def _yes_no(flag: bool | None) -> str:
    return "" if flag is None else "yes" if flag else "NO"


def _of_all(flags: Sequence[bool | None]) -> str:
    if any(flag is not None and not flag for flag in flags):
        return "NO"
    return "yes" if flags and all(flags) else ""


def _first(items: Iterable[str], count: int, separator: str = ", ") -> str:
    items = list(items)
    return separator.join(items[:count] + [f"{len(items) - count} more"] * (len(items) > count))


def _cut(table: Table, rows: int) -> Table:
    if len(table.rows) <= rows + 1:
        return table
    rest = [f"{len(table.rows) - rows:,} more", *[""] * (len(table.heads) - 1)]
    return Table(table.heads, [*table.rows[:rows], rest])


def of_reduction(reduction: Reduction, rows: int) -> Summary:
    replaced, name = reduction.replaced, source_name(reduction.source)
    states, elements, elements_after = sizes(reduction)
    ranges = [
        f"{f'{block.name}: ' * (len(replaced) > 1)}v({pin}) {_span(low, high)} V"
        for block in replaced
        for pin, (low, high) in {**block.ranges, **block.differences}.items()
    ]
    live = [ranges_in_words(block.parameters) for block in replaced]
    tops = [block.band[1] for block in replaced if block.band]
    band = "DC only" if any(block.is_dc_only for block in replaced) else ""
    error = _against(reduction.error, reduction.tol)
    if tops and reduction.met and any(x.facts.get("bench_was_run") is False for x in replaced):
        top = quantity(min(tops), "Hz")
        error = f"{reduction.error:.2e} at the pins up to {top}; the error in the bench is unknown"
    facts = {
        "NOT examined": _first(reduction.unexamined, 3, "; "),
        "states": f"{states:,} -> {reduction.order:,}" if replaced and states else "",
        "elements": f"{elements:,} -> {elements_after:,}" if replaced and elements else "",
        "error": error if replaced else "",
        "judged by": BY_MEASUREMENTS * (reduction.judge == "meas"),
        "valid range": _first(ranges, rows // 2),
        "follows": _first([*filter(None, dict.fromkeys(live))], rows // 2, "; "),
        "band": f"DC to {quantity(min(tops), 'Hz')}" if tops else band,
        "noise": replaced[0].noise if replaced else "",
        "stable": _of_all([block.stable for block in replaced]),
        "passive": _of_all([block.passive for block in replaced]),
        "built in": f"{reduction.seconds:.3g} s" if replaced else "",
    }
    headline = f"Reduced {name} with {reduction.method}" if replaced else f"Left {name} as it was"
    if len(replaced) == 1 and (lowest := replaced[0].facts.get("lowest_hertz")) is not None:
        headline = f"Fitted {name} with {reduction.method}"  # Data has no size to compare with.
        facts |= {"states": f"{reduction.order:,}", "elements": f"{elements_after:,}"}
        facts["band"] = facts["band"].replace("DC", quantity(lowest, "Hz") if lowest else "DC")
    blocks = sorted(reduction.blocks, key=lambda block: (bool(block.reason), -block.states))
    return Summary(
        headline,
        {label: value for label, value in facts.items() if value},
        _cut(block_table(blocks), rows) if len(blocks) > 1 else None,
        _notes(reduction, rows),
        reduction.met if replaced and reduction.tol is not None else None,
        _readings(reduction.overlays, reduction.tol, 4 * rows),
    )


def _readings(overlays: Sequence[Overlay], tol: float | None, most: int) -> Table:
    """Original beside model. The worst come first if not all can be shown."""
    found = [(each, overlay.stimulus) for overlay in overlays for each in overlay.readings]
    if len(found) > most:
        found.sort(key=lambda pair: -pair[0].error)
    several, rows = len({stimulus for _, stimulus in found}) > 1, []
    for (name, original, model, error), stimulus in found:
        values = f"{original:.6g}", "none" if np.isnan(model) else f"{model:.6g}", f"{error:.2e}"
        rows.append((name, stimulus * several, *values, "BEYOND" * (error > (tol or np.inf))))
    return _cut(Table(("measurement", "analysis", "original", "model", "error", ""), rows), most)


def block_table(blocks: Sequence[BlockResult]) -> Table:
    def row(block: BlockResult) -> list[str]:
        if block.reason:
            return [block.name, "left", f"{block.states:,}", f"{block.elements:,}", "", ""]
        return [
            block.name,
            block.method,
            f"{block.states:,} -> {block.order:,}",
            f"{block.elements:,} -> {block.reduced_elements:,}" if block.elements else "",
            f"{block.error:.2e}",
            _yes_no(block.passive),
        ]

    heads = "block", "method", "states", "elements", "error", "passive"
    return Table(heads, [row(block) for block in blocks])


def _notes(reduction: Reduction, rows: int) -> list[str]:
    """Each note once, under the names of the blocks that it concerns."""
    owners: dict[str, list[str]] = {}
    for block in reduction.blocks:
        for note in (*block.notes, *[f"left as it was: {block.reason}"] * bool(block.reason)):
            owners.setdefault(note, []).append(block.name)
    several = len(reduction.blocks) > 1
    notes = [f"{_first(names, 3)}: " * several + note for note, names in owners.items()]
    if len(notes) > rows + 1:
        notes[rows:] = [f"{len(notes) - rows:,} more notes on blocks: --json has them all"]
    return list(dict.fromkeys([*getattr(reduction.source, "notes", ()), *reduction.notes, *notes]))


def of_verification(verification: Verification, rows: int) -> Summary:
    v = verification
    pointwise = [o for o in v.overlays if not o.readings]
    errors = [(e, o.stimulus, probe) for o in pointwise for probe, e in o.errors.items()]
    if len(errors) > 4 * rows:
        errors.sort(reverse=True)
    table = Table(
        ("probe", "analysis", "error", ""),
        [(probe, kind, f"{e:.2e}", "BEYOND" * (e > v.tol)) for e, kind, probe in errors],
    )
    times = f"{quantity(v.full_seconds, 's')} -> {quantity(v.reduced_seconds, 's')}"
    facts = {"NOT compared": _first(v.unexamined, 3, "; ")} if v.unexamined else {}
    facts |= {
        "original": v.names[0],
        "model": v.names[1],
        "error": _against(v.error, v.tol),
        **({} if v.finer_error is None else {"finer steps": _against(v.finer_error, v.tol)}),
        **({"judged by": BY_MEASUREMENTS} if v.judge == "meas" else {}),
        "speed-up": f"{v.speedup:.{0 if v.speedup >= 10 else 1}f}x ({times}, {v.simulator})",
    }
    if np.isnan(v.speedup):
        del facts["speed-up"]
    headline = "The model agrees with the original" if v.met else "The model misses the tolerance"
    if v.finer_error is not None and v.finer_error <= v.tol:
        headline += ", but meets it with finer time steps"
    headline += " in what was compared" * bool(v.met and v.unexamined)
    readings = _readings(v.overlays, v.tol, 4 * rows)
    return Summary(headline, facts, _cut(table, 4 * rows), [*v.warnings, *v.notes], v.met, readings)


def of_waveforms(waves: Waveforms, rows: int) -> Summary:
    if waves.sweep is None and not waves.steps:
        values = [(name, f"{column[0]:.6g}") for name, column in waves.columns.items()]
        return Summary(f".{waves.kind}", table=_cut(Table(("probe", "value"), values), rows))

    def row(name: str, column: np.ndarray) -> list[str]:
        if np.iscomplexobj(column):
            name, column = f"|{name}|", np.abs(column)
        return [name, *(f"{x:.6g}" for x in (column.min(), column.max(), column[-1]))]

    swept = {**waves.steps, **({waves.sweep: waves.axis} if waves.sweep else {})}
    span = ", ".join(f"{name} from {axis[0]:g} to {axis[-1]:g}" for name, axis in swept.items())
    table = Table(("probe", "min", "max", "last"), [row(*item) for item in waves.columns.items()])
    headline = f".{waves.kind}: {counted(len(waves.axis), 'point')}, {span}"
    return Summary(headline, table=_cut(table, rows))


def of_comparison(comparison: Comparison, _rows: int) -> Summary:
    def seconds(value: float | None) -> str:
        return "" if value is None else quantity(value, "s")

    rows = [
        (
            row.method,
            "" if row.order is None else str(row.order),
            "no model" if row.reason else "" if row.error is None else f"{row.error:.2e}",
            seconds(row.build_seconds),
            seconds(row.simulation_seconds),
            _yes_no(row.stable),
        )
        for row in comparison.rows
    ]
    original = [counted(comparison.states, "state")] if comparison.states else []
    original += [f"runs in {seconds(comparison.full_seconds)}"] if comparison.full_seconds else []
    reasons = Counter(row.reason for row in comparison.rows if row.reason)
    notes = [
        f"{', '.join(row.method for row in comparison.rows if row.reason == reason)}: {reason}"
        for reason in reasons
    ]
    return Summary(
        f"Compared {counted(len(rows), 'method')}"
        + f" on {comparison.name}" * bool(comparison.name),
        {"original": ", ".join(original)} if original else {},
        Table(("method", "order", "error", "build", "run", "stable"), rows),
        notes,
    )
