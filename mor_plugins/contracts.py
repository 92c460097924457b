"""What a plugin registers, and what the framework hands to it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from mor_plugins.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from mor_plugins.rc.wiring import Rewired
    from mor_plugins.results import Reduction, Waveforms
    from mor_plugins.systems.base import System
    from mor_plugins.systems.layout import Layout
    from mor_plugins.systems.multiport import Multiport
    from mor_plugins.systems.trajectory import Trajectory
    from netlist.deck import Deck


DEFAULT_TOL = 1e-3
# Where a bench judges a model, it may err this much more at its pins under the loads that the
# bench lacks, which go to extremes.
PORT_SLACK = 3.0
Band = tuple[float, float]  # the lowest and the highest frequency, always in hertz


def _no_stimuli(*_: object) -> NoReturn:
    raise InputError("this method needs stimuli: give --bench, or --range with --fmax")


def _states(model: Any) -> float:
    return float(model.order)


@dataclass(frozen=True, eq=False)
class Goal:
    """What a reducer is asked for.

    order         States to keep, pins aside. None only for a reducer that `picks_order`, or when
                  one of its `sizes` options is given.
    tol           The relative error wanted, if any.
    band          The lowest and the highest frequency that matter, in hertz, if known.
    amplitudes    The largest deviation of each input from the operating point, if known.
    original      The system before it was converted to the type that the reducer takes.
    training()    Runs of `original` under varied stimuli, computed on first use.
    measure(m)    The error of a candidate, as `--tol` means it. Infinite if it cannot be simulated.
    cache         Lives as long as the system does: keep here what every order can share.
    is_block      Whether the system is the view of a circuit block, and will be loaded at its pins.
    has_bench     Whether `measure` runs a bench, whose waveforms have corners beyond the band.
    cost(m)       What a candidate is estimated to cost: seconds in each time step of a simulator
                  for a block, elements for parasitics, and states for matrices.
    budget        In `auto`, the cost that a model must stay below to win. Otherwise infinite.
    plain_rc      Whether the model must consist of resistors and capacitors.
    start         A block's state at its operating point, if that is not zero.
    held          Which of a block's pins a voltage source holds, if any.
    bench_runs()  Those of the training runs that the user's own bench gave.
    only_sweeps   Whether that bench has no transient, so that a miss in it lies within the band.
    """

    order: int | None = None
    tol: float | None = None
    band: Band | None = None
    amplitudes: np.ndarray | None = None
    original: Any = None
    training: Callable[[], Sequence[Trajectory]] = _no_stimuli
    measure: Callable[[Any], float] = _no_stimuli
    cache: dict[Any, Any] = field(default_factory=dict)
    is_block: bool = False
    has_bench: bool = False
    cost: Callable[[Any], float] = _states
    budget: float = math.inf
    plain_rc: bool = False
    start: np.ndarray | None = None
    held: np.ndarray | None = None
    bench_runs: Callable[[], Sequence[Trajectory]] = tuple
    only_sweeps: bool = False

    @property
    def has_stimuli(self) -> bool:
        """Whether `training` can be called."""
        return self.training is not _no_stimuli

    def exceeds_budget(self, model: Any) -> bool:
        """Tell whether a candidate costs too much to win, so that it need not be measured.

        model  The candidate.

        Returns True if its `cost` reaches the `budget`.
        """
        return self.budget < math.inf and self.cost(model) >= self.budget


@dataclass(frozen=True, eq=False)
class Reduced:
    """A reducer's model, with what the reducer has to say about it.

    model  The model.
    notes  Sentences for the summary.
    facts  Figures by name, for `--json` and the report.

    The report plots the fact "singular_values". "estimate" is the method's own idea of its error,
    from which a tighter tolerance starts. "congruence" says that the model is a Galerkin
    projection, which is taken as proof that it keeps a dissipative network passive.
    """

    model: System | Multiport | Rewired | Layout
    notes: Sequence[str] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Reducer:
    """A reduction method.

    name          What `--method` calls it.
    takes         The type of the system that `run` is given, or a tuple of types in order of
                  preference.
    run           `run(system, goal, **options)` returns a model, or a `Reduced` around one. Its
                  keyword-only parameters are the options, typed by their annotations, and its
                  docstring's first line is the summary. If the method does not apply, it raises
                  `UnsupportedError` with the reason.
    picks_order   Whether it finds the order from `goal.tol`. If not, and only a tolerance is given,
                  the framework calls `run` with several orders.
    sizes         The names of the options that set the order.
    auto          Enters the method in the contest that `--method auto` holds.
    auto_options  The options with which it enters, tried in turn until one set gives a model.
    priority      `priority(system, goal)` places it in that contest: the highest runs first, and
                  its cost is then the `budget` of the others. It is 0 by default. Below 0 the
                  method runs only while there is no model, and with None it stays out.
    plain_rc      Given resistors and capacitors, it writes nothing else. So it can reduce SPEF and
                  DSPF, and may cost a little more than a rival and still win.
    chooses       It picks among models, as `auto` does. A block for which it has none is left as it
                  was, where that is an error for any other method.
    gives         The type of its models of nonlinear systems, so that a format that cannot hold
                  them is refused before the work. A method for a `Multiport` is otherwise taken to
                  keep the devices.
    keeps_parameters  Given a block whose system is a `ParametricSystem`, it returns such a model,
                  as `project` does. Any other method gets the block at its nominal values.

    A `System` has its equilibrium at x = 0, u = 0, and its model may be any `System` with the same
    inputs and outputs. A `Multiport` is the block itself, and its model is a `Multiport` with the
    same pins, sources and taps.
    """

    name: str
    takes: type | tuple[type, ...]
    run: Callable[..., Any]
    picks_order: bool = False
    sizes: tuple[str, ...] = ()
    auto: bool = False
    auto_options: Sequence[Mapping[str, Any]] = field(default=({},), compare=False)
    priority: Callable[[Any, Goal], float | None] | None = None
    plain_rc: bool = False
    chooses: bool = False
    gives: type | None = None
    keeps_parameters: bool = False

    @property
    def types(self) -> tuple[type, ...]:
        """`takes` as a tuple."""
        return self.takes if isinstance(self.takes, tuple) else (self.takes,)


@dataclass(frozen=True)
class Simulator:
    """A circuit simulator.

    name     What `--simulator` calls it.
    run      `run(deck, timeout)` gives one `Waveforms` for each of `deck.analyses`, in order. Each
             has a column per probe, or per node voltage if the deck names none. `timeout` is in
             seconds, or None. A failure is a `SimulationError`, and leaves no process behind.
    require  `require()` raises `MissingSimulatorError` if it is not installed. A command that names
             the simulator calls that before any work.
    noise    Whether `run` takes a deck with an analysis of the kind "noise".
    """

    name: str
    run: Callable[[Deck, float | None], list[Waveforms]]
    require: Callable[[], object] | None = None
    noise: bool = False


@dataclass(frozen=True)
class Reader:
    """An input format.

    name      What the `format` of `read` calls it.
    suffixes  The endings of its files, each with its dot.
    read      `read(path, **settings)` gives a deck, a `System` or parasitics. The settings are
              `dialect` and `max_elements`, and it may ignore them.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[..., Any]


