"""Waveforms as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator

import numpy as np

from mor_plugins.results import Waveforms


def csv_lines(waves: Waveforms) -> Iterator[str]:
    """A header, then a row per point. A phasor is one column, written as 1.5-2j."""
    columns = waves.table
    header = io.StringIO()
    # A spreadsheet would run a name that starts like a formula.
    names = ["'" * name.lstrip().startswith(tuple("=+-@")) + name for name in columns]
    csv.writer(header, lineterminator="\n").writerow(names)
    yield header.getvalue()
    is_complex = [np.iscomplexobj(column) for column in columns.values()]
    for start in range(0, len(waves.axis), 256):
        texts = [
            map(_phasor if phasors else repr, column[start : start + 256].tolist())
            for column, phasors in zip(columns.values(), is_complex, strict=True)
        ]
        yield from (",".join(row) + "\n" for row in zip(*texts, strict=True))


def _phasor(z: complex) -> str:
    return f"{z.real!r}{z.imag:+}j"
