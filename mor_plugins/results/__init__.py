"""What the public functions return."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from mor_plugins.results import plots, records, summaries
from mor_plugins.results.layout import Summary

if TYPE_CHECKING:
    from mor_plugins.systems.base import System
    from mor_plugins.systems.multiport import Multiport


class Presentable:
    """A result that prints as its summary, in a terminal and in a notebook."""

    _summary: ClassVar[Callable[[Any, int], Summary]]
    _record: ClassVar[Callable[[Any], dict[str, Any]]]

    def summary(self, rows: int = summaries.ROWS) -> Summary:
        """What the command line prints for this result.

        rows  The most rows of a table. A longer one is cut to those that matter most.

        Returns an object whose `text()` and `html()` give the summary in either form.
        """
        return self._summary(rows)

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints for this result.

        Returns a dictionary of plain values, in which an infinite or undefined number is None.
        """
        return dict(records.plain(self._record()))

    def __repr__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()


@dataclass(frozen=True, eq=False, repr=False)
class Waveforms(Presentable):
    """The result of one analysis. Index it by a name, as in `waves["v(out)"]` or `waves["time"]`.

    kind     "op", "dc", "ac", "noise" or "tran".
    sweep    The name of the axis: "time", "frequency", the swept source, or None for "op".
    axis     The swept value in each row.
    columns  Each probe's values, by its name in lower case. A phasor is complex.
    seconds  The CPU time of the simulator itself, without that of translating the deck for it.
    steps    With `.step` the runs follow each other, and this has each stepped name's value in each
             row.
    """

    kind: str
    sweep: str | None
    axis: np.ndarray
    columns: Mapping[str, np.ndarray]
    seconds: float | None = None
    steps: Mapping[str, np.ndarray] = field(default_factory=dict)

    _summary, _record = summaries.of_waveforms, records.attributes

    @property
    def table(self) -> dict[str, np.ndarray]:
        """All columns, as a file has them: what was stepped, what was swept, then the probes."""
        return {**self.steps, **({self.sweep: self.axis} if self.sweep else {}), **self.columns}

    def __getitem__(self, name: str) -> np.ndarray:
        if name.lower() in self.steps:
            return self.steps[name.lower()]
        return self.axis if name == self.sweep else self.columns[name.lower()]


class Reading(NamedTuple):
    """One measurement's result in the original and in the model, where NaN means none."""

    name: str
    original: float
    model: float
    error: float


@dataclass(frozen=True, eq=False)
class Overlay:
    """The original and the model under one stimulus.

    stimulus  What drove both, in words.
    full      The original's waveforms.
    reduced   The model's waveforms.
    errors    Each probe's error, as `--tol` means it. `error` is the largest.
    slack     How many times the tolerance is allowed under so extreme a stimulus. `counted`, the
              error divided by that, is what enters the figure that is reported.
    readings  The results behind `errors`, if measurements are the judge.
    point     The values of the live parameters, unless they were as typed.
    """

    stimulus: str
    full: Waveforms
    reduced: Waveforms
    errors: Mapping[str, float]
    slack: float = 1.0
    readings: Sequence[Reading] = ()
    point: Mapping[str, float] = field(default_factory=dict)

    @property
    def counted(self) -> float:
        """`error` divided by `slack`."""
        return self.error / self.slack

    @property
    def error(self) -> float:
        """The largest of `errors`."""
        return max(self.errors.values(), default=0.0)


@dataclass(frozen=True, eq=False)
class BlockResult:
    """What became of one block.

    name              The block's name.
    states            Its number of states before the reduction, pins aside.
    method            The method that made the model, or "none".
    order             The model's number of states, pins aside.
    error             The model's measured error.
    elements          The block's number of elements.
    reduced_elements  The number of elements that are written for the model.
    model             What stands in for the block at its pins.
    system            The input-output model, where the method made one.
    reason            Why the block was left as it was, or "" if it was replaced.
    ranges            The lowest and highest voltage of each pin at which `error` was measured.
    band              The frequencies, in hertz, within which it was measured.
    stable, passive   Whether the model is so, or None if that is not known.
    notes, facts      Sentences for the summary, and figures for `--json` and the report.
    differences       For two pins, as "a,b", narrower limits on their difference than `ranges` set.
    temperature       The temperature at which it was measured, in degrees Celsius.
    uic               Whether it holds in a start from `uic`, or None if there is no netlist.
    unexamined        What the model was not examined in, though the deck asks for it.
    judge             "meas" if `error` is that of the bench's measurements, or else "waveform".
    parameters        The lowest and highest value of each live parameter, "temp" among them.
    is_ac_only        Whether it holds in sweeps alone, and not in transients.
    """

    name: str
    states: int
    method: str = "none"
    order: int = 0
    error: float = 0.0
    elements: int = 0
    reduced_elements: int = 0
    model: Multiport | None = None
    system: System | None = None
    reason: str = ""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    band: tuple[float, float] | None = None
    stable: bool | None = None
    passive: bool | None = None
    notes: Sequence[str] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    differences: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    temperature: float | None = None
    uic: bool | None = None
    unexamined: Sequence[str] = ()
    judge: str = "waveform"
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    is_ac_only: bool = False

    @property
    def noise(self) -> str:
        """Where the model has the block's noise, in words, or "" if it does not keep it."""
        if self.model is not None and self.model.system.noise is not None:
            return "kept at the pins"
        return "kept in the bench's noise analysis" if self.facts.get("noise_in_bench") else ""

    @property
    def is_dc_only(self) -> bool:
        """Whether it was examined at rest alone."""
        return bool(self.ranges) and self.band is None


