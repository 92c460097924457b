"""Systems to and from matrices named E, A, B, C, D, N and H, or M, D and K."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from adapters.matrices.names import label_entries, with_labels
from mor_plugins.errors import InputError, Location, UnsupportedError
from mor_plugins.flow.assembly import Wanted, assemble, needs_a_form
from mor_plugins.flow.assembly.models import of_reduction, only_block
from mor_plugins.linalg.factor import dense
from mor_plugins.results import Reduction
from mor_plugins.systems.base import System
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.quadratic_bilinear import LiftedSystem, QuadraticBilinearSystem
from mor_plugins.systems.second_order import SecondOrderSystem
from netlist.devices import Matrix

__all__ = [
    "checked", "entries_of", "matrices_of", "only_block", "reading", "system_in", "system_of",
]  # fmt: skip

# A matrix is worth keeping sparse beyond this many entries, if so few of them are not zero.
_LARGEST_DENSE, _SPARSE_SHARE = 500**2, 1 / 20
_MOST_COLUMNS = 100_000_000  # of H: MATLAB stores an index for each, even if it is empty


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a damaged file makes its decoder raise into one error that names it."""
    where = Location(str(path))
    try:
        yield
    except InputError as error:
        raise type(error)(error.cause, error.where or where) from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read it: {error.strerror}", where) from error
    except Exception as error:
        raise InputError(f"not a {kind} file, or a damaged one ({error})", where) from error


def system_of(found: Mapping[str, Any]) -> System:
    """The system in these matrices. Names may be in lower case, and other entries are ignored."""
    is_lower = not {"A", "K"} & set(found)

    def matrix(name: str) -> Matrix:
        value = found.get(name, found.get(name.lower()) if is_lower else None)
        return None if value is None else checked(name, value)

    is_second = not {"A", "a"} & set(found) and bool({"M", "K", "m", "k"} & set(found))
    for name in "MKB" if is_second else "AB":
        if matrix(name) is None:
            names = ", ".join(key for key in found if not key.startswith("_")) or "nothing"
            raise InputError(f"there is no matrix {name}: the file holds {names}")
    system = _second_order(matrix) if is_second else _first_order(matrix, found.get("H"))
    return with_labels(system, found)


def _first_order(matrix: Callable[[str], Matrix], H: Any) -> System:
    E, A, B, C, D, N = map(matrix, "EABCDN")
    n = A.shape[0]
    B, C, D = _columns(B, n), _rows(C, n), _unless_zero(D)
    if sp.issparse(E) or _is_sparse(A):
        A = sp.csc_array(A)
    if getattr(H, "shape", None) == (n, n * n):  # Another H is often a sampled response.
        linear = LinearSystem(A, B, C, D, E)
        return QuadraticBilinearSystem.from_matrices(linear, checked("H", H), N)
    if N is None:
        return LinearSystem(A, B, C, D, E)
    series = itertools.takewhile(lambda M: M is not None, (matrix(f"D{k}") for k in range(2, 99)))
    return BilinearSystem(A, N, B, C, D, E, series=tuple(map(dense, series)))


def _second_order(matrix: Callable[[str], Matrix]) -> SecondOrderSystem:
    """The damping is D. Where it is called E, as in pyMOR, D is the feedthrough."""
    M, K, E, D = map(matrix, "MKED")
    n = K.shape[0]
    damping, direct = (D, matrix("feedthrough")) if E is None else (E, D)
    C, Cp, Cv = (_rows(matrix(name), n) for name in ("C", "Cp", "Cv"))
    if C is not None and Cp is not None:
        raise InputError("both C and Cp are there to read the positions: keep one")
    B, C = _columns(matrix("B"), n), Cp if C is None else C
    damping, direct = _unless_zero(damping), _unless_zero(direct)
    for name, X in ("M", M), ("K", K), ("D" if E is None else "E", damping):
        if X is not None and X.shape != (n, n):
            raise InputError(f"{name} has shape {X.shape}, where {(n, n)} is needed")
    return SecondOrderSystem(M, damping, K, B, C, Cv=Cv, feedthrough=direct)


