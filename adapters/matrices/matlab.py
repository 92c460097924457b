"""MATLAB files, up to version 7."""

from __future__ import annotations

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from adapters.matrices.keys import entries_of, only_block, reading, system_of
from mor_plugins.errors import UnsupportedError
from mor_plugins.results import Reduction
from mor_plugins.systems.base import System

_MATRIX, _COMPRESSED = 14, 15
_KINDS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, _COMPRESSED, 16, 17, 18}
_FIRST_MATRICES = {"A", "a", "K"}  # of a first-order system, and of a second-order one


def read(path: Path) -> System:
    with reading(path, "MATLAB"), open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        version = scipy.io.matlab.matfile_version(file)[0]
        if version > 1:
            raise UnsupportedError("MATLAB 7.3 files are not supported: save it with -v7")
        if version == 1:
            content = memoryview(file.read())
            _check_elements(content[128:], "<" if content[126:128] == b"IM" else ">")
        return system_of(_unwrapped(scipy.io.loadmat(file)))


def _check_elements(content: memoryview, byte_order: str) -> None:
    """SciPy's compiled reader crashes on an element of unknown type, so look at each tag first."""
    while len(content) >= 8:
        kind, size = struct.unpack_from(f"{byte_order}II", content)
        is_small = kind >> 16  # Then the size is in the tag, and the data in place of the size.
        kind, size = (kind & 0xFFFF, 0) if is_small else (kind, size)
        body = content[8 : 8 + size]
        if kind not in _KINDS or len(body) < size or (is_small and kind in (_MATRIX, _COMPRESSED)):
            raise ValueError("an element has an unknown type or is cut short")
        if kind == _COMPRESSED:
            _check_elements(memoryview(zlib.decompress(body)), byte_order)
        elif kind == _MATRIX:
            _check_elements(body, byte_order)
        content = content[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _unwrapped(found: dict[str, Any]) -> dict[str, Any]:
    """The variables, or the fields of the one struct that holds the matrices."""
    if _FIRST_MATRICES.isdisjoint(found):
        for value in found.values():
            if isinstance(value, np.ndarray) and _FIRST_MATRICES & set(value.dtype.names or ()):
                return {name: value[name].flat[0] for name in value.dtype.names or ()}
    return found


def write(reduction: Reduction, path: Path) -> None:
    variables, labels = entries_of(reduction, ".mat")
    for name, value in labels.items():  # A list of texts becomes a cell array.
        variables[name] = np.array(value, dtype=object) if isinstance(value, list) else value
    block = only_block(reduction, ".mat")
    variables |= {"method": block.method, "measured_error": block.error}
    if block.band:
        variables["band"] = block.band
    if block.model is not None and block.model.pins:
        variables["pins"] = np.array(block.model.pins, dtype=object)
    if "singular_values" in block.facts:
        variables["hsv"] = np.asarray(block.facts["singular_values"])
    with open(path, "wb") as file:
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")
