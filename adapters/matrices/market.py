"""Matrix Market: a file for each matrix, or one file for the matrix [E A B; 0 C D]."""

from __future__ import annotations

import io
import itertools
import json
import re
from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse as sp

from adapters.matrices.keys import checked, matrices_of, reading, system_in, system_of
from adapters.matrices.names import label_entries, with_labels
from mor_plugins.errors import InputError
from mor_plugins.results import Reduction
from mor_plugins.results.records import plain
from mor_plugins.systems.base import System
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.second_order import SecondOrderSystem
from netlist.devices import Matrix

_LAYOUT = "system [E A B; 0 C D] with states:"
# Further blocks of columns lie beside [B; D], and a comment gives the name and width of each.
_FURTHER, _LABEL = "further columns:", "label"
_LETTERS = "EABCDNHMK"


def read(path: Path) -> System:
    path = Path(path)
    with reading(path, "Matrix Market"):
        with open(path, "rb") as file:
            comments = itertools.takewhile(lambda line: line.startswith(b"%"), file)
            head = b"".join(comments).decode("latin-1")
        if not (layout := re.search(rf"(?m)^%\s*{re.escape(_LAYOUT)} (\d+)", head)):
            return system_of({name: _matrix(file) for name, file in _family(path).items()})
        further = re.search(rf"(?m)^%\s*{_FURTHER} (.*)", head)
        widths = json.loads(further[1]) if further else {}
        system = system_of(_blocks(_matrix(path), int(layout[1]), widths))
        labels = re.findall(rf"(?m)^%\s*{_LABEL} (\w+): (.*)", head)
        return with_labels(system, {name: json.loads(text) for name, text in labels})


def _blocks(whole: Matrix, n: int, widths: dict[str, int]) -> dict[str, Matrix]:
    M = sp.csr_array(checked("the matrix", whole))
    start = M.shape[1] - sum(widths.values())
    if M.shape[0] <= n or start <= 2 * n:
        raise InputError(f"a matrix of shape {M.shape} cannot hold {n} states")
    top, bottom = M[:n], M[n:]
    parts = top[:, :n], top[:, n : 2 * n], top[:, 2 * n : start], bottom[:, n : 2 * n]
    found = dict(zip("EABCD", [*parts, bottom[:, 2 * n : start]], strict=True))
    for name, width in widths.items():
        found[name] = (bottom if name[0] == "D" else top)[:, start : start + width]
        start += width
    return found


def _matrix(path: Path) -> Matrix:
    with reading(path, "Matrix Market"):
        content = path.read_bytes()
        if b"\0" in content:  # This, or a last line with no end, crashes SciPy's compiled reader.
            raise ValueError("it is not text")
        return scipy.io.mmread(io.BytesIO(content + b"\n"))


def _family(path: Path) -> dict[str, Path]:
    """The files that are named like this one but for their letter, as in rail.A.mtx, rail.B.mtx."""
    if lettered := re.fullmatch(rf"(.*[._-]|)[{_LETTERS}]", path.stem, re.IGNORECASE):
        stems, found = [lettered[1]], {}
    else:
        stems, found = [path.stem + mark for mark in "._-"], {"A": path}
    for stem in stems:
        for name in _LETTERS:
            for letter in name, name.lower():
                if (file := path.with_name(stem + letter + path.suffix)).is_file():
                    found.setdefault(name, file)
    for name in "MKB" if "A" not in found and {"M", "K"} & set(found) else "AB":
        if name not in found:
            raise InputError(f"there is no matrix {name}: put {stems[0]}{name}.mtx beside it")
    return found


def write(reduction: Reduction, path: Path) -> None:
    system = system_in(reduction, ".mtx")
    if isinstance(system, SecondOrderSystem):
        system = LinearSystem.convert(system)
    matrices, system = matrices_of(system)
    E, A, B, C, D = (sp.coo_array(matrices.pop(name)) for name in "EABCD")
    columns: list[tuple[Any, Any]] = [(E, None), (A, C), (B, D)]
    for name, M in matrices.items():
        columns.append((None, sp.coo_array(M)) if name[0] == "D" else (sp.coo_array(M), None))
    comments = [f"{_LAYOUT} {A.shape[0]}"]
    if matrices:
        widths = {name: M.shape[1] for name, M in matrices.items()}
        comments.append(f"{_FURTHER} {json.dumps(widths)}")
    for name, value in label_entries(system).items():
        comments.append(f"{_LABEL} {name}: {json.dumps(plain(value))}")
    whole = sp.block_array(list(zip(*columns, strict=True)), format="coo")
    with open(path, "wb") as file:
        comment = "\n".join(f" {line}" for line in comments)
        scipy.io.mmwrite(file, whole, comment, precision=17, symmetry="general")
