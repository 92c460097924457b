"""Expressions as a list of operations on numbered slots, which `tape` lays out in registers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from netlist.expr import TIME, ZERO, Call, Const, Expr, Var, walk


@dataclass(frozen=True, eq=False)
class Program:
    """The slots are the inputs, then the outputs, and then `others`.

    Each of those is an expression of parameters alone, or None for a temporary value.
    """

    steps: list[tuple[str, list[int]]]  # an operation, with the slots of its result and operands
    others: list[Expr | None]


@lru_cache(maxsize=256)
def program_of(inputs: tuple[str, ...], outputs: tuple[Expr, ...]) -> Program:
    """An output that is zero gets no step. The candidates of a search all have the same laws."""
    outputs, first = tuple(map(_cheapen, outputs)), len(inputs) + len(outputs)
    slots: dict[Expr, int] = {Var(name): k for k, name in enumerate(inputs)}
    targets = {expr: k for k, expr in enumerate(outputs, len(inputs))}
    program = Program([], [])

    def new_slot(value: Expr | None) -> int:
        program.others.append(value)
        return first + len(program.others) - 1

    def slot(node: Expr) -> int:
        if node not in slots:
            slots[node] = new_slot(node)
        return slots[node]

    live: dict[Expr, tuple[str, tuple[Expr, ...]]] = {}
    for node in walk(*targets):
        if node == TIME:
            live[node] = "time", ()
        elif isinstance(node, Call) and any(arg in live or arg in slots for arg in node.args):
            live[node] = node.op, node.args
    last_use = {arg: node for node, (_, args) in live.items() for arg in args}
    spare: list[int] = []  # temporaries whose values are no longer needed
    for node, (op, args) in live.items():
        slots[node] = targets[node] if node in targets else spare.pop() if spare else new_slot(None)
        program.steps.append((op, [slots[node], *map(slot, args)]))
        for arg in dict.fromkeys(args):
            if arg in live and arg not in targets and last_use[arg] is node:
                spare.append(slots[arg])
    for k, expr in enumerate(outputs, len(inputs)):
        if expr != ZERO and slot(expr) != k:
            program.steps.append(("copy", [k, slot(expr)]))
    return program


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
