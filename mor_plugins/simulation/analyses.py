"""SPICE's analyses on a closed circuit."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from mor_plugins.errors import InputError, SimulationError
from mor_plugins.results import Waveforms
from mor_plugins.simulation.conserved import Emptied
from mor_plugins.simulation.engine import CURRENT, REDUCED, VOLTAGE, Engine
from mor_plugins.simulation.history import History, Snapshots
from mor_plugins.simulation.noise import Noisy
from mor_plugins.simulation.progress import Progress
from mor_plugins.simulation.transient import (
    Stepping,
    corners,
    integrate,
    sample,
)
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.analyses import Ac, Analysis, Dc, Noise, Probe, Tran, probe_columns, probe_signals
from netlist.deck import GROUND
from netlist.equations import Equations
from netlist.mna.noise import NoiseSources
from netlist.mna.topology import Conserved
from netlist.sources import Source

log = logging.getLogger(__name__)

# Error control sets the step. This only keeps it from striding over a slowly growing oscillation.
_LONGEST_STEP = 25  # print steps
_RESOLVED = 1e-9  # of its level: a signal that swings by less shows only Newton's residue
_MOST_CAUTIOUS_STEPS = 4000  # that this rule may cost in a circuit in which nothing can grow
_FAR = 0.3  # of the expected level: an operating point so far off may be another root
_MANY_STEPS = 1e7  # which take a minute even in a small circuit


@dataclass(frozen=True, eq=False)
class Closed:
    """A circuit with nothing left to connect. A state of a reduced model has "" as its signal.

    `conserved` are the charges and fluxes that are taken as zero at the operating point.
    `noise` is that of its resistors, where an analysis needs it.
    `expected` has values of some states, one for each point of a sweep, by which to choose among
    several operating points.
    """

    system: NonlinearSystem
    sources: Sequence[Source]
    signals: Sequence[str]
    initial: Mapping[str, float] = field(default_factory=dict)
    initial_uic: Sequence[tuple[str | None, str | None, float]] = ()
    conserved: Sequence[Conserved] = ()
    noise: NoiseSources | None = None
    expected: Mapping[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, equations: Equations) -> Closed:
        no_outputs = sp.csr_array((0, len(equations.signals)))
        system = NonlinearSystem(
            equations.A, equations.B, no_outputs, None, equations.E, equations.devices
        )
        return cls(
            system, equations.sources, equations.signals, equations.initial, equations.initial_uic
        )

    @cached_property
    def index(self) -> dict[str, int]:
        return {signal: k for k, signal in enumerate(self.signals)}

    @cached_property
    def engine(self) -> Engine:
        kinds = {"v": VOLTAGE, "i": CURRENT, "": REDUCED}
        units = np.array([kinds[signal[:1]] for signal in self.signals], dtype=np.uint32)
        return Engine(self.system, units)

    @cached_property
    def at_rest(self) -> Engine | Emptied:
        """What finds the operating points."""
        return Emptied(self.engine, self.conserved, self.index) if self.conserved else self.engine

    def operating_point(
        self,
        u: np.ndarray,
        guess: np.ndarray | None = None,
        held: Mapping[int, float] | None = None,
        point: int = 0,
    ) -> np.ndarray:
        """Newton's method may leap across a law's pole to a root that means nothing. It then
        starts again from what is `expected` at this `point` of a sweep.
        """
        x = self.at_rest.operating_point(u, guess, held)
        expected = {state: float(values[point]) for state, values in self.expected.items()}
        values = np.array([*expected.values()])
        if expected and abs(x[[*expected]] - values).max() > _FAR * abs(values).max():
            with suppress(SimulationError):
                guess = self.at_rest.operating_point(u, held={**expected, **(held or {})})
                return self.at_rest.operating_point(u, guess, held)
        return x

    @property
    def bias(self) -> np.ndarray:
        return np.array([source.bias for source in self.sources], dtype=float)

    def locate(self, signals: Sequence[str]) -> np.ndarray:
        if missing := [signal for signal in signals if signal not in self.index]:
            raise InputError(f"the circuit has no {missing[0]}")
        return np.array([self.index[signal] for signal in signals], dtype=np.intp)


def sweep_inputs(closed: Closed, analysis: Dc) -> np.ndarray:
    """The inputs at each point of a sweep, a column each."""
    outer = analysis.outer_values if analysis.outer_source else (0.0,)
    inputs = np.repeat(closed.bias[:, None], len(analysis.values) * len(outer), axis=1)
    names = [source.name for source in closed.sources]
    swept = [(analysis.source, np.tile(analysis.values, len(outer)))]
    if analysis.outer_source:
        swept.append((analysis.outer_source, np.repeat(outer, len(analysis.values))))
    for name, values in swept:
        if name not in names:
            raise InputError(f".dc sweeps {name}, which is not an independent source")
        inputs[names.index(name)] = values
    return inputs


def static(
    closed: Closed, inputs: np.ndarray, watched: np.ndarray, timeout: float | None = None
) -> np.ndarray:
    """The operating point for each column of inputs, each found from the one before."""
    x, columns = None, []
    progress = Progress(".dc", inputs.shape[1], "points", timeout)
    for done, u in enumerate(inputs.T):
        progress.reach(done)
        x = closed.operating_point(u, x, point=done)
        columns.append(x[watched])
    return np.array(columns).T


def small_signal(closed: Closed, analysis: Ac, watched: np.ndarray) -> np.ndarray:
    phasors = np.array([source.ac for source in closed.sources], dtype=complex)
    x = closed.operating_point(closed.bias)
    return closed.engine.small_signal(x, phasors, analysis.frequencies, watched)


def noise_at(closed: Closed, analysis: Noise, x: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a noise analysis about the operating point x."""
    assert closed.noise is not None
    output = np.zeros(len(x))
    for node, sign in (analysis.output, 1.0), (analysis.reference, -1.0):
        if node != GROUND:
            output[closed.locate([f"v({node})"])] += sign
    is_input = np.array([source.name == analysis.source for source in closed.sources], dtype=float)
    noisy = Noisy(closed.system, closed.noise, x)
    return noisy.analysis(output, closed.system.B @ is_input, analysis.frequencies)


