"""The Carleman operator against explicit Kronecker matrices, and on ladders too large for those."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from benchmarks.runs import command
from mor_plugins import circuits, registry
from mor_plugins.contracts import Goal
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices, Law, argument
from netlist.expr import call

SIZES = {"q1": 20, "p2": 1, "q2": 1}


def _branches(n: int) -> sp.csr_array:
    return sp.csr_array(
        sp.diags_array([np.r_[1, -np.ones(n - 1)], np.ones(n - 1)], offsets=[0, -1])
    )


def structured(n: int) -> BilinearSystem:
    L, b = _branches(n), np.eye(n, 1)
    diodes = Devices(Law(1, call("exp", 40 * argument(0)) - 1), (L,), L.T)
    return BilinearSystem.convert(NonlinearSystem(-L.T @ L, b, b.T, devices=(diodes,)))


def explicit(n: int) -> BilinearSystem:
    L, I, b = _branches(n), sp.eye_array(n), sp.eye_array(n, 1)
    A1, squares = -41 * L.T @ L, sp.csr_array(sp.kron(L, L))[:: n + 1]
    A = sp.block_array([[A1, -800 * L.T @ squares], [None, sp.kronsum(A1, A1)]], format="csc")
    N = sp.vstack([sp.csr_array((n, n)), sp.kron(b, I) + sp.kron(I, b)], format="csr")
    N.resize(A.shape)
    return BilinearSystem(A, N, np.eye(n + n * n, 1))


def _reduce(form: Callable[[int], BilinearSystem], n: int) -> tuple[float, complex]:
    """CPU seconds from the circuit to the model, and a value of the model's second kernel."""
    start = time.process_time()
    model = registry.reducer("bai-skoogh").run(form(n), Goal(), **SIZES).model
    return time.process_time() - start, model.transfer(1j, 2j).item()


def _command(nodes: int, sizes: list[str]) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        deck = circuits.write("ladder", folder, nodes)
        small = deck.with_name("small.cir")
        result, usage = command("reduce", deck, "--method", "bai-skoogh", "-o", small, *sizes)
    return {
        "Case": f"The command, `{' '.join(sizes)}`",
        "Bilinear states": nodes + nodes**2,
        "Order": result["order"],
        "Error": round(result["error"], 3),
        "Seconds": round(usage.seconds, 1),
        "Peak GB": round(usage.megabytes / 1024, 2),
    }


def rows(quick: bool) -> list[dict]:
    # First, since a child starts with the peak memory of its parent.
    paper = [f"-O{name}={value}" for name, value in SIZES.items()]
    cases = [(200 if quick else 2000, paper), (2000, ["--order", "12"]), (20_000, paper)]
    commands = [_command(*case) for case in cases[: 1 if quick else None]]
    return [_ratio(100 if quick else 500), *commands]


def _ratio(n: int) -> dict:
    _reduce(structured, 20)
    fast, value = min((_reduce(structured, n) for _ in range(5)), key=lambda run: run[0])
    slow, reference = _reduce(explicit, n)
    return {
        "Case": "The method, beside explicit matrices",
        "Bilinear states": n + n**2,
        "Seconds": round(fast, 3),
        "Explicit seconds": round(slow, 2),
        "Speed-up": round(slow / fast, 1),
        "Difference": float(f"{abs(value / reference - 1):.1g}"),
    }
