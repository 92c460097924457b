"""Projections that evaluate only a sample of the devices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from mor_plugins.linalg.pod import pod
from mor_plugins.linalg.sampling import (
    Fit,
    Sample,
    exchanged,
    interpolation_points,
    nonnegative_samples,
)
from mor_plugins.methods.pod.basis import Study
from mor_plugins.methods.pod.forces import Forces
from mor_plugins.methods.pod.tuning import Pick, Tuner
from mor_plugins.systems.multiport import Multiport


class Projection:
    """The Galerkin projection of one order, and ways to thin its devices out."""

    def __init__(self, study: Study, order: int) -> None:
        self.study = study
        self.basis = study.basis(order)
        self.system = study.block.system.project(self.basis, study.condensation.test(self.basis))
        self.order = self.system.order - len(study.block.pins)
        self._last = Sample(np.zeros(0, dtype=np.intp), np.zeros(0), 1.0)
        self._greedy = {0: self._last}

    def galerkin(self) -> Multiport:
        return self.study.model(self.system)

    def weighted(self, sample: Sample) -> Multiport:
        """Each sampled device keeps its law and counts a positive number of times.

        Every device still feeds back along the direction that it reads, so passivity is kept.
        """
        groups = [
            self.system.devices[k].select(mine, sample.weights[at])
            for k, mine, at in self._among(sample.chosen)
        ]
        return self.study.model(replace(self.system, devices=tuple(groups)))

    def tuned(self, sample: Sample, enough: float) -> Multiport:
        """Likewise, with the devices moved until the residual of `needed` is `enough`."""
        if not (len(sample.chosen) and self.study.laws.is_fixed):
            return self.weighted(sample)
        picks = [Pick(k, mine, sample.weights[at]) for k, mine, at in self._among(sample.chosen)]
        groups = self._tuner.tuned(picks, enough)
        return self.study.model(replace(self.system, devices=tuple(groups)))

    def needed(self, residual: float, most: int) -> int:
        """The number of devices, up to `most`, with which a greedy choice leaves `residual`.

        That is about the error which sampling adds, as a share of the swing.
        """
        if residual and self.system.devices and self._forces.values.any():
            residual /= float(np.linalg.norm(self._fit.target)) or 1.0
        while len(self._last.chosen) < most and self._last.residual > residual:
            if (found := next(self._path, None)) is None:
                break
            self._last = self._greedy[len(found.chosen)] = found
        enough = [count for count, found in self._greedy.items() if found.residual <= residual]
        return min([most, max(self._greedy), *enough])

    def sample(self, count: int, refine: bool = True) -> Sample:
        """Weights on at most `count` devices.

        They are fitted so that the projected currents and charges match those of all devices over
        the training runs: energy-conserving sampling and weighting, after Farhat and others.
        """
        found = self._greedy[self.needed(0.0, max(count, 0))]
        return exchanged(self._fit, found) if refine and len(found.chosen) else found

    def interpolated(self, count: int) -> Multiport:
        """Discrete empirical interpolation: all devices' laws follow from those of `count`."""
        U, _ = pod(self._forces.values, count)
        chosen = interpolation_points(U)
        feeds = la.solve(U[chosen].T, (self._forces.feeds @ U).T).T
        groups = [
            replace(self.system.devices[k].select(mine), feeds=feeds[:, at])
            for k, mine, at in self._among(chosen)
        ]
        return self.study.model(replace(self.system, devices=tuple(groups)))

    def _among(self, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each group's number, its own chosen devices, and where those stand in `chosen`."""
        first = 0
        for k, group in enumerate(self.system.devices):
            at = np.flatnonzero((chosen >= first) & (chosen < first + len(group)))
            if len(at):
                yield k, chosen[at] - first, at
            first += len(group)

    @cached_property
    def _forces(self) -> Forces:
        return Forces(self.study, self.basis, self.system)

    @cached_property
    def _path(self) -> Iterator[Sample]:
        if not self.system.devices or not self._forces.values.any():
            return iter(())
        return nonnegative_samples(self._fit)

    @cached_property
    def _fit(self) -> Fit:
        return self._forces.fit()

    @cached_property
    def _tuner(self) -> Tuner:
        return Tuner(self._forces, self._fit.target)
