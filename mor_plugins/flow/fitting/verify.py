"""Compares S-parameter data with a subcircuit, with a saved model or with other data."""

from __future__ import annotations

import logging
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from mor_plugins.contracts import DEFAULT_TOL
from mor_plugins.errors import InputError, Location
from mor_plugins.flow.fitting import remarks, response
from mor_plugins.flow.request import Request
from mor_plugins.results import Verification
from mor_plugins.results.layout import counted, quantity
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.scattering import SParameters, with_ports
from mor_plugins.systems.terminals import as_block
from netlist.deck import Deck, Scope
from netlist.errors import listed

log = logging.getLogger(__name__)

_SAME = 1e-9  # Frequencies that differ by less than this share are one, rounded in two ways.


def benches(full: Any, reduced: Any) -> list[Deck]:
    """The deck that would be run, if the side that is not data is a netlist."""
    data, other = (full, reduced) if isinstance(full, SParameters) else (reduced, full)
    return (
        [response.in_bench(other, _subcircuit(other, data), data)]
        if isinstance(other, Deck)
        else []
    )


def verify_data(full: Any, reduced: Any, request: Request) -> Verification:
    """One of the two is data, and gives the frequencies and the references."""
    if request.bench is not None:
        raise InputError("S-parameters cannot be run in a bench: verify them without --bench")
    is_reversed = not isinstance(full, SParameters)
    data, other = (reduced, full) if is_reversed else (full, reduced)
    data, skipped = _shared_band(data, other, request.fmax)
    warnings: list[str] = []
    if isinstance(other, Deck):
        S = response.of_subcircuit(other, _subcircuit(other, data), data, request)
    else:
        S = _of_model(other, data, warnings)
    if is_reversed:
        data, S = replace(data, S=S), data.S
    name = f"S-parameters at {remarks.references(data)}"
    overlay = response.compared(name, data, S, np.ones(len(S), dtype=bool))
    for warning in (*warnings, *(f"not compared: {text}" for text in skipped)):
        log.warning("%s", warning)
    notes = list(remarks.with_other_loads(data, S))
    tol, how = request.tol or DEFAULT_TOL, request.simulator
    return Verification([overlay], tol, how, math.nan, math.nan, warnings, skipped, notes=notes)


def _shared_band(
    data: SParameters, other: Any, fmax: float | None
) -> tuple[SParameters, list[str]]:
    """The points to compare, and those that cannot be."""
    asked = is_shared = data.hertz <= (fmax or math.inf) * (1 + _SAME)
    skipped = []
    if isinstance(other, SParameters):
        low, high = other.hertz[[0, -1]]
        is_shared = asked & (data.hertz >= low * (1 - _SAME)) & (data.hertz <= high * (1 + _SAME))
        if count := int((asked & ~is_shared).sum()):
            band = f"{quantity(low, 'Hz')} to {quantity(high, 'Hz')}"
            skipped.append(f"{counted(count, 'point')} outside the model's data, {band}")
    if not is_shared.any():
        raise InputError("there is no frequency at which to compare them")
    return data.at(is_shared), skipped


def _subcircuit(deck: Deck, data: SParameters) -> Scope:
    """The one with the data's name, or else the only one with enough pins that no other uses."""
    scopes = deck.top.subcircuits
    fitting = {name: x for name, x in scopes.items() if len(x.pins) - data.ports in (0, 1)}
    if named := fitting.get(re.sub(r"[^\w.]", "_", data.name).lower()):
        return named
    exact = {name: scope for name, scope in fitting.items() if len(scope.pins) == data.ports}
    if len(fitting := exact or fitting) == 1:
        return next(iter(fitting.values()))
    if fitting:
        cause = f"any of {listed(fitting)} could be the model: name it {data.name}, as the data is"
    else:
        cause = f"there is no subcircuit with {counted(data.ports, 'pin')}, one for each port"
    raise InputError(cause, Location(str(deck.path)))


def _of_model(model: Any, data: SParameters, warnings: list[str]) -> np.ndarray:
    if isinstance(model, LinearSystem):
        model = as_block(with_ports(model))
    if isinstance(model, SParameters) and model.ports == data.ports:
        return _resampled(model.renormalized(data.reference), data.hertz, warnings)
    if isinstance(model, Multiport) and model.is_linear and len(model.pins) == data.ports:
        return response.of_block(model, data)
    ports = counted(data.ports, "port")
    raise InputError(f"data of {ports} needs a linear model with as many, not {model!r}")


def _resampled(model: SParameters, hertz: np.ndarray, warnings: list[str]) -> np.ndarray:
    nearest = np.minimum(np.searchsorted(model.hertz, hertz * (1 - _SAME)), len(model.hertz) - 1)
    S, is_between = model.S[nearest], model.hertz[nearest] > hertz * (1 + _SAME)
    if is_between.any():
        S[is_between] = CubicSpline(model.hertz, model.S)(hertz[is_between])
        points = counted(int(is_between.sum()), "point")
        warnings.append(f"the model's data is interpolated at {points}, which adds to the error")
    return np.asarray(S)
