"""The functions and operators of SPICE expressions, in terms of the tree's plain mathematics."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce

from netlist.errors import InputError, UnsupportedError
from netlist.expr.tree import ONE, ZERO, Const, Expr, Symbolic, call

Function = Callable[..., Expr]

# Drawn anew for each run. They evaluate to their nominal value.
RANDOM = frozenset({"agauss", "gauss", "aunif", "unif", "mc", "flat"})

_ROUNDED = 0.1  # of the shorter line at a corner of a TABLE, on either side of it


def fold(op: str, operands: Sequence[Expr]) -> Expr:
    """A sum or product. A long one is a balanced tree, which keeps recursion shallow."""
    if len(operands) > 8:
        half = len(operands) // 2
        return call(op, fold(op, operands[:half]), fold(op, operands[half:]))
    if not operands:
        return ZERO if op == "add" else ONE
    return reduce(partial(call, op), operands)


def polynomial(inputs: Sequence[Expr], coefficients: Sequence[Expr], ordered: bool = False) -> Expr:
    """SPICE's POLY: terms by rising degree. If `ordered`, x y and y x each have a coefficient."""

    def monomials(degree: int) -> Iterable[tuple[Expr, ...]]:
        if ordered:
            return itertools.product(inputs, repeat=degree)
        return itertools.combinations_with_replacement(inputs, degree)

    if len(coefficients) > 200 * len(inputs) ** 2:
        raise InputError(f"a POLY of {len(inputs)} inputs has too many coefficients")
    factors = itertools.chain.from_iterable(map(monomials, itertools.count()))
    terms = zip(coefficients, factors, strict=False)
    return fold("add", [c * fold("mul", product) for c, product in terms if c != ZERO])


def _expression_polynomial(count: Expr, *rest: Expr) -> Expr:
    if not (isinstance(count, Const) and 1 <= count.value < len(rest)):
        raise InputError("POLY(n) needs n inputs and then its coefficients")
    return polynomial(rest[: int(count.value)], rest[int(count.value) :], ordered=True)


def _interpolate(x: Expr, *flat: Expr, clamp: bool, rounded: bool = False) -> Expr:
    if len(flat) % 2 or len(flat) < (2 if clamp else 4):
        raise InputError("a table needs pairs of values")
    points = list(zip(flat[::2], flat[1::2], strict=True))
    known = [p.value for p, _ in points if isinstance(p, Const)]
    if known != sorted(known):
        if known != sorted(known, reverse=True):
            raise InputError("the inputs of a table must be in order")
        points.reverse()
    pieces = [
        (x0, y0 + (y1 - y0) / (x1 - x0) * (x - x0))
        for (x0, y0), (x1, y1) in itertools.pairwise(points)
        if x0 != x1
    ]
    if rounded and 0 < len(pieces) == len(points) - 1:
        pieces = _with_round_corners(x, points)
    elif clamp or not pieces:
        pieces = [points[0], *pieces, points[-1]]

    def search(part: Sequence[tuple[Expr, Expr]]) -> Expr:
        half = len(part) // 2
        if not half:
            return part[0][1]
        return call("if", call("lt", x, part[half][0]), search(part[:half]), search(part[half:]))

    return search(pieces)


def _with_round_corners(x: Expr, points: Sequence[tuple[Expr, Expr]]) -> list[tuple[Expr, Expr]]:
    """Where each piece starts, and its value. A parabola joins each two lines, as in ngspice."""
    widths = [x1 - x0 for (x0, _), (x1, _) in itertools.pairwise(points)]
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in itertools.pairwise(points)]
    widths, slopes = [widths[0], *widths, widths[-1]], [ZERO, *slopes, ZERO]
    pieces = [points[0]]
    for k, (corner, y) in enumerate(points):
        reach = _ROUNDED * call("min", widths[k], widths[k + 1])
        bend, past = (slopes[k + 1] - slopes[k]) / (4 * reach), x - (corner - reach)
        pieces.append((corner - reach, y - slopes[k] * reach + (slopes[k] + bend * past) * past))
        pieces.append((corner + reach, y + slopes[k + 1] * (x - corner)))
    return pieces


def _not(a: Expr) -> Expr:
    return call("eq", a, 0)


def _truth(a: Expr) -> Expr:
    return a if getattr(a, "op", "") in ("lt", "le", "eq") else _not(_not(a))