def _columns(B: Matrix, n: int) -> Matrix:
    return B.T if B.shape == (1, n) and n > 1 else B


def _rows(C: Matrix, n: int) -> Matrix:
    return C.T if C is not None and C.shape == (n, 1) and n > 1 else C


def _unless_zero(D: Matrix) -> Matrix:
    """A single 0 is MATLAB's short form for zeros of any size."""
    return None if D is not None and D.shape == (1, 1) and not dense(D).any() else D


def _is_sparse(M: Matrix) -> bool:
    size, filled = math.prod(M.shape), M.nnz if sp.issparse(M) else np.count_nonzero(M)
    return bool(size > _LARGEST_DENSE and filled < _SPARSE_SHARE * size)


def checked(name: str, value: Any) -> Matrix:
    """A finite real matrix of floats, or None for an empty one."""
    if value.dtype.kind not in "biufc":
        raise InputError(f"{name} is not a matrix of numbers")
    if sp.issparse(value):
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)  # Bad indices would crash compiled code.
        if np.any(np.diff(getattr(value, "indptr", ())) < 0):  # SciPy skips this if it ends at 0.
            raise ValueError(f"the columns of {name} are out of order")
        value = sp.csc_array(value)
    elif name == "N" and value.ndim == 3:
        value = np.hstack(list(np.moveaxis(value, 2, 0)))
    else:
        value = np.atleast_2d(value)
    if value.ndim != 2:
        raise InputError(f"{name} has {value.ndim} dimensions, where 2 are needed")
    entries = value.data if sp.issparse(value) else value
    if not np.isfinite(entries).all():
        raise InputError(f"{name} holds NaN or infinity")
    if np.any(entries.imag):
        raise UnsupportedError(f"{name} is complex, and only real systems are supported")
    return value.real.astype(float) if 0 not in value.shape else None


def system_in(reduction: Reduction, target: str) -> System:
    """The one model of `reduction`, as a type that has matrices."""
    block = only_block(reduction, target)
    if block.system is None and block.model is not None and not block.model.is_linear:
        raise needs_a_form(target)
    system = of_reduction(reduction, Wanted(), target)
    if isinstance(system, BilinearSystem):
        return system.explicit()
    if isinstance(system, LiftedSystem):  # With notes on what its matrices leave out.
        return assemble(system, Wanted(form="quadratic-bilinear"))
    is_mechanical = isinstance(system, SecondOrderSystem) and not system.forces
    if is_mechanical or isinstance(system, LinearSystem | QuadraticBilinearSystem):
        return system
    if system.lower().devices:
        raise needs_a_form(target)
    return LinearSystem.convert(system)


def matrices_of(system: System) -> tuple[dict[str, Matrix], System]:
    """The matrices of what `system_in` gave, and the system whose labels fit them.

    They are dense, unless they are large and mostly zero.
    """
    matrices: dict[str, Matrix] = {}
    if isinstance(system, QuadraticBilinearSystem):
        if system.order**2 > _MOST_COLUMNS:
            raise UnsupportedError(f"H would have {system.order**2:,} columns: write .npz")
        system, matrices["H"], matrices["N"] = system.to_matrices()
    if isinstance(system, SecondOrderSystem):
        names = ["M", "D", "K", "B", "C", "Cv", "feedthrough"]
    else:
        names = list("EABCD")
    matrices = {name: M for name in names if (M := getattr(system, name)) is not None} | matrices
    if isinstance(system, BilinearSystem):
        matrices["N"] = sp.hstack([sp.csr_array(Ni) for Ni in system.N])
        matrices |= {f"D{k}": Dk for k, Dk in enumerate(system.series, 2)}
    return {
        name: sp.csr_array(M) if _is_sparse(M) else dense(M) for name, M in matrices.items()
    }, system


def entries_of(reduction: Reduction, target: str) -> tuple[dict[str, Matrix], dict[str, Any]]:
    """The matrices of the one model of `reduction`, and the entries for its labels."""
    matrices, system = matrices_of(system_in(reduction, target))
    return matrices, label_entries(system)
