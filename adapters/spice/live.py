"""Values that follow parameters, as one dialect writes them."""

from __future__ import annotations

from collections.abc import Iterator

from adapters.spice.styles import Style
from mor_plugins.synthesis.network import LiveElements
from netlist.expr import Expr
from netlist.expr.live import TEMPERATURE, Live, formula, spelled_out
from netlist.expr.text import number, to_text


def expression(expr: Expr, style: Style) -> str:
    return to_text(spelled_out(expr), {TEMPERATURE: style.temperature}, style.functions)


def value_text(size: float, style: Style) -> str:
    if isinstance(size, Live):
        return style.computed % expression(formula(size), style)
    return number(size)


def weight_cards(live: LiveElements, prefix: str, style: Style) -> Iterator[str]:
    for k, weight in enumerate(live.weights, 1):
        yield from style.wrap(
            ".param", f"{prefix}w{k}={style.computed % expression(weight, style)}"
        )


def live_cards(
    live: LiveElements, prefix: str, style: Style
) -> Iterator[tuple[str, list[int], str]]:
    """The letter, the nodes and the value of each element."""
    factors = ["", *(f"*{prefix}w{k + 1}" for k in range(len(live.weights)))]
    for letter, (nodes, shares) in zip("CGI", live[2:], strict=True):
        for ends, row in zip(nodes.tolist(), shares.tolist(), strict=True):
            pairs = zip(row, factors, strict=True)
            total = "+".join(number(share) + factor for share, factor in pairs if share)
            yield letter, ends, style.computed % total.replace("+-", "-")
