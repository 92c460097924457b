"""An input-output view of a block, and the way back from a model of that view to the pins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.errors import PluginError
from mor_plugins.linalg.factor import Factor
from mor_plugins.systems.labels import ADMITTANCE, HYBRID, IMPEDANCE, Labels, Signals
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.terminals import inner_signals
from mor_plugins.systems.trajectory import Trajectory
from netlist.devices import Matrix


@dataclass(frozen=True, eq=False)
class PortView:
    """`system` is the block in deviations from the state `x0`, with an input and an output per pin.

    A pin that is `by_voltage` has its voltage as input and its current as output. Any other has
    its voltage as output, and as input its current plus `shunt` times its voltage: the shunt gives
    a floating block a path to ground, and `restore` takes it away again.
    """

    block: Multiport
    by_voltage: np.ndarray
    shunt: np.ndarray
    x0: np.ndarray
    u0: np.ndarray
    kept: np.ndarray  # the block's states that are the view's first states
    system: NonlinearSystem

    @classmethod
    def of(cls, block: Multiport, x0: np.ndarray, held: np.ndarray, rate: float) -> PortView:
        """The view about x0. A source outside sets the voltage of each pin that is `held`.

        `rate` is a typical frequency in radians per second, at which shunts are matched.
        """
        form, p = block.system, len(block.pins)
        E, A = form.jacobians(x0)
        is_plain = _only_conducts(form, p)
        by_voltage, shunt = held & (is_plain | block.is_linear), np.zeros(p)
        for pins in floating_groups(block, A, by_voltage):
            if block.is_linear or (len(pins) == 1 and is_plain[pins[0]]):
                by_voltage[pins[0]] = True
            else:
                shunt[pins] = _admittances(E, A, p, rate)[pins]
        # A current forced into an inductor alone would make the pin's voltage its derivative.
        bare = ~by_voltage & (E.diagonal()[:p] == 0) & (A.diagonal()[:p] == 0) & (shunt == 0)
        if bare.any() and not block.is_linear:
            shunt[bare] = _admittances(E, A, p, rate)[bare]
        view = cls._build(block, by_voltage, shunt, x0, by_voltage & is_plain)
        try:
            Factor(view.system.jacobians(np.zeros(view.system.order))[1])
        except np.linalg.LinAlgError:  # Inductors join two driven pins, or the like.
            nowhere = np.zeros(p, dtype=bool)
            return cls._build(block, nowhere, _admittances(E, A, p, rate), x0, nowhere)
        return view

    @classmethod
    def _build(
        cls,
        block: Multiport,
        by_voltage: np.ndarray,
        shunt: np.ndarray,
        x0: np.ndarray,
        direct: np.ndarray,
    ) -> PortView:
        """A `direct` pin's voltage stops being a state. Another driven pin's current is one."""
        form, p, n = block.system, len(block.pins), block.system.order
        inner = np.array([source.bias for source in block.sources], dtype=float)
        inner = inner * (not block.is_linear)
        rest = -form.force(x0, inner)[:p] + shunt * x0[:p]
        u0 = np.concatenate([np.where(by_voltage, x0[:p], rest), inner])
        kept = np.setdiff1d(np.arange(n), np.flatnonzero(direct))
        sensed = np.flatnonzero(by_voltage & ~direct)
        order, pins = len(kept) + len(sensed), sp.eye_array(n, p, format="csr")
        # The block's states are T z + S u, and the sensed currents J z.
        T = _ones(kept, np.arange(len(kept)), (n, order))
        J = _ones(sensed, len(kept) + np.arange(len(sensed)), (p, order))
        S = pins @ sp.diags_array(direct.astype(float))
        by_current = pins @ sp.diags_array((~by_voltage).astype(float))
        A = form.A - pins @ sp.diags_array(shunt) @ pins.T
        inside = replace(form, A=A).project(T)
        coupling = T.T @ pins @ J
        system = NonlinearSystem(
            inside.A + coupling - coupling.T,
            sp.hstack([T.T @ (by_current + A @ S) + J.T, inside.B]),
            sp.vstack([by_current.T @ T + J - S.T @ A @ T, inside.C]),
            sp.block_array([[-S.T @ A @ S, -S.T @ form.B], [form.C @ S, form.D]]),
            inside.E,
            inside.devices,
            inside.c,
            np.concatenate([-S.T @ form.c, form.d]),
        )
        z0 = np.concatenate([x0[kept], rest[sensed]])
        return cls(block, by_voltage, shunt, x0, u0, kept, system.shifted(z0, u0))

    @property
    def centred(self) -> NonlinearSystem:
        """`system` with outputs that are zero at rest. Its models are what `restore` takes."""
        return replace(self.system, d=np.zeros(self.system.outputs)).labelled(self._labels())

    def _labels(self) -> Labels:
        drives, responses = [], []
        for pin, by_voltage, shunt in zip(
            self.block.pins, self.by_voltage, self.shunt, strict=True
        ):
            current = f"i({pin})" + (f"+{shunt:.12g}*v({pin})" if shunt else "")
            drives.append(f"v({pin})" if by_voltage else current)
            responses.append(f"i({pin})" if by_voltage else f"v({pin})")
        sources, taps, notes = inner_signals(self.block)
        inputs = replace(Signals.electrical(drives) + sources, levels=self.u0)
        outputs = replace(Signals.electrical(responses) + taps, levels=self.system.d)
        ports = HYBRID if self.by_voltage.any() else IMPEDANCE
        ports = ADMITTANCE if self.by_voltage.all() else ports
        if self.shunt.any() or not drives:  # With a shunt it is no longer the block's own.
            return Labels(inputs, outputs, notes=notes)
        return Labels(inputs, outputs, None, ports, self.block.pins, notes=notes)

    def trajectory(self, run: Trajectory) -> Trajectory:
        """A run of the block, as a run of the view."""
        form, p = self.block.system, len(self.block.pins)
        flow = -form.force(run.states, run.inputs, run.times)[:p]
        if len(run.times) > 1:
            flow = flow + np.gradient(form.charge(run.states, run.times)[:p], run.times, axis=1)
        volts = run.states[:p]
        ports = np.where(self.by_voltage[:, None], volts, flow + self.shunt[:, None] * volts)
        sensed = self.kept[self.kept < p]
        sensed = sensed[self.by_voltage[sensed]]
        states = [(run.states.T - self.x0).T[self.kept], (flow.T - self.system.d[:p]).T[sensed]]
        inputs = (np.vstack([ports, run.inputs]).T - self.u0).T
        return Trajectory(run.times, np.vstack(states), inputs)

    def restore(self, model: NonlinearSystem) -> Multiport:
        """The states are the pin voltages, the model's own, and each current that is an input."""
        if (model.inputs, model.outputs) != (self.system.inputs, self.system.outputs):
            raise PluginError(
                f"the model has {model.inputs} inputs and {model.outputs} outputs, "
                f"where {self.system.inputs} and {self.system.outputs} are needed"
            )
        p, r = len(self.block.pins), model.order
        voltage, current = np.flatnonzero(self.by_voltage), np.flatnonzero(~self.by_voltage)
        n, extra = p + r + len(current), p + r + np.arange(len(current))
        Z = _ones(np.arange(r), p + np.arange(r), (r, n))
        # The view's inputs are U x + inner sources - u0.
        U = _ones(np.r_[voltage, current], np.r_[voltage, extra], (model.inputs, n))
        inner = sp.eye_array(model.inputs, format="csr")[:, p:]
        Y, Y_inner = model.C @ Z + model.D @ U, model.D @ inner
        y0 = model.d + self.system.d - model.D @ self.u0
        # A pin's output enters its own current law, or the equation that sets its voltage.
        into = _ones(np.r_[voltage, extra], np.r_[voltage, current], (n, model.outputs))
        gyrator = _ones(extra, current, (n, n))
        shunt = sp.diags_array(np.concatenate([self.shunt, np.zeros(n - p)]))
        system = NonlinearSystem(
            Z.T @ (model.A @ Z + model.B @ U) - into @ Y + gyrator - gyrator.T + shunt,
            Z.T @ model.B @ inner - into @ Y_inner,
            Y[p:],
            Y_inner[p:],
            Z.T @ model.E @ Z,
            tuple(group.project(Z, Z) for group in model.devices),
            Z.T @ (model.c - model.B @ self.u0) - into @ y0,
            y0[p:],
        )
        return replace(self.block, system=system, signals=())


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Matrix:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _only_conducts(form: NonlinearSystem, p: int) -> np.ndarray:
    """The pins that touch neither a charge nor a device."""
    touched = abs(form.E).sum(axis=0) + abs(form.E).sum(axis=1)
    for group in form.devices:
        touched = touched + abs(group.feeds).sum(axis=1)
        touched = touched + sum(abs(R).sum(axis=0) for R in group.reads)
    return np.asarray(touched).ravel()[:p] == 0


