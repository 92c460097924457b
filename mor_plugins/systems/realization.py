"""Modal coordinates, in which a small dense model is written with few elements."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.linalg.factor import dense
from mor_plugins.linalg.modal import MOST_GROWTH, Modes, diagonalize, modal_form
from mor_plugins.systems.loading import matched
from mor_plugins.systems.nonlinear import NonlinearSystem

LARGEST = 2000  # Beyond this many states, dense algebra costs more than it can save.
ACCURACY = 1e-6  # to which the new form must respond like the old: well below a usual --tol
LEAST_PIVOT = 0.02  # of the largest entry of a pair; SPICE takes no pivot below 0.001
FAINT = 1e-6  # of the largest capacitance: a smaller one makes a mode too fast to separate
NOISE = 1e-13  # of the largest entry nearby: a smaller one is rounding, yet would be an element
MOST_ROUNDING = 1e-9  # of a conductance: a larger gap at DC comes from states that have no rest
LEAST_CONDUCTANCE = 1e-9  # Well above the gmin and the pivot threshold of simulators.
CAUTIOUS_GROWTH = 10.0  # of the last attempt, which leaves close modes coupled


def sparsify(system: NonlinearSystem, keep: int) -> NonlinearSystem:
    """The same system with its linear part block diagonal, bordered by the first `keep` states.

    Those states and their equations stay in place, and no capacitor joins them to a mode. A block
    is a real mode or an oscillating pair; it is larger only where modes are too close to separate.
    States are scaled to about the size of the pins or the outputs, and algebraic states that no
    device touches are solved for. The system comes back as it is when the result would have more
    entries, or would not reproduce its response.
    """
    if not keep < system.order <= LARGEST:
        return system
    inner = free_states(system, keep)
    if not inner.any() or (not keep and _devices_hold_the_charge(system)):
        return system
    for start, free, growth in _attempts(system, inner):
        with suppress(np.linalg.LinAlgError):
            model, rates = _in_modes(start, free, growth)
            if _entries(model) > 1.1 * _entries(system):
                break
            if _agree(system, model, keep, rates):
                return _with_rest_of(system, model, keep)
    return system


def _with_rest_of(system: NonlinearSystem, model: NonlinearSystem, pins: int) -> NonlinearSystem:
    """The model with the system's conductances between its pins at DC, to the last digits.

    A leak of 1e-12 S is what remains of modes that conduct 1e-2 S, whose rounding would swamp it.
    """
    if system.devices or not pins:
        return model
    A = dense(model.A)
    try:
        gap = _at_rest(dense(system.A), pins) - _at_rest(A, pins)
    except np.linalg.LinAlgError:
        return model
    border = A[:pins, :pins]
    gap = np.where(border == border.T, (gap + gap.T) / 2, gap) * (border != 0)
    if np.all(abs(gap) <= MOST_ROUNDING * abs(border).max()):
        border += gap
    return replace(model, A=A)


def _at_rest(A: np.ndarray, pins: int) -> np.ndarray:
    lift = np.vstack([np.eye(pins), -np.linalg.solve(A[pins:, pins:], A[pins:, :pins])])
    return np.asarray(lift.T @ A @ lift)


def _devices_hold_the_charge(system: NonlinearSystem) -> bool:
    """Then the linear part's modes say nothing of the system, and may be mere rounding."""
    in_devices = system.jacobians(np.zeros(system.order))[0] - system.E
    return bool(FAINT * abs(in_devices).max() > abs(system.E).max())


def _attempts(
    system: NonlinearSystem, inner: np.ndarray
) -> Iterator[tuple[NonlinearSystem, np.ndarray, float]]:
    """The system, the states to mix, and how far to go in separating modes: ever more cautious."""
    yield system, inner, MOST_GROWTH
    # Taking a capacitor off a very fast mode leaves huge conductances that cancel. So the
    # directions that store almost nothing join the border.
    part = np.ix_(inner, inner)
    V, W = np.eye(system.order), np.eye(system.order)
    W[part], stored, V[part] = diagonalize(dense(system.E)[part])
    free = inner.copy()
    free[inner] = np.abs(stored) > FAINT * np.abs(stored).max()
    if free.any() and (free != inner).any():
        system, inner = system.project(V, W), free
        yield system, inner, MOST_GROWTH
    yield system, inner, CAUTIOUS_GROWTH


