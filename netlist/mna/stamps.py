"""Sparse matrices built from triplets, in which the index -1 is ground and is dropped."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp


class Stamps:
    def __init__(self) -> None:
        self._blocks: list[tuple[np.ndarray, ...]] = []
        self._entries: list[tuple[int, int, float]] = []

    def add(self, rows: Any, columns: Any, values: Any) -> None:
        if len(rows):
            self._blocks.append(tuple(np.broadcast_arrays(rows, columns, values)))

    def put(self, row: int, column: int, value: float) -> None:
        self._entries.append((row, column, value))

    def between(self, a: np.ndarray, b: np.ndarray, values: Any) -> None:
        """The symmetric stamp of two-terminal elements."""
        values = np.where(a == b, 0.0, values)  # A shorted one must not cost its node any digits.
        for rows, columns, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
            self.add(rows, columns, sign * values)

    def branches(self, a: Any, b: Any, states: Any) -> None:
        """Currents that leave `a` and enter `b`, and the voltages across them in their own rows."""
        for nodes, sign in ((a, 1.0), (b, -1.0)):
            self.add(nodes, states, -sign)
            self.add(states, nodes, sign)

    def entries(self) -> Iterator[tuple[int, int, float]]:
        """Each row, column and value as it was stamped, a live value too."""
        blocks = (zip(*(part.tolist() for part in block), strict=True) for block in self._blocks)
        for row, column, value in itertools.chain(self._entries, *blocks):
            if row >= 0 and column >= 0:
                yield row, column, value

    def matrix(self, height: int, width: int) -> sp.csr_array:
        blocks = list(self._blocks)
        if self._entries:
            blocks.append(tuple(map(np.array, zip(*self._entries, strict=True))))
        if not blocks:
            return sp.csr_array((height, width))
        kept = [(rows >= 0) & (columns >= 0) for rows, columns, _ in blocks]
        rows, columns, values = (
            np.concatenate(
                [block[k][keep] for block, keep in zip(blocks, kept, strict=True)],
                dtype=dtype,
                casting="unsafe",
            )
            for k, dtype in enumerate((np.int32, np.int32, np.float64))
        )
        result = sp.csr_array((values, (rows, columns)), shape=(height, width))
        result.eliminate_zeros()
        return result
