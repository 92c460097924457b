"""Every error that the package raises on purpose, and what their messages share."""

from __future__ import annotations

import importlib
import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from netlist.errors import InputError, Location, MorError, UnsupportedError

__all__ = [
    "BreakdownError",
    "InputError",
    "Location",
    "MissingSimulatorError",
    "MorError",
    "PluginError",
    "SimulationError",
    "StalledError",
    "TimeLimitError",
    "ToleranceError",
    "UnsupportedError",
    "optional_library",
    "printable",
    "unknown",
]

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class SimulationError(MorError):
    """A simulation did not converge, or its simulator is missing, hung or crashed."""


class StalledError(SimulationError):
    """A simulator gave up on the circuit: too small a step, a singular matrix or no convergence."""


class MissingSimulatorError(SimulationError):
    """A simulator is not installed."""


class TimeLimitError(SimulationError):
    """A simulation did not finish within its time limit."""


class ToleranceError(MorError):
    """No model meets the tolerance."""


class PluginError(MorError):
    """A plugin broke its contract."""


class BreakdownError(PluginError, UnsupportedError):
    """A method's arithmetic failed, as it may at one order and not at the next.

    cause, where  As in `InputError`.
    """


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is none of `known`, with the nearest match."""
    known = sorted(known)
    if nearest := get_close_matches(name.lower(), known, 1, 0.5):
        return InputError(f"unknown {kind} {name!r}: did you mean {nearest[0]!r}?")
    choices = f"choose from {', '.join(known)}" if known else "there are none"
    return InputError(f"unknown {kind} {name!r}: {choices}")


def optional_library(name: str, extra: str | None = None) -> Any:
    """The module `name`, or an error that names the `extra` with it, by default its namesake."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        cause = f"{package} is not installed: pip install 'mor-plugins[{extra or package}]'"
        raise UnsupportedError(cause) from error


def printable(text: str) -> str:
    """`text` without what a terminal would act on."""
    return _CONTROL.sub("?", text)