def _ceil(a: Expr) -> Expr:
    return -call("floor", -a)


def _truncate(a: Expr) -> Expr:
    return call("sign", a) * call("floor", call("abs", a))


def _round_to_even(a: Expr) -> Expr:
    up = call("floor", a + 0.5)
    return call("if", call("eq", up - a, 0.5), 2 * call("floor", up / 2), up)


def _atan2(y: Expr, x: Expr) -> Expr:
    angle = call("atan", y / x)
    turned = angle + call("if", call("lt", y, 0), -math.pi, math.pi)
    upright = call("sign", y) * (math.pi / 2)
    return call("if", call("lt", 0, x), angle, call("if", call("lt", x, 0), turned, upright))


def _is_multiple(a: Expr, of: int) -> bool:
    return isinstance(a, Const) and not isinstance(a.value, Symbolic) and a.value % of == 0


def _power_of_magnitude(a: Expr, b: Expr) -> Expr:
    return a**b if _is_multiple(b, 2) else call("abs", a) ** b


def _signed_power(a: Expr, b: Expr) -> Expr:
    if _is_multiple(b - 1, 2):
        return a**b
    return call("if", call("lt", a, 0), -((-a) ** b), a**b)


def _real_power(a: Expr, b: Expr) -> Expr:
    """The real part of the complex power."""
    if _is_multiple(b, 1):
        return a**b
    return call("if", call("lt", a, 0), (-a) ** b * call("cos", math.pi * b), a**b)


def _hspice_power(a: Expr, b: Expr) -> Expr:
    return a**b if _is_multiple(b, 1) else call("if", call("lt", a, 0), a ** _truncate(b), a**b)


def _log10(a: Expr) -> Expr:
    if isinstance(a, Const) and not isinstance(a.value, Symbolic) and a.value > 0:
        return Const(math.log10(a.value))
    return call("log", a) * (1 / math.log(10))


def _limit(x: Expr, a: Expr, b: Expr | None = None) -> Expr:
    if b is None:  # The random limit(nominal, variation).
        return x
    return call("min", call("max", x, call("min", a, b)), call("max", a, b))


def _unary(op: str) -> Function:
    return lambda a: call(op, a)


def _logical(a: Expr) -> Expr:
    return call("lt", 0.5, a)


