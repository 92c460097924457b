"""Numbers that remember how they follow parameters.

Code that was written for floats takes them as it is, and arithmetic on them builds their formulas.
Anything else, such as `max` or a NumPy array, forgets the formula, so what comes out must be
checked against a plain evaluation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from netlist.expr.tree import (
    OPERATIONS,
    Call,
    Const,
    Expr,
    Symbolic,
    Var,
    call,
    evaluate,
    walk,
)

TEMPERATURE = "temp"  # the circuit's temperature in degrees Celsius, as a name that can be swept
Point = Mapping[str, float]


class Live(Symbolic):
    """A value that is `scale` times the expression `core` of some parameters.

    Constant factors stay out of the core, so 1 / (8 k) and 1 / (3 k) share the core 1 / k.
    """

    __slots__ = ("core", "scale")
    core: Expr
    scale: float

    def __new__(cls, value: float, core: Expr, scale: float = 1.0) -> Live:
        self = super().__new__(cls, value)
        self.core, self.scale = core, scale
        return self

    @classmethod
    def named(cls, name: str, value: float) -> Live:
        return cls(value, Var(name))

    @staticmethod
    def applied(op: str, *operands: float) -> float:
        return apply(op, *operands)

    def __reduce__(self) -> tuple[Any, ...]:
        return Live, (float(self), self.core, self.scale)

    def __repr__(self) -> str:
        return f"Live({float(self)!r}, {self.core!r}, {self.scale!r})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Live):
            return False
        return (float(self), self.scale, self.core) == (float(other), other.scale, other.core)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self.scale, self.core))

    def __bool__(self) -> bool:
        return True

    def __add__(self, other: Any) -> Any:
        return _operated("add", self, other)

    def __radd__(self, other: Any) -> Any:
        return _operated("add", other, self)

    def __sub__(self, other: Any) -> Any:
        return _operated("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _operated("sub", other, self)

    def __mul__(self, other: Any) -> Any:
        return _operated("mul", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _operated("mul", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _operated("div", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _operated("div", other, self)

    def __pow__(self, other: Any) -> Any:  # type: ignore[override]
        return _operated("pow", self, other)

    def __rpow__(self, other: Any) -> Any:  # type: ignore[override]
        return _operated("pow", other, self)

    def __neg__(self) -> float:
        return Live(-float(self), self.core, -self.scale)

    def __abs__(self) -> float:
        return Live(abs(float(self)), call("abs", self.core), abs(self.scale))


def _operated(op: str, a: Any, b: Any) -> Any:
    is_numbers = isinstance(a, int | float) and isinstance(b, int | float)
    return apply(op, a, b) if is_numbers else NotImplemented


def apply(op: str, *operands: float) -> float:
    """One of the tree's operations, on numbers of which any may be live."""
    if op == "mul":
        return _product(*operands)
    if op == "div" and float(operands[1]):
        return _quotient(*operands)
    if op == "neg":
        return -operands[0]
    with np.errstate(all="ignore"):
        value = float(OPERATIONS[op](*map(float, operands)))
    if op in ("add", "sub") and operands[1] == 0:
        return operands[0]
    if op in ("add", "sub") and operands[0] == 0:
        return operands[1] if op == "add" else -operands[1]
    return _of(value, call(op, *map(formula, operands)))


def _product(a: float, b: float) -> float:
    value = float(a) * float(b)
    if isinstance(a, Live) and isinstance(b, Live):
        return _of(value, a.core * b.core, a.scale * b.scale)
    live, factor = (a, b) if isinstance(a, Live) else (b, a)
    return _of(value, live.core, live.scale * factor) if isinstance(live, Live) else value


def _quotient(a: float, b: float) -> float:
    value = float(a) / float(b)
    if not isinstance(b, Live):
        return _of(value, a.core, a.scale / b) if isinstance(a, Live) else value
    if not isinstance(a, Live):
        return _of(value, 1 / b.core, a / b.scale)
    return value if a.core == b.core else _of(value, a.core / b.core, a.scale / b.scale)


def _of(value: float, core: Expr, scale: float = 1.0) -> float:
    return value if isinstance(core, Const) or not scale else Live(value, core, float(scale))


def formula(value: float) -> Expr:
    """The expression of the parameters that a number stands for."""
    return value.scale * value.core if isinstance(value, Live) else Const(float(value))


def value_at(value: float, point: Point) -> float:
    """A number where the parameters are those of `point`."""
    return value.scale * float(evaluate(value.core, point)) if isinstance(value, Live) else value


def any_live(values: Iterable[Any]) -> bool:
    return Live in map(type, values)


def array_of(values: Sequence[Any]) -> np.ndarray:
    """An array that keeps live numbers as they are."""
    return np.array(values, dtype=object if any_live(values) else None)


def constants(*roots: Expr) -> list[float]:
    return [node.value for node in walk(*roots) if isinstance(node, Const)]


def spelled_out(root: Expr) -> Expr:
    """The expression with the formula of each live constant in its place."""
    return _with_constants(root, formula)


def at_values(root: Expr, point: Point) -> Expr:
    """The expression with the number of each live constant at this point."""
    return _with_constants(root, lambda value: Const(value_at(value, point)))


def _with_constants(root: Expr, new: Callable[[float], Expr]) -> Expr:
    done: dict[Expr, Expr] = {}
    for node in walk(root):
        if isinstance(node, Call):
            done[node] = Call(node.op, tuple(done[arg] for arg in node.args))
        else:
            done[node] = new(node.value) if isinstance(node, Const) else node
    return done[root]
