"""From S-parameter data to a subcircuit, with its error on points that the fit was not given."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mor_plugins import registry
from mor_plugins.contracts import DEFAULT_TOL, Goal, Reduced
from mor_plugins.errors import InputError, Location
from mor_plugins.flow.fitting import remarks, response
from mor_plugins.flow.request import Request
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.results.layout import quantity
from mor_plugins.search.runner import run
from mor_plugins.systems.base import System
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.passivity import is_stable
from mor_plugins.systems.pole_residue import PoleResidue
from mor_plugins.systems.scattering import SParameters, as_multiport, never_gains
from netlist.spice import parse_deck

log = logging.getLogger(__name__)

_ONE_IN = 5  # of the points is held out, so that the fit still sees every feature
_FIRST_HELD, _THEN_HELD = 2, 4  # the place among each five: at first, and if those were needed
# Ports whose impedance is mostly this far from their reference look like shorts or opens in S, so
# they are fitted at their own level too, but never further away than a supply plane is.
_FAR, _FARTHEST = 10.0, 1e5


class _Fit(NamedTuple):
    """`ohms` are the references of the model's waves, and `held` marks the points it never saw."""

    reduced: Reduced
    ohms: np.ndarray
    held: np.ndarray
    errors: np.ndarray


def reduce_data(source: SParameters, request: Request) -> Reduction:
    data = _usable(source, request)
    fit = _best_fit(data, request)
    system = fit.reduced.model
    assert isinstance(system, System)
    linear = system.linear if isinstance(system, PoleResidue) else LinearSystem.convert(system)
    model = as_multiport(linear, fit.ohms, data.pins)

    log.info("examining the written model")
    lines = registry.render(model, "mor_")
    text = ["* a model", f".subckt model {' '.join(data.pins)}", *lines, ".ends", ""]
    deck = parse_deck("\n".join(text), data.path or "model.sub", dialect="ngspice")
    S = response.of_subcircuit(deck, deck.top.subcircuits["model"], data, request)
    overlays = [
        response.compared("the points that were held out of the fit", data, S, fit.held),
        response.compared("the points that were fitted", data, S, ~fit.held),
    ]
    error, passive = max(each.error for each in overlays), never_gains(linear)
    facts = dict(fit.reduced.facts)
    seen = remarks.Outcome(
        data, S, fit.held, system, passive, request.tol, facts, bool(request.order)
    )
    for warning in (warnings := remarks.warnings(seen)):
        log.warning("%s", warning)
    facts |= {
        "held_out_error": overlays[0].error,
        "fitted_error": overlays[1].error,
        "reference_ohms": data.reference.tolist(),
        "lowest_hertz": float(data.hertz[0]),
        "cautions": warnings,
        "limits": remarks.limits(seen),
    }
    block = BlockResult(
        request.subckt or data.name,
        states=0,
        method=facts.pop("method"),
        order=system.order,
        error=error,
        reduced_elements=sum(line[0].isalpha() for line in lines),
        model=model,
        band=(float(data.hertz[0]), float(data.hertz[-1])),
        stable=is_stable(linear) if linear.order else True,
        passive=passive,
        notes=[*warnings, *remarks.notes(seen), *fit.reduced.notes],
        facts=facts,
        unexamined=remarks.unexamined(seen, request.fmax),
    )
    return Reduction(source, [block], error, request.tol, overlays=overlays)


def _usable(data: SParameters, request: Request) -> SParameters:
    where = Location(str(data.path)) if data.path else None
    for flag, given in ("bench", request.bench), ("range", request.ranges), ("keep", request.keep):
        if given:
            raise InputError(f"--{flag} is for netlists: a fit is judged by its data alone", where)
    # The first point at or beyond --fmax is kept, so that the band reaches it.
    count = 1 + int(np.searchsorted(data.hertz, request.fmax or np.inf))
    if (count := min(count, len(data.hertz))) < _ONE_IN:
        band = f" up to {quantity(request.fmax, 'Hz')}" if request.fmax else ""
        cause = f"a fit needs at least {_ONE_IN} frequencies, and the data has {count}{band}"
        raise InputError(cause, where)
    return data.at(np.arange(count))


def _best_fit(data: SParameters, request: Request) -> _Fit:
    tol = request.tol or DEFAULT_TOL
    if request.order is None and (own := _at_own_level(data)) is not data:
        fit = _fit([own, data], _FIRST_HELD, request)
        if fit.errors.max() <= tol:
            return fit
    fit = _fit([data], _FIRST_HELD, request)
    # The only point on a sharp resonance may have been among those held out.
    if request.order is None and fit.errors[~fit.held].max() <= tol < fit.errors.max():
        return min(fit, _fit([data], _THEN_HELD, request), key=lambda each: each.errors.max())
    return fit


def _fit(views: Sequence[SParameters], place: int, request: Request) -> _Fit:
    """A model of the first of `views`, which is judged at the references of each."""
    data = views[0]
    held = np.arange(len(data.hertz)) % _ONE_IN == place
    held[-1] = False  # Beyond the last point that it is given, a fit is free.
    held[_FIRST_HELD] |= not held.any()

    def errors(model: System) -> np.ndarray:
        S = response.of_system(model, data.hertz)
        if not np.isfinite(S).all():
            return np.full(len(S), np.inf)
        seen = [replace(data, S=S).renormalized(view.reference).S for view in views]
        found = [response.deviations(*pair) for pair in zip(views, seen, strict=True)]
        return np.asarray(np.max(found, axis=(0, 2, 3)))

    goal = Goal(request.order, request.tol, (float(data.hertz[0]), float(data.hertz[-1])))
    goal = replace(goal, measure=lambda model: float(errors(model).max()))
    found = run(request.reducer, data.at(~held), goal, request.options)
    return _Fit(found.reduced, data.reference, held, errors(found.model))


def _at_own_level(data: SParameters) -> SParameters:
    ratios = np.median(abs(remarks.port_impedances(data, data.S)), axis=0) / data.reference
    is_far = (abs(np.log(np.maximum(ratios, 1e-300))) > np.log(_FAR)) & (
        (ratios > 1 / _FARTHEST) & (ratios < _FARTHEST)
    )
    if not (is_far.any() and data.is_passive(DEFAULT_TOL)):
        return data
    return data.renormalized(np.where(is_far, ratios, 1.0) * data.reference)