_PLAIN = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh abs floor"
_COMMON: dict[str, Function] = {
    **{name: _unary(name) for name in _PLAIN.split()},
    **{f"arc{name}": _unary(f"a{name}") for name in ("sin", "cos", "tan")},
    "+": lambda *terms: fold("add", terms),
    "*": lambda *factors: fold("mul", factors),
    "/": lambda a, b: a / b,
    "%": lambda a, b: a - b * _truncate(a / b),
    "\\": lambda a, b: _truncate(a / b),
    "negate": _unary("neg"),
    "<": lambda a, b: call("lt", a, b),
    "<=": lambda a, b: call("le", a, b),
    ">": lambda a, b: call("lt", b, a),
    ">=": lambda a, b: call("le", b, a),
    "==": lambda a, b: call("eq", a, b),
    "!=": lambda a, b: _not(call("eq", a, b)),
    "!": _not,
    "&&": lambda a, b: _truth(a) * _truth(b),
    "||": lambda a, b: call("max", _truth(a), _truth(b)),
    "xor": lambda a, b: _not(call("eq", _truth(a), _truth(b))),
    "?": lambda c, a, b: call("if", c, a, b),
    "if": lambda c, a, b: call("if", c, a, b),
    "ternary_fcn": lambda c, a, b: call("if", c, a, b),
    "**": _power_of_magnitude,
    "^": _power_of_magnitude,
    "pow": _power_of_magnitude,
    "pwr": _power_of_magnitude,
    "pwrs": _signed_power,
    "ln": _unary("log"),
    "log10": _log10,
    "db": lambda a: 20 * _log10(call("abs", a)),
    "sqr": lambda a: a * a,
    "square": lambda a: a * a,
    "hypot": lambda a, b: call("sqrt", a * a + b * b),
    "atan2": _atan2,
    "fabs": _unary("abs"),
    "sgn": _unary("sign"),
    "sign": lambda a, b=None: call("sign", a) if b is None else call("abs", a) * call("sign", b),
    "ceil": _ceil,
    "int": _truncate,
    "nint": _round_to_even,
    "round": lambda a: _truncate(a + 0.5 * call("sign", a)),
    "fmod": lambda a, b: a - b * _truncate(a / b),
    "min": lambda a, b, *more: fold("min", [a, b, *more]),
    "max": lambda a, b, *more: fold("max", [a, b, *more]),
    "limit": _limit,
    "u": lambda a: 0.5 * (call("sign", a) + 1),
    "stp": lambda a: call("lt", 0, a),
    "u2": lambda a: call("min", call("max", a, 0), 1),
    "uramp": lambda a: call("max", a, 0),
    "buf": _logical,
    "inv": lambda a: _not(_logical(a)),
    "eq0": _not,
    "ne0": lambda a: _not(_not(a)),
    "gt0": lambda a: call("lt", 0, a),
    "ge0": lambda a: call("le", 0, a),
    "lt0": lambda a: call("lt", a, 0),
    "le0": lambda a: call("le", a, 0),
    "pwl": lambda x, *points: _interpolate(x, *points, clamp=False),
    "table": lambda x, *points: _interpolate(x, *points, clamp=True),
    "tbl": lambda x, *points: _interpolate(x, *points, clamp=True),
    "table card": lambda x, *points: _interpolate(x, *points, clamp=True),
    "poly": _expression_polynomial,
    "agauss": lambda nominal, variation, sigma=None, count=None: nominal,
    "gauss": lambda nominal, variation=None, sigma=None, count=None: nominal if variation else ZERO,
    "aunif": lambda nominal, variation, count=None: nominal,
    "unif": lambda nominal, variation, count=None: nominal,
    "mc": lambda nominal, variation: nominal,
    "flat": lambda variation: ZERO,
}
_LTSPICE: dict[str, Function] = {
    "**": _real_power,
    "pow": _real_power,
    "u": lambda a: call("lt", 0, a),
    "if": lambda c, a, b: call("if", _logical(c), a, b),
    "!": lambda a: _not(_logical(a)),
    "&&": lambda a, b: _logical(a) * _logical(b),
    "||": lambda a, b: call("max", _logical(a), _logical(b)),
    "xor": lambda a, b: _not(call("eq", _logical(a), _logical(b))),
}
_HSPICE: dict[str, Function] = {
    "**": _hspice_power,
    "^": _hspice_power,
    "pow": lambda a, b: a ** _truncate(b),
    "pwr": _signed_power,
    "sqrt": lambda a: _signed_power(a, Const(0.5)),
    "log": lambda a: call("sign", a) * call("log", call("abs", a)),
    "log10": lambda a: call("sign", a) * _log10(call("abs", a)),
    "db": lambda a: call("sign", a) * 20 * _log10(call("abs", a)),
}
_XYCE: dict[str, Function] = {
    "log": _log10,
    "**": _real_power,
    "pow": _real_power,
    "pwr": _real_power,
}
_DIFFERENCES: dict[str, dict[str, Function]] = {
    # ngspice has one evaluator for parameters and another for behavioural sources.
    "ngspice": {"pow": lambda a, b: a**b},
    "ngspice source": {
        "pwr": _signed_power,
        "table card": lambda x, *points: _interpolate(x, *points, clamp=True, rounded=True),
    },
    "ltspice": _LTSPICE,
    "pspice": {},
    "hspice": _HSPICE,
    "xyce": _XYCE,
}
KNOWN = frozenset(_COMMON) | {"-", "ddt"}


def apply(name: str, args: Sequence[Expr], dialect: str, behavioural: bool) -> Expr:
    """A built-in function as `dialect` has it, in a behavioural source or in a parameter."""
    if dialect.startswith("ngspice"):  # Its versions agree here.
        dialect = "ngspice source" if behavioural else "ngspice"
    function = _DIFFERENCES[dialect].get(name) or _COMMON.get(name)
    if function is None:
        raise UnsupportedError(f"the function {name}() is not supported")
    code = function.__code__
    most = math.inf if code.co_flags & inspect.CO_VARARGS else code.co_argcount
    if not code.co_argcount - len(function.__defaults__ or ()) <= len(args) <= most:
        raise InputError(f"{name}() cannot take {len(args)} arguments")
    return function(*args)
