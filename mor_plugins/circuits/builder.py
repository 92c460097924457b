"""A subcircuit and its test bench, built element by element."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import product

Cell = tuple[int, int]


def _word(item: str | float) -> str:
    return item if isinstance(item, str) else f"{item:.12g}"


def figures(value: float, digits: int) -> float:
    """`value` as an extraction tool would print it, to so many significant digits."""
    return float(f"{value:.{digits}g}")


def shape(keyword: str, *values: str | float) -> str:
    return f"{keyword}({' '.join(map(_word, values))})"


def chain(count: int, first: str, last: str | None = None, start: int = 1) -> list[str]:
    """Names for `count` nodes in a row, numbered from `start`, with named ends."""
    names = [first] + [f"n{start + k}" for k in range(1, count)]
    return [*names[:-1], last or names[-1]]


def cells(side: int) -> list[Cell]:
    return list(product(range(side), range(side)))


def neighbours(side: int) -> list[tuple[Cell, Cell]]:
    """Each cell of a square with the one below it, then with the one to its right."""
    pairs = [((r, c), (r + down, c + 1 - down)) for r, c in cells(side) for down in (1, 0)]
    return [pair for pair in pairs if max(pair[1]) < side]


class Example:
    def __init__(self, *pins: str, parameters: Sequence[str] = ()) -> None:
        self.pins, self._parameters = " ".join(pins), parameters
        self._body: list[str] = []
        self._bench: list[str] = []
        self._requests: list[str] = []
        self._counts: Counter[str] = Counter()

    def add(self, letter: str, *fields: str | float) -> str:
        """Put an element in the subcircuit, and return its name."""
        self._counts[letter] += 1
        name = f"{letter}{self._counts[letter]}"
        self._body.append(" ".join([name, *map(_word, fields)]))
        return name

    def times(self, value: float, name: str) -> str | float:
        """`value` times that parameter, if the subcircuit has it."""
        return f"{{{_word(value)}*{name}}}" if name in self._parameters else value

    def model(self, name: str, kind: str, parameters: dict[str, str | float]) -> str:
        settings = (f"{key}={_word(value)}" for key, value in parameters.items())
        self._body.append(f".model {name} {shape(kind, *settings)}")
        return name

    def outside(self, name: str, *fields: str | float) -> None:
        """Put an element in the test bench."""
        self._bench.append(" ".join([name, *map(_word, fields)]))

    def transient(self, step: str, stop: str, *probes: str) -> Example:
        self._requests = [f".tran {step} {stop}", " ".join([".print tran", *probes])]
        return self

    def subcircuit(self, name: str, caption: str) -> str:
        header = " ".join([".subckt", name, self.pins, *(f"{x}=1" for x in self._parameters)])
        lines = [f"* {caption}", header, *self._body, f".ends {name}", ""]
        return "\n".join(lines)

    def deck(self, name: str) -> str:
        head = [f"Test bench for {name}", f".include {name}.sub", f"X1 {self.pins} {name}"]
        return "\n".join([*head, *self._bench, ".options reltol=1e-4", *self._requests, ".end", ""])
