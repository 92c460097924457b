"""Holds every plugin to its contract, so that a fault is reported under its name."""

from __future__ import annotations

import functools
import traceback
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Exporter, Reader, Reduced, Reducer, Simulator
from mor_plugins.errors import BreakdownError, InputError, MorError, PluginError
from mor_plugins.rc.wiring import Rewired, Wiring
from mor_plugins.results import Waveforms
from mor_plugins.systems.base import System
from mor_plugins.systems.layout import Layout
from mor_plugins.systems.multiport import Multiport
from netlist.deck import Deck
from netlist.expr import Var

_NOT_FINITE = "returned a model with NaN or infinity"


def model_fault(result: Any, system: System | Multiport | Wiring | Layout, *_: Any) -> str:
    """What is wrong with a reducer's result for `system`, or ""."""
    model = result.model if isinstance(result, Reduced) else result
    if isinstance(system, Wiring):
        return _wiring_fault(model, system)
    if isinstance(system, Layout):
        return _layout_fault(model, system)
    if isinstance(system, Multiport):
        if not isinstance(model, Multiport):
            return f"returned {type(model).__name__}, where a Multiport is needed"
        if (tuple(model.pins), tuple(model.taps)) != (system.pins, system.taps):
            return "returned a model with other pins or taps"
        if model.order < 0:
            return "returned a model with fewer states than pins"
        model, system = model.system, system.system
    if not isinstance(model, System):
        return f"returned {type(model).__name__}, where a System is needed"
    if (model.inputs, model.outputs) != (system.inputs, system.outputs):
        return (
            f"returned a model with {model.inputs} inputs and {model.outputs} outputs,"
            f" for a system with {system.inputs} and {system.outputs}"
        )
    form = model.lower()
    n, m, p = form.order, form.inputs, form.outputs
    shapes = {"E": (n, n), "A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "c": (n,), "d": (p,)}
    parts = [(name, getattr(form, name), shape) for name, shape in shapes.items()]
    for group in form.devices:
        parts += [("feeds", group.feeds, (n, len(group)))]
        parts += [("reads", R, (len(group), n)) for R in group.reads]
    for name, M, shape in parts:
        if M.shape != shape:
            return f"returned a model whose {name} has shape {M.shape}, where {shape} is needed"
        if not np.isfinite(M.data if sp.issparse(M) else M).all():
            return f"{_NOT_FINITE} in {name}"
    return ""


def _wiring_fault(model: Any, wiring: Wiring) -> str:
    if not isinstance(model, Rewired):
        return f"returned {type(model).__name__}, where a Rewired is needed"
    reduced = model.wiring
    if reduced.grounded.shape != wiring.grounded.shape:
        return "returned wiring with other nodes or corners"
    for values in reduced.resistors.values, reduced.grounded, reduced.end_values:
        if not np.isfinite(values).all():
            return f"{_NOT_FINITE} among its elements"
    return ""


def _layout_fault(model: Any, layout: Layout) -> str:
    if not isinstance(model, Layout):
        return f"returned {type(model).__name__}, where a Layout is needed"
    size, network = len(layout.names), model.network
    if list(model.names[:size]) != list(layout.names) or network.size != len(model.names):
        return "returned a layout with other nodes"
    members = sorted(k for finger in model.fingers for k in finger.members)
    if members != list(range(len(layout.fingers))):
        return "returned a layout in which not every device is a member of one card"
    if any(layout.fingers[k].kind != x.kind for x in model.fingers for k in x.members):
        return "merged devices of different kinds"
    values = np.r_[network.resistors.values, network.capacitors.values]
    return "" if np.isfinite(values).all() else f"{_NOT_FINITE} among its elements"


def waveforms_fault(results: Any, deck: Deck, *_: Any) -> str:
    """What is wrong with a simulator's results for `deck`, or ""."""
    if not isinstance(results, list | tuple) or not all(isinstance(r, Waveforms) for r in results):
        return f"returned {type(results).__name__}, where a list of Waveforms is needed"
    kinds, wanted = [r.kind for r in results], [analysis.kind for analysis in deck.analyses]
    if kinds != wanted:
        return f"returned the analyses {kinds}, where the deck has {wanted}"
    # A formula, such as a square root, may have no value where its signals do.
    formulas = {probe.name for probe in deck.probes if not isinstance(probe.expr, Var)}
    for analysis, result in zip(deck.analyses, results, strict=True):
        for probe in deck.probes_of(analysis):
            if probe.name not in result.columns:
                return f"returned no {probe.name} for .{result.kind}"
        for name, column in result.columns.items():
            if np.shape(column) != np.shape(result.axis):
                return (
                    f"returned {name} with shape {np.shape(column)} for {len(result.axis)} points"
                )
            if name not in formulas and np.isnan(column).any():
                return f"returned NaN in {name}"
    return ""


def _source_fault(source: Any, *_: Any) -> str:
    return "returned nothing" if source is None else ""


def _file_fault(_: Any, reduction: Any, path: Path) -> str:
    return "" if path.is_file() and path.stat().st_size else "wrote nothing"


def _no_fault(*_: Any) -> str:
    return ""


class _NamedInputError(InputError):
    """It names a plugin already, so the guard of a method that called that one adds nothing."""


class _Guard:
    def __init__(self, function: Callable[..., Any], who: str, fault: Callable[..., str]) -> None:
        functools.update_wrapper(self, function)
        self.function, self.who, self.fault = function, who, fault

    def __call__(self, *args: Any, **options: Any) -> Any:
        try:
            result = self.function(*args, **options)
            fault = self.fault(result, *args)
        except InputError as error:
            # One without a place, such as a wrong shape, would read as the user's own mistake.
            if type(error) is not InputError or error.where:
                raise
            raise _NamedInputError(f"{self.who}: {error}") from error
        except (MorError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and self.fault in (_source_fault, _file_fault):
                raise  # A missing file or a full disk is not the plugin's fault.
            if isinstance(error, np.linalg.LinAlgError) and self.fault is model_fault:
                raise BreakdownError(f"{self.who} broke down: {error}") from error
            frames = traceback.extract_tb(error.__traceback__)[1:]
            place = f" ({Path(frames[0].filename).name}:{frames[0].lineno})" if frames else ""
            raise PluginError(
                f"{self.who} raised {type(error).__name__}: {error}{place}"
            ) from error
        if fault:
            kind = BreakdownError if fault.startswith(_NOT_FINITE) else PluginError
            raise kind(f"{self.who} {fault}")
        return result


def guarded(item: Reducer | Simulator | Reader | Exporter, plugin: str = "") -> Any:
    """`item`, with its exceptions and its faulty results turned into a `PluginError`."""
    who = f"{item.name!r} of plugin {plugin}" if plugin else repr(item.name)
    match item:
        case Reducer():
            who = f"method {who}"
            priority = item.priority and _Guard(item.priority, f"the priority of {who}", _no_fault)
            return replace(item, run=_Guard(item.run, who, model_fault), priority=priority)
        case Simulator():
            who = f"simulator {who}"
            require = item.require and _Guard(item.require, who, _no_fault)
            return replace(item, run=_Guard(item.run, who, waveforms_fault), require=require)
        case Reader():
            return replace(item, read=_Guard(item.read, f"reader {who}", _source_fault))
        case Exporter():
            who, waves = f"exporter {who}", item.write_waveforms
            return replace(
                item,
                write=_Guard(item.write, who, _file_fault),
                check=item.check and _Guard(item.check, who, _no_fault),
                write_waveforms=waves and _Guard(waves, who, _file_fault),
            )
