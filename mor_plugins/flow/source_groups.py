"""Exact simplifications of the sources inside a block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import (
    ParametricSystem,
    has_live_matrices,
    with_parameters,
    without_parameters,
)
from netlist.circuit import SHORT_OHMS
from netlist.sources import Exponential, Pulse, Pwl, Sffm, Shape, Sine, Source

GROUND = -1

# Every source is a sum of these and of its shape at unit size.
STEADY = Source("steady", dc=1.0)
BIAS_ONLY = Source("bias", dc=1.0, shape=Pwl((0.0, 1.0), (0.0, 0.0)))
IN_PHASE = Source("ac", dc=0.0, ac=1.0)
QUADRATURE = Source("ac90", dc=0.0, ac=1j)


def simplify(block: Multiport) -> Multiport:
    """The same block with one source per waveform shape, and its voltage sources merged away.

    Pins and taps see no difference in any analysis. A voltage source stays if it ties pins to each
    other or to ground, if something reads its current, or if its value would have to move a
    capacitor's or a device's voltage. Islands, whose voltage nothing determines, are dropped.
    """
    if has_live_matrices(block.system):
        # The other steps go by the nominal entries, which may be zero where others are not.
        return _group_sources(block) if block.sources else block
    if isinstance(live := block.system, ParametricSystem):
        plain = simplify(replace(block, system=without_parameters(live)))
        return replace(plain, system=with_parameters(plain.system, live))
    if block.sources:
        block = _merge_sources(_merge_shorts(_group_sources(block)))
    elif block.is_current.any():
        block = _merge_shorts(block)
    return _without_islands(block)


def _without_islands(block: Multiport) -> Multiport:
    """Drop the networks that touch neither ground nor a pin, a tap, a source or a device."""
    system = block.system
    count, labels = connected_components(abs(system.A) + abs(system.E), directed=False)
    users = [system.B, system.C.T]
    for group in system.devices:
        users += [group.feeds, *(R.T for R in group.reads)]
    is_held = _row_counts(*users) > 0
    is_held[: len(block.pins)] = True
    for M in (system.A, system.E):
        is_held |= np.abs(M @ ~block.is_current) > 1e-14 * abs(M).sum(axis=1)
    islands = np.flatnonzero(np.bincount(labels, is_held, count)[labels] == 0)
    return _substitute(block, islands.tolist(), {}) if len(islands) and block.signals else block


def _group_sources(block: Multiport) -> Multiport:
    groups: dict[Source, int] = {}
    rows, columns, weights = [], [], []
    for k, source in enumerate(block.sources):
        for part, weight in _parts(source):
            if weight:
                rows.append(k)
                columns.append(groups.setdefault(part, len(groups)))
                weights.append(weight)
    live = sorted(set(rows))
    if len(groups) < len(live):
        mix = sp.csr_array((weights, (rows, columns)), shape=(len(block.sources), len(groups)))
        sources = [replace(part, name=part.name or f"shape{k}") for part, k in groups.items()]
    else:
        mix = sp.eye_array(len(block.sources), format="csc")[:, live]
        sources = [block.sources[k] for k in live]
    system = replace(block.system, B=block.system.B @ mix, D=block.system.D @ mix)
    return replace(block, system=system, sources=sources)


def _parts(source: Source) -> list[tuple[Source, float]]:
    """Unit sources, and the weights with which they add up to this one."""
    ac = complex(source.ac)
    parts = [(IN_PHASE, ac.real), (QUADRATURE, ac.imag)]
    if source.shape is None:
        return [*parts, (STEADY, source.bias)]
    shape, offset, gain = _at_unit_size(source.shape)
    parts += [(STEADY, offset), (Source("", shape=shape), gain)]
    if source.dc is not None:
        at_rest = isinstance(shape, Pulse | Exponential) and getattr(shape, "delay", 0.0) >= 0
        start = offset if at_rest else replace(source, dc=None).bias
        if abs(source.dc - start) > 1e-14 * abs(start):
            parts.append((BIAS_ONLY, source.dc - start))
    return parts


def _at_unit_size(shape: Shape) -> tuple[Shape, float, float]:
    """A shape, an offset and a gain that give this shape."""
    if isinstance(shape, Pulse | Exponential):
        return replace(shape, low=0.0, high=1.0), shape.low, shape.high - shape.low
    if isinstance(shape, Sffm) and shape.typed_on == "v" and shape.offset:
        return shape, 0.0, 1.0  # In ngspice 46 its offset is not steady.
    if isinstance(shape, Sine | Sffm):
        return replace(shape, offset=0.0, amplitude=1.0), shape.offset, shape.amplitude
    if isinstance(shape, Pwl):
        moves = np.array(shape.values) - shape.values[0]
        gain = float(moves[np.abs(moves).argmax()])
        values = np.round(moves / (gain or 1.0), 12) + 0.0
        return replace(shape, values=tuple(values.tolist())), shape.values[0], gain
    return shape, 0.0, 1.0


def _merge_shorts(block: Multiport) -> Multiport:
    """Join the two ends of every 0 V source and 0 ohm resistor."""
    pins, is_driven = len(block.pins), _row_counts(block.system.B) > 0
    leader: dict[int, int] = {}

    def find(node: int) -> int:
        path = []
        while node in leader:
            path.append(node)
            node = leader[node]
        leader.update(dict.fromkeys(path, node))
        return node

    merged = []
    for branch, plus, minus in _voltage_branches(block):
        low, high = sorted((find(plus), find(minus)))
        if not is_driven[branch] and high >= pins:
            merged.append(branch)
            if low != high:
                leader[high] = low
    if not merged:
        return block
    return _substitute(block, merged, {node: find(node) for node in list(leader)})


def _merge_sources(block: Multiport) -> Multiport:
    """Write a node that a voltage source sets as the source's other end plus its value."""
    system, pins = block.system, len(block.pins)
    is_free = _row_counts(system.E.T, *(R.T for group in system.devices for R in group.reads)) == 0
    merged, signs, targets = [], [], set()
    moved: dict[int, int] = {}
    for branch, plus, minus in _voltage_branches(block):
        for node, target, sign in ((plus, minus, -1.0), (minus, plus, 1.0)):
            is_taken = node in moved or node in targets or target in moved
            if node >= pins and is_free[node] and not is_taken:
                moved[node] = target
                targets.add(target)
                merged.append(branch)
                signs.append(sign)
                break
    if not merged:
        return block
    place = sp.csr_array((signs, (list(moved), merged)), shape=system.A.shape)
    offsets = place @ system.B
    system = replace(system, B=system.B + system.A @ offsets, D=system.D + system.C @ offsets)
    return _merge_sources(_substitute(replace(block, system=system), merged, moved))


