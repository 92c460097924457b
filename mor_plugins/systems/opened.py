"""A block's linear network, with its nonlinear devices taken out and put back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import device_states
from mor_plugins.systems.parametric import (
    ParametricSystem,
    has_live_matrices,
    with_parameters,
    without_parameters,
)


class Opened:
    """A block with its devices taken out. `linear` has their terminals as further pins."""

    def __init__(self, block: Multiport) -> None:
        system, p = block.system, len(block.pins)
        is_pin = (np.arange(system.order) < p) | device_states(system)
        states = np.argsort(~is_pin, kind="stable")
        moved = system.project(sp.eye_array(system.order, format="csc")[:, states].tocsr())
        signals = [block.signals[k] for k in states] if block.signals else []
        names = [signals[k][2:-1] if signals else f"#{k}" for k in range(p, int(is_pin.sum()))]
        self.pins, self._devices = block.pins, moved.devices
        self._live = system if isinstance(system, ParametricSystem) else None
        network = replace(
            moved if has_live_matrices(moved) else without_parameters(moved), devices=()
        )
        self.linear = replace(block, system=network, pins=(*block.pins, *names), signals=signals)

    def close(self, model: Multiport) -> Multiport:
        """A model of `linear` with the devices back in place, and their terminals inside again."""
        terminals = len(self.linear.pins)
        rows = np.arange(terminals)
        shape = self.linear.system.order, model.system.order
        P = sp.csr_array((np.ones(terminals), (rows, rows)), shape=shape)
        devices = tuple(group.project(P, P) for group in self._devices)
        system = replace(model.system, devices=devices)
        system = system if self._live is None else with_parameters(system, self._live)
        return replace(model, system=system, pins=self.pins)


def linear_part(block: Multiport) -> Multiport:
    return block if block.is_linear else Opened(block).linear
