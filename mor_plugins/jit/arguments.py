"""A kernel's arguments as one row of 64-bit words, in the order in which `words` reads them."""

from __future__ import annotations

import ctypes
import struct
from typing import Any

import numpy as np

_DOUBLE, _WORD = struct.Struct("d"), struct.Struct("q")


class Ready:
    """A named tuple that is packed once, for many calls. Its arrays may change their contents."""

    def __init__(self, value: tuple) -> None:
        self.value, self.kinds, self.words = value, list[Any](), list[int]()
        _append((value,), self.kinds, self.words)


def packed(values: tuple) -> tuple[tuple, bytes]:
    """What kinds of value these are, and their words. An array has its address and its shape."""
    kinds: list[Any] = []
    words: list[int] = []
    _append(values, kinds, words)
    return tuple(kinds), struct.pack(f"{len(words)}q", *words)


def _address(array: np.ndarray) -> int:
    if array.size and array.flags.writeable:  # This way takes a quarter of the time.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return array.ctypes.data


def _append(values: tuple, kinds: list[Any], words: list[int]) -> None:
    for value in values:
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("a kernel takes only contiguous arrays")
            kinds += type(value), value.dtype, value.ndim
            words += _address(value), *value.shape
        elif isinstance(value, Ready):
            kinds += value.kinds
            words += value.words
        elif isinstance(value, tuple):
            kinds.append(value._fields)  # type: ignore[attr-defined]
            _append(value, kinds, words)
        elif value is None:
            kinds.append(None)
            words.append(0)
        elif isinstance(value, float):
            kinds.append(float)
            words += _WORD.unpack(_DOUBLE.pack(value))
        else:
            kinds.append(bool if isinstance(value, bool | np.bool_) else int)
            words.append(int(value))
