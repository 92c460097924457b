"""MATLAB files, up to version 7."""

from __future__ import annotations

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from adapters.matrices.keys import entries_of, only_block, reading, system_of
from adapters.matrices.matlab_elements import rebuilt
from mor_plugins.errors import UnsupportedError
from mor_plugins.results import Reduction
from mor_plugins.systems.base import System

_OUR_MATRIX = re.compile(r"[a-ekmn]|c[pv]|d\d+|feedthrough", re.IGNORECASE)
_FIRST_MATRICES = {"A", "a", "K"}  # of a first-order system, and of a second-order one


def read(path: Path) -> System:
    with reading(path, "MATLAB"), open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        version = scipy.io.matlab.matfile_version(file)[0]
        if version > 1:
            raise UnsupportedError("MATLAB 7.3 files are not supported: save it with -v7")
        file.seek(0)
        content = rebuilt(file.read()) if version == 1 else file.read()
        found = _unwrapped(scipy.io.loadmat(io.BytesIO(content)))
        _check_sizes(found, len(content))
        return system_of(found)


def _check_sizes(found: dict[str, Any], length: int) -> None:
    """A sparse matrix can claim any size, but a system's file has some bytes for each state."""
    for name, M in found.items():
        if sp.issparse(M) and _OUR_MATRIX.fullmatch(name) and max(M.shape) > length:
            raise ValueError(f"{name} claims the shape {M.shape}")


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
