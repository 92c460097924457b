"""Closed integrals of the usual laws of a capacitance or an inductance: a charge or a flux."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from netlist.expr.affine import separate
from netlist.expr.functions import polynomial
from netlist.expr.tree import ONE, ZERO, Call, Const, Expr, Var, call, substitute, walk

_MAX_DEGREE = 12  # of a polynomial that is expanded: nested powers would have no bound
_X = Var("x0")

Polynomials = dict[Expr, Any]  # of `Polynomial`, whose coefficients may be live numbers


def antiderivative(slope: Expr, own: Expr) -> Expr | None:
    """The integral of `slope` over `own` from zero, if `slope` reads that alone and has one here.

    That is a sum of polynomials, of 1 / (a + b x + c x^2) with no real pole, and of tanh, exp and
    powers above -1 of a + b x.
    """
    (x, slope), reads = separate(own, slope)
    if len(reads) != 1:
        return None
    known = _polynomials(slope, x)
    scale = known[x].coef[-1]  # own = scale x0
    if slope in known:
        integral = [c / scale**k / (k + 1) for k, c in enumerate(known[slope].coef)]
        return polynomial([own], [ZERO, *(Const(1.0 * c) for c in integral)])
    if (found := _integral(slope, known)) is None:
        return None
    at_zero = substitute(found, {_X.name: 0.0})
    if not (isinstance(at_zero, Const) and math.isfinite(at_zero.value)):
        return None
    return substitute(scale * (found - at_zero), {_X.name: own / scale})


def _integral(node: Expr, known: Polynomials) -> Expr | None:
    if node in known:
        terms = (Const(1.0 * c / (k + 1)) for k, c in enumerate(known[node].coef))
        return polynomial([_X], [ZERO, *terms])
    factor: Expr
    match node:
        case Call("add" | "sub" | "neg" as op, operands):
            parts = [_integral(term, known) for term in operands]
            return None if None in parts else call(op, *(x for x in parts if x is not None))
        case Call("mul", (Const() as factor, a)) | Call("mul", (a, Const() as factor)):
            found = _integral(a, known)
        case Call("div", (a, Const() as divisor)):
            factor, found = ONE / divisor, _integral(a, known)
        case Call("div", (Const() as factor, a)):
            found = _of_inverse(a, known)
        case Call("pow", (a, Const(exponent))):
            return _of_power(a, exponent, known)
        case Call("exp", (a,)) if rate := _rate(a, known):
            return node / rate
        case Call("tanh", (a,)) if rate := _rate(a, known):
            size = call("abs", a)  # It is log cosh, in a form that cannot overflow.
            return (size + call("log", 1 + call("exp", -2 * size))) / rate
        case _:
            return None
    return None if found is None else factor * found


def _of_inverse(node: Expr, known: Polynomials) -> Expr | None:
    match node:
        case Call("pow", (a, Const(exponent))) if node not in known:
            return _of_power(a, -exponent, known)
        case _ if node in known and known[node].degree() == 2:
            c0, c1, c2 = known[node].coef
            if 4 * c0 * c2 > c1 * c1:
                root = call("sqrt", 4 * c0 * c2 - c1 * c1)
                return 2 / root * call("atan", 2 * c2 / root * _X + c1 / root)
    return None


def _of_power(base: Expr, exponent: float, known: Polynomials) -> Expr | None:
    """SPICE raises the magnitude of a base to a fractional power."""
    match base:
        case Call("abs", (a,)) if exponent > -1 and (rate := _rate(a, known)):
            return a * base**exponent / ((exponent + 1) * rate)
    return None


def _rate(node: Expr, known: Polynomials) -> float:
    """The b of a node that is a + b x, and 0 for any other."""
    return known[node].coef[1] if node in known and known[node].degree() == 1 else 0.0


def _polynomials(*roots: Expr) -> Polynomials:
    """Those subexpressions that are polynomials in x0."""
    known: Polynomials = {}
    for node in walk(*roots):
        if isinstance(node, Call) and not all(arg in known for arg in node.args):
            continue
        match node:
            case Const(value):
                found = _polynomial(value)
            case Var("x0"):
                found = _polynomial(0.0, 1.0)
            case Call("neg", (a,)):
                found = -known[a]
            case Call("add" | "sub" as op, (a, b)):
                found = known[a] + known[b] if op == "add" else known[a] - known[b]
            case Call("mul", (a, b)):
                found = known[a] * known[b]
            case Call("div", (a, Const(value))) if value:
                found = known[a] * _polynomial(1 / value)
            case Call("pow", (a, Const(value))) if value in range(_MAX_DEGREE):
                found = known[a] ** int(value)
            case _:
                continue
        if found.degree() <= _MAX_DEGREE:
            known[node] = found
    return known


def _polynomial(*coefficients: float) -> Polynomial:
    """Its coefficients are objects, so that live ones stay so."""
    return Polynomial(np.array(coefficients, dtype=object))
