"""Sparse matrices by columns, and their products, for the compiled kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mor_plugins.jit import inlined, inner
from netlist.devices import Matrix

_SHORT = 7  # entries in a column: up to so many, a loop for each column costs more than it saves


class Packed(NamedTuple):
    """The columns of a matrix, each with sorted indices.

    `owner` is each entry's column. With it, one loop runs through all of many short columns.
    """

    start: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    value: np.ndarray
    owner: np.ndarray


def pack(M: Matrix) -> Packed:
    M = M.tocsc()
    M.sum_duplicates()
    owner = np.repeat(np.arange(M.shape[1], dtype=np.uint32), np.diff(M.indptr))
    value = M.data.astype(np.result_type(M.data, float))
    return Packed(M.indptr.astype(np.uint32), M.indices.astype(np.uint32), value, owner)


def with_magnitudes(M: Packed) -> Packed:
    return M._replace(value=abs(M.value))


def product(M: Packed, x: np.ndarray, rows: int) -> np.ndarray:
    """M @ x, outside the kernels."""
    return np.bincount(M.index, M.value * x.take(M.owner), rows)


def union(n: int, *parts: Packed) -> tuple[Packed, list[np.ndarray]]:
    """A square matrix of zeros that has the entries of all parts, and each part's values there."""
    keys = [part.owner.astype(np.int64) * n + part.index for part in parts]
    merged = np.sort(np.concatenate(keys), kind="stable")  # It merges the sorted runs.
    merged = merged[np.diff(merged, prepend=-1) > 0]
    values = [np.zeros(len(merged), part.value.dtype) for part in parts]
    for part, own, spread in zip(parts, keys, values, strict=True):
        spread[np.searchsorted(merged, own)] = part.value
    owner, index = (each.astype(np.uint32) for each in np.divmod(merged, n))
    start = np.searchsorted(owner, np.arange(n + 1, dtype=np.uint32)).astype(np.uint32)
    return Packed(start, index, np.zeros(len(merged)), owner), values


@inlined
def add_column(y: np.ndarray, M: Packed, j: int, scale: float) -> None:
    """y += scale * M[:, j]."""
    first, stop = M.start[j], M.start[j + 1]
    count = np.uint32(stop - first)
    if count > _SHORT and M.index[stop - 1] - M.index[first] + 1 == count:
        row = M.index[first]
        for i in range(count):
            y[row + i] += scale * M.value[first + i]
    else:
        for p in range(first, stop):
            y[M.index[p]] += scale * M.value[p]


@inner
def add_product(y: np.ndarray, M: Packed, x: np.ndarray, scale: float) -> None:
    """y += scale * M @ x, for M packed by columns."""
    if len(M.index) <= _SHORT * len(M.start):
        for p in range(np.uint32(len(M.index))):
            y[M.index[p]] += M.value[p] * (scale * x[M.owner[p]])
        return
    for j in range(np.uint32(len(M.start) - 1)):
        if x[j] != 0:
            add_column(y, M, j, scale * x[j])