@dataclass(frozen=True)
class Expected:
    """A model that a reduction is going to give.

    name     Its block's name.
    ports    Its number of pins. For a system it is that of its inputs, if each has an output.
    kind     The type of its equations, or None if the method does not say.
    is_sure  False if the block may be left as it is.
    """

    name: str
    ports: int
    kind: type | None
    is_sure: bool = True


@dataclass(frozen=True)
class Outlook:
    """What is known of a reduction before the work.

    source    What was read.
    models()  An `Expected` for each block. The first call has to find the blocks.
    """

    source: Any
    models: Callable[[], Sequence[Expected]]


@dataclass(frozen=True)
class Exporter:
    """An output format.

    name             What `--format` calls it.
    suffixes         The endings of its files, each with its dot.
    write            `write(reduction, path)` writes one file. `path` is a scratch name with the
                     right suffix in the output's folder, which the framework renames once the file
                     is whole. A result that the format cannot hold is an `UnsupportedError`.
    check            `check(outlook, path)` raises that error before the work, where the `Outlook`
                     already shows that the result will not fit.
    write_waveforms  `write_waveforms(waveforms, path)` lets `mor sim` write the format too.
    compresses       False warns of a name that ends in .gz or .bz2, which `write` does not honour.
    holds_equations  True lets it be given a `Deck` too, which is then assembled into a system.
    """

    name: str
    suffixes: tuple[str, ...]
    write: Callable[[Reduction, Path], None]
    check: Callable[[Outlook, Path], None] | None = None
    write_waveforms: Callable[[Waveforms, Path], None] | None = None
    compresses: bool = True
    holds_equations: bool = False