@dataclass(frozen=True, eq=False, repr=False)
class Reduction(Presentable):
    """The outcome of `reduce`. Print it for the summary.

    source      What was read.
    blocks      A `BlockResult` for each block.
    error       The error that the exam measured, as `tol` means it.
    tol         The tolerance, or None if only a size was asked for.
    seconds     The time that the reduction took.
    overlays    The original and the model under each stimulus of the exam.
    notes       Sentences for the summary.
    split       For a deck, how it was cut up. `split.blocks` lines up with `blocks`.
    parasitics  For SPEF and DSPF, the reduced nets.
    """

    source: Any
    blocks: Sequence[BlockResult]
    error: float
    tol: float | None
    seconds: float = 0.0
    overlays: Sequence[Overlay] = ()
    notes: Sequence[str] = ()
    split: Any = None
    parasitics: Any = None

    _summary, _record = summaries.of_reduction, records.of_reduction

    @property
    def replaced(self) -> list[BlockResult]:
        """The blocks that have a model, and were not left as they were."""
        return [block for block in self.blocks if not block.reason]

    @property
    def unexamined(self) -> list[str]:
        """What the error does not cover, though the deck asks for it."""
        return list(dict.fromkeys(text for block in self.replaced for text in block.unexamined))

    @property
    def judge(self) -> str:
        """ "meas" if `error` is that of the bench's measurements, or else "waveform"."""
        return next((block.judge for block in self.replaced), "waveform")

    @property
    def method(self) -> str:
        """The methods that made the models, joined by "+", or "none"."""
        return "+".join(dict.fromkeys(block.method for block in self.replaced)) or "none"

    @property
    def order(self) -> int:
        """The states of all blocks together, pins aside. A block that stayed counts in full."""
        return sum(block.states if block.reason else block.order for block in self.blocks)

    @property
    def met(self) -> bool:
        """Whether the error is within the tolerance, or there is no tolerance."""
        return self.tol is None or self.error <= self.tol

    def plot_singular_values(self, axes: Any = None) -> Any:
        """Draw each block's singular values, with a line at its order. It needs the extra `plot`.

        axes  The matplotlib axes to draw in. The default is a new figure.

        Returns the figure. A method that has no singular values is an `UnsupportedError`.
        """
        return plots.plot_singular_values(self, axes)


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Presentable):
    """The outcome of `verify`. Print it for the summary.

    overlays         The original and the model in each analysis.
    tol              The tolerance.
    simulator        The name of the simulator that ran both.
    full_seconds     The CPU time of the original's run, or NaN for Touchstone data.
    reduced_seconds  The CPU time of the model's run.
    warnings         Sentences for the user, such as where the bench leaves a model's limits.
    unexamined       What the deck asks for, but was not compared.
    judge            "meas" if `error` is that of the bench's measurements, or else "waveform".
    names            Those of the original's file and of the model's.
    notes            Further sentences for the summary, which are no cause for concern.
    finer_error      The error with finer time steps, if a transient missed and was run again.
    """

    overlays: Sequence[Overlay]
    tol: float
    simulator: str
    full_seconds: float
    reduced_seconds: float
    warnings: Sequence[str] = ()
    unexamined: Sequence[str] = ()
    judge: str = "waveform"
    names: tuple[str, str] = ("the original", "the model")
    notes: Sequence[str] = ()
    finer_error: float | None = None

    _summary, _record = summaries.of_verification, records.of_verification

    @property
    def error(self) -> float:
        """The largest error in any analysis."""
        return max((overlay.error for overlay in self.overlays), default=0.0)

    @property
    def speedup(self) -> float:
        """The original's run time divided by the model's."""
        return self.full_seconds / self.reduced_seconds

    @property
    def met(self) -> bool:
        """Whether the error is within the tolerance."""
        return self.error <= self.tol


@dataclass(frozen=True, eq=False)
class Row:
    """One method's model. With a `reason` there is none: the method does not apply, or failed.

    `error` is what `--tol` measures. `stable` is None where it is not known.
    """

    method: str
    order: int | None = None
    error: float | None = None
    build_seconds: float | None = None
    simulation_seconds: float | None = None
    stable: bool | None = None
    reason: str = ""
    reduction: Reduction | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Presentable):
    """The outcome of `compare`.

    rows          A `Row` for each method.
    states        The original's number of states, if known.
    full_seconds  The time that the original takes to simulate, if it was run.
    name          That of the original's file.
    """

    rows: Sequence[Row]
    states: int | None = None
    full_seconds: float | None = None
    name: str = ""

    _summary, _record = summaries.of_comparison, records.of_comparison