def transient(
    closed: Closed,
    analysis: Tran,
    watched: np.ndarray,
    rtol: float,
    *,
    follow: Waveforms | None = None,
    onsets: Sequence[float] = (),
    snapshots: Snapshots | None = None,
    timeout: float | None = None,
    may_extrapolate: bool = True,
) -> History:
    """With `follow`, take the steps of that run, and tolerances from its swings.

    Otherwise a very short step is taken after each of `onsets`. A linear circuit takes long steps
    by extrapolation if it may, and unless it has to give many snapshots.
    """
    waveforms = [source.waveform(analysis.step, analysis.stop) for source in closed.sources]
    resolution = min(_print_step(analysis), analysis.max_step or np.inf)
    longest = _LONGEST_STEP * resolution
    if analysis.stop > _MOST_CAUTIOUS_STEPS * longest and _is_passive(closed.system):
        longest = analysis.stop / _MOST_CAUTIOUS_STEPS
    elif analysis.stop > _MANY_STEPS * longest:
        log.warning(
            ".tran needs at least %.0e steps at this print step: a fourth value allows longer ones",
            analysis.stop / longest,
        )
    extrapolate = may_extrapolate and not (
        closed.system.devices or (snapshots and snapshots.count > 1)
    )
    plan = Stepping(
        analysis.stop, resolution, rtol, longest, timeout=timeout, extrapolate=extrapolate
    )
    stops = np.union1d(corners(waveforms), np.array(onsets) + resolution / 1000)
    if follow is not None:
        stops = follow.axis
        spans = [(name[0], np.ptp(column) / 10) for name, column in follow.columns.items()]
        amperes = max((span for unit, span in spans if unit == "i"), default=1e9)
        plan = replace(plan, follow=True, max_steps=20 * len(follow.axis) + 2000)
        columns = [column for name, column in follow.columns.items() if name[0] == "v"]
        plan = _for_swings(plan, np.array(columns), amperes)
    held = {closed.index[name]: v for name, v in closed.initial.items() if name in closed.index}
    if analysis.uic:
        x0 = _given_state(closed, held)
    else:
        x0 = closed.operating_point(sample(waveforms, np.zeros(1))[:, 0], held=held)
    run = partial(
        integrate, closed.engine, waveforms, x0=x0, at_rest=not (analysis.uic or held),
        watched=watched, stops=stops, snapshots=snapshots,
    )  # fmt: skip
    history = run(plan=plan)
    volts = history.states[closed.engine.units[watched] == VOLTAGE]
    if follow is None and (finer := _for_swings(plan, volts)).level_share < plan.level_share:
        if snapshots is not None:
            snapshots.clear()
        return run(plan=finer)
    return history


