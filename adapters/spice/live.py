"""Values that follow parameters, as one dialect writes them."""

from __future__ import annotations

from collections.abc import Iterator

from adapters.spice.styles import Style
from mor_plugins.synthesis.network import LiveElements, Network
from netlist.expr import ONE, Expr
from netlist.expr.live import TEMPERATURE, Live, formula, spelled_out
from netlist.expr.text import number, to_text


def expression(expr: Expr, style: Style) -> str:
    return to_text(spelled_out(expr), {TEMPERATURE: style.temperature}, style.functions)


def value_text(size: float, style: Style) -> str:
    if isinstance(size, Live):
        return style.computed % expression(formula(size), style)
    return number(size)


def weight_cards(network: Network, prefix: str, style: Style) -> Iterator[str]:
    """A parameter for each formula that the values of elements share."""
    weights = {f"w{k}": x for k, x in enumerate(network.live.weights if network.live else (), 1)}
    weights |= {name: x for name, x in zip("gc", network.factors, strict=True) if x != ONE}
    for name, weight in weights.items():
        text = style.computed % expression(weight, style)
        yield from style.wrap(".param", f"{prefix}{name}={text}")


def factor_texts(network: Network, prefix: str) -> dict[str, str]:
    """What follows the nominal value of every element with a certain letter."""
    conductance, capacitance = network.factors
    texts = {"R": f"/{prefix}g", "G": f"*{prefix}g"} if conductance != ONE else {}
    return texts | (dict.fromkeys("CL", f"*{prefix}c") if capacitance != ONE else {})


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
