"""A system with terminals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError
from mor_plugins.systems.base import System
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import ParametricSystem, at_point
from netlist.devices import Matrix
from netlist.expr.live import Point
from netlist.sources import Source


@dataclass(frozen=True, eq=False, repr=False)
class Multiport:
    """A block as its neighbours see it: it loads them and is loaded by them.

    system       The equations. The first states are the voltages of `pins`, and the current that
                 enters pin k adds to the right-hand side of equation k.
    pins         The names of the terminals.
    sources      The independent sources inside the block, which are the inputs of `system`.
    taps         Nodes that are probed, but to which nothing outside connects. Their voltages are
                 the outputs of `system`.
    signals      The states' names, as `v(node)` or `i(element)`, while they are the circuit's.
    is_realized  Whether the states are already those in which the model is to be exported.
    joints       How many states after the pins are nodes between sections, which an export keeps.
    """

    system: NonlinearSystem
    pins: tuple[str, ...]
    sources: Sequence[Source] = ()
    taps: tuple[str, ...] = ()
    signals: Sequence[str] = ()
    is_realized: bool = False
    joints: int = 0

    @classmethod
    def around(cls, system: System) -> Multiport:
        """Wrap an input-output system as a block with no pins.

        system  Any `System`.

        Returns a block whose sources u1, u2, ... are the inputs, and whose taps y1, y2, ... are the
        outputs.
        """
        sources = [Source(f"u{k + 1}", ac=1.0) for k in range(system.inputs)]
        return cls(system.lower(), (), sources, tuple(f"y{k + 1}" for k in range(system.outputs)))

    def as_system(self) -> System:
        """Undo `around`.

        Returns a `LinearSystem`, or a `NonlinearSystem` if the block has devices.
        """
        form = self.system
        if not self.is_linear:
            return form
        return LinearSystem(form.A.toarray(), form.B, form.C, form.D, form.E)

    @property
    def order(self) -> int:
        """The number of states, pins aside."""
        return self.system.order - len(self.pins)

    @property
    def is_linear(self) -> bool:
        """Whether the block has no nonlinear device."""
        return not self.system.devices

    @property
    def is_current(self) -> np.ndarray:
        """Which states are branch currents."""
        if not self.signals:
            return np.zeros(self.system.order, dtype=bool)
        return np.array([signal.startswith("i(") for signal in self.signals], dtype=bool)

    def project(self, V: np.ndarray, lift: Matrix = None) -> Multiport:
        """Restrict the inner states to lift @ pins + V @ z by a congruence, which keeps passivity.

        V     The basis, with a row for each inner state and a column for each new one.
        lift  How the inner states follow the pins, with a column for each pin. The default is zero.

        Returns the block with the same pins, and with z as its inner states.
        """
        p = len(self.pins)
        T = np.zeros((self.system.order, p + V.shape[1]))
        T[:p, :p], T[p:, p:] = np.eye(p), V
        if lift is not None:
            T[p:, :p] = lift.toarray() if sp.issparse(lift) else lift
        system = self.system.project(T)
        return replace(self, system=system, signals=(), is_realized=False, joints=0)

    def at(self, point: Point | None = None, **values: float) -> Multiport:
        """A model with live parameters at one point, as `ParametricSystem.at` gives it.

        point, values  Values by name, as in `at(tim=2)`. Any other parameter is nominal.

        Returns a `Multiport` that has no parameters.
        """
        if isinstance(self.system, ParametricSystem):
            return replace(self, system=self.system.at(point, **values))
        for name in {**(point or {}), **values}:
            raise InputError(f"this model has no live parameter, so {name} cannot be set")
        return self

    def __repr__(self) -> str:
        sizes = f"order={self.order}, devices={self.system.device_count}"
        return f"Multiport(pins={self.pins}, {sizes})"


def block_at(block: Multiport, point: Point) -> Multiport:
    """Any block at a point. Names that it does not know are ignored."""
    system = at_point(block.system, point)
    return block if system is block.system else replace(block, system=system)
