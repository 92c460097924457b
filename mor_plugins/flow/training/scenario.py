"""A stimulus with blocks, or candidate models of them, in place as matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.flow.split import Block, Site
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.memo import Memo
from mor_plugins.simulation.analyses import Closed
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.noise import factored
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import at_point
from netlist.expr.live import Point
from netlist.mna import assemble
from netlist.mna.noise import noise_sources
from netlist.mna.topology import Conserved, conserved_quantities


class Placement(NamedTuple):
    """Where one use of a block lies in the closed circuit: its states, with -1 for ground."""

    states: np.ndarray
    inputs: slice
    point: Point | None = None  # of the block's own parameters


class Scenario:
    """`circuit` is everything but the blocks, and `sites` has the uses of each block."""

    def __init__(self, stimulus: Stimulus, given: Given) -> None:
        self.stimulus = stimulus
        self.circuit = stimulus.applied_to(given.outside(stimulus))
        self.sites = [given.sites(stimulus, k) for k in range(len(given.blocks))]
        self._blocks = given.blocks

    @cached_property
    def surroundings(self) -> Closed:
        closed = Closed.of(assemble(self.circuit, pins=self.stimulus.watch.pins))
        if not self.stimulus.needs_noise:
            return closed
        return replace(closed, noise=noise_sources(self.circuit, closed.signals))

    def close(self, models: Sequence[Multiport]) -> tuple[Closed, list[list[Placement]]]:
        """The surroundings with these models in place."""
        outer = self.surroundings
        signals, sources = list(outer.signals), list(outer.sources)
        placed: list[list[Placement]] = []
        conserved: list[Conserved] = []
        for block, model, sites in zip(self._blocks, models, self.sites, strict=True):
            placed.append([])
            kinds = [signal[0] for signal in model.signals[len(model.pins) :]]
            for site in sites:
                pins = [outer.index.get(f"v({node})", -1) for node in site.pins]
                states = np.r_[np.array(pins, dtype=int), len(signals) + np.arange(model.order)]
                inputs = slice(len(sources), len(sources) + len(model.sources))
                placed[-1].append(Placement(states, inputs, self._values(site)))
                signals += kinds or [""] * model.order
                if model.signals and not getattr(self.stimulus.analysis, "uic", False):
                    conserved += _named(_trapped(block), model, states, signals)
                sources += model.sources
        n, m = len(signals), len(sources)
        first = Placement(np.arange(outer.system.order), slice(0, len(outer.sources)))
        parts = [_embed(outer.system, first, 1.0, [], n, m)]
        for model, sites, placements in zip(models, self.sites, placed, strict=True):
            for site, placement in zip(sites, placements, strict=True):
                taps = [outer.index[f"v({node})"] for node in site.taps]
                form = at_point(model.system, placement.point or {})
                parts.append(_embed(form, placement, site.multiplier, taps, n, m))
        A, B, E, c = (sum(getattr(part, name) for part in parts) for name in "ABEc")
        devices = tuple(group for part in parts for group in part.devices)
        system = NonlinearSystem(A, B, parts[0].C, None, E, devices, np.asarray(c))
        noise = outer.noise and outer.noise.among(n, self._noise(models, placed, n))
        closed = replace(outer, system=system, sources=sources, signals=signals, noise=noise)
        return replace(closed, conserved=conserved), placed

    def _values(self, site: Site) -> Point:
        point = self.stimulus.point
        return site.values_at(point) if self.stimulus.block is None else point

    def _noise(
        self, models: Sequence[Multiport], placed: Sequence[Sequence[Placement]], n: int
    ) -> list[sp.csc_array]:
        """The noise sources of each use of a model."""
        found = []
        for model, sites, placements in zip(models, self.sites, placed, strict=True):
            if model.system.noise is not None and sites:
                F = factored(model.system.noise)
                for site, at in zip(sites, placements, strict=True):
                    found.append(site.multiplier**0.5 * _placing(at, n).T @ F)
        return found


@Memo
def _trapped(block: Block) -> list[Conserved]:
    """The charges on a passive block's floating nodes, which are zero at rest as in the exam."""
    if block.model.sources or not block.model.is_linear:
        return []
    held = {**block.circuit.initial, **{f"v({pin})": 0.0 for pin in block.model.pins}}
    found = conserved_quantities(replace(block.circuit, initial=held))
    return [each for each in found if next(iter(each.signals))[0] == "v"]


def _named(
    charges: Sequence[Conserved], model: Multiport, states: np.ndarray, signals: list[str]
) -> list[Conserved]:
    """The charges in one use of a model. Its `states` that hold them get names in `signals`."""
    places = dict(zip(model.signals, states.tolist(), strict=True)) if charges else {}
    found = []
    for each in charges:
        holders = {places[name]: sign for name, sign in each.signals.items() if name in places}
        for state in holders:
            signals[state] = f"v(#{state})"
        if holders:
            found.append(each._replace(signals={signals[k]: x for k, x in holders.items()}))
    return found


def _placing(at: Placement, n: int) -> sp.csr_array:
    """From the n states of the closed circuit to those of one part."""
    live = np.flatnonzero(at.states >= 0)
    return sp.csr_array((np.ones(len(live)), (live, at.states[live])), shape=(len(at.states), n))


def _embed(
    form: NonlinearSystem, at: Placement, multiplier: float, taps: list[int], n: int, m: int
) -> NonlinearSystem:
    """One part's share of the closed circuit's equations. Each tap's node follows its output."""
    P, own = _placing(at, n), np.arange(form.inputs)
    U = sp.csr_array((np.ones(len(own)), (own, at.inputs.start + own)), shape=(len(own), m))
    W = sp.csr_array(multiplier * P.T)
    A, B, c = W @ form.A @ P, W @ form.B @ U, W @ form.c
    if taps:
        T = sp.csr_array((np.ones(len(taps)), (taps, np.arange(len(taps)))), shape=(n, len(taps)))
        A, B, c = A + T @ (form.C @ P - T.T), B + T @ form.D @ U, c + T @ form.d
    devices = tuple(replace(g.project(P, W.T), counts=multiplier * g.counts) for g in form.devices)
    return NonlinearSystem(A, B, sp.csr_array((0, n)), None, W @ form.E @ P, devices, c)
