"""What `mor info` and `mor plugins` print."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from itertools import islice
from typing import Any

from mor_plugins import registry
from mor_plugins.contracts import Reducer
from mor_plugins.options import REQUIRED, Option, options_of, summary, type_name
from mor_plugins.results.layout import Summary, Table, quantity

_SHOWN = 12


def _brief(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, Mapping):
        value = [f"{n:,} {key}" if isinstance(n, int) else key for key, n in value.items()]
    if isinstance(value, list | tuple):
        rest = [f"{len(value) - _SHOWN:,} more"] * (len(value) > _SHOWN)
        return ", ".join([*map(_brief, islice(value, _SHOWN)), *rest])
    return "" if value is None else str(value)


def _with_unit(label: str, value: Any) -> tuple[str, Any]:
    if label.endswith("_hertz"):
        return label.removesuffix("_hertz"), quantity(value, "Hz", 4)
    return label, value


def info_summary(name: str, described: Mapping[str, Any]) -> Summary:
    facts = dict(described)
    headline = f"{name}: {facts.pop('kind', 'file')}"
    blocks, notes = facts.pop("blocks", None), list(facts.pop("notes", ()))
    notes += [f"left as typed: {why} ({n:,})" for why, n in facts.pop("left", {}).items()]
    facts.pop("file", None)
    if cause := facts.pop("index_cause", ""):
        facts["index"] = f"{'unknown' if facts.get('index') is None else facts['index']} ({cause})"
    table = None
    if blocks is not None:
        facts["to reduce"] = f"{len(blocks):,} block{'s' * (len(blocks) != 1)}"
        heads = "name", "type", "elements", "states", "pins", "devices", "instances", "where"
        rows = [
            [_brief(len(b[key]) if key == "pins" else b[key]) for key in heads]
            for b in sorted(blocks, key=lambda block: -block["elements"])[: 2 * _SHOWN]
        ]
        table = Table(("block", *heads[1:]), rows)
        if len(blocks) > len(rows):
            notes.insert(0, f"{len(blocks) - len(rows):,} smaller blocks: --json lists them all")
    facts = dict(_with_unit(label, value) for label, value in facts.items())
    texts = {label.replace("_", " "): _brief(value) for label, value in facts.items()}
    return Summary(headline, {label: text for label, text in texts.items() if text}, table, notes)


def _described(option: Option) -> dict[str, Any]:
    described = {"name": option.name, "type": type_name(option.type)}
    if option.default is not REQUIRED:
        described["default"] = option.default
    if option.unit:
        described["unit"] = option.unit.symbol
    if option.stands_for:
        described["stands_for"] = option.stands_for
    return described


def _method(reducer: Reducer) -> dict[str, Any]:
    return {
        "name": reducer.name,
        "summary": summary(reducer),
        "takes": [kind.__name__ for kind in reducer.types],
        "options": [_described(option) for option in options_of(reducer).values()],
        "plugin": registry.owner("mor_reducers", reducer.name),
    }


def plugin_listing() -> dict[str, Any]:
    def formats(hook: str) -> list[dict[str, Any]]:
        return [
            {"name": name, "suffixes": item.suffixes, "plugin": registry.owner(hook, name)}
            for name, item in registry.offers(hook).items()
        ]

    return {
        "methods": [_method(reducer) for reducer in registry.offers("mor_reducers").values()],
        "simulators": [
            {"name": name, "plugin": registry.owner("mor_simulators", name)}
            for name in registry.offers("mor_simulators")
        ],
        "readers": formats("mor_readers"),
        "exporters": formats("mor_exporters"),
        "problems": registry.problems(),
    }


def _option(option: Mapping[str, Any]) -> str:
    default = option.get("default")
    shown = "" if default is None or default == () else f" ({_brief(default)})"
    unit = f" in {option['unit']}" if "unit" in option else ""
    if "stands_for" in option:
        shown = f" (in place of {option['stands_for']})"
    return f"{option['name']}=<{option['type']}{unit}>{shown}"


def _wrapped(text: str, indent: int) -> list[str]:
    return textwrap.wrap(text, 100, subsequent_indent=" " * indent, break_on_hyphens=False)


def plugin_text(listing: Mapping[str, Any]) -> str:
    width = max(len(method["name"]) for method in listing["methods"])
    lines = ["Methods (--method), with their options (-O) and defaults"]
    for method in listing["methods"]:
        lines += _wrapped(f"  {method['name']:{width}}  {method['summary']}", width + 4)
        options = "  ".join(_option(option).replace(" ", "\0") for option in method["options"])
        wrapped = _wrapped(" " * (width + 6) + options, width + 6)
        lines += [line.replace("\0", " ") for line in wrapped]
    lines += ["", "Simulators (--simulator)"]
    lines.append(f"  {', '.join(simulator['name'] for simulator in listing['simulators'])}")
    for title, key in (("Input formats", "readers"), ("Output formats (--format)", "exporters")):
        lines += ["", title]
        for item in listing[key]:
            lines.append(f"  {item['name']:{width}}  {' '.join(item['suffixes'][:_SHOWN])}")
    if listing["problems"]:
        lines += ["", "Not loaded", *(f"  {problem}" for problem in listing["problems"])]
    return "\n".join(lines)
