"""Expressions as instructions for one compiled interpreter, so that no netlist is ever compiled.

An instruction applies one operation to runs of registers: a run holds a value for each of up to
`CHUNK` devices.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inlined, inner
from netlist.expr import TIME, Call, Const, Expr, Var, evaluate, walk
from netlist.expr.tree import OPERATIONS

CHUNK = 256  # Short enough that the temporaries stay in the processor's cache.

_CODES = {name: code for code, name in enumerate([*OPERATIONS, "copy", "time"])}
ADD, SUB, MUL, DIV, NEG, POW = (_CODES[op] for op in ("add", "sub", "mul", "div", "neg", "pow"))
EXP, LOG, SQRT, SIN, COS, TAN = (_CODES[op] for op in ("exp", "log", "sqrt", "sin", "cos", "tan"))
ASIN, ACOS, ATAN, SINH, COSH = (_CODES[op] for op in ("asin", "acos", "atan", "sinh", "cosh"))
TANH, ASINH, ACOSH, ATANH = (_CODES[op] for op in ("tanh", "asinh", "acosh", "atanh"))
ABS, SIGN, FLOOR, MIN, MAX = (_CODES[op] for op in ("abs", "sign", "floor", "min", "max"))
LT, LE, EQ, IF, COPY, NOW = (_CODES[op] for op in ("lt", "le", "eq", "if", "copy", "time"))


class Tape(NamedTuple):
    code: np.ndarray  # rows of: operation, length, target, three operands
    registers: np.ndarray


class TapeBuilder:
    """Collects instructions. The first `reserved` registers are the caller's to lay out."""

    def __init__(self, reserved: int) -> None:
        self._registers = [np.zeros(reserved)]
        self._size = reserved
        self._code = [np.zeros((0, 6), dtype=np.int64)]

    def add(
        self,
        count: int,
        inputs: Mapping[str, int],
        params: Mapping[str, np.ndarray],
        outputs: Sequence[tuple[Expr, int]],
    ) -> None:
        """Evaluate each output for `count` devices. Inputs and outputs are register offsets."""
        width = min(count, CHUNK)
        # A place is an offset, and whether it advances from one chunk of devices to the next.
        places: dict[Expr, tuple[int, int]] = {Var(name): (at, 1) for name, at in inputs.items()}
        rows = []

        def place(node: Expr) -> tuple[int, int]:
            if node not in places:  # It depends on parameters alone.
                values = np.broadcast_to(evaluate(node, params), count)
                varies = bool(np.any(values != values[0]))
                places[node] = self._store(values if varies else values[:width]), int(varies)
            return places[node]

        def emit(op: str, target: tuple[int, int], operands: Sequence[Expr]) -> None:
            sources = [place(operand) for operand in operands]
            rows.append([(_CODES[op], 0), (0, 0), target, *sources, *[target] * (3 - len(sources))])

        outputs = [(_cheapen(expr), at) for expr, at in outputs]
        targets = {expr: (at, 1) for expr, at in outputs}
        live: set[Expr] = set(places)
        for node in walk(*targets):
            if node == TIME or (isinstance(node, Call) and not live.isdisjoint(node.args)):
                live.add(node)
                places[node] = targets.get(node) or (self._store(np.zeros(width)), 0)
                op, args = (node.op, node.args) if isinstance(node, Call) else ("time", ())
                emit(op, places[node], args)
        for expr, at in outputs:
            if expr != Const(0.0) and place(expr) != (at, 1):
                emit("copy", (at, 1), [expr])
        if rows:
            starts, table = np.arange(0, count, CHUNK), np.array(rows)
            code = table[:, :, 0] + starts[:, None, None] * table[:, :, 1]
            code[:, :, 1] = np.minimum(CHUNK, count - starts)[:, None]
            self._code.append(code.reshape(-1, 6))

    def build(self) -> Tape:
        return Tape(np.concatenate(self._code).astype(np.uint32), np.concatenate(self._registers))

    def _store(self, values: np.ndarray) -> int:
        self._registers.append(np.asarray(values, dtype=float))
        self._size += len(values)
        return self._size - len(values)


def _cheapen(root: Expr) -> Expr:
    """Write squares, cubes and roots without powers, which cost many times as much."""
    done: dict[Expr, Expr] = {}
    for node in walk(root):
        done[node] = node
        if isinstance(node, Call):
            match node.op, tuple(done[arg] for arg in node.args):
                case "pow", (base, Const(2)):
                    done[node] = base * base
                case "pow", (base, Const(3)):
                    done[node] = base * base * base
                case "pow", (base, Const(0.5)):
                    done[node] = Call("sqrt", (base,))
                case "pow", (base, Const(-0.5)):
                    done[node] = 1 / Call("sqrt", (base,))
                case op, args:
                    done[node] = Call(op, args)
    return done[root]


@inner
def run_tape(tape: Tape, time: float) -> None:
    code, r = tape.code, tape.registers
    for k in range(len(code)):
        op, n = code[k, 0], code[k, 1]
        d, a, b, c = code[k, 2], code[k, 3], code[k, 4], code[k, 5]
        # The common operations each have a loop of their own, which the compiler can vectorize.
        if op == MUL:
            for i in range(n):
                r[d + i] = r[a + i] * r[b + i]
        elif op == ADD:
            for i in range(n):
                r[d + i] = r[a + i] + r[b + i]
        elif op == SUB:
            for i in range(n):
                r[d + i] = r[a + i] - r[b + i]
        elif op == DIV:
            for i in range(n):
                r[d + i] = r[a + i] / r[b + i]
        elif op == IF:
            for i in range(n):
                yes, no = r[b + i], r[c + i]
                r[d + i] = yes if r[a + i] != 0 else no
        elif op == LT:
            for i in range(n):
                r[d + i] = 1.0 if r[a + i] < r[b + i] else 0.0
        elif op == LE:
            for i in range(n):
                r[d + i] = 1.0 if r[a + i] <= r[b + i] else 0.0
        elif op == NEG:
            for i in range(n):
                r[d + i] = -r[a + i]
        elif op == EXP:
            for i in range(n):
                # Underflow is far slower than the exponential itself.
                r[d + i] = 0.0 if r[a + i] < -700 else math.exp(r[a + i])
        elif op == SQRT:
            for i in range(n):
                r[d + i] = math.sqrt(r[a + i])
        elif op == MIN:
            for i in range(n):
                r[d + i] = min(r[a + i], r[b + i])
        elif op == MAX:
            for i in range(n):
                r[d + i] = max(r[a + i], r[b + i])
        else:
            for i in range(n):
                r[d + i] = _scalar(op, r[a + i], r[b + i], time)


@inlined
def _scalar(op: int, a: float, b: float, time: float) -> float:
    if op == COPY:
        return a
    if op == POW:
        return math.pow(a, b)
    if op == LOG:
        return math.log(a)
    if op == NOW:
        return time
    if op == ABS:
        return abs(a)
    if op == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else 0.0
    if op == EQ:
        return 1.0 if a == b else 0.0
    if op == FLOOR:
        return float(np.floor(a))
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == TANH:
        return math.tanh(a)
    if op == SINH:
        return math.sinh(a)
    if op == COSH:
        return math.cosh(a)
    if op == ATAN:
        return math.atan(a)
    if op == ASIN:
        return math.asin(a)
    if op == ACOS:
        return math.acos(a)
    if op == ASINH:
        return math.asinh(a)
    if op == ACOSH:
        return math.acosh(a)
    return math.atanh(a)
