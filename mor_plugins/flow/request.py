"""What the user asked `reduce` for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from mor_plugins import registry
from mor_plugins.contracts import DEFAULT_TOL, Reducer

DEFAULT_METHOD = "auto"
WAVEFORM, MEAS = JUDGES = "waveform", "meas"


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `reduce`, checked and typed.

    `tol` is None when a size was given without it. `bench` is a path or a deck. `executor` is None
    when no workers were asked for.
    """

    method: str = DEFAULT_METHOD
    order: int | None = None
    tol: float | None = DEFAULT_TOL
    options: Mapping[str, Any] = field(default_factory=dict)
    fmax: float | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    bench: Any = None
    subckt: str | None = None
    keep: Sequence[str] = ()
    simulator: str = "builtin"
    timeout: float | None = None
    seed: int = 0
    executor: Executor | None = None
    judge: str = WAVEFORM
    noise: bool | None = None  # None until the bench has decided
    params: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def reducer(self) -> Reducer:
        return registry.reducer(self.method)

    @property
    def may_leave(self) -> bool:
        """Whether a block that no model serves is left as it was, rather than an error."""
        return self.reducer.chooses and self.order is None

    @property
    def rtol(self) -> float:
        """For the built-in simulator. It can be loose, as a model takes the original's steps."""
        return min(max((self.tol or DEFAULT_TOL) / 3, 1e-7), 3e-4)
