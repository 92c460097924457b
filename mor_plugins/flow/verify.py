"""Runs an original and its reduced version, and compares their results and their times."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from mor_plugins import registry
from mor_plugins.contracts import DEFAULT_TOL
from mor_plugins.errors import InputError, Location
from mor_plugins.flow.exam.scope import unexamined
from mor_plugins.flow.request import MEAS, Request
from mor_plugins.flow.split.bench import with_definitions
from mor_plugins.flow.stimuli.watch import (
    DRIFT_ADVICE,
    Watch,
    held_voltages,
    not_occurring,
    probe_of,
    require_a_result,
    voltages,
)
from mor_plugins.flow.time_steps import Case, with_finer_steps
from mor_plugins.flow.validity import Validity
from mor_plugins.measure.noise_error import noise_remarks
from mor_plugins.measure.timing import is_drift
from mor_plugins.results import Overlay, Verification, Waveforms
from mor_plugins.simulation.choice import runnable_by
from mor_plugins.systems.base import System
from mor_plugins.systems.scattering import SParameters
from netlist.analyses import Probe
from netlist.deck import Deck
from netlist.flatten import flatten
from netlist.spice.sweeps import stepped

log = logging.getLogger(__name__)

_ROUNDING = 1e-10  # of its swing: by so much two runs may differ on a node that a source holds

# A run this short is timed again, since the first may have paid for loading the simulator.
_SHORT_SECONDS = 1.0


def as_run(full: Any, reduced: Any) -> list[Any]:
    """What a simulator would be given, by which one is chosen."""
    if isinstance(full, SParameters) or isinstance(reduced, SParameters):
        from mor_plugins.flow.fitting.verify import benches

        return benches(full, reduced)
    return [full, reduced]


def verify_sources(full: Any, reduced: Any, request: Request) -> Verification:
    if isinstance(full, Deck) and isinstance(reduced, Deck):
        return _verify_decks(full, reduced, request)
    if request.judge == MEAS:
        raise InputError("--judge meas needs two SPICE decks")
    if isinstance(full, SParameters) or isinstance(reduced, SParameters):
        from mor_plugins.flow.fitting.verify import verify_data

        return verify_data(full, reduced, request)
    if isinstance(full, System) and isinstance(reduced, System):
        from mor_plugins.flow.verify_systems import verify_systems

        return verify_systems(full, reduced, request)
    from mor_plugins.flow.parasitics.verify import Parasitics, verify_parasitics

    if isinstance(full, Parasitics) and isinstance(reduced, Parasitics):
        return verify_parasitics(full, reduced, request)
    kinds = f"a {type(full).__name__} and a {type(reduced).__name__}"
    raise InputError(f"verify takes two decks, systems or parasitics files, not {kinds}")


def _verify_decks(full: Deck, reduced: Deck, request: Request) -> Verification:
    names = full.path.name, reduced.path.name
    if request.bench is not None:
        full, reduced = (with_definitions(request.bench, deck) for deck in (full, reduced))
    elif reduced.is_library and not full.is_library:
        reduced = with_definitions(full, reduced)
    if not full.analyses and full.unsupported:
        raise full.unsupported[0]
    if not full.analyses:
        advice = "there is no .op, .dc, .ac or .tran to run: give a test bench with --bench"
        raise InputError(advice, Location(str(full.path)))

    full = runnable_by(request.simulator, full)
    validity, seconds = Validity(full, reduced), np.zeros(2)
    cases: list[Case] = []
    missing: list[set[str]] = []  # at each step, the measurements that have no result
    if request.judge == MEAS:
        require_a_result(full, ())
    reduced = replace(reduced, analyses=full.analyses, probes=full.probes)
    steps, models = stepped(full), stepped(reduced)
    if [values for values, _ in steps] != [values for values, _ in models]:
        raise InputError(f"{names[0]} and {names[1]} differ in their .step cards")
    for (values, original), (_, model) in zip(steps, models, strict=True):
        found, times, absent = _compared(original, model, names, validity, request)
        at = "".join(f" {name}={value:g}" for name, value in values.items())
        for case in found:
            named = replace(case.overlay, stimulus=case.overlay.stimulus + at)
            cases.append(case._replace(overlay=named))
        seconds += times
        missing.append(absent)
    overlays = [case.overlay for case in cases]
    if request.judge == MEAS:
        require_a_result(full, set.intersection(*missing))
    if not any(_shows_something(each, full) for each in overlays):
        raise InputError(
            f"there is nothing to compare: {names[0]} and {names[1]} have no probe or node in "
            "common that is not zero or held by a source. Add a .print card to the original"
        )
    warnings, skipped = validity.warnings(), unexamined(full)
    skipped += not_occurring(sorted(set.union(*missing)))
    tol = request.tol or DEFAULT_TOL
    notes, gaps = noise_remarks(overlays, tol)
    warnings, skipped = warnings + notes, skipped + gaps
    missed = [case for case in cases if not case.overlay.error <= tol]
    by_waveforms = missed if request.judge != MEAS else []
    drifts = bool(by_waveforms) and all(is_drift(case.overlay, tol) for case in by_waveforms)
    finer = with_finer_steps(missed, drifts, tol, request)
    warnings += finer.warnings
    if drifts:
        warnings.append(DRIFT_ADVICE)
    for warning in (*warnings, *(f"not compared: {text}" for text in skipped)):
        log.warning("%s", warning)
    slow, fast = seconds.tolist()
    result = Verification(overlays, tol, request.simulator, slow, fast, warnings, skipped)
    return replace(result, judge=request.judge, notes=finer.notes, finer_error=finer.error)


def _compared(
    full: Deck, reduced: Deck, names: tuple[str, str], validity: Validity, request: Request
) -> tuple[list[Case], list[float], set[str]]:
    """A case for each analysis, both decks' seconds, and the measurements with no result."""
    flat = cache(partial(flatten, full))
    watches = [Watch.of(full, analysis, flat, request.judge) for analysis in full.analyses]
    asked: list[Probe] = []
    for analysis, watch in zip(full.analyses, watches, strict=True):
        asked += [replace(probe, analysis=analysis.kind) for probe in watch.columns]
    # An analysis with no probe gives every node voltage, the pins among them.
    kinds = {probe.analysis for probe in asked}
    pins = [replace(pin, analysis=kind) for kind in kinds for pin in voltages(validity.nodes)]
    full = replace(full, probes=_unique(asked))
    reduced = replace(reduced, analyses=full.analyses, probes=_unique(asked + pins))

    # The model goes first, so that a fault in it shows before the long run.
    fast, fast_seconds = _timed(reduced, names[1], request)
    slow, slow_seconds = _timed(full, names[0], request)
    if slow_seconds < _SHORT_SECONDS:
        slow_seconds = min(slow_seconds, _timed(full, names[0], request)[1])
    if fast_seconds < _SHORT_SECONDS or request.simulator == "builtin":
        fast_seconds = min(fast_seconds, _timed(reduced, names[1], request)[1])

    cases, missing = [], set[str]()
    for analysis, watch, a, b in zip(full.analyses, watches, slow, fast, strict=True):
        if not watch.columns:
            watch = replace(watch, probes=[probe_of(x) for x in a.columns if x in b.columns])
        overlay = watch.judge(f".{a.kind}", a, b)
        cases.append(Case(full, reduced, analysis, watch, overlay, slow_seconds + fast_seconds))
        missing.update(watch.unmeasured(a))
    validity.observe(reduced, fast)
    return cases, [slow_seconds, fast_seconds], missing


def _unique(probes: Sequence[Probe]) -> list[Probe]:
    return list({(probe.name, probe.analysis): probe for probe in probes[::-1]}.values())[::-1]


def _shows_something(overlay: Overlay, deck: Deck) -> bool:
    judged = overlay.full.columns.keys() & (
        overlay.full.columns if overlay.readings else overlay.errors
    )
    free = judged - held_voltages(deck)
    return overlay.error > _ROUNDING or any(overlay.full[name].any() for name in free)


def _timed(deck: Deck, name: str, request: Request) -> tuple[list[Waveforms], float]:
    log.info("simulating %s (%s)", name, request.simulator)
    run, start = registry.simulator(request.simulator).run, time.perf_counter()
    results = run(deck, request.timeout)
    own = sum(result.seconds or 0.0 for result in results)
    return results, own or time.perf_counter() - start
