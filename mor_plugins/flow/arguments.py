"""The keywords of the public functions, checked and turned into a `Request`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mor_plugins import registry
from mor_plugins.errors import InputError, unknown
from mor_plugins.flow.request import DEFAULT_TOL, JUDGES, Request
from mor_plugins.options import checked, typed_options
from mor_plugins.simulation.choice import simulator_for

Number = float | str


def request_of(
    order: int | None = None,
    tol: Any = None,
    fmax: Any = None,
    ranges: Mapping[str, Any] | None = None,
    subckt: str | None = None,
    keep: Sequence[str] = (),
    simulator: str | None = None,
    timeout: Any = None,
    seed: int = 0,
    judge: str = "waveform",
    noise: bool | None = None,
    params: Mapping[str, Any] | None = None,
) -> Request:
    if judge not in JUDGES:
        raise unknown("judge", str(judge), JUDGES)
    order, seed = checked(order, int | None, "the order"), checked(seed, int, "the seed")
    if order is not None and order < 1:
        raise InputError(f"the order must be at least 1, not {order}")
    if seed < 0:
        raise InputError(f"the seed must not be negative, as {seed} is")
    return Request(
        order=order,
        tol=positive(tol, "the tolerance") or (None if order else DEFAULT_TOL),
        fmax=positive(fmax, "the highest frequency"),
        ranges=_spans(ranges),
        params=_live_ranges(params),
        subckt=subckt,
        keep=(keep,) if isinstance(keep, str) else tuple(keep),
        simulator=simulator_for((), simulator),
        timeout=positive(timeout, "the time limit"),
        seed=seed,
        judge=judge,
        noise=checked(noise, bool | None, "noise"),
    )


def _spans(given: Mapping[str, Any] | None) -> dict[str, tuple[float, float]]:
    spans = {}
    for name, ends in (given or {}).items():
        low, high = checked(ends, tuple[float, float], f"the range of {name}")
        if not -math.inf < low <= high < math.inf:
            raise InputError(f"the range of {name} must go from low to high, not {low:g}:{high:g}")
        spans[name.lower()] = low, high
    return spans


def _live_ranges(given: Mapping[str, Any] | None) -> dict[str, tuple[float, float]]:
    spans = _spans(given)
    if "temper" in spans:
        spans["temp"] = spans.pop("temper")
    return spans


def positive(value: Number | None, what: str) -> float | None:
    number = None if value is None else float(checked(value, float, what))
    if number is not None and not 0 < number < math.inf:
        raise InputError(f"{what} must be positive, not {value}")
    return number


def with_method(request: Request, method: str, given: Mapping[str, Any], has_tol: bool) -> Request:
    reducer = registry.reducer(method)
    options = typed_options(reducer, given)
    is_sized = any(options.get(name) is not None for name in reducer.sizes)
    tol = None if is_sized and not has_tol else request.tol
    return replace(request, method=method, options=options, tol=tol)
