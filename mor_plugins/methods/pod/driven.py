"""Runs in which voltage sources drive a block's pins, and its currents are judged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Band
from mor_plugins.measure.waveform_error import QUIET
from mor_plugins.methods.pod.energy import typical_rate
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import at_point
from mor_plugins.systems.trajectory import Trajectory
from netlist.devices import Matrix


class Driven(NamedTuple):
    """A run's angular frequency, and the error in each pin's current that would count as 1."""

    rate: float
    amperes: np.ndarray

    @classmethod
    def of(cls, block: Multiport, run: Trajectory, E: Matrix, band: Band | None) -> Driven:
        rate = 0.0 if run.is_static else typical_rate(E, [run], band and (0.0, band[1]))
        return cls(rate, run.slack * _current_swings(block, run))


def _current_swings(block: Multiport, run: Trajectory) -> np.ndarray:
    form, p, X = at_point(block.system, run.point), len(block.pins), run.states
    amperes, charges = -form.A[:p] @ X - form.B[:p] @ run.inputs, form.E[:p] @ X
    for group in form.devices:
        at_pins = group.select(np.unique(sp.csr_array(group.feeds)[:p].indices))
        amperes += at_pins.feeds[:p] @ at_pins.evaluate(group.law.current, X, run.times)
        charges += at_pins.feeds[:p] @ at_pins.evaluate(group.law.charge, X, run.times)
    if len(run.times) > 1:
        amperes[:, 1:] += np.diff(charges) / np.diff(run.times).clip(1e-300)
    swings = np.ptp(amperes, axis=1)
    return np.asarray(np.maximum(swings, QUIET * swings.max(initial=0.0)))
