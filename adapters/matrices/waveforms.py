"""Waveforms as variables in a MATLAB or NumPy file."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from mor_plugins.results import Waveforms

_LONGEST_NAME = 58  # MATLAB takes 63 characters, and a number may have to follow


def write_mat(waves: Waveforms, path: Path) -> None:
    """v(out) becomes `v_out`. `names` and `variables` say which column became which."""
    columns, variables = waves.table, dict[str, Any](names=None, variables=None)
    for name, column in columns.items():
        stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
        stem = ("x" * (not stem[:1].isalpha()) + stem)[:_LONGEST_NAME]
        variable, count = stem, 1
        while variable in variables:
            count += 1
            variable = f"{stem}_{count}"
        variables[variable] = column
    variables["variables"] = np.array(list(variables)[2:], dtype=object)
    variables["names"] = np.array(list(columns), dtype=object)
    with open(path, "wb") as file:
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")


def write_npz(waves: Waveforms, path: Path) -> None:
    # `numpy.savez` takes names as keywords, and a stepped parameter may be called "file".
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, column in waves.table.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, column, allow_pickle=False)
