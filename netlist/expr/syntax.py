"""The syntax of SPICE expressions. What the operators mean is left to `netlist.expr.functions`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from netlist.errors import InputError, UnsupportedError, shortened
from netlist.numbers import number, refuse_decimal_comma

MAX_DEPTH = 120  # The parser recurses, and must stay within Python's stack.


class Apply(NamedTuple):
    """A function or operator. `+` and `*` take any number of operands, so long sums stay flat."""

    name: str
    args: tuple[Syntax, ...]


# A float is a constant, an int the position of a signal, and a str a name.
Syntax = float | int | str | Apply


@dataclass(frozen=True, eq=False)
class Template:
    """An expression with its signals left open, which cards of the same form share."""

    tree: Syntax
    names: frozenset[str]
    functions: frozenset[str]


class Formula(NamedTuple):
    """A parsed expression. `signals` are ("v", node) or ("i", element)."""

    text: str
    template: Template
    signals: tuple[tuple[str, str], ...] = ()


_SIGNAL = re.compile(r"(?<![\w.])([vi])\s*\(((?:[^()]|\([^()]*\))*)\)")
_DEVICE_QUANTITY = re.compile(r"(?<![\w.])(?:@[\w.]+\[\w+\]|ix\([^()]*\))")
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?\w*)
    | (?P<name>[^\W\d][\w.]*)
    | \0(?P<signal>[0-9]+)
    | (?P<mark>\*\*|&&|\|\||[<>=!]=|<>|\S)
    )""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "{": "}", "'": "'", '"': '"'}
_SPELLINGS = {"&": "&&", "|": "||", "<>": "!=", "=": "==", "~": "!"}
_BINDING = {
    "||": 1, "xor": 2, "&&": 3, "==": 4, "!=": 4, "<": 5, "<=": 5, ">": 5, ">=": 5,
    "+": 6, "-": 6, "*": 7, "/": 7, "%": 7, "\\": 7, "**": 9, "^": 9,
}  # fmt: skip
_UNARY = 8  # A sign binds more tightly than a product, and less than a power.


def parse(text: str, dialect: str = "ngspice") -> Formula:
    signals: dict[tuple[str, str], int] = {}

    def placeholder(match: re.Match[str]) -> str:
        kind, names = match[1], match[2].replace(",", " ").split()
        if not 1 <= len(names) <= (2 if kind == "v" else 1):
            raise InputError(
                f"{match[0]} must name {'one or two nodes' if kind == 'v' else 'one element'}"
            )
        slots = (signals.setdefault((kind, name), len(signals)) for name in names)
        return "(" + "-".join(f"\0{slot}" for slot in slots) + ")"

    lower = text.lower().replace("\0", "\ufffd")
    if match := _DEVICE_QUANTITY.search(lower):
        raise UnsupportedError(f"{match[0]} in an expression is not supported")
    try:
        template = _template(_SIGNAL.sub(placeholder, lower) if "(" in lower else lower, dialect)
    except InputError as error:
        for word in re.split(r"[\s{}'()*/]+", lower):
            refuse_decimal_comma(word)
        raise InputError(f"{error.cause} in the expression {shortened(text).strip()}") from None
    return Formula(text, template, tuple(signals))


@lru_cache(maxsize=4096)
def _template(text: str, dialect: str) -> Template:
    parser = _Parser(text, dialect)
    tree = parser.expression()
    if parser.peek():
        raise parser.unexpected()
    return Template(tree, frozenset(parser.names), frozenset(parser.functions))


class _Parser:
    """Precedence climbing. Brackets, braces and quotes all group."""

    def __init__(self, text: str, dialect: str) -> None:
        found = _TOKEN.finditer(text.rstrip())
        self.tokens = [(match.lastgroup, match[match.lastgroup or 0]) for match in found]
        self.tokens.append(("end", ""))
        self.position = self.depth = 0
        self.dialect = dialect
        self.names: set[str] = set()
        self.functions: set[str] = set()

    def peek(self) -> str:
        return self.tokens[self.position][1]

    def accept(self, mark: str) -> bool:
        found = self.peek() == mark
        self.position += found
        return found

    def expect(self, mark: str) -> None:
        if not self.accept(mark):
            raise self.unexpected() if self.peek() else InputError(f"a missing {mark}")

    def unexpected(self) -> InputError:
        return InputError(f"an unexpected {self.peek()!r}" if self.peek() else "a missing operand")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"nesting deeper than the limit of {MAX_DEPTH} levels")

    def expression(self) -> Syntax:
        condition = self.binary(0)
        if not self.accept("?"):
            return condition
        self.descend()
        chosen = self.expression()
        self.expect(":")
        otherwise = self.expression()
        self.depth -= 1
        return Apply("?", (condition, chosen, otherwise))

    def operator(self) -> str:
        mark = self.peek()
        if mark == "^" and self.dialect in ("ltspice", "pspice", "xyce"):
            return "xor"
        return _SPELLINGS.get(mark, mark)

    def binary(self, floor: int) -> Syntax:
        depth = self.depth
        self.descend()
        left = self.operand()
        while (binding := _BINDING.get(op := self.operator(), 0)) > floor:
            self.functions.add(op)
            if op in ("+", "-", "*"):
                terms = [left]
                while (mark := self.peek()) in (("*",) if op == "*" else ("+", "-")):
                    self.position += 1
                    term = self.binary(binding)
                    terms.append(Apply("negate", (term,)) if mark == "-" else term)
                left = Apply("*" if op == "*" else "+", tuple(terms))
            else:
                self.position += 1
                left = Apply(op, (left, self.binary(binding)))
                self.descend()
        self.depth = depth
        return left

    def operand(self, juxtaposed: bool = False) -> Syntax:
        kind, word = self.tokens[self.position]
        if kind == "end":
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            value = number(word, self.dialect)
            if value is None:
                raise InputError(f"the bad number {word[:30]}")
            return value
        if kind == "signal":
            return int(word)
        if kind == "name":
            if word in ("table", "tbl") and self.peek() == "{":
                return self.table("table card" if word == "table" else word)
            if not juxtaposed and self.accept("("):
                return self.application(word)
            self.names.add(word)
            return word
        if word in _CLOSERS:
            inner = self.expression()
            self.expect(_CLOSERS[word])
            return inner
        if word in ("+", "-", "!", "~"):
            inner = self.binary(_UNARY)
            return inner if word == "+" else Apply("negate" if word == "-" else "!", (inner,))
        self.position -= 1
        raise self.unexpected()

    def application(self, name: str) -> Syntax:
        self.functions.add(name)
        args = []
        if not self.accept(")"):
            args.append(self.expression())
            after_first = self.position
            while self.accept(","):
                args.append(self.expression())
            if name in ("table", "tbl") and self.peek() not in ("", ")"):  # Not all have commas.
                self.position = after_first
                args[1:] = self.points()
            self.expect(")")
        if name == "poly":  # Xyce: POLY(n) x1 ... xn c0 c1 ...
            while self.peek() not in ("", ")", "}", "'"):
                args.append(self.listed())
        return Apply(name, tuple(args))

    def listed(self) -> Syntax:
        """One of several values that only spaces separate."""
        self.descend()
        if self.accept("-"):
            value: Syntax = Apply("negate", (self.operand(juxtaposed=True),))
        else:
            self.accept("+")
            value = self.operand(juxtaposed=True)
        self.depth -= 1
        return value

    def table(self, function: str) -> Syntax:
        """TABLE {x} = (x1, y1) (x2, y2) ..."""
        self.functions.add("table")
        args = [self.listed()]
        self.accept("=")
        return Apply(function, (*args, *self.points()))

    def points(self) -> list[Syntax]:
        """A table's values, which spaces, commas or brackets separate."""
        args = []
        opened = 0
        while self.peek() not in ("", "}", "'") and (opened or self.peek() != ")"):
            if self.peek() in ("(", ")", ","):
                opened += {"(": 1, ")": -1, ",": 0}[self.peek()]
                self.position += 1
            else:
                args.append(self.listed())
        return args
