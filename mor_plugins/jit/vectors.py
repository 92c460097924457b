"""What `lanes` means to numba. A complex row has its real and imaginary parts in turn."""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from mor_plugins.jit.lanes import WIDTH, larger

_FAST = ("contract",)
_PLACE = ir.IntType(32)


class Row(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.is_complex = dtype, isinstance(dtype, types.Complex)
        self.vector = ir.VectorType(ir.DoubleType(), WIDTH * (1 + self.is_complex))
        super().__init__(f"row({dtype})")


class Rows(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.row = Row(dtype)
        super().__init__(f"rows({dtype})")


register_model(Rows)(models.OpaqueModel)


@register_model(Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Row) -> None:
        super().__init__(manager, kind, kind.vector)


@type_callable(operator.getitem)
def _item_type(_context: Any) -> Any:
    def typer(whole: Any, place: Any) -> Any:
        if isinstance(whole, Rows):
            return whole.row
        return whole.dtype if isinstance(whole, Row) else None

    return typer


@type_callable(operator.setitem)
def _assignment_type(_context: Any) -> Any:
    return lambda rows, place, row: types.none if isinstance(rows, Rows) else None


def _row_type(_context: Any) -> Any:
    return lambda left, right: left if isinstance(left, Row) else None


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows = builder.bitcast(arguments[0], signature.args[0].row.vector.as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


@lower_builtin(operator.getitem, Rows, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


@lower_builtin(operator.setitem, Rows, types.Integer, Row)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


@lower_builtin(operator.getitem, Row, types.Integer)
def _pick(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, lane = arguments
    if not signature.args[0].is_complex:
        return builder.extract_element(row, lane)
    number, first = context.make_complex(builder, signature.return_type), builder.add(lane, lane)
    number.real = builder.extract_element(row, first)
    number.imag = builder.extract_element(row, builder.add(first, first.type(1)))
    return number._getvalue()


def _shuffled(builder: Any, row: Any, pattern: Any) -> Any:
    places = [pattern(k) for k in range(row.type.count)]
    return builder.shuffle_vector(row, row, ir.VectorType(_PLACE, len(places))(places))


def _spread(builder: Any, kind: Row, number: Any) -> Any:
    first = builder.insert_element(kind.vector(None), number, _PLACE(0))
    return _shuffled(builder, first, lambda _: 0)


@lower_builtin(operator.mul, Row, Row)
@lower_builtin(operator.mul, Row, types.Number)
def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, other), (row, factor) = signature.args, arguments
    if isinstance(other, types.Complex):
        number = context.make_complex(builder, other, factor)
        real, imaginary = (_spread(builder, kind, part) for part in (number.real, number.imag))
    elif not isinstance(other, Row):
        number = context.cast(builder, factor, other, types.float64)
        return builder.fmul(row, _spread(builder, kind, number), flags=_FAST)
    elif other.is_complex:
        real = _shuffled(builder, factor, lambda k: k & ~1)
        imaginary = _shuffled(builder, factor, lambda k: k | 1)
    else:
        return builder.fmul(row, factor, flags=_FAST)
    turned = builder.fmul(
        _shuffled(builder, row, lambda k: k ^ 1), kind.vector([-1.0, 1.0] * WIDTH)
    )
    parts = builder.fmul(row, real, flags=_FAST), builder.fmul(turned, imaginary, flags=_FAST)
    return builder.fadd(*parts, flags=_FAST)


@lower_builtin(operator.add, Row, Row)
def _add(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.fadd(*arguments, flags=_FAST)


@lower_builtin(operator.sub, Row, Row)
def _subtract(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.fsub(*arguments, flags=_FAST)


@lower_builtin(larger, Row, Row)
def _larger(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    sizes, row = arguments
    kind, name = ir.FunctionType(row.type, [row.type]), f"llvm.fabs.v{row.type.count}f64"
    size = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [row])
    return builder.select(builder.fcmp_ordered(">", size, sizes), size, sizes)


for _operation in operator.add, operator.sub, operator.mul, larger:
    type_callable(_operation)(_row_type)
