"""The time that a run in an outside simulator may take, and what it had done when it was stopped.

A simulator's adapter need not know of it. One that does can be stopped by its CPU time, which
other work on the machine does not lengthen, and hands over the start of a transient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np

from mor_plugins.results import Waveforms

# A run that would need this many budgets is not going to finish, and gets only a share of its time.
_HOPELESS, _SHARE_OF_HOPELESS = 2.0, 1 / 8


@dataclass(eq=False)
class Budget:
    """So many CPU `seconds`. With the `stop` time of its transient, a hopeless run ends sooner.

    `clock` has the CPU seconds and the time reached whenever the simulator reported. An adapter
    that knows of it marks it as `is_heeded`, asks whether it `allows_more`, and fills `partial`.
    Before it stops a run it may ask whether that `goes_on`, for `longest` seconds in all, since
    what it has so far is not yet what `suffices`.
    """

    seconds: float = math.inf
    stop: float | None = None
    clock: list[tuple[float, float]] = field(default_factory=list)
    partial: Waveforms | None = None
    spent: float = 0.0
    is_heeded: bool = False
    suffices: Callable[[Waveforms], bool] | None = None
    longest: float = 0.0

    def goes_on(self) -> bool:
        if self.suffices is None or self.partial is None or self.suffices(self.partial):
            return False
        self.seconds, self.stop, self.suffices, self.partial = self.longest, None, None, None
        return True

    def allows_more(self, spent: float, reached: float | None) -> bool:
        self.spent = spent
        if reached is not None and (not self.clock or reached != self.clock[-1][1]):
            if self.clock and reached < self.clock[-1][1]:  # It has begun again.
                self.clock.clear()
            self.clock.append((spent, reached))
        if self.stop is not None and len(self.clock) > 1:
            (begun, first), (now, last) = self.clock[0], self.clock[-1]
            whole = now + (self.stop - last) * (now - begun) / (last - first)
            if whole > _HOPELESS * self.seconds and spent > _SHARE_OF_HOPELESS * whole:
                return False
        return spent <= self.seconds

    @property
    def start_up(self) -> float:
        """The seconds that went into reading the deck and finding its operating point."""
        if len(self.clock) < 2:
            return 0.0
        return max(2 * self.clock[0][0] - self.clock[1][0], 0.0)

    def seconds_until(self, time: float, run: Waveforms) -> float:
        """What `run` had taken when it reached this time."""
        known = [(0.0, 0.0), *(x for x in self.clock if x[1] < run.axis[-1])]
        seconds, times = zip(*known, (run.seconds or 0.0, run.axis[-1]), strict=True)
        return float(np.interp(time, times, seconds))


_in_force: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def within(budget: Budget) -> Iterator[None]:
    token = _in_force.set(budget)
    try:
        yield
    finally:
        _in_force.reset(token)


def in_force() -> Budget | None:
    return _in_force.get()