def floating_groups(block: Multiport, A: Matrix, by_voltage: np.ndarray) -> list[np.ndarray]:
    """The pins of each part of the block that can rise as a whole without drawing current."""
    linked = sp.csr_array(A != 0)
    count, labels = connected_components(linked.multiply(linked.T), directed=False)
    p, entries = len(block.pins), sp.coo_array(A)
    own = (labels[entries.row] == labels[entries.col]) & ~block.is_current[entries.col]
    sums = np.bincount(entries.row[own], entries.data[own], len(labels))
    sizes = np.bincount(entries.row[own], abs(entries.data[own]), len(labels))
    grounded = np.bincount(labels, abs(sums) > 1e-13 * sizes, count) > 0
    grounded[labels[:p][by_voltage]] = True
    return [np.flatnonzero(labels[:p] == part) for part in set(labels[:p]) if not grounded[part]]


def _admittances(E: Matrix, A: Matrix, p: int, rate: float) -> np.ndarray:
    """Each pin's admittance at s = rate with the others grounded, or 1 where that is zero."""
    K = sp.csr_array(rate * E - A)
    try:
        Y = abs(np.diag(K[:p, :p] - K[:p, p:] @ Factor(K[p:, p:]).solve(K[p:, :p])))
    except np.linalg.LinAlgError:
        Y = abs(K.diagonal()[:p])
    return np.where(Y > 0, Y, 1.0)