def free_states(system: NonlinearSystem, keep: int) -> np.ndarray:
    """Which states may be mixed. Where devices touch only a few, those stay, like pins."""
    inner = np.arange(system.order) >= keep
    reads, feeds = _device_ports(system)
    touched = inner & (reads.any(axis=0) | feeds.any(axis=1))
    if touched.sum() < inner.sum():
        inner &= ~touched
    # A branch that only ties pins together has no mode.
    linked = dense(abs(system.E) + abs(system.A)) * inner
    return np.asarray(inner & linked.any(axis=1))


def _device_ports(system: NonlinearSystem) -> tuple[np.ndarray, np.ndarray]:
    """What the devices read, as rows, and what they feed, as columns."""
    none = np.zeros((0, system.order))
    reads = [dense(R) for group in system.devices for R in group.reads]
    feeds = [dense(group.feeds) for group in system.devices]
    return np.vstack([none, *reads]), np.hstack([none.T, *feeds])


def _entries(system: NonlinearSystem) -> int:
    matrices = [system.E, system.A, system.B, system.C, system.D]
    for group in system.devices:
        matrices += [*group.reads, group.feeds]
    return sum(sp.csr_array(M).count_nonzero() for M in matrices)


def _in_modes(
    system: NonlinearSystem, inner: np.ndarray, growth: float
) -> tuple[NonlinearSystem, np.ndarray]:
    """The system with the other states first and then the modes, and the rates of the modes."""
    E, A, n = dense(system.E), dense(system.A), system.order
    border, states = np.flatnonzero(~inner), np.flatnonzero(inner)
    b = len(border)
    V, W = np.zeros((n, n)), np.zeros((n, n))
    V[border, :b] = W[border, :b] = np.eye(b)
    pattern = np.zeros((n, n), dtype=bool)
    pattern[:b], pattern[:, :b] = True, True
    dynamic, algebraic = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
    blocks: list[slice] = []
    branches: list[int] = []

    count, labels = connected_components(((E != 0) | (A != 0))[np.ix_(states, states)])
    at = b
    for group in (states[labels == label] for label in range(count)):
        modes = _as_branches(E, A, group, border)
        branches += [at] if modes else []
        modes = modes or modal_form(E[np.ix_(group, group)], A[np.ix_(group, group)], growth)
        end = at + len(group)
        V[group, at:end], W[group, at:end] = modes.V, modes.W
        moving = slice(at, at + sum(modes.blocks))
        tied = slice(moving.stop + modes.algebraic, end)
        dynamic[moving], algebraic[moving.stop : tied.start] = True, True
        pattern[moving, tied], pattern[tied, moving] = True, True
        for size in [*modes.blocks, *[1] * (end - moving.stop)]:
            blocks.append(slice(at, at + size))
            pattern[blocks[-1], blocks[-1]] = at < tied.start
            at += size

    for block in blocks:
        # The capacitor of a branch has no diagonal, but gets one from its only neighbour.
        if block.stop - block.start == 2 and block.start not in branches:
            shear = _shear(W[:, block].T @ A @ V[:, block])
            V[:, block], W[:, block] = V[:, block] @ shear, W[:, block] @ np.linalg.inv(shear).T

    # Move the capacitive coupling between the border and the modes into conductances.
    V[:, :b] -= V[:, dynamic] @ (W[:, dynamic].T @ E[:, border])
    W[:, :b] -= W[:, dynamic] @ (E[border] @ V[:, dynamic]).T
    E_modal = np.diag(dynamic.astype(float))
    left = W[:, :b].T @ E @ V[:, :b]
    E_modal[:b, :b] = left * (np.abs(left) > 0.1 * NOISE * np.abs(E[np.ix_(border, border)]))
    A_modal = np.where(pattern, W.T @ A @ V, 0.0)

    rates = np.zeros(n)
    for block in blocks:
        rates[block] = np.abs(A_modal[block, block]).max()
    model = replace(system.project(V, W), E=E_modal, A=A_modal)
    columns, rows = _scales(model, b, blocks, rates, dynamic)
    model = model.project(sp.diags_array(columns), sp.diags_array(rows))
    return _tidied(_without(model, algebraic), b), rates[dynamic]


