"""Elements that an expression describes: sources, and nonlinear R, C and L."""

from __future__ import annotations

import math
from typing import NamedTuple

from netlist.circuit import Behavioural, Controlled, Independent
from netlist.deck import GROUND, Card
from netlist.errors import InputError
from netlist.expr import ZERO, Call, Const, Expr, Var, derivative, substitute, variables, walk
from netlist.expr.affine import Terms, affine_parts, separate
from netlist.flatten.body import Body
from netlist.sources import Formula as TimeFormula
from netlist.sources import Source

# A rate of change that is no plain charge becomes an inner node, at this times the rate in volts.
RATE_SECONDS = 1e-6


class Form(NamedTuple):
    """An element's output, expr + d/dt charge. If it is `linear`, `reads` are their terms."""

    expr: Expr
    charge: Expr
    reads: tuple[Terms, ...]
    linear: bool


def analyse(expr: Expr, charge: Expr, rates: list[Expr]) -> list[Form]:
    """The form of an element, and then that of each inner node that its `ddt` calls need."""
    inner: list[Form] = []
    for k, rate in enumerate(rates):
        name = f"ddt{k}"
        slope = derivative(expr, name)
        alone = not any(n.startswith("ddt") for n in variables(rate, *rates[k + 1 :]))
        if alone and isinstance(slope, Const) and _only_scaled(expr, name):
            expr, charge = substitute(expr, {name: 0.0}), charge + slope * rate
            continue
        node = {name: Var(f"rate{len(inner)}") / RATE_SECONDS}
        inner.append(_form(ZERO, RATE_SECONDS * rate))
        expr, charge = substitute(expr, node), substitute(charge, node)
        rates[k + 1 :] = [substitute(later, node) for later in rates[k + 1 :]]
    return [_form(expr, charge), *inner]


def _only_scaled(root: Expr, name: str) -> bool:
    holders: set[Expr] = {Var(name)}
    for node in walk(root):
        if isinstance(node, Call) and holders.intersection(node.args):
            if node.op not in ("add", "sub", "neg", "mul", "div"):
                return False
            holders.add(node)
    return True


def _form(expr: Expr, charge: Expr) -> Form:
    parts = affine_parts(expr, charge)
    if expr in parts and charge in parts and isinstance(parts[charge].rest, Const):
        terms = (
            tuple((n, c) for n, c in parts[root].terms.items() if c) for root in (expr, charge)
        )
        form = Form(parts[expr].rest, ZERO, tuple(terms), True)
    else:
        (expr, charge), reads = separate(expr, charge)
        form = Form(expr, charge, tuple(reads), False)
    numbers = [c for terms in form.reads for _, c in terms]
    numbers += [node.value for node in walk(form.expr, form.charge) if isinstance(node, Const)]
    if not all(map(math.isfinite, numbers)):
        raise InputError("the expression has no finite value")
    return form


def place(
    body: Body,
    card: Card,
    kind: str,
    ends: tuple[str, str],
    forms: list[Form],
    signals: dict[str, str],
    gain: float,
) -> None:
    """Add an element whose variables `signals` turns into local signals."""
    for k in range(len(forms) - 1):
        signals[f"rate{k}"] = f"v({card.name}#rate{k})"
    _place(body, card, card.name, kind, ends, forms[0], signals, gain)
    for k, form in enumerate(forms[1:]):
        name = f"{card.name}#rate{k}"
        _place(body, card, name, "i", (GROUND, name), form, signals, 1.0)
        body.add("r", f"{name}#r", name, GROUND, 1.0, card)


def _place(
    body: Body,
    card: Card,
    name: str,
    kind: str,
    ends: tuple[str, str],
    form: Form,
    signals: dict[str, str],
    gain: float,
) -> None:
    a, b = body.node(ends[0]), body.node(ends[1])
    scale = gain if form.linear else 1.0
    reads = tuple(tuple((signals.get(n, n), scale * c) for n, c in terms) for terms in form.reads)
    for terms in reads:
        for signal, _ in terms:
            if signal[0] == "v":
                body.node(signal[2:-1])
    if not form.linear:
        body.behavioural.append(
            Behavioural(name, kind, a, b, form.expr, reads, form.charge, gain, card)
        )
        return
    if isinstance(form.expr, Const):
        source = Source(name, form.expr.value)
    else:
        source = Source(name, shape=TimeFormula(form.expr))
    if any(reads) or form.expr == ZERO:
        offset = None if form.expr == ZERO else source
        body.controlled.append(Controlled(name, kind, a, b, reads[0], reads[1], offset, gain, card))
    else:
        body.sources.append(Independent(name, kind, a, b, source, gain, card))
