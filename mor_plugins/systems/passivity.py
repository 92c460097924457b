"""Stability and passivity of linear systems and blocks.

The structure of the matrices settles most cases at any size. Otherwise eigenvalues do, so that no
band is too narrow to be seen. The answer is None where the question does not apply, or where the
structure is silent and the system is too large for eigenvalues.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mor_plugins.linalg.pencil import is_symmetric
from mor_plugins.systems.base import System
from mor_plugins.systems.frequency import Modes, frequency_grid, gains
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Matrix, argument
from netlist.expr import derivative

LARGEST_FOR_POLES = 2000  # states: the dense eigenvalue problem takes cubic time
LARGEST_FOR_HAMILTONIAN = 800  # fewer, since its matrix has twice the order
_SLACK = 1e-9  # of the gain: rounding puts a lossless response on either side of zero


def is_semidefinite(M: Matrix, sizes: np.ndarray | None = None) -> bool:
    """Whether the symmetric M has no negative eigenvalue, up to rounding.

    `sizes` gives the magnitude of the terms from which each row was summed.
    """
    M = sp.csr_array(M)
    rows = abs(M).sum(axis=1)
    diagonal = M.diagonal() + 1e-13 * (rows if sizes is None else np.maximum(rows, sizes))
    if np.all(diagonal >= rows - np.abs(M.diagonal())):
        return True
    live = rows > 0
    if np.any(diagonal[live] <= 0):
        return False
    scale = sp.diags_array(1 / np.sqrt(diagonal[live]))
    M = (M + sp.diags_array(diagonal * (1 + 1e-11) - M.diagonal()))[live][:, live]
    try:  # Cholesky in effect: with no pivoting, every pivot is positive.
        lu = splu(
            sp.csc_array(scale @ M @ scale),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and np.all(lu.U.diagonal() > 0))


def is_dissipative(E: Matrix, A: Matrix) -> bool:
    """Whether x^T E x is an energy that never grows: E and -(A + A^T) are semidefinite."""
    sizes = np.asarray(abs(A).sum(axis=1)).ravel()
    return is_symmetric(E) and is_semidefinite(E) and is_semidefinite(-(A + A.T), sizes)


def is_stable(system: System | Multiport) -> bool | None:
    """Whether no pole lies in the open right half plane. A block's pins are held still."""
    if (linear := _linear(system)) is None:
        return None
    if isinstance(system, Multiport):
        p = len(system.pins)
        linear = LinearSystem(linear.A[p:, p:], linear.B[p:], E=linear.E[p:, p:])
    if not linear.is_finite:
        return False
    if is_dissipative(linear.E, linear.A):
        return True
    if linear.order > LARGEST_FOR_POLES:
        return None
    modes = Modes(linear)
    return bool(np.all(modes.poles.real <= modes.blur))


def is_passive(system: System | Multiport) -> bool | None:
    """Whether H is positive real: stable, with H + H^* semidefinite in the right half plane.

    A system's outputs must pair with its inputs. A block is judged at its pins, with its sources
    off.
    """
    if (linear := _linear(system)) is None:
        return None
    if isinstance(system, Multiport):
        p = len(system.pins)
        linear = LinearSystem(linear.A, np.eye(linear.order, p), E=linear.E)
    if linear.inputs != linear.outputs:
        return None
    if has_passive_structure(linear):
        return True
    if linear.order > LARGEST_FOR_HAMILTONIAN:
        return None
    for view in _views(linear) if isinstance(system, Multiport) else [linear]:
        if (modes := Modes(view)).proper is not None:
            return _is_positive_real(modes, modes.proper)
    return None


def has_passive_structure(system: LinearSystem) -> bool:
    """Whether x^T E x / 2 is a stored energy that grows by no more than the power u^T y."""
    A, B, C, D = (sp.csr_array(M) for M in (system.A, system.B, system.C, system.D))
    E = sp.block_diag([system.E, sp.csr_array(D.shape)], format="csr")
    return is_dissipative(E, sp.block_array([[A, B], [-C, -D]], format="csr"))


def _linear(system: System | Multiport) -> LinearSystem | None:
    if isinstance(system, LinearSystem):
        return system
    form = system.system if isinstance(system, Multiport) else system.lower()
    return None if form.devices else LinearSystem(form.A, form.B, form.C, form.D, form.E)