def _as_branches(
    E: np.ndarray, A: np.ndarray, group: np.ndarray, border: np.ndarray
) -> Modes | None:
    """RLC branches stay as they are: half their states meet the border, but all modes would."""
    inside, unit = np.ix_(group, group), np.eye(len(group))
    if len(group) > 2 * len(border) or not np.array_equal(E[inside], unit):
        return None
    drives = A[np.ix_(group, border)] - A[inside] @ E[np.ix_(group, border)]
    loads = A[np.ix_(border, group)] - E[np.ix_(border, group)] @ A[inside]
    if 2 * np.count_nonzero(drives.any(axis=1) | loads.any(axis=0)) != len(group):
        return None
    return Modes(unit, unit, [len(group)], 0)


def _shear(pair: np.ndarray) -> np.ndarray:
    """New coordinates for an oscillating pair, in which its diagonal is not small.

    At DC a nearly lossless pair has no pivot. A simulator then eliminates the pins first, which
    fills its whole matrix, and it keeps that order for the transient.
    """
    shear = np.eye(2)
    if np.abs(pair.diagonal()).min() < 0.5 * LEAST_PIVOT * np.abs(pair).max():
        row = int(abs(pair[0, 1]) > abs(pair[1, 0]))
        shear[row, 1 - row] = LEAST_PIVOT
    return shear


