"""Matrices as resistors, capacitors, inductors and transconductances."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.synthesis.network import (
    GROUND,
    STIFF,
    Draft,
    Elements,
    Vector,
    elements,
    joined,
    rows_of,
)
from mor_plugins.systems.multiport import Multiport
from netlist.circuit import GMIN

ROUNDOFF = 3e-14  # of a row's entries: a smaller remainder is rounding, and gets no element
# A two-terminal element also stamps the diagonal, where it must be taken out again.
MAX_CANCELLATION = 1e3


def place_inductors(draft: Draft, model: Multiport, lone: bool) -> np.ndarray:
    """Write the branch currents that are still plain inductors as such, and return which."""
    system, is_current = model.system, model.is_current
    plain = is_current & (system.E.diagonal() > 0) & (system.c == 0)
    if system.noise is not None:
        plain &= system.noise.diagonal() == 0
    if not plain.any():
        return plain
    users = [system.B.T, system.C]
    users += [M for group in system.devices for M in (*group.reads, group.feeds.T)]
    for M in users:
        plain[sp.coo_array(M).col] = False
    plain &= abs(system.A + system.A.T).sum(axis=1) + abs(system.E - system.E.T).sum(axis=1) == 0
    ends = {}
    for state, row in zip(np.flatnonzero(plain), rows_of(system.A[plain]), strict=True):
        branch = row.as_branch()
        if branch and branch[0] == 1 and not is_current[row.nodes].any():
            ends[state] = branch[1:]
        else:
            plain[state] = False
    _, groups = connected_components(system.E != 0, directed=False)
    plain &= ~np.isin(groups, groups[~plain])
    if not lone:
        plain &= np.bincount(groups)[groups] > 1
    if plain.any():
        L = system.E[plain][:, plain]
        a, b = np.array([ends[state] for state in np.flatnonzero(plain)]).T
        M, root = sp.triu(L, 1, format="coo"), np.sqrt(L.diagonal())
        draft.network.inductors = elements(L.diagonal(), a, b)
        draft.network.couplings = elements(M.data / root[M.row] / root[M.col], M.row, M.col)
    return plain


def place_capacitors(draft: Draft, noisy: bool, is_node: np.ndarray) -> None:
    """E as positive capacitors. Negative ones would cancel others and stall the simulator, so
    what is left is drawn in proportion to the currents of further capacitors.

    `is_node` marks the states that are still nodes of the user's circuit. A negative capacitor
    between those is the user's own, as extractors write them, and stays one.
    """
    diagonal, i, j, values, mutual = _entries(draft.E.matrix(draft.size), noisy)
    as_typed = np.pad(is_node, (0, draft.size - len(is_node)))
    as_typed[np.r_[i[~mutual], j[~mutual]]] = False
    plain = mutual & ((values < 0) | (as_typed[i] & as_typed[j]))
    short = (_remainder(diagonal, i[plain], values[plain]) < 0) & ~as_typed
    plain &= ~short[i] & ~short[j]
    grounded = _remainder(diagonal, i[plain], values[plain])
    upper, own = plain & (i < j), np.flatnonzero((grounded > 0) | (as_typed & (grounded < 0)))
    parts = [elements(-values[upper], i[upper], j[upper]), elements(grounded[own], own, GROUND)]
    rest = sp.csr_array((values[~plain], (i[~plain], j[~plain])), shape=(draft.size,) * 2)
    for reads, feeds in _rank_one_terms(rest + sp.diags_array(np.minimum(grounded, 0) * ~as_typed)):
        sizes = np.abs(reads.values).max(), np.abs(feeds.values).max()
        # The meter's law makes the copy follow what is read, and the copy's law sets the meter to
        # the current over STIFF. Between the nodes of a mirror, C / h would drown the rest.
        copy, meter = draft.node(), draft.node()
        gains = np.append(reads.values / sizes[0], -1), np.append(feeds.values / sizes[1], -1)
        # The meter's law is zero, so taking it from the copy's changes nothing but gives a pivot.
        for node, sign in ((meter, 1), (copy, -1)):
            draft.G.add(node, np.append(reads.nodes, copy), sign * draft.conductance * gains[0])
        draft.G.add(np.append(feeds.nodes, copy), meter, STIFF * gains[1])
        parts.append(elements(sizes[0] * sizes[1], copy, GROUND))
    draft.network.capacitors = joined(*parts)


def _rank_one_terms(M: sp.csr_array) -> list[tuple[Vector, Vector]]:
    """M as a sum of column times row: by its columns, or by its rows if they are fewer."""
    rows, columns = (np.flatnonzero(abs(M).sum(axis=axis)) for axis in (1, 0))
    by_rows = len(rows) < len(columns)
    nodes = rows if by_rows else columns
    units = [Vector(nodes[k : k + 1], np.ones(1)) for k in range(len(nodes))]
    if by_rows:
        return list(zip(rows_of(M[nodes]), units, strict=True))
    return list(zip(units, rows_of(M[:, nodes].T), strict=True))


def place_conductances(draft: Draft, pins: int, noisy: bool) -> None:
    """G as resistors where it is symmetric and they are positive, else as transconductances."""
    diagonal, i, j, values, mutual = _entries(draft.G.matrix(draft.size), noisy)
    room = MAX_CANCELLATION * np.abs(diagonal)
    mutual &= np.abs(values) <= np.minimum(room[i], room[j])
    grounded = _remainder(diagonal, i[mutual], values[mutual])
    upper = mutual & (i < j)
    between = elements(-values[upper], i[upper], j[upper])
    one_way = elements(values[~mutual], i[~mutual], GROUND, j[~mutual], GROUND)
    one_way = _merge_opposites(_merge_opposites(one_way, 0), 2)

    coupled = np.zeros(draft.size, dtype=bool)
    coupled[i[~mutual | (values > 0)]] = True
    path, taken_back = _dc_paths(draft, between, grounded, coupled, pins)
    nodes = np.arange(draft.size)
    ends, siemens = joined(
        between,
        elements(np.maximum(grounded, 0) + path, nodes, GROUND),
        elements(np.minimum(grounded, 0) - taken_back, nodes, GROUND),
        *draft.shunts,
    )
    siemens[_is_gmin(draft, ends, siemens)] = 0
    # gnucap does not pivot: it eliminates nodes in the reverse of the order in which they are
    # first named. A weak one must wait until the others have given it a diagonal.
    leads = _is_weak(diagonal, i, j, values)[ends[:, 0]] & (ends[:, 1] == GROUND)
    written = np.argsort(~leads, kind="stable")
    written = written[siemens[written] > 0]
    draft.network.conductors = Elements(ends[written], siemens[written])
    negative = Elements(np.tile(ends[siemens < 0], 2), siemens[siemens < 0])
    draft.network.controlled = joined(negative, one_way)


def _is_weak(diagonal: np.ndarray, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which diagonals are too small to be pivots, beside both their row and their column."""
    in_row, in_column = np.zeros((2, len(diagonal)))
    np.maximum.at(in_row, i, np.abs(values))
    np.maximum.at(in_column, j, np.abs(values))
    return MAX_CANCELLATION * np.abs(diagonal) < np.minimum(in_row, in_column)


