"""Arrays whose rows are vector registers: a kernel computes with a whole row in one instruction."""

from __future__ import annotations

import numpy as np

WIDTH = 4
_ALIGNMENT = 64  # bytes, so that no row straddles two lines of the processor's cache


class Lanes(np.ndarray):
    """Rows of `WIDTH` real or complex numbers. A kernel can read and write a row, and pick a number
    from it. It can add, subtract and multiply rows, scale them, and take `larger` of them.
    """

    @classmethod
    def zeros(cls, rows: int, kind: type = float) -> Lanes:
        return aligned_zeros(rows * WIDTH, kind).reshape(rows, WIDTH).view(cls)

    def numbers(self) -> np.ndarray:
        """The same memory, one number after another."""
        return self.view(np.ndarray).ravel()


def aligned_zeros(count: int, kind: type = float) -> np.ndarray:
    size = count * np.dtype(kind).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(kind)


def larger(sizes: np.ndarray, row: np.ndarray) -> np.ndarray:
    """`sizes`, raised to the magnitudes in `row`. Real and imaginary parts count separately."""
    return np.maximum(sizes.view(float), abs(row.view(float))).view(row.dtype)
