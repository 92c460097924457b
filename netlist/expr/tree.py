"""The expression tree. Operations are plain mathematics: the parser lowers dialects onto them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Comparisons give 1.0 or 0.0, and "if" takes any nonzero condition as true.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "if": lambda condition, a, b: np.where(np.not_equal(condition, 0), a, b),
}


class Symbolic(float):
    """A constant that folds by rules of its own: see `netlist.expr.live`."""

    __slots__ = ()

    @staticmethod
    def applied(op: str, *operands: float) -> float:
        raise NotImplementedError


class Expr:
    """An immutable, hashable expression. Arithmetic on it builds a new one."""

    __slots__ = ()

    def __add__(self, other: Expr | float) -> Expr:
        return call("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return call("add", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return call("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return call("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return call("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return call("mul", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return call("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return call("div", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return call("pow", self, other)

    def __neg__(self) -> Expr:
        return call("neg", self)


@dataclass(frozen=True, slots=True)
class Const(Expr):
    value: float


@dataclass(frozen=True, slots=True)
class Var(Expr):
    name: str


@dataclass(frozen=True)
class Call(Expr):
    op: str
    args: tuple[Expr, ...]
    # Derivatives share subtrees, so hashing from scratch would take exponential time.
    _hash: int = field(init=False, repr=False, compare=False)
    depth: int = field(init=False, repr=False, compare=False)
    size: int = field(init=False, repr=False, compare=False)  # operations, when written out

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.op, self.args)))
        calls = [arg for arg in self.args if isinstance(arg, Call)]
        object.__setattr__(self, "depth", 1 + max([arg.depth for arg in calls], default=0))
        object.__setattr__(self, "size", 1 + sum([arg.size for arg in calls]))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        # Each pair of shared subtrees is compared once, for the same reason.
        pending: list[tuple[Expr, object]] = [(self, other)]
        compared: set[tuple[int, int]] = set()
        while pending:
            a, b = pending.pop()
            if a is b or (id(a), id(b)) in compared:
                continue
            if not isinstance(a, Call):
                if a != b:
                    return False
            elif isinstance(b, Call) and a._hash == b._hash and a.op == b.op:
                compared.add((id(a), id(b)))
                pending += zip(a.args, b.args, strict=True)
            else:
                return False
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        # String hashes differ between processes.
        return Call, (self.op, self.args)


ZERO, ONE, TIME = Const(0.0), Const(1.0), Var("time")


def call(op: str, *operands: Expr | float) -> Expr:
    """Apply one of `OPERATIONS`, folding constants and identities."""
    args = tuple(map(_operand, operands))
    values = [a.value for a in args if isinstance(a, Const)]
    if len(values) == len(args):
        for value in values:
            if isinstance(value, Symbolic):
                return Const(value.applied(op, *values))
        with np.errstate(all="ignore"):
            return Const(float(OPERATIONS[op](*values)))
    return _identity(op, args) or Call(op, args)


def _operand(a: Expr | float) -> Expr:
    if isinstance(a, Expr):
        return a
    return Const(a if isinstance(a, Symbolic) else float(a))


def _identity(op: str, args: tuple[Expr, ...]) -> Expr | None:
    match op, args:
        case ("add", (Const(0), a)) | ("mul", (Const(1), a)):
            return a
        case ("add" | "sub", (a, Const(0))) | ("mul" | "div" | "pow", (a, Const(1))):
            return a
        case ("mul" | "div", (Const(0), _)) | ("mul", (_, Const(0))):
            return ZERO
        case "sub", (Const(0), a):
            return -a
        case "neg", (Call("neg", (a,)),):
            return a
        case "pow", (_, Const(0)):
            return ONE
        case "if", (Const(condition), a, b) if not isinstance(condition, Symbolic):
            return a if condition else b
        case "if", (_, a, b) if a == b:
            return a
    return None


def walk(*roots: Expr) -> Iterator[Expr]:
    """Each distinct subexpression once, operands before the call that uses them."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if isinstance(node, Call):
                stack.extend((arg, False) for arg in reversed(node.args))


def variables(*roots: Expr) -> list[str]:
    """The variables' names, in order of first use."""
    return [node.name for node in walk(*roots) if isinstance(node, Var)]


def substitute(root: Expr, bindings: Mapping[str, Expr | float]) -> Expr:
    done: dict[Expr, Expr] = {}
    for node in walk(root):
        if isinstance(node, Call):
            done[node] = call(node.op, *(done[arg] for arg in node.args))
        elif isinstance(node, Var) and node.name in bindings:
            done[node] = _operand(bindings[node.name])
        else:
            done[node] = node
    return done[root]


def evaluate(root: Expr, values: Mapping[str, Any]) -> Any:
    """The value for numbers or arrays. A domain error gives NaN, silently."""
    done: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk(root):
            match node:
                case Const(value):
                    done[node] = value
                case Var(name):
                    done[node] = values[name]
                case Call(op, args):
                    done[node] = OPERATIONS[op](*(done[arg] for arg in args))
    return done[root]