def _is_gmin(draft: Draft, ends: np.ndarray, siemens: np.ndarray) -> np.ndarray:
    """Which conductances are those that the simulator puts across each junction by itself."""
    found = np.isclose(siemens, GMIN, rtol=0.01, atol=0)
    found[found] = [frozenset(pair) in draft.with_stamped_gmin for pair in ends[found].tolist()]
    return found


def _entries(M: sp.csr_array, noisy: bool) -> tuple[np.ndarray, ...]:
    """The diagonal, then the other entries' rows, columns and values, and which have an equal twin.

    In a `noisy` matrix, entries at the round-off level of their diagonals are dropped.
    """
    diagonal, entries = M.diagonal(), M.tocoo()
    i, j, values = entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data
    root = np.sqrt(np.abs(diagonal))
    noise = 1e-15 * root[i] * root[j] * noisy
    kept = (i != j) & (np.abs(values) > noise)
    i, j, values, noise = i[kept], j[kept], values[kept], noise[kept]
    keys, wanted = i * len(diagonal) + j, j * len(diagonal) + i
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    mean = (values + values[at]) / 2
    mutual = (keys[at] == wanted) & (np.abs(values - values[at]) <= 1e-12 * abs(mean) + 10 * noise)
    return diagonal, i, j, np.where(mutual, mean, values), mutual