def _views(impedance: LinearSystem) -> Iterator[LinearSystem]:
    """A block's admittance, then its impedance, in case only that exists."""
    pins, (n, p) = sp.csr_array(impedance.B), impedance.B.shape
    A = sp.block_array([[impedance.A, pins], [-pins.T, None]])
    E = sp.block_diag([impedance.E, sp.csr_array((p, p))])
    yield LinearSystem(A, np.eye(n + p, p, -n), E=E)
    yield impedance


def _is_positive_real(modes: Modes, proper: LinearSystem) -> bool:
    poles, M = modes.poles, modes.M
    if np.any(poles.real > modes.blur) or not _stores_energy(M, np.abs(M).max(initial=0.0)):
        return False
    # Where D has no loss, H ends as C B / s, which is too small for any slack to be fair to it.
    levels, U = np.linalg.eigh(proper.D + proper.D.T)
    U = U[:, np.abs(levels) <= 1e-14 * np.abs(levels).max(initial=0.0)]
    B, C = proper.B @ U, U.T @ proper.C
    if not _stores_energy(C @ B, float(np.linalg.norm(B) * np.linalg.norm(C))):
        return False
    modes.M = np.zeros_like(M)  # It is lossless, and would only drown the rest.
    moving = np.abs(poles[np.abs(poles) > modes.blur])
    low, high = (moving.min() / 1e3, moving.max() * 1e3) if len(moving) else (1e-12, 1e12)
    grid = frequency_grid(poles, low, high)
    # One slack for all frequencies would hide the quiet ones behind the loudest.
    floor = _SLACK * max(float(np.median(gains(modes(1j * grid)))), np.finfo(float).tiny)
    edges = np.union1d(grid, crossings(proper, floor / 2, np.sqrt(low * high)))
    omegas = np.concatenate([edges, (edges[1:] + edges[:-1]) / 2, [edges[0] / 2, 2 * edges[-1]]])
    # A pole on the axis needs a semidefinite residue, which shows just to its right.
    lossless = poles[poles.real >= -modes.blur]
    steps = np.outer([1e-6, 1e-9], np.exp([-1.4j, 0, 1.4j])).reshape(-1, 1)
    beside = 1j * lossless.imag + steps * np.maximum(np.abs(lossless), 1e3 * low)
    offset = 10 * modes.blur[poles.real >= -modes.blur].max(initial=0.0)
    H = modes(np.concatenate([1j * omegas, beside.ravel()]) + offset)
    H = H[np.isfinite(H).all(axis=(1, 2))]
    return bool(np.all(_lowest(H) >= -floor - _SLACK * gains(H)))


def _stores_energy(M: np.ndarray, size: float) -> bool:
    """Whether M could be a capacitance matrix: symmetric and semidefinite."""
    return bool(max(np.abs(M - M.T).max(initial=0.0), -_lowest(M[None])[0]) <= 1e-7 * size)


def _lowest(H: np.ndarray) -> np.ndarray:
    """The least eigenvalue of the Hermitian part of each matrix in a stack."""
    parts = (H + H.conj().transpose(0, 2, 1)) / 2
    return np.asarray(np.linalg.eigvalsh(parts).min(axis=1, initial=np.inf))


def crossings(system: LinearSystem, level: float, shift: float) -> np.ndarray:
    """Frequencies that include all at which an eigenvalue of (H + H^*) / 2 equals -level.

    Those are the imaginary eigenvalues of the Hamiltonian pencil. Taking every eigenvalue spares
    the decision which of them are imaginary. Shift and invert needs no inverse of D + D^T.
    """
    A, B, C, D, n = system.A, system.B, system.C, system.D, system.order
    O, R = np.zeros((n, n)), D + D.T + 2 * level * np.eye(len(D))
    mass = np.eye(2 * n + len(D), 2 * n)
    pencil = np.block([[A, O, B], [O, -A.T, -C.T], [C, B.T, R]])
    shift *= 1.0137  # Off any pole.
    pencil[:, : 2 * n] -= shift * mass
    inverses = np.linalg.eigvals(np.linalg.solve(pencil, mass)[: 2 * n])
    omegas = (1 / inverses[np.abs(inverses) > 1e-15 / shift]).imag
    return np.asarray(omegas[omegas > 0])


def has_negative_resistance(system: NonlinearSystem, states: np.ndarray) -> bool:
    """Whether some device's current falls as its own voltage rises, at any column of `states`."""
    for group in system.devices:
        if group.law.arity == 1 and not group.law.junction:
            slopes = group.evaluate(derivative(group.law.current, argument(0).name), states)
            own = np.asarray(sp.csr_array(group.reads[0]).multiply(group.feeds.T).sum(axis=1))
            if np.any(own[:, None] * slopes < 0):
                return True
    return False
