"""The contract of a reducer."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mor_plugins import api, registry
from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import BreakdownError, MorError, UnsupportedError
from mor_plugins.guards import guarded, model_fault
from mor_plugins.measure.waveform_error import overlay
from mor_plugins.options import summary
from mor_plugins.rc.wiring import Rewired, Wiring
from mor_plugins.results import Reduction
from mor_plugins.search.runner import run as run_reducer
from mor_plugins.systems.base import System
from mor_plugins.systems.layout import Layout
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.scattering import SParameters
from mor_plugins.testing import samples
from mor_plugins.testing.samples import require


def check_reducer(
    reducer: Reducer | str,
    *,
    source: Any = None,
    order: int = 6,
    error: float = 0.1,
    **options: Any,
) -> None:
    """Hold a method to its contract, and raise an `AssertionError` that names any breach.

    reducer  A `Reducer`, or the name of a registered one.
    source   What to reduce. By default it gets matrices and a nonlinear line, or failing that a
             linear line.
    order    The order to ask for.
    error    The largest error that its models may have.
    options  The method's options.

    The method may refuse all samples but one with `UnsupportedError`. Its models must have the
    right shape, be finite and be the same on each run, and one must be smaller. Written as SPICE
    and read again, they must be as good as was reported. What it is given must not change.
    """
    __tracebackhide__ = True
    if isinstance(reducer, str):
        reducer = registry.reducer(reducer)
    who = f"the method {reducer.name!r}"
    require(summary(reducer), who, "needs a docstring, whose first line is its summary")
    takes, kinds = reducer.types, (System, Multiport, Wiring, Layout, SParameters)
    known = all(isinstance(kind, type) and issubclass(kind, kinds) for kind in takes)
    require(
        takes and known, who, "must take a System type, Multiport, Wiring, Layout or SParameters"
    )
    if takes == (Layout,):
        _check_on_layout(reducer, who, options)
        return

    sources = [samples.matrices(), samples.line(True), samples.line(False)]
    if takes == (SParameters,):
        sources = [samples.network_data()]
    refusals, shrank = [], False
    with registry.temporarily(guarded(_watched(reducer, who))):
        for each in sources if source is None else [api.read(source)]:
            try:
                result = api.reduce(each, reducer.name, order=order, options=options)
            except MorError as failure:
                if isinstance(failure, BreakdownError) or not isinstance(failure, UnsupportedError):
                    raise AssertionError(str(failure)) from failure
                refusals.append(str(failure))
                continue
            _check_result(result, who, error)
            shrank |= result.order < sum(block.states for block in result.blocks)
            shrank |= isinstance(each, SParameters)
            if shrank and result.split is not None:
                break
    require(shrank, who, "; ".join(["made no smaller model, and may need source=", *refusals]))


def _check_on_layout(reducer: Reducer, who: str, options: Mapping[str, Any]) -> None:
    """With no simulator: fingers on a rail must become fewer elements, and lose no capacitance."""
    __tracebackhide__ = True
    layout = samples.layout()
    try:
        model = run_reducer(guarded(_watched(reducer, who)), layout, Goal(tol=1e-2), options).model
    except MorError as failure:
        raise AssertionError(str(failure)) from failure
    require(model.elements < layout.elements, who, "made no smaller model")
    farads = [each.network.capacitors.values.sum() for each in (model, layout)]
    require(np.isclose(farads[0], farads[1], atol=0), who, "changed the total capacitance")


def _fingerprint(model: Any) -> np.ndarray:
    model = model.model if isinstance(model, Reduced) else model
    if isinstance(model, SParameters):
        return np.asarray(model.S.flatten())
    if isinstance(model, Layout):
        nodes = [node for finger in model.fingers for node in finger.nodes]
        parts = nodes, model.network.resistors.values, 1e15 * model.network.capacitors.values
        return np.concatenate(parts)
    model = model.wiring if isinstance(model, Rewired) else model
    if isinstance(model, Wiring):
        return np.concatenate([model.resistors.values, model.grounded, model.end_values], None)
    form = model.system if isinstance(model, Multiport) else model.lower()
    x, u = np.cos(np.arange(form.order)) / 100, np.ones(form.inputs)
    return np.concatenate([form.force(x, u), form.charge(x), form.output(x, u)])


def _are_equal(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, 0, 1e-8 * abs(a).max(), equal_nan=True)


def _watched(reducer: Reducer, who: str) -> Reducer:
    @functools.wraps(reducer.run)
    def run(system: System | Multiport | Wiring, goal: Goal, **options: Any) -> Any:
        before, again = _fingerprint(system), replace(goal, cache={})
        result = reducer.run(system, goal, **options)
        if not _are_equal(_fingerprint(system), before):
            raise MorError(f"{who} changed the system that it was given")
        if not model_fault(result, system):
            repeated = reducer.run(system, again, **options)
            if not _are_equal(_fingerprint(result), _fingerprint(repeated)):
                raise MorError(f"{who} gave another model on a second run: seed what is random")
        return result

    return replace(reducer, run=run)


def _check_result(result: Reduction, who: str, error: float) -> None:
    __tracebackhide__ = True
    own = max(block.facts.get("bench_error", block.error) for block in result.blocks)
    require(own <= error, who, f"has an error of {own:.2g}, above {error:g}")
    if result.split is not None and result.source.analyses:
        pairs = zip(api.simulate(result.source), api.simulate(result), strict=True)
        found = max(overlay("", *pair).error for pair in pairs)
        breach = f"has an error of {found:.2g} as a netlist, but {result.error:.2g} as a model"
        require(found <= 2 * result.error + 1e-3, who, breach)
