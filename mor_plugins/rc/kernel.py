"""The compiled loops of node elimination. `elimination` is their only caller.

The graph lives in three arrays. Edge e has the half-edges 2e and 2e + 1: `links[h]` holds the node
that h points to and the next half-edge of its owner. `nodes[v]` holds v's first half-edge and its
number of resistors. `table` is an open-addressing hash of the edges, so that a supply rail with a
million neighbours costs no more than any other node.

Nodes from `len(mass)` up are not circuit nodes: an edge to one stands for a capacitor to some net,
so that the fill of capacitors is counted along with that of resistors.
"""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np

from mor_plugins.jit import allocating, inlined, inner

TARGET, NEXT = 0, 1  # the columns of `links`
FIRST, DEGREE = 0, 1  # the columns of `nodes`
GONE = -1  # the degree of an eliminated node
COUNTED = 24  # Counting costs as much as eliminating, so a wider star is taken to be all fill.


@inlined
def _slot(table: np.ndarray, links: np.ndarray, a: int, b: int) -> int:
    """Where in `table` the edge between a and b is, or would go."""
    low, high = min(a, b), max(a, b)
    mask = len(table) - 1
    slot = ((low * 2654435761 + high) * 1099511628211 >> 20) & mask
    while table[slot] >= 0:
        edge = table[slot]
        if links[2 * edge, TARGET] == high and links[2 * edge + 1, TARGET] == low:
            break
        slot = (slot + 1) & mask
    return slot


@inner
def _connect(graph: Any, edges: int, n: int, a: int, b: int, conductance: float) -> int:
    """Add to the edge between a and b. Returns the new number of edges."""
    table, links, nodes, g = graph
    slot = _slot(table, links, a, b)
    if table[slot] >= 0:
        g[table[slot]] += conductance
        return edges
    table[slot], g[edges] = edges, conductance
    low, high = min(a, b), max(a, b)
    links[2 * edges, TARGET], links[2 * edges, NEXT] = high, nodes[low, FIRST]
    links[2 * edges + 1, TARGET], links[2 * edges + 1, NEXT] = low, nodes[high, FIRST]
    nodes[low, FIRST], nodes[high, FIRST] = 2 * edges, 2 * edges + 1
    if high < n:
        nodes[low, DEGREE] += 1
        nodes[high, DEGREE] += 1
    return edges + 1


