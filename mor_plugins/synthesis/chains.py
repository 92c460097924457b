"""Transconductances between pairs of nodes, in place of grounded ones.

SPICE adds every transconductance to four places of its matrix. For a grounded one, three of those
are one and the same dummy, so each addition waits for the one before. The same matrix loads
twice as fast if each source runs from its row to the next, and reads its column against the
next. The sources that follow then take back what it adds to their places.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import islice

import numpy as np

from mor_plugins.synthesis.network import GROUND, Elements

_MOST_CARRIED = 100.0  # times an entry may pass through its place: it then loses two digits
_LOOK_AHEAD = 3  # rows and columns, among which a place's partners are sought

Place = tuple[int, int]


def chained(sources: Elements) -> Elements:
    """As many sources with the same matrix, which has no entry that it did not have."""
    nodes, values = sources.nodes.copy(), sources.values.copy()
    is_grounded = (nodes[:, [1, 3]] == GROUND).all(axis=1)
    rows, columns = (_ranks(nodes[:, side], values) for side in (0, 2))
    # SPICE allocates matrix entries as it reads them, and factorizes by columns.
    order = np.lexsort((rows, columns))
    waiting: dict[Place, int] = {}
    # The places that are still to be written, in order: their rows by column, and columns by row.
    below: dict[int, dict[int, None]] = defaultdict(dict)
    beside: dict[int, dict[int, None]] = defaultdict(dict)
    for k in order[is_grounded[order]].tolist():
        row, column = nodes[k, [0, 2]].tolist()
        if waiting.setdefault((row, column), k) == k:
            below[column][row] = beside[row][column] = None
    room = {place: _MOST_CARRIED * abs(values[k]) for place, k in waiting.items()}

    for (row, column), k in waiting.items():
        del below[column][row], beside[row][column]
        value = values[k]
        others = [x for x in islice(below[column], _LOOK_AHEAD) if abs(value) <= room[x, column]]
        reads = [x for x in islice(beside[row], _LOOK_AHEAD) if abs(value) <= room[row, x]]
        pairs = [(a, b) for a in others for b in reads if abs(value) <= room.get((a, b), -1.0)]
        pairs += [(a, GROUND) for a in others] + [(GROUND, b) for b in reads]
        other, read = nodes[k, [1, 3]] = pairs[0] if pairs else (GROUND, GROUND)
        for place, sign in ((other, column), 1), ((row, read), 1), ((other, read), -1):
            if GROUND not in place:
                values[waiting[place]] += sign * value
    return Elements(nodes[order], values[order])


def _ranks(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Nodes in order of their typical entry, so that small values are carried into large ones."""
    _, kind, counts = np.unique(nodes, return_inverse=True, return_counts=True)
    sizes = np.bincount(kind, np.log(np.abs(values))) / counts
    return np.argsort(np.argsort(sizes, kind="stable"))[kind]