def _scales(
    model: NonlinearSystem, b: int, blocks: list[slice], rates: np.ndarray, dynamic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the states and the equations of the modes.

    A state is as large as the pins that drive it or, where more than pins drive it, as its largest
    share in an output or a device's argument. Its own conductance is the largest entry of its
    column, so that a simulator accepts the diagonal as its pivot and nothing fills in.
    """
    A = dense(model.A)
    reads, feeds = _device_ports(model)
    drive = np.abs(A[:, :b]).max(axis=1, initial=0.0)
    load = np.abs(A[:b]).max(axis=0, initial=0.0)
    share = np.abs(np.vstack([reads, dense(model.C)])).max(axis=0, initial=0.0)
    driven_within = np.count_nonzero(np.hstack([feeds, dense(model.B)]), axis=1)
    slowest = 1e-6 * np.median(rates[dynamic]) if dynamic.any() else 0.0
    # A lossless mode has no rate of its own. It moves at about the w with w (g + w c) = drive load.
    g, c = (np.abs(M.diagonal()[:b]).max(initial=0.0) for M in (A, model.E))
    divisor = g + np.sqrt(c * drive * load)
    coupled = drive * load / np.where(divisor, divisor, np.inf)
    floors = dynamic * np.maximum(slowest, coupled * (rates < 1e-3 * coupled))
    columns, rows = np.ones(model.order), np.ones(model.order)
    for block in blocks:
        rate = max(rates[block.start], floors[block].max()) or 1.0
        seen, driven = share[block].max(), drive[block].max()
        size = 1 / seen if seen and (driven_within[block].any() or not driven) else driven / rate
        size = size or 1.0
        conductance = size * load[block].max() or size * seen or 1.0
        boost = np.sqrt(max(1.0, LEAST_CONDUCTANCE / conductance))  # On both sides, for symmetry.
        columns[block], rows[block] = boost * size, boost * conductance / (rate * size)
    return columns, rows


def _without(model: NonlinearSystem, algebraic: np.ndarray) -> NonlinearSystem:
    """The model with those of its decoupled algebraic states solved for that no device touches."""
    reads, feeds = _device_ports(model)
    gone = algebraic & ~reads.any(axis=0) & ~feeds.any(axis=1)
    if not gone.any():
        return model
    A = dense(model.A)
    into = -A[np.ix_(~gone, gone)] / A.diagonal()[gone]
    out = -dense(model.C)[:, gone] / A.diagonal()[gone]
    row, B, c = A[np.ix_(gone, ~gone)], dense(model.B)[gone], model.c[gone]
    rest = model.project(sp.eye_array(model.order, format="csc")[:, ~gone])
    tested = np.eye(model.order)[~gone]
    tested[:, gone] = into
    return replace(
        rest,
        noise=None if model.noise is None else tested @ model.noise @ tested.T,
        A=rest.A + into @ row,
        B=rest.B + into @ B,
        c=rest.c + into @ c,
        C=rest.C + out @ row,
        D=rest.D + out @ B,
        d=rest.d + out @ c,
    )


def _tidied(model: NonlinearSystem, b: int) -> NonlinearSystem:
    """The model without the couplings and asymmetries of rounding: each would be an element."""
    E, A = (
        np.where(np.abs(M - M.T) <= 1e-10 * np.abs(M), (M + M.T) / 2, M)
        for M in (dense(model.E), dense(model.A))
    )
    for M in (A[b:, :b], A[:b, b:].T):
        M[np.abs(M) < NOISE * np.abs(M).max(axis=1, keepdims=True, initial=0.0)] = 0.0
    for M in (A[:b, :b], E[:b, :b]):
        root = np.sqrt(np.abs(M.diagonal()))
        M[np.abs(M) < 0.01 * NOISE * np.outer(root, root)] = 0.0
    return replace(model, E=E, A=A)


def _agree(system: NonlinearSystem, model: NonlinearSystem, pins: int, rates: np.ndarray) -> bool:
    """Whether both look alike from pins, inputs, outputs and devices, across the spectrum."""
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    middle = np.median(rates)
    span = max(rates.min() / 3, 1e-6 * middle), min(rates.max(), 1e5 * middle)
    for s in np.geomspace(*span, 5) * (0.1 + 1j):
        loads = np.abs((s * system.E - system.A).diagonal()[:pins])
        loads[loads == 0] = loads.max(initial=0.0) or 1.0
        if pins:
            loads = matched(_response(system, loads, s)[0][:pins, :pins] / loads, loads)
        expected, size = _response(system, loads, s)
        # Decades above the slow modes, the rounding of E decides the response of both.
        allowed = ACCURACY * np.clip(abs(s) / min(1e5 * span[0], 10 * middle), 1, 1e4) * size
        if not (np.abs(_response(model, loads, s)[0] - expected) <= allowed).all():
            return False
    return True


def _response(system: NonlinearSystem, loads: np.ndarray, s: complex) -> tuple[np.ndarray, ...]:
    """From a volt behind each pin's load, from inputs and from devices, to pins, outputs and
    devices. Then the sizes beside which an error in each would matter.
    """
    p, (reads, feeds) = len(loads), _device_ports(system)
    pins = np.eye(system.order, p)
    drives = np.column_stack([pins * loads, dense(system.B), system.c, feeds])
    X = np.linalg.solve(dense(s * system.E - system.A) + pins * loads @ pins.T, drives)
    rows = np.vstack([pins.T, dense(system.C), reads])
    H = rows @ X
    H[p : p + system.outputs, p : p + system.inputs + 1] += np.c_[dense(system.D), system.d]
    size = np.abs(H) + 1e-3 * np.abs(rows).sum(axis=1)[:, None] * np.abs(X).max(axis=0, initial=0.0)
    size[:p, :p] = 1.0
    return H, size