def _remainder(diagonal: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What goes to ground once these entries are two-terminal elements."""
    rest = diagonal + np.bincount(rows, values, len(diagonal))
    size = np.bincount(rows, np.abs(values), len(diagonal))
    return np.where(np.abs(rest) > ROUNDOFF * size, rest, 0.0)


def _merge_opposites(sources: Elements, side: int) -> Elements:
    """Join grounded sources that differ only in sign and in the node at column `side`."""
    _, kind, counts = np.unique(np.abs(sources.values), return_inverse=True, return_counts=True)
    nodes, kept = sources.nodes.copy(), np.ones(len(kind), dtype=bool)
    waiting: dict[tuple[float, ...], list[int]] = {}
    shared = np.flatnonzero(counts[kind] > 1)
    others = nodes[shared, 2 - side : 4 - side].tolist()
    for k, value, other in zip(
        shared.tolist(), sources.values[shared].tolist(), others, strict=True
    ):
        if partners := waiting.get((-value, *other)):
            nodes[partners.pop(), side + 1], kept[k] = nodes[k, side], False
        else:
            waiting.setdefault((value, *other), []).append(k)
    return Elements(nodes[kept], sources.values[kept])


def _dc_paths(
    draft: Draft, between: Elements, grounded: np.ndarray, coupled: np.ndarray, pins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Conductances to ground that give every node a DC path, and how much of each to take back.

    Simulators check the topology, to which a controlled source is no path, so one resistor per
    island is added and cancelled exactly. Only an island that nothing at all holds gets a leak.
    """
    network, n = draft.network, draft.size
    conducting = [(diode.a, diode.b) for diode in network.junctions]
    conducting += [(drive.a, drive.b) for drive in network.drives if drive.kind == "v"]
    edges = np.vstack([
        between.nodes[between.values > 0],
        network.inductors.nodes,
        np.array(conducting, dtype=np.intp).reshape(-1, 2),
        elements(grounded, np.arange(n), GROUND).nodes[grounded > 0],
    ]) % (n + 1)  # fmt: skip
    graph = sp.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(n + 1, n + 1))
    count, islands = connected_components(graph, directed=False)
    ground, islands = islands[n], islands[:n]

    held = np.append(coupled | (grounded < 0), False)
    held[[node for source in network.behaviours for node in source[:2]]] = True
    used = held.copy()
    used[network.capacitors.nodes] = used[between.nodes] = True
    is_held, needs_path = (np.bincount(islands, flags[:n], count) > 0 for flags in (held, used))
    # The circuit outside gives a pin its path, unless the pin itself conducts to ground.
    needs_path[islands[:pins]] = False
    needs_path[islands[grounded < 0]] = True
    needs_path[ground] = False

    order = np.argsort(grounded >= 0, kind="stable")
    found, first = np.unique(islands[order], return_index=True)
    nodes = order[first[needs_path[found]]]
    cancelled = is_held[islands[nodes]]
    path, taken_back = np.zeros(n), np.zeros(n)
    # A power of two comes back from its reciprocal without error.
    exact = np.where(grounded[nodes] < 0, -grounded[nodes], 2.0**-20)
    path[nodes], taken_back[nodes] = np.where(cancelled, exact, GMIN), cancelled * exact
    return path, taken_back
