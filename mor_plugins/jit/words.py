"""How compiled code reads the words of `arguments.packed`.

A named tuple stays where it is, and is passed as the address of its first word. Numba would copy
its hundreds of words at each call, and spend half of its time on compiling those copies.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from mor_plugins.jit.arguments import Ready
from mor_plugins.jit.lanes import Lanes
from mor_plugins.jit.vectors import Rows

_numbers: dict[tuple, int] = {}


class _Fields(types.Type):
    """The type of a named tuple among the words."""

    def __init__(self, label: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        # Numba tells types apart by their names, and puts those into every symbol.
        super().__init__(f"{label}{_numbers.setdefault(tuple(fields.items()), len(_numbers))}")


register_model(_Fields)(models.OpaqueModel)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Fields

    def generic_resolve(self, kind: _Fields, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(_Fields)
def _field(context: Any, builder: Any, kind: _Fields, address: Any, name: str) -> Any:
    before = list(kind.fields.values())[: list(kind.fields).index(name)]
    return _Reader(context, builder, address, sum(map(_length, before))).read(kind.fields[name])


def unpacking(values: tuple) -> Any:
    """A compiled function from the address of the words to a tuple of such values."""
    kinds = types.Tuple([_type_of(value) for value in values])

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        reader = _Reader(context, builder, arguments[0])
        return context.make_tuple(builder, kinds, [reader.read(kind) for kind in kinds])

    return intrinsic(lambda _typing, address: (kinds(address), emit))


def _type_of(value: Any) -> Any:
    if isinstance(value, Ready):
        return _type_of(value.value)
    if isinstance(value, Lanes):
        return Rows(numba.from_dtype(value.dtype))
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C")
    if isinstance(value, tuple):
        fields = value._asdict().items()  # type: ignore[attr-defined]
        return _Fields(type(value).__name__, {name: _type_of(each) for name, each in fields})
    if value is None:
        return types.none
    if isinstance(value, bool | np.bool_):
        return types.boolean
    return types.float64 if isinstance(value, float) else types.int64


def _length(kind: Any) -> int:
    """In words."""
    if isinstance(kind, _Fields):
        return sum(map(_length, kind.fields.values()))
    if isinstance(kind, Rows):
        return 3
    return 1 + int(kind.ndim) if isinstance(kind, types.Array) else 1


class _Reader:
    """Emits the code that reads one value after another, from the word `first` on."""

    def __init__(self, context: Any, builder: Any, address: Any, first: int = 0) -> None:
        self.context, self.builder, self.address, self.next = context, builder, address, first

    def read(self, kind: Any) -> Any:
        if isinstance(kind, _Fields):
            return self._take(_length(kind))
        if isinstance(kind, types.Array):
            return self._array(kind)
        if isinstance(kind, Rows):
            address = self._load(kind)
            self._take(_length(kind) - 1)  # Its shape is not needed.
            return address
        if kind == types.boolean:
            return cgutils.is_not_null(self.builder, self._load(types.int64))
        return self._load(kind)

    def _take(self, count: int) -> Any:
        self.next += count
        return cgutils.gep_inbounds(self.builder, self.address, 8 * (self.next - count))

    def _load(self, kind: Any) -> Any:
        pointer = self.context.get_value_type(kind).as_pointer()
        value = self.builder.load(self.builder.bitcast(self._take(1), pointer))
        # No store can change a word, so a loop need not read it again.
        value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return value

    def _array(self, kind: Any) -> Any:
        context, builder = self.context, self.builder
        data = self._load(types.CPointer(kind.dtype))
        shape = [self._load(types.intp) for _ in range(kind.ndim)]
        size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        strides = [context.get_constant(types.intp, size)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        count = shape[0]
        for length in shape[1:]:
            count = builder.mul(count, length)
        model = context.data_model_manager[kind]
        parts = {"nitems": count, "itemsize": strides[-1], "data": data}
        parts |= {"shape": cgutils.pack_array(builder, shape)}
        parts |= {"strides": cgutils.pack_array(builder, strides)}
        array = model.get_value_type()(None)
        for name, part in parts.items():
            array = model.set(builder, array, part, name)
        return array
