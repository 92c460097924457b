"""A cascade projected section by section, with the nodes between the sections kept.

In one projection of a whole filter, a stop band is the difference of terms as large as the pass
band, so it is no more accurate than they are. Here it is the product of the sections' responses,
as in the filter itself, and keeps its relative accuracy at any depth.

Each section gets the DC solutions for the nodes around it, and a POD of its responses to them
(Craig and Bampton, 1968). Together these are one congruence.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from mor_plugins.contracts import Band, Goal, Reduced
from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.pod import pod
from mor_plugins.linalg.resolvent import Rest, energy_scale
from mor_plugins.measure.resonances import can_ring, find_resonances, peaks_of
from mor_plugins.search.order import growing, smallest
from mor_plugins.simulation.ac import sweep
from mor_plugins.systems import loading
from mor_plugins.systems.multiport import Multiport

log = logging.getLogger(__name__)

_GROWTH, _SLACK = 1.4, 0.1  # of the search, in which each size costs a run of the bench
_RESONANT = 10.0  # times its DC solution: a mode that rings up so far is always kept
_HUB = 8  # neighbours, and three times the usual number, make a node a hub
_SECTIONS = 8  # into which a line is cut: each then attenuates by a few decades at most
_NARROW = 4  # nodes across, at most, where it is cut
_MOST_JOINTS = 64  # With more nodes to keep, the model is not small.
_LARGEST = 20_000  # states of a section: all its responses are held at once
_MOST_MODES = 80  # of one section
_LEAST_ENERGY = 1e-10  # of a state in `energy_scale`, so that one which stores nothing counts too
_PER_DECADE, _EVEN = 3, 16  # samples of the band: on a logarithmic scale, and on a linear one
# The corners of edges reach so many times the band, where the samples count only this much. They
# are damped by this share of the band's top, so that close and faint resonances share their modes.
_BEYOND, _SAMPLES_BEYOND, _WEIGHT_BEYOND, _BLUR = 8.0, 60, 0.02, 0.03


class _Section(NamedTuple):
    """`lift` gives its `states` at DC from the nodes `around` it. `sizes` rank its `modes`."""

    states: np.ndarray
    around: np.ndarray
    lift: np.ndarray
    modes: np.ndarray
    sizes: np.ndarray
    rings: bool

    def count(self, least: float) -> int:
        """The modes of at least this size. Half of an oscillating pair would have no rest."""
        count = int(np.count_nonzero(self.sizes >= least))
        return min(count + (self.rings and count % 2), len(self.sizes))


def in_sections(block: Multiport, joints: np.ndarray, goal: Goal) -> Reduced | None:
    """The smallest such model that meets the tolerance within the budget, if there is one."""
    assert goal.band is not None and goal.tol is not None
    tol = goal.tol
    try:
        sections = Sections(block, joints, goal.band)
    except np.linalg.LinAlgError:
        return None
    if not sections.is_cut:
        return None

    ranked = sections.sizes
    models: dict[int, Multiport] = {}

    def model(count: int) -> Multiport:
        found = sections.model(ranked[count - 1] if count else np.inf)
        return models.setdefault(found.order, found)  # Errors and costs are kept by model.

    def ends_the_search(count: int) -> bool:
        if goal.exceeds_budget(model(count)):
            return True
        error = goal.measure(model(count))
        log.info("projection in sections onto %d states: error %.2g", model(count).order, error)
        return error <= tol

    first = int(np.count_nonzero(ranked > _RESONANT)) or min(_SECTIONS, len(ranked))
    count = smallest(ends_the_search, growing(first, len(ranked), _GROWTH), first - 1, _SLACK)
    if count is None or goal.exceeds_budget(model(count)):
        return None
    note = f"it was projected in sections, between {model(count).joints} nodes that stay"
    return Reduced(model(count), [note], {"congruence": True})


def hubs_of(block: Multiport) -> np.ndarray:
    """Inner nodes at which many branches meet, as the modes of a crystal do."""
    degrees, p = np.diff(_graph(block).indptr), len(block.pins)
    is_hub = (degrees >= max(_HUB, 3 * np.median(degrees))) & ~block.is_current
    return p + np.flatnonzero(is_hub[p:])


def narrows_of(block: Multiport) -> np.ndarray:
    """Inner nodes that cut a long and thin block into sections of like length."""
    steps = dijkstra(_graph(block), directed=False, indices=0, unweighted=True)
    levels = np.where(np.isfinite(steps), steps, 0).astype(int)
    is_barred = block.is_current | (np.arange(len(levels)) < len(block.pins))
    usable = np.flatnonzero(
        (np.bincount(levels) <= _NARROW) & ~np.bincount(levels, is_barred).astype(bool)
    )
    if len(usable) < 2 * _SECTIONS:
        return np.zeros(0, dtype=int)
    wanted = np.linspace(0, levels.max(), _SECTIONS + 1)[1:-1]
    return np.flatnonzero(np.isin(levels, usable[abs(usable - wanted[:, None]).argmin(axis=1)]))


class Sections:
    """The projections of a block that keep its `joints`. There are none unless it `is_cut`."""

    def __init__(self, block: Multiport, joints: np.ndarray, band: Band) -> None:
        self.block, self.band = block, loading.angular(band)
        self._kept = np.append(np.arange(len(block.pins)), joints)
        parts = self._parts() if 0 < len(joints) <= _MOST_JOINTS else {}
        self.is_cut = len(parts) > 1 and max(map(len, parts.values())) <= _LARGEST
        self._sections = [
            self._section(np.array(states), np.array(around, dtype=int))
            for around, states in (parts.items() if self.is_cut else ())
        ]

    @property
    def sizes(self) -> np.ndarray:
        """Those of all sections' modes, the largest first."""
        return np.sort(np.concatenate([section.sizes for section in self._sections]))[::-1]

    def model(self, least: float) -> Multiport:
        """With the modes that make up at least this share of some response."""
        at, p = len(self._kept), len(self.block.pins)
        T = np.zeros((self.block.system.order, at + sum(x.count(least) for x in self._sections)))
        T[self._kept, :at] = np.eye(at)
        for section in self._sections:
            count = section.count(least)
            T[np.ix_(section.states, section.around)] = section.lift
            T[section.states, at : at + count] = section.modes[:, :count]
            at += count
        return replace(self.block.project(T[p:, p:], T[p:, :p]), joints=len(self._kept) - p)

    def _parts(self) -> dict[tuple[int, ...], list[int]]:
        """The other states, by the places in `_kept` of the nodes that they lie between."""
        graph = _graph(self.block)
        inner = np.setdiff1d(np.arange(graph.shape[0]), self._kept)
        labels = connected_components(graph[inner][:, inner], directed=False)[1]
        links, around = graph[inner][:, self._kept].tocoo(), defaultdict(set)
        for label, place in zip(labels[links.row].tolist(), links.col.tolist(), strict=True):
            around[label].add(place)
        parts = defaultdict(list)
        for state, label in zip(inner.tolist(), labels.tolist(), strict=True):
            parts[tuple(sorted(around[label]))].append(state)
        return parts

    def _section(self, states: np.ndarray, around: np.ndarray) -> _Section:
        system, nodes, (low, top) = self.block.system, self._kept[around], self.band
        E, A = system.E[states][:, states], system.A[states][:, states]
        scale = energy_scale(E, A, top)[:, None]
        E, A = sp.csr_array(E * scale * scale.T), sp.csr_array(A * scale * scale.T)
        sources = np.column_stack([dense(system.B[states]), system.c[states]])
        sources = sources[:, sources.any(axis=0)]
        drives = scale * np.hstack([dense(system.A[states][:, nodes]), sources])
        static = Rest(E, A, low).solve(drives)
        # Beyond its DC solution, a response is driven by the charge and flux that this one moves.
        moved = E @ static
        moved[:, : len(nodes)] += scale * dense(system.E[states][:, nodes])
        energy = top * E - (A + A.T) / 2 + _LEAST_ENERGY * sp.eye_array(len(states))
        at_rest, identity = _sizes(static, energy), sp.eye_array(len(states), format="csr")
        snapshots, omega = [(static / at_rest)[:, len(nodes) :]], self._frequencies(E, A)
        for rate, X in zip(omega, sweep(E, A, moved, identity, omega), strict=True):
            # A peak keeps its height, since a slight error in its mode would detune it.
            sizes = np.minimum(_sizes(static - 1j * rate * X, energy), at_rest)
            snapshots.append(rate * X / sizes)
        beyond = top * np.geomspace(1, _BEYOND, _SAMPLES_BEYOND)
        for X in (
            sweep(E, A - _BLUR * top * E, moved, identity, beyond)
            * (top**2 / beyond)[:, None, None]
        ):
            snapshots.append(_WEIGHT_BEYOND * X / at_rest)
        Y = np.hstack(snapshots)
        modes, sizes = pod(np.hstack([Y.real, Y.imag]), _MOST_MODES, energy)
        lift = scale * static[:, : len(nodes)]
        return _Section(states, around, lift, scale * modes, sizes, can_ring(E, A))

    def _frequencies(self, E: sp.csr_array, A: sp.csr_array) -> np.ndarray:
        low, top = self.band
        spread = np.geomspace(low, top, int(_PER_DECADE * np.log10(top / low)))
        poles = find_resonances(E, A, (0.0, top / (2 * np.pi))).poles
        poles = poles[poles.imag <= top]
        return np.unique([*spread, *np.linspace(0, top, _EVEN + 1)[1:], *peaks_of(poles)])


def _graph(block: Multiport) -> sp.csr_array:
    links = abs(block.system.E) + abs(block.system.A)
    links = sp.triu(links + links.T, 1) != 0
    return sp.csr_array(links + links.T)


def _sizes(X: np.ndarray, energy: sp.csr_array) -> np.ndarray:
    """The norm of each column, or infinity for one of zeros, which nothing is then divided by."""
    sizes = np.sqrt(abs(np.einsum("ij,ij->j", X.conj(), energy @ X)))
    return np.where(sizes > 0, sizes, np.inf)
