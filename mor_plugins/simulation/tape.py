"""Expressions as instructions for one compiled interpreter, so that no netlist is ever compiled.

An instruction applies one operation to runs of registers: a run holds a value for each of up to
`CHUNK` devices.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inlined, inner
from mor_plugins.jit.lanes import aligned_zeros
from mor_plugins.simulation.elementary import exp, log
from mor_plugins.simulation.program import Program, program_of
from netlist.expr import Const, Expr, evaluate
from netlist.expr.tree import OPERATIONS

CHUNK = 128  # Short enough that the temporaries stay in the processor's cache.
_LINE = 8  # numbers in a line of that cache: a run that begins with one is read twice as fast
_TINY, _HUGE = 1e-300, 1e300  # Between them, a base has a plain logarithm.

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
        self._stored: list[tuple[int, np.ndarray]] = []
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
        program = program_of(tuple(inputs), tuple(expr for expr, _ in outputs))
        # A place is an offset, and whether it advances from one chunk of devices to the next.
        places = [(at, 1) for at in (*inputs.values(), *(at for _, at in outputs))]
        for value in program.others:
            if value is None or isinstance(value, Const):
                places.append((self._store(np.full(width, value.value if value else 0.0)), 0))
                continue
            values = np.broadcast_to(evaluate(value, params), count)
            varies = bool((values != values[0]).any())
            places.append((self._store(values if varies else values[:width]), int(varies)))
        if program.steps:
            starts, (codes, slots) = np.arange(0, count, CHUNK), _table(program)
            offsets, advances = np.array(places).T[:, slots]
            code = np.empty((len(starts), len(codes), 6), dtype=np.int64)
            code[:, :, 0], code[:, :, 1] = codes, np.minimum(CHUNK, count - starts)[:, None]
            code[:, :, 2:] = offsets + starts[:, None, None] * advances
            self._code.append(code.reshape(-1, 6))

    def build(self) -> Tape:
        registers = aligned_zeros(self._size)
        for first, values in self._stored:
            registers[first : first + len(values)] = values
        return Tape(np.concatenate(self._code).astype(np.uint32), registers)

    def _store(self, values: np.ndarray) -> int:
        first = self._size + -self._size % (_LINE if len(values) >= _LINE else 1)
        self._stored.append((first, values))
        self._size = first + len(values)
        return first


@lru_cache(maxsize=256)
def _table(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Each step's code, and its four slots. The result's stands in for a missing operand."""
    padded = [slots + slots[:1] * (4 - len(slots)) for _, slots in program.steps]
    return np.array([_CODES[op] for op, _ in program.steps]), np.array(padded)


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
                # By bits, since a choice between two places in memory is not vectorized.
                yes, no = np.float64(r[b + i]).view(np.int64), np.float64(r[c + i]).view(np.int64)
                mask = -np.int64(r[a + i] != 0)
                r[d + i] = np.int64(no + ((yes - no) & mask)).view(np.float64)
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
                r[d + i] = exp(r[a + i])
        elif op == POW and n >= _LINE and _are_positive(r[a : a + n]):
            for i in range(n):
                r[d + i] = exp(r[b + i] * log(r[a + i]))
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


@inner
def _are_positive(values: np.ndarray) -> bool:
    count = 0
    for i in range(len(values)):
        count += (values[i] > _TINY) & (values[i] < _HUGE)
    return count == len(values)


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