@inner
def _star(graph: Any, n: int, node: int, arms: np.ndarray, arm_g: np.ndarray) -> tuple[int, float]:
    """List a node's neighbours, resistors first. Returns their number and the total conductance."""
    _, links, nodes, g = graph
    resistors, size, total = 0, nodes[node, DEGREE], 0.0
    previous, half = -1, nodes[node, FIRST]
    while half >= 0:
        other, following = links[half, TARGET], links[half, NEXT]
        if nodes[other, DEGREE] == GONE:
            if previous < 0:
                nodes[node, FIRST] = following
            else:
                links[previous, NEXT] = following
        else:
            previous = half
            if other < n:
                arms[resistors], arm_g[resistors] = other, g[half // 2]
                total += g[half // 2]
                resistors += 1
            else:
                arms[size] = other
                size += 1
        half = following
    return size, total


@allocating
def star_mesh(
    graph: Any,
    a: np.ndarray,
    b: np.ndarray,
    conductances: np.ndarray,
    mass: np.ndarray,
    limits: np.ndarray,
    heavy: np.ndarray,
    widest: np.ndarray,
    script: np.ndarray,
    by_fill: bool,
    most: int,
    log: Any,
) -> tuple[int, int, bool]:
    """Eliminate up to `most` nodes: those of `script` in turn, or else the best that qualify.

    A node qualifies with 1 to `widest` resistors and a time constant within its limit. The time
    constant of a node with less capacitance (`mass`) than `heavy` counts for that much less. With
    `by_fill`, those that add no element go first, quickest first, and then those that add fewest.
    `log` receives the nodes, the change in the element count and each node's star of resistors.
    Returns the number of steps and of edges, and whether it stopped for lack of room.
    """
    table, links, nodes, g = graph
    order, growth, starts, star_nodes, star_g = log
    n = len(mass)
    arms, arm_g = np.empty(len(nodes), np.int64), np.empty(n)
    edges = 0
    for k in range(len(a)):
        edges = _connect(graph, edges, n, a[k], b[k], conductances[k])

    stamps = np.zeros(n, np.int64)
    heap = [(0, 0.0, 0, 0)]
    heap.pop()
    touched: Any = np.arange(0 if len(script) else n)
    steps = 0
    while steps < most:
        for node in touched:
            stamps[node] += 1
            if 0 < nodes[node, DEGREE] <= widest[node]:
                tau = mass[node] / _star(graph, n, node, arms, arm_g)[1]
                if mass[node] < heavy[node]:
                    tau *= mass[node] / heavy[node]
                if tau <= limits[node]:
                    key = tau if by_fill else (tau + 1e-30) * nodes[node, DEGREE]
                    heapq.heappush(heap, (0, key, node, stamps[node]))
        touched = touched[:0]

        known_fill, key = 1, 0.0
        if len(script):
            node = script[steps]
        elif heap:
            known_fill, key, node, stamp = heapq.heappop(heap)
            if stamp != stamps[node]:
                continue
        else:
            break
        degree = nodes[node, DEGREE]
        size, total = _star(graph, n, node, arms, arm_g)
        if by_fill and not known_fill and degree > 1:
            fill = -size if degree <= COUNTED else degree * size
            for i in range(degree if degree <= COUNTED else 0):
                for j in range(i + 1, size):
                    fill += table[_slot(table, links, arms[i], arms[j])] < 0
            if fill > 0:
                heapq.heappush(heap, (fill, key, node, stamps[node]))
                continue
        start = starts[steps]
        if edges + degree * size > len(g) or start + degree > len(star_g):
            return steps, edges, True

        before = edges
        nodes[node, DEGREE] = GONE
        for i in range(degree):
            share = arm_g[i] / total
            nodes[arms[i], DEGREE] -= 1
            mass[arms[i]] += share * mass[node]
            star_nodes[start + i], star_g[start + i] = arms[i], arm_g[i]
            for j in range(i + 1, size):
                mesh = share * arm_g[j] if j < degree else 0.0
                edges = _connect(graph, edges, n, arms[i], arms[j], mesh)
        order[steps], growth[steps], starts[steps + 1] = node, edges - before - size, start + degree
        steps += 1
        if not len(script):
            touched = star_nodes[start : start + degree]
    return steps, edges, False


@allocating
def back_substitute(
    n: int, order: np.ndarray, starts: np.ndarray, star_nodes: np.ndarray, star_g: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each eliminated node's DC voltage as a mean of those of the nodes that stay.

    Connected eliminated nodes form a region, named by the step that removed the last of them. That
    step's star is the region's border. Returns each node's region (-1 if it stays), where its
    weights begin, and the weights: one for each node of the border.
    """
    region, offsets = np.full(n, -1), np.zeros(n, np.int64)
    size = 0
    for step in range(len(order) - 1, -1, -1):
        root = step
        for k in range(starts[step], starts[step + 1]):
            root = max(root, region[star_nodes[k]])
        region[order[step]], offsets[order[step]] = root, size
        size += starts[root + 1] - starts[root]

    weights = np.zeros(size)
    for step in range(len(order) - 1, -1, -1):
        root, here = region[order[step]], offsets[order[step]]
        total = 0.0
        for k in range(starts[step], starts[step + 1]):
            total += star_g[k]
        for k in range(starts[step], starts[step + 1]):
            other, share = star_nodes[k], star_g[k] / total
            for slot in range(starts[root + 1] - starts[root]):
                if region[other] >= 0:
                    weights[here + slot] += share * weights[offsets[other] + slot]
                elif star_nodes[starts[root] + slot] == other:
                    weights[here + slot] += share
    return region, offsets, weights
