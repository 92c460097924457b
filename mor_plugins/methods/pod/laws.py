"""The block of each training run, whose live parameters may have had values of their own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import at_point
from mor_plugins.systems.trajectory import Trajectory
from netlist.devices import Devices


class RunLaws:
    """A snapshot of a hot diode, taken with the law of a cold one, is wrong by decades."""

    def __init__(self, system: NonlinearSystem, runs: Sequence[Trajectory]) -> None:
        points = {repr(run.point): run.point for run in runs}
        known = {key: at_point(system, point) for key, point in points.items()}
        laws = [group.law for group in system.devices]
        # Where a zero changes the form of a law, the nominal one has to do.
        self._devices = [
            each.devices if [group.law for group in each.devices] == laws else system.devices
            for each in (known[repr(run.point)] for run in runs)
        ]
        self.is_fixed = all(each is system for each in known.values())

    def in_runs(self, groups: Sequence[Devices], runs: np.ndarray | int) -> Sequence[Devices]:
        """The block's devices, or their projections, for snapshots from these runs or from one."""
        if self.is_fixed:
            return groups
        found = []
        for k, group in enumerate(groups):
            params = {
                name: np.array([each[k].params[name] for each in self._devices])[runs]
                for name in group.params
            }
            found.append(replace(group, params=params))
        return found
