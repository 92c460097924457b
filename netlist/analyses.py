"""What a deck asks a simulator for: analyses and probes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from netlist.expr import Expr, evaluate, variables
from netlist.expr.live import TEMPERATURE

# The columns of a `Noise`, by their names in ngspice.
ONOISE, INOISE = "onoise_spectrum", "inoise_spectrum"
ONOISE_TOTAL, INOISE_TOTAL = "onoise_total", "inoise_total"

_PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "": np.array,
    "m": np.abs,
    "p": np.angle,
    "db": lambda z: 20 * np.log10(np.abs(z)),
    "r": np.real,
    "i": np.imag,
}


@dataclass(frozen=True)
class Op:
    kind: ClassVar[str] = "op"
    sweep: ClassVar[None] = None


@dataclass(frozen=True)
class Dc:
    """A sweep of one source, repeated for each value of an optional second one.

    Either may be "temp", the temperature in degrees Celsius.
    """

    kind: ClassVar[str] = "dc"
    source: str
    values: tuple[float, ...]
    outer_source: str | None = None
    outer_values: tuple[float, ...] = ()

    @property
    def sweep(self) -> str:
        return self.source

    @property
    def sweeps_temperature(self) -> bool:
        return TEMPERATURE in (self.source, self.outer_source)


@dataclass(frozen=True)
class Ac:
    kind: ClassVar[str] = "ac"
    sweep: ClassVar[str] = "frequency"
    frequencies: tuple[float, ...]


@dataclass(frozen=True)
class Noise(Ac):
    """A sweep that gives the noise between two flat nodes, and that noise referred to `source`.

    `shows_input` is false if the deck looks at the output noise alone.
    """

    kind: ClassVar[str] = "noise"
    output: str
    reference: str
    source: str
    shows_input: bool = True


@dataclass(frozen=True)
class Tran:
    kind: ClassVar[str] = "tran"
    sweep: ClassVar[str] = "time"
    step: float
    stop: float
    start: float = 0.0
    max_step: float | None = None
    uic: bool = False


Analysis = Op | Dc | Ac | Noise | Tran


def at_one_temperature(analysis: Analysis) -> Analysis:
    """What is left of an analysis without its sweep of the temperature, if it has one."""
    if not isinstance(analysis, Dc) or not analysis.sweeps_temperature:
        return analysis
    if analysis.source != TEMPERATURE:
        return Dc(analysis.source, analysis.values)
    return Dc(analysis.outer_source, analysis.outer_values) if analysis.outer_source else Op()


@dataclass(frozen=True)
class Probe:
    """One output column.

    name      The column's name: as typed, but in lower case.
    expr      Its formula. The variables are signals, `v(node)` or `i(element)`, with flat names
              such as `v(x1.n5)`.
    analysis  The kind of analysis that it belongs to, or None for all.
    part      In `.ac`, "" for the complex value, or one of "m", "p", "db", "r" and "i".
    degrees   Whether a phase is in degrees, not in radians.
    """

    name: str
    expr: Expr
    analysis: str | None = None
    part: str = ""
    degrees: bool = False

    @property
    def signals(self) -> list[str]:
        """The signals that `expr` reads: `v(a)` and `v(b)` for the probe `vdb(a,b)`."""
        return probe_signals([self])


def probe_signals(probes: Sequence[Probe]) -> list[str]:
    names = variables(*(probe.expr for probe in probes))
    return [name for name in names if name.endswith(")")]


def probe_columns(
    probes: Sequence[Probe], values: Mapping[str, np.ndarray], kind: str, axis: np.ndarray
) -> dict[str, np.ndarray]:
    """Each probe's column, from the signals' columns."""
    known = {"time": axis if kind == "tran" else 0.0, "frequency": axis, **values}
    columns = {}
    for probe in probes:
        column = np.broadcast_to(evaluate(probe.expr, known), axis.shape)
        with np.errstate(divide="ignore"):
            columns[probe.name] = _PARTS[probe.part](column)
        if probe.degrees and probe.part == "p":
            columns[probe.name] = np.degrees(columns[probe.name])
    return columns
