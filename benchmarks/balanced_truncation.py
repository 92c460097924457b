"""Balanced truncation beside pyMOR's, on the same matrices, and alone on a larger grid.

pyMOR gets the matrices in memory. Ours is timed twice: the method alone, and the whole command,
which starts Python, reads the file, validates the model and writes it. Seconds are CPU seconds.
"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import mor_plugins as mor
from benchmarks.runs import command
from mor_plugins.measure.response_error import ResponseError
from mor_plugins.reducers.bt import bt

ORDER = 20
LARGEST_FOR_PYMOR = 100_000


def _mesh(side: int) -> tuple[sp.csr_array, sp.dia_array, sp.dia_array, np.ndarray]:
    """The incidence matrix, the conductances to ground along one edge, capacitances and ports."""
    n, random = side**2, np.random.default_rng(0)
    step = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    incidence = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)])
    ports = np.zeros((n, 2))
    ports[[n // 3 + side // 4, n - 1], [0, 1]] = 1
    edge = sp.diags_array(1.0 * (np.arange(n) < side))
    return sp.csr_array(incidence.T), edge, sp.diags_array(random.uniform(0.5, 1.5, n)), ports


def rc_grid(side: int) -> mor.LinearSystem:
    N, G, C, B = _mesh(side)
    return mor.LinearSystem(-(N @ N.T + G), B, E=C)


def rlc_grid(side: int) -> mor.LinearSystem:
    """Each branch is a resistor and an inductor in one state, since pyMOR needs a regular E."""
    N, G, C, B = _mesh(side)
    branches = sp.eye_array(N.shape[1])
    A = sp.block_array([[-G, -N], [N.T, -branches]])
    return mor.LinearSystem(
        A, np.pad(B, [(0, N.shape[1]), (0, 0)]), E=sp.block_diag([C, 4 * branches])
    )


def _pymor(system: mor.LinearSystem) -> tuple[mor.LinearSystem, float]:
    from pymor.core.logger import set_log_levels
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    model = mor.convert(system, "pymor")
    start = time.process_time()
    reduced = BTReductor(model).reduce(ORDER)
    return mor.read(reduced), time.process_time() - start


def _command(system: mor.LinearSystem) -> tuple[mor.LinearSystem, float]:
    """The model and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        full, small = Path(folder, "full.mat"), Path(folder, "small.mat")
        scipy.io.savemat(full, {name: getattr(system, name) for name in "EABC"})
        _, usage = command("reduce", full, "--method", "bt", "--order", ORDER, "-o", small)
        return mor.read(small), usage.seconds


def row(case: str, side: int) -> dict:
    system = {"rc": rc_grid, "rlc": rlc_grid}[case](side)
    ours, whole = _command(system)
    result = {"Grid": case.upper(), "States": system.order, "Command s": whole}
    if system.order > LARGEST_FOR_PYMOR:
        return result
    start = time.process_time()
    bt(system, mor.Goal(order=ORDER))
    alone = time.process_time() - start
    theirs, seconds = _pymor(system)
    error = ResponseError(system)
    return result | {
        "Method s": alone,
        "pyMOR s": seconds,
        "Method, times faster": seconds / alone,
        "Command, times faster": seconds / whole,
        "Error": f"{error(ours):.1e}",
        "pyMOR's error": f"{error(theirs):.1e}",
    }


def rows(quick: bool) -> list[dict]:
    cases = [("rc", 300), ("rlc", 80), ("rc", 520)]
    return [row(*case) for case in ([("rc", 50), ("rlc", 20)] if quick else cases)]
