"""Blocks among devices that only an outside simulator runs: their band, and which are to blame."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mor_plugins.flow.exam.windows import longest_step
from mor_plugins.flow.split import Block
from mor_plugins.flow.stimuli.envelope import activity, fastest_edge
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.measure.timing import edge_times
from mor_plugins.measure.waveform_error import yardsticks
from mor_plugins.results import Overlay, Waveforms
from netlist.analyses import Tran
from netlist.sources import Pulse

Runs = Sequence[tuple[Stimulus, Waveforms]]

_RISE_TIMES_BAND = 0.35  # of a single pole
_STEPS_IN_A_CYCLE = 10  # A designer's time step resolves the circuit's frequency at least so well.
_ONE_STEP = 1.5  # swings: a source that travels further is a signal
_SLOWEST_CLOCK = 10  # runs: a pulse that repeats more slowly is a single step
_LARGE = 0.1  # of the largest swing: a smaller signal does not set the band
_FEWEST_EDGES = 5  # that show a frequency
# A block's own error is significant from this share of the worst one's, and its square of `--tol`.
ALL_IN_DOUBT = 2  # With so many doubts, every block is a suspect.
_SIGNIFICANT = 0.1


def edge_band(runs: Runs) -> float:
    """The top of the band that the fastest edge in these runs needs."""
    trans = [(s.analysis, run) for s, run in runs if isinstance(s.analysis, Tran)]
    edges = [fastest_edge(run, tran.step) for tran, run in trans]
    return _RISE_TIMES_BAND / min(edges, default=math.inf)


def own_frequency(runs: Runs) -> float:
    """The highest at which a large voltage goes up and down, or 0."""
    highest = 0.0
    for run in (run for _, run in runs if run.kind == "tran"):
        volts = [column for name, column in run.columns.items() if name.startswith("v(")]
        largest = max(map(np.ptp, volts), default=0.0)
        for column in volts:
            if np.ptp(column) > max(_LARGE * largest, 1e-6 * abs(column).max()):
                times = edge_times(run.axis, column)
                if len(times) >= _FEWEST_EDGES:
                    highest = max(highest, float(1 / np.median(times[2:] - times[:-2])))
    return highest


def resolved_band(tran: Tran) -> float:
    """The most that a circuit's frequency is taken to be, if its run cannot be seen."""
    return 1 / (_STEPS_IN_A_CYCLE * longest_step(tran))


def may_oscillate(given: Given, tran: Tran) -> bool:
    """Whether only supplies and single steps drive the circuit, so that it sets its own pace."""
    sources = [each.source for each in given.surroundings.sources]
    sources += [source for block in given.blocks for source in block.model.sources]
    for source in sources:
        period = source.shape.period if isinstance(source.shape, Pulse) else 0.0
        if 0 < period < _SLOWEST_CLOCK * tran.stop or activity(source, tran).moves > _ONE_STEP:
            return False
    return True


def suspects(
    blocks: Sequence[Block], errors: Mapping[int, float], failure: Overlay, tol: float, doubts: int
) -> list[int]:
    """The blocks to blame, of those whose own `errors` are given. Each of `doubts` widens them.

    First come those whose pins go wrong first, then all whose own errors are significant, then all.
    """
    if doubts >= ALL_IN_DOUBT or not math.isfinite(failure.error):
        return list(errors)
    least = _SIGNIFICANT * max([*errors.values(), _SIGNIFICANT * tol])
    significant = [k for k, error in errors.items() if error >= least]
    firsts, onsets = _first_wrong(failure, tol), {}
    for k in errors:
        pins = (f"v({node})" for site in blocks[k].sites for node in site.pins)
        onsets[k] = min((firsts[pin] for pin in pins if pin in firsts), default=math.inf)
    if min(onsets.values(), default=math.inf) == math.inf:
        return significant or list(errors)
    found = set(significant if doubts else ())
    # The first to go wrong may only amplify the small error of another.
    for among in errors, significant:
        earliest = min((onsets[k] for k in among), default=math.inf)
        found |= {k for k in among if onsets[k] == earliest}
    return sorted(found)


def _first_wrong(failure: Overlay, tol: float) -> dict[str, float]:
    """When each voltage of a transient first errs notably, if it does."""
    full, reduced = failure.full, failure.reduced
    names = [x for x in full.columns if x.startswith("v(") and x in reduced.columns]
    if full.kind != "tran" or not names:
        return {}
    gaps = {
        name: abs(np.interp(full.axis, reduced.axis, reduced[name]) - full[name]) / scale
        for name, scale in yardsticks(full, names).items()
    }
    limit = min(tol, max(gap.max() for gap in gaps.values()) / 2)
    return {x: full.axis[(gap > limit).argmax()] for x, gap in gaps.items() if gap.max() > limit}
