"""The inputs of a transient, for the compiled kernels."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inner
from mor_plugins.simulation.sparse import Packed, pack
from mor_plugins.simulation.tape import Tape, TapeBuilder, run_tape
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.expr import ZERO
from netlist.sources import Waveform

# The columns of `Drive.tables`: where its times and its inputs begin, where its values do, and the
# time that was looked up last.
TIMES, INPUTS, VALUES, CURSOR = range(4)


class Drive(NamedTuple):
    """Each input is a table and a formula. Inputs with the same corners share a table.

    The thousands of loads of a power grid have only a few timings, so one look-up serves many.
    """

    B: Packed  # with its columns in the order of the tables
    constant: np.ndarray
    tables: np.ndarray
    times: np.ndarray
    values: np.ndarray  # for each table and time, one for each input
    formulas: Tape  # Their values are the first registers.
    inputs: np.ndarray  # room for them


def drive_of(system: NonlinearSystem, waveforms: Sequence[Waveform]) -> Drive:
    alike = defaultdict(list)
    for k, waveform in enumerate(waveforms):
        alike[waveform.times.tobytes()].append(k)
    order = [k for members in alike.values() for k in members]
    builder = TapeBuilder(len(order))
    for place, k in enumerate(order):
        if waveforms[k].formula != ZERO:
            builder.add(1, {}, {}, [(waveforms[k].formula, place)])
    times = [waveforms[members[0]].times for members in alike.values()]
    values = [np.array([waveforms[k].values for k in members]).T for members in alike.values()]
    tables = np.cumsum([(0, 0, 0, 0), *((*v.shape, v.size, len(v)) for v in values)], axis=0)
    return Drive(
        pack(system.B.tocsc()[:, np.array(order, dtype=int)]),
        np.ascontiguousarray(system.c, dtype=float),
        tables.astype(np.int64),
        np.concatenate([np.zeros(0), *times]),
        np.concatenate([np.zeros(0), *(table.ravel() for table in values)]),
        builder.build(),
        np.zeros(len(order)),
    )


@inner
def look_up(drive: Drive, time: float, u: np.ndarray) -> None:
    """The inputs at this time. At a jump, they are those before it."""
    run_tape(drive.formulas, time)
    tables, times, values = drive.tables, drive.times, drive.values
    for j in range(len(tables) - 1):
        first, last, k = tables[j, TIMES], tables[j + 1, TIMES] - 1, tables[j, CURSOR]
        while k < last and times[k] < time:
            k += 1
        while k > first and times[k - 1] >= time:
            k -= 1
        tables[j, CURSOR] = k
        count = tables[j + 1, INPUTS] - tables[j, INPUTS]
        after = before = np.uint32(tables[j, VALUES] + (k - first) * count)
        share, own = 0.0, np.uint32(tables[j, INPUTS])
        if k > first and time < times[k]:
            before, share = np.uint32(after - count), (times[k] - time) / (times[k] - times[k - 1])
        for i in range(np.uint32(count)):
            level = values[after + i] + share * (values[before + i] - values[after + i])
            u[own + i] = level + drive.formulas.registers[own + i]