def _voltage_branches(block: Multiport) -> list[tuple[int, int, int]]:
    """(state, plus, minus) of each 0 = v(plus) - v(minus) + B u whose current is unread."""
    system = block.system
    users = [system.E, system.E.T, system.C.T, abs(system.A + system.A.T) > 2 * SHORT_OHMS]
    for group in system.devices:
        users += [group.feeds, *(R.T for R in group.reads)]
    plain = block.is_current & (_row_counts(*users) == 0) & (system.c == 0)
    plain[: len(block.pins)] = False
    states = np.flatnonzero(plain)
    rows = (system.A - sp.diags_array(system.A.diagonal())).tocsr()[states]
    plus, minus = (_only_node(rows == sign, block.is_current) for sign in (1.0, -1.0))
    ends = (plus != GROUND).astype(int) + (minus != GROUND)
    found = np.column_stack([states, plus, minus])[(_row_counts(rows) == ends) & (ends > 0)]
    return [tuple(row) for row in found.tolist()]


def _only_node(marks: sp.csr_array, is_current: np.ndarray) -> np.ndarray:
    """The node that each row marks, or ground."""
    rows, columns = marks.nonzero()
    nodes = np.full(marks.shape[0], GROUND)
    nodes[rows] = np.where(is_current[columns], GROUND, columns)
    return nodes


def _row_counts(*matrices: sp.csr_array) -> np.ndarray:
    return np.asarray(sum((sp.csr_array(M) != 0).sum(axis=1) for M in matrices))


def _substitute(block: Multiport, dropped: Sequence[int], moved: dict[int, int]) -> Multiport:
    """The block without these states, and each moved node's equation added to its target's."""
    n = block.system.order
    target = np.arange(n)
    target[list(moved)] = list(moved.values())
    target[list(dropped)] = GROUND
    stays, rows = target == np.arange(n), np.flatnonzero(target != GROUND)
    columns = (np.cumsum(stays) - 1)[target[rows]]
    T = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, int(stays.sum())))
    system = block.system.project(T)
    return replace(block, system=system, signals=list(compress(block.signals, stays)))
