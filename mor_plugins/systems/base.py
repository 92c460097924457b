"""What all system types have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

if TYPE_CHECKING:
    from mor_plugins.systems.nonlinear import NonlinearSystem


class System(ABC):
    """A map from inputs u to outputs y through states x."""

    # For the summary: what `convert` gives up on a nonlinear system. Empty if it is exact.
    approximation: ClassVar[str] = ""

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

    def __repr__(self) -> str:
        sizes = f"order={self.order}, inputs={self.inputs}, outputs={self.outputs}"
        return f"{type(self).__name__}({sizes})"
