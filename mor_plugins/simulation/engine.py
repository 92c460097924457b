"""Operating points and small-signal responses of one system."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import SimulationError
from mor_plugins.simulation import ac, newton
from mor_plugins.simulation.network import Layout
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.circuit import GMIN
from netlist.devices import Devices, argument
from netlist.expr import derivative

VOLTAGE, CURRENT, REDUCED = range(3)

_CLAMP = 1e10  # siemens, by which `.ic` holds a node: far above any real conductance
# Newton's tolerances at rest: far below a transient's, which starts from there.
_RELTOL, _VOLTS, _AMPERES = 1e-7, 1e-8, 1e-11
# In tolerances: what the equations may be off by once the steps are small, and if they never are.
_SETTLED, _ROUNDING = 10.0, 1e-4
_REFINEMENTS = 3  # with new pivots, where the steps became small but the equations do not hold
_ABSURD = 1e14  # times the largest source: a voltage in whose rounding the sources are lost


class Engine:
    """Solves one system. `units` tells each state's kind; all are voltages by default.

    An engine keeps its pivots between calls, and serves one thread at a time.
    """

    def __init__(self, system: NonlinearSystem, units: np.ndarray | None = None) -> None:
        self.system = system
        self.units = np.zeros(system.order, dtype=np.uint32) if units is None else units
        self._is_node = self.units != CURRENT
        self._is_voltage = (self.units == VOLTAGE) & (units is not None)

    @cached_property
    def layout(self) -> Layout:
        # An initial condition clamps the current of an inductor too.
        return Layout(self.system, self._is_node | (self.system.E.diagonal() != 0))

    def __getstate__(self) -> dict[str, Any]:
        """A copy lays itself out again, since the kernels' arrays must share their memory."""
        return {name: value for name, value in vars(self).items() if name != "layout"}

    def solve(
        self, x: np.ndarray, b: np.ndarray, alpha: float = 0.0, iterations: int = 150
    ) -> np.ndarray | None:
        """Solve alpha q(x) - f(x) + shunt x = b at time 0, from x. None if that fails."""
        layout, x, attempts = self.layout, x.astype(float), _REFINEMENTS
        b = np.ascontiguousarray(b, dtype=float)
        try:
            layout.evaluate(x)
            net = layout.net or layout.pivot(alpha, is_guess=True)
            for _ in range(12):
                net.flags[newton.STALE] = 1
                status = layout.iterate(x, alpha, b, self._tolerance(x), iterations)
                trusted = net.flags[newton.TRUST_PIVOTS] == newton.TRUSTED
                net.flags[newton.TRUST_PIVOTS] = newton.AGED
                if status == newton.REPIVOT:
                    if trusted and not self.system.devices:
                        return None
                elif alpha:
                    return x if status == newton.DONE else None
                elif self._balances(x, b, _SETTLED if status == newton.DONE else _ROUNDING):
                    return x
                elif status != newton.DONE or (attempts := attempts - 1) < 0:
                    return None
                net = layout.pivot(alpha)
        except np.linalg.LinAlgError:
            layout.net = None
        return None

    def _tolerance(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(_RELTOL * abs(x) + np.where(self._is_node, _VOLTS, _AMPERES))

    def _balances(self, x: np.ndarray, b: np.ndarray, slack: float) -> bool:
        """Whether what is left of each equation at rest is as if x erred by `slack` tolerances.

        A small step does not prove that: huge currents that cancel can drown the others. Nor does
        a step that stays large disprove it, where a high gain amplifies the rounding.
        """
        with np.errstate(all="ignore"):
            left, reach = self.layout.imbalance(x, b, self._tolerance(x))
            is_sane = abs(x[self._is_voltage]).max(initial=0) < _ABSURD * abs(b).max(initial=1)
            return bool(is_sane and (abs(left) <= slack * reach).all() and reach.sum() < np.inf)

    def operating_point(
        self,
        u: np.ndarray,
        guess: np.ndarray | None = None,
        held: Mapping[int, float] | None = None,
    ) -> np.ndarray:
        """The state at rest under the input u, with the states in `held` clamped."""
        system, n = self.system, self.system.order
        if n == 0:
            return np.zeros(0)
        clamp, pull = np.zeros(n), np.zeros(n)
        for state, value in (held or {}).items():
            clamp[state], pull[state] = _CLAMP, _CLAMP * value
        drive = system.B @ u + pull
        start = self._start(u, held) if guess is None else guess

        def attempt(
            x: np.ndarray, gmin: float = 0.0, toward: np.ndarray | float = 0.0, scale: float = 1.0
        ) -> np.ndarray | None:
            leak = gmin * self._is_node
            self.layout.set_shunt(clamp + leak)
            return self.solve(x, scale * drive + system.c + leak * toward)

        try:
            for strategy in (_directly, _by_gmin_steps, _by_source_steps, _by_relaxation):
                if (x := strategy(attempt, start)) is not None:
                    return x
        finally:
            self.layout.set_shunt(np.zeros(n))
        raise SimulationError(
            "no operating point was found by Newton's method, gmin stepping or source stepping"
        )

    def _start(self, u: np.ndarray, held: Mapping[int, float] | None) -> np.ndarray:
        """A state at which every law has a value, if one can be found.

        A law such as acosh(v) has none near zero. The rest of the circuit is solved without it,
        which brings its arguments to where the circuit puts them.
        """
        system, x, known = self.system, self.first_guess(), -1
        while True:
            defined = [np.flatnonzero(_has_value(group, x)) for group in system.devices]
            count = sum(map(len, defined))
            if count == system.device_count or count <= known:
                return x
            rest = [group.select(each) for group, each in zip(system.devices, defined, strict=True)]
            try:
                without = Engine(replace(system, devices=tuple(rest)), self.units)
                x, known = without.operating_point(u, x, held), count
            except SimulationError:
                return x

    def first_guess(self) -> np.ndarray:
        """Zero, unless a law such as sqrt(v) or 1/v has no value or no slope there."""
        system, rest = self.system, np.zeros(self.system.inputs)
        rising = np.linspace(0.01, 0.02, system.order)
        if not all(group.law.junction for group in system.devices):
            for x in (0 * rising, rising[::-1].copy(), rising, -rising):
                with np.errstate(all="ignore"):
                    if np.isfinite(system.force(x, rest) + system.jacobians(x)[1] @ rising).all():
                        return x
        return 0 * rising

    def small_signal(
        self, x: np.ndarray, u: np.ndarray, frequencies: Sequence[float], watched: np.ndarray
    ) -> np.ndarray:
        """The watched states' response to the phasors u about x, a column per frequency."""
        E, A = self.system.jacobians(x)
        b, C = self.system.B @ u.astype(complex), sp.eye_array(len(x), format="csr")[watched]
        H = ac.sweep(E, A, b[:, None], C, 2 * np.pi * np.array(frequencies, dtype=float))[:, :, 0]
        if (is_singular := np.isnan(H).any(axis=1)).any():
            at = frequencies[int(is_singular.argmax())]
            raise SimulationError(f"the circuit is singular at {at:g} Hz")
        return H.T


def _has_value(group: Devices, x: np.ndarray) -> np.ndarray:
    """Which devices have a current and a slope at x."""
    law = group.law
    if law.junction:
        return np.ones(len(group), dtype=bool)
    slopes = [derivative(law.current, argument(k).name) for k in range(law.arity)]
    with np.errstate(all="ignore"):
        return np.asarray(
            np.isfinite([group.evaluate(e, x) for e in (law.current, *slopes)]).all(0)
        )


Attempt = Callable[..., "np.ndarray | None"]


def _directly(attempt: Attempt, x: np.ndarray) -> np.ndarray | None:
    return attempt(x)


def _continue(
    step: Callable[[np.ndarray, float], np.ndarray | None], x: np.ndarray
) -> np.ndarray | None:
    """Follow a solution as a parameter goes from 0 to 1, in strides that adapt."""
    found = step(x, 0.0)
    reached, stride = 0.0, 0.1
    for _ in range(300):
        if found is None or reached == 1:
            return found
        target = min(reached + stride, 1.0)
        if (further := step(found, target)) is not None:
            found, reached, stride = further, target, 1.5 * stride
        elif (stride := stride / 4) < 1e-7:
            break
    return None


def _by_gmin_steps(attempt: Attempt, x: np.ndarray) -> np.ndarray | None:
    found = _continue(lambda x, part: attempt(x, gmin=GMIN**part), x)
    if found is None:
        return None
    # A node with no path to ground has no better answer than the one with a leak.
    exact = attempt(found)
    return exact if exact is not None else found if abs(found).max() < 1e7 else None


def _by_source_steps(attempt: Attempt, x: np.ndarray) -> np.ndarray | None:
    return _continue(lambda x, part: attempt(x, scale=part), np.zeros(len(x)))


def _by_relaxation(attempt: Attempt, x: np.ndarray) -> np.ndarray | None:
    """Let the circuit settle as if each node had a capacitor. This gets past a fold."""
    gmin = 1.0
    for _ in range(200):
        if (found := attempt(x, gmin=gmin, toward=x)) is None:
            gmin *= 8
        elif (gmin := gmin / 2) < GMIN:
            return attempt(found)
        else:
            x = found
        if gmin > 1e9:
            break
    return None
