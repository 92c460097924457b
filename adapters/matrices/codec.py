"""Models as JSON plus a list of numeric arrays. Nothing in either is ever executed.

A record is tagged with the bare name of its class, and only the classes listed here are built, by
their own constructors. So moving a class between modules leaves every saved file readable.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import InputError
from mor_plugins.methods.nonlinear.piecewise_linear import Piece, PiecewiseLinearSystem
from mor_plugins.results import BlockResult, Overlay, Reading, Waveforms
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.bilinear import BilinearSystem, CarlemanSystem
from mor_plugins.systems.labels import Labels, Signals
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import Climate, ParametricSystem, Term
from mor_plugins.systems.perturbative import PerturbativeSystem
from mor_plugins.systems.polynomial import PolynomialSystem
from mor_plugins.systems.products import Products
from mor_plugins.systems.quadratic_bilinear import QuadraticBilinearSystem
from mor_plugins.systems.second_order import SecondOrderSystem
from netlist import sources
from netlist.devices import Devices, DiodeCard, Law
from netlist.expr import Call, Const, Expr, Var, walk
from netlist.expr.live import Live
from netlist.expr.tree import OPERATIONS

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(BlockResult, Overlay, Waveforms, Multiport, Devices, DiodeCard, Law, Piece, Products),
        *(LinearSystem, BilinearSystem, NonlinearSystem, PolynomialSystem, PerturbativeSystem),
        *(QuadraticBilinearSystem, PiecewiseLinearSystem, SecondOrderSystem, sources.Source),
        *(sources.Pulse, sources.Sine, sources.Exponential, sources.Sffm, sources.Pwl),
        *(sources.Formula, Labels, Signals, Reading, ParametricSystem, Term, Climate),
    )
}

_OF_LIVE_PARAMETERS = "live", "point", "parameters"


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """`value` as plain JSON data, in which each array is its place in `arrays`.

    A type that has no encoding is a `TypeError`.
    """

    def again(item: Any) -> Any:
        return encode(item, arrays)

    match value:
        case np.generic():
            return again(value.item())
        case str():
            return " ".join(value.splitlines())
        case None | bool() | int():
            return value
        case Live():
            return {"live": [*map(again, (float(value), value.core, value.scale))]}
        case float():
            return value if np.isfinite(value) else {"float": repr(value)}
        case complex():
            return {"complex": [again(value.real), again(value.imag)]}
        case np.ndarray() if value.dtype.kind in "biufc":
            arrays.append(value)
            return {"array": len(arrays) - 1}
        case _ if sp.issparse(value):
            M = sp.coo_array(value)
            return {"sparse": [*map(again, (M.data, M.row, M.col, M.shape))]}
        case Expr():
            return {"expression": _nodes(value, again)}
        case _ if _CLASSES.get(type(value).__name__) is type(value):
            fields = {name: again(field) for name, field in _fields(value).items()}
            record = {"record": [type(value).__name__, fields]}
            if isinstance(value, System) and value.is_labelled:
                # Beside the record, where a release that knows no labels does not look.
                record["labels"] = again(value.labels)
            return record
        case CarlemanSystem():
            return again(value.explicit())
        case System():  # A plugin's own type is saved in the form that every system has.
            return again(inheriting(value.lower(), value))
        case Mapping():
            return {"mapping": [[again(key), again(item)] for key, item in value.items()]}
        case tuple():
            return {"tuple": [*map(again, value)]}
        case Sequence() | np.ndarray():
            return [*map(again, value)]
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def _fields(record: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(record):
        names = [field.name for field in dataclasses.fields(record) if field.init]
    else:
        names = [name for name in inspect.signature(type(record)).parameters if name != "load"]
    fields = {name: getattr(record, name) for name in names}
    # What has no live parameters stays readable by a release that knows none.
    fields = {name: x for name, x in fields.items() if name not in _OF_LIVE_PARAMETERS or len(x)}
    if isinstance(record, SecondOrderSystem):
        fields["load"] = record.forces
    return fields


def _nodes(root: Expr, again: Callable[[Any], Any]) -> list[Any]:
    """Each distinct subexpression once: a number, a name, or an operation on earlier ones."""
    places: dict[Expr, int] = {}
    nodes: list[Any] = []
    for node in walk(root):
        places[node] = len(nodes)
        match node:
            case Call(op, args):
                nodes.append([op, *(places[arg] for arg in args)])
            case Const(leaf) | Var(leaf):
                nodes.append(again(leaf))
    return nodes


def decode(data: Any, array: Callable[[int], np.ndarray]) -> Any:
    """The inverse of `encode`. `array` fetches an array by its place."""

    def again(item: Any) -> Any:
        return decode(item, array)

    match data:
        case str() if len(f"{data} ".splitlines()) > 1:  # Exported, it would start a card.
            raise InputError(f"the text {data[:40]!r} has a line break in it")
        case list():
            return [*map(again, data)]
        case {"float": text}:
            return float(text)
        case {"live": parts}:
            return Live(*again(parts))
        case {"complex": parts}:
            return complex(*again(parts))
        case {"array": place}:
            return array(place)
        case {"sparse": parts}:
            values, rows, columns, shape = again(parts)
            return sp.csr_array(sp.coo_array((values, (rows, columns)), shape=shape))
        case {"expression": nodes}:
            return _expression(again(nodes))
        case {"record": [name, fields]}:
            made = _record(name, {key: again(field) for key, field in fields.items()})
            return made.labelled(again(data["labels"])) if "labels" in data else made
        case {"mapping": pairs}:
            return dict(again(pairs))
        case {"tuple": items}:
            return tuple(again(items))
        case dict():
            raise InputError(f"it holds an entry of unknown kind: {', '.join(data)}")
    return data


def _record(name: str, fields: dict[str, Any]) -> Any:
    if name not in _CLASSES:
        raise InputError(f"it holds an unknown type, {name}")
    if _CLASSES[name] is SecondOrderSystem:
        forces = fields["load"]
        fields["load"] = (lambda _readings, _inputs: forces) if forces else None
    return _CLASSES[name](**fields)


def _expression(nodes: list[Any]) -> Expr:
    built: list[Expr] = []
    for node in nodes:
        if isinstance(node, list):
            if node[0] not in OPERATIONS:
                raise InputError(f"it holds an unknown operation, {node[0]}")
            built.append(Call(node[0], tuple(built[place] for place in node[1:])))
        else:
            built.append(Var(node) if isinstance(node, str) else Const(float(node)))
    return built[-1]
