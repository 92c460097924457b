"""Touchstone export: the scattering parameters of a linear model."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mor_plugins.errors import UnsupportedError

if TYPE_CHECKING:
    from mor_plugins.contracts import Outlook
    from mor_plugins.results import BlockResult, Reduction
    from mor_plugins.systems.linear import LinearSystem

log = logging.getLogger(__name__)

REFERENCE = 50.0
_EVEN_POINTS = 401


def write(reduction: Reduction, path: Path) -> None:
    """Version 1 as .sNp, or version 2 as .ts. Each pin is a port against ground."""
    from adapters.matrices.keys import only_block
    from mor_plugins.flow.header import describe

    block = only_block(reduction, "Touchstone")
    system, names = _scattering(block)
    n, is_new = len(names), path.suffix.lower() == ".ts"
    _check_suffix(path, {block.name: n})
    hertz, S = _sampled(system, block.band, getattr(reduction.source, "hertz", ()))
    lines = [f"!{line[1:]}" for line in describe(block)]
    lines += [f"! Port[{k}] = {name}" for k, name in enumerate(names, 1)]
    lines += ["[Version] 2.0"] * is_new + [f"# Hz S RI R {REFERENCE:g}"]
    if is_new:
        lines += [f"[Number of Ports] {n}", *["[Two-Port Data Order] 21_12"] * (n == 2)]
        lines += [f"[Number of Frequencies] {len(hertz)}", "[Network Data]"]
    for frequency, matrix in zip(hertz, S, strict=True):
        lines += _record(frequency, matrix)
    lines += ["[End]"] * is_new
    path.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")


def check(outlook: Outlook, path: Path) -> None:
    from adapters.matrices.outlook import one_model
    from mor_plugins.systems.linear import LinearSystem

    models = one_model(outlook, "Touchstone", (LinearSystem,))
    if models and not any(model.ports for model in models):
        raise UnsupportedError(f"{models[0].name} has no pins, nor an output for each input")
    _check_suffix(path, {model.name: model.ports for model in models if model.ports})


def _check_suffix(path: Path, ports: Mapping[str, int]) -> None:
    """`ports` counts those of each model that may be the one to be written."""
    if not (named := re.fullmatch(r"\.([a-z])(\d+)p", path.suffix.lower())):
        return
    if named[1] != "s":
        log.warning("only S-parameters are written, so name the file .s%sp or .ts", named[2])
    elif ports and int(named[2]) not in ports.values():
        name, n = next(iter(ports.items()))
        raise UnsupportedError(f"{name} has {n} ports, so its suffix is .s{n}p")


def _scattering(block: BlockResult) -> tuple[LinearSystem, list[str]]:
    """The system whose response is S, and the names of its ports."""
    from mor_plugins.systems.linear import LinearSystem
    from mor_plugins.systems.parametric import ParametricSystem, at_nominal
    from mor_plugins.systems.scattering import with_ports
    from mor_plugins.systems.terminals import as_block, at_pins, driven

    model = block.model or as_block(with_ports(block.system))
    if isinstance(model.system, ParametricSystem):
        model = replace(model, system=at_nominal(model.system))
    if not model.is_linear:
        raise UnsupportedError(f"Touchstone holds linear models only, and {block.name} is not")
    if not model.pins:
        raise UnsupportedError(f"{block.name} has no pins to be the ports")
    system = LinearSystem.convert(driven(model, "scattering", REFERENCE))
    return at_pins(system, len(model.pins)), list(model.pins)


def _sampled(
    system: LinearSystem, band: tuple[float, float] | None, fitted: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Even steps from DC, with more points by the decade and around each resonance.

    A model of data also gets the frequencies at which it was `fitted`.
    """
    from mor_plugins.systems.frequency import Modes, frequency_grid, response_at

    poles = Modes(system).poles
    sizes = np.abs(poles[poles != 0]) / (2 * np.pi)
    high = band[1] if band else 10 * sizes.max(initial=0.0) or 1e9
    low = max(min(high / 1e3, sizes.min(initial=high) / 10), high / 1e12)
    hertz = np.append(
        np.linspace(0, high, _EVEN_POINTS), frequency_grid(poles / (2 * np.pi), low, high)
    )
    hertz = np.unique([float(f"{frequency:.12g}") for frequency in (*hertz, *fitted)])
    S = np.array([response_at(system, 2j * np.pi * frequency) for frequency in hertz])
    finite = np.isfinite(S).all(axis=(1, 2))
    return hertz[finite], S[finite]


def _record(frequency: float, S: np.ndarray) -> Iterator[str]:
    """A row at a time and at most four entries to a line. A two-port goes by columns."""
    lead = f"{frequency:.12g}"
    for row in [S.T.ravel()] if len(S) == 2 else S:
        for first in range(0, len(row), 4):
            yield " ".join(
                [lead, *(f"{z.real:.12e} {z.imag:.12e}" for z in row[first : first + 4])]
            )
            lead = " "