def _for_swings(plan: Stepping, volts: np.ndarray, amperes: float = 0.0) -> Stepping:
    """The plan with its tolerances taken from these waveforms.

    Microvolts, alone or on a large bias, need them far below where a first run has to start.
    """
    swing = float(np.ptp(volts, axis=1).max()) if volts.size else 0.0
    level = float(abs(volts).max(initial=0.0))
    least, amperes = plan.swings[VOLTAGE], max(amperes, plan.swings[CURRENT])
    if _RESOLVED * max(level, least) < swing < max(least, plan.level_share * level):
        return replace(plan, swings=(swing / 10, amperes, swing / 10), level_share=_RESOLVED)
    least = max(least, swing / 10)
    return replace(plan, swings=(least, amperes, least))


def _print_step(analysis: Tran) -> float:
    """As in SPICE, a largest step that is given frees the solver from the print step."""
    return min(max(analysis.step, (analysis.max_step or 0.0) / _LONGEST_STEP), analysis.stop / 50)


def _is_passive(system: NonlinearSystem) -> bool:
    """Whether it is plainly made of positive R, C and L, diodes and independent sources."""
    loss = -(system.A + system.A.T)
    dominant = 2 * loss.diagonal() >= (1 - 1e-9) * abs(loss).sum(axis=1)
    stores = (system.E.diagonal() >= 0).all() and not abs(system.E - system.E.T).sum()
    return bool(dominant.all() and stores and all(group.law.junction for group in system.devices))


def _given_state(closed: Closed, held: Mapping[int, float]) -> np.ndarray:
    """Zero, but for `.ic` and, before it, each element's own IC."""
    x = np.zeros(closed.system.order)
    x[list(held)] = list(held.values())
    if closed.initial_uic:
        across = sp.lil_array((len(closed.initial_uic), len(x)))
        for k, (plus, minus, _) in enumerate(closed.initial_uic):
            for signal, sign in ((plus, 1), (minus, -1)):
                if signal in closed.index:
                    across[k, closed.index[signal]] = sign
        wanted = np.array([value for _, _, value in closed.initial_uic])
        x += lsqr(across.tocsr(), wanted - across @ x, atol=1e-14, btol=1e-14)[0]
    return x


def analyse(
    closed: Closed, analysis: Analysis, probes: Sequence[Probe], rtol: float, timeout: float | None
) -> Waveforms:
    if isinstance(analysis, Noise):
        columns = noise_at(closed, analysis, closed.at_rest.operating_point(closed.bias))
        return Waveforms(analysis.kind, analysis.sweep, np.array(analysis.frequencies), columns)
    signals = probe_signals(probes)
    watched = closed.locate(signals)
    if isinstance(analysis, Tran):
        history = transient(closed, analysis, watched, rtol, timeout=timeout)
        axis = print_times(history.points(), analysis)
        values = history.at(axis)
    elif isinstance(analysis, Ac):
        axis = np.array(analysis.frequencies)
        values = small_signal(closed, analysis, watched)
    elif isinstance(analysis, Dc):
        values = static(closed, sweep_inputs(closed, analysis), watched, timeout)
        axis = np.resize(analysis.values, values.shape[1])
    else:
        axis, values = np.zeros(1), static(closed, closed.bias[:, None], watched)
    columns = probe_columns(probes, dict(zip(signals, values, strict=True)), analysis.kind, axis)
    return Waveforms(analysis.kind, analysis.sweep, axis, columns)


def print_times(steps: np.ndarray, analysis: Tran) -> np.ndarray:
    """The print grid, the steps, and enough points within short steps to join them by lines."""
    spacing = max(_print_step(analysis), analysis.stop / 1e6)
    lengths = np.diff(steps)
    short = lengths < 4 * spacing
    inside = steps[:-1][short, None] + lengths[short, None] * np.array([0.25, 0.5, 0.75])
    grid = np.arange(0, analysis.stop, spacing)
    times = np.unique(np.concatenate([steps, inside.ravel(), grid, [analysis.start]]))
    times = times[times >= analysis.start]
    return times[np.diff(times, append=np.inf) > 1e-12 * analysis.stop]
