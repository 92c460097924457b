"""What all system types have in common."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from mor_plugins.errors import InputError
from mor_plugins.linalg.factor import Factor, dense
from mor_plugins.linalg.grids import at_each
from mor_plugins.systems import bode
from mor_plugins.systems.labels import Labels, Signals

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from mor_plugins.systems.nonlinear import NonlinearSystem


class System(ABC):
    """A map from inputs u to outputs y through states x.

    A subclass gives `order`, `inputs`, `outputs`, `lower` and `convert`, and inherits the rest.
    """

    # For the summary: what `convert` gives up on a nonlinear system. Empty if it is exact.
    approximation: ClassVar[str] = ""

    _labels: Labels | None = None

    @property
    @abstractmethod
    def order(self) -> int:
        """The number of states."""

    @property
    @abstractmethod
    def inputs(self) -> int:
        """The number of inputs."""

    @property
    @abstractmethod
    def outputs(self) -> int:
        """The number of outputs."""

    @abstractmethod
    def lower(self) -> NonlinearSystem:
        """Put the system in the one form that simulators and exporters know.

        Returns a `NonlinearSystem` with the same inputs, outputs and behaviour.
        """

    @classmethod
    @abstractmethod
    def convert(cls, system: System) -> Self:
        """Convert a system to this type, or raise `UnsupportedError` if it has no such form.

        system  Any system whose equilibrium is x = 0, u = 0.

        Returns a system of this type. `approximation` says what it has lost.
        """

    @property
    def is_labelled(self) -> bool:
        """Whether its signals have names of their own, and not just u1, y1 and x1."""
        return self._labels is not None

    @property
    def labels(self) -> Labels:
        """The names, units and operating point of the inputs, the outputs and the states."""
        numbered = Signals.numbered
        return self._labels or Labels(numbered("u", self.inputs), numbered("y", self.outputs))

    def labelled(self, labels: Labels) -> Self:
        """Name the system's signals.

        labels  The `Labels`, with as many names as there are signals.

        Returns a copy that has them, and that shares the matrices.
        """
        counts = {"inputs": self.inputs, "outputs": self.outputs, "states": self.order}
        for role, count in counts.items():
            if (signals := getattr(labels, role)) is not None and len(signals) != count:
                raise InputError(f"there are {len(signals)} names for {count} {role}")
        other = copy.copy(self)
        object.__setattr__(other, "_labels", labels)
        return other

    @property
    def input_names(self) -> tuple[str, ...]:
        """The name of each input, such as "v1" for a source or "i(a)" for a pin's current."""
        return self.labels.inputs.names

    @property
    def input_units(self) -> tuple[str, ...]:
        """The unit of each input, or "" where it is not known."""
        return self.labels.inputs.units

    @property
    def output_names(self) -> tuple[str, ...]:
        """The name of each output, such as "v(out)"."""
        return self.labels.outputs.names

    @property
    def output_units(self) -> tuple[str, ...]:
        """The unit of each output, or "" where it is not known."""
        return self.labels.outputs.units

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each state, such as "v(n5)" or "i(l1)". A model's are x1, x2, ..."""
        return state_signals(self).names

    @property
    def state_units(self) -> tuple[str, ...]:
        """The unit of each state, or "" where it has none."""
        return state_signals(self).units

    def transfer(self, s: ArrayLike) -> np.ndarray:
        """Evaluate the transfer function for small signals about x = 0.

        s  The complex frequency in radians per second, `2j * pi * 1e3` for 1 kHz, or an array.

        Returns a matrix with a row for each output and a column for each input. An array of k
        frequencies gives the shape (k, outputs, inputs).
        """
        form = self.lower()
        (E, A), C, D = form.jacobians(np.zeros(form.order)), form.C, dense(form.D)
        return at_each(lambda s: C @ Factor(s * E - A).solve(form.B) + D, D.shape, s)

    def frequency_response(self, hertz: ArrayLike) -> np.ndarray:
        """Evaluate the response that an `.ac` analysis would show.

        hertz  A frequency, or an array of them.

        Returns `transfer(2j * pi * hertz)`.
        """
        return self.transfer(2j * np.pi * np.asarray(hertz, dtype=float))

    def plot_bode(
        self,
        hertz: ArrayLike | None = None,
        *,
        inputs: Sequence[str] = (),
        outputs: Sequence[str] = (),
        figure: Any = None,
    ) -> Any:
        """Draw the small-signal gain in decibels and its phase. It needs the extra `plot`.

        hertz            The frequencies. By default they span the system's poles.
        inputs, outputs  The names of those to show. By default they are the first three of each.
        figure           What an earlier call returned, to draw this system over that one.

        Returns matplotlib's figure.
        """
        return bode.plot_bode(self, hertz, inputs, outputs, figure)

    def __repr__(self) -> str:
        sizes = f"order={self.order}, inputs={self.inputs}, outputs={self.outputs}"
        lines = [f"{type(self).__name__}({sizes})"]
        if labels := self._labels:
            lines += [f"ports    {labels.meaning}"] * bool(labels.ports)
            lines += [f"inputs   {labels.inputs}", f"outputs  {labels.outputs}"]
            lines += [f"- {note}" for note in labels.notes]
        return "\n  ".join(lines)


_Made = TypeVar("_Made", bound=System)


def state_signals(system: System) -> Signals:
    """The labels of the states of `system`, numbered if they have none."""
    return system.labels.states or Signals.numbered("x", system.order)


def inheriting(made: _Made, source: System, same_states: bool = False) -> _Made:
    """`made`, which stands for `source`, now with its labels unless it has some of its own.

    With `same_states`, its first states are those of `source`, and any others are numbered.
    """
    if source._labels is None or made._labels is not None:
        return made
    states = source._labels.states if same_states and made.order >= source.order else None
    if states is not None:
        states += Signals.numbered("w", made.order - len(states))
    object.__setattr__(made, "_labels", replace(source._labels, states=states))
    return made
