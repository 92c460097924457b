"""A MATLAB 5 file, rebuilt from those of its elements that are well formed.

SciPy's compiled reader trusts what a file says. It crashes on an element of the wrong type or a
missing one, and fills the memory for a size that is false. So it is given only this copy.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

_TEXT, _HEADER = 116, 128  # bytes: the description, and with it the offset, version and byte order
_INT32, _UINT32, _MATRIX, _COMPRESSED = 5, 6, 14, 15
_DATA = {1, 2, 3, 4, _INT32, _UINT32, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE = range(1, 6)
_NUMERIC, _FUNCTION, _OPAQUE = range(6, 16), 16, 17
_IS_COMPLEX = 1 << 11
_DEEPEST = 100  # cells within cells: each takes some of the compiled reader's stack
_MOST_BLANK = 100_000  # items that a text or a struct may claim without holding any data


class _Element(NamedTuple):
    kind: int
    body: memoryview


def rebuilt(content: bytes) -> bytes:
    """Raises `ValueError` for damage. Function handles and class instances are left out."""
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    parts = [content[:_TEXT], bytes(8), content[_TEXT + 8 : _HEADER]]
    for element in _elements(memoryview(content)[_HEADER:], order):
        if element.kind == _COMPRESSED:
            inner = memoryview(zlib.decompress(element.body))
            (element,) = _elements(inner, order)
        if body := _matrix(element, order, 0):
            parts.append(_tagged(_MATRIX, body, order))
    return b"".join(parts)


def _elements(content: memoryview, order: str) -> Iterator[_Element]:
    while len(content) >= 8:
        kind, size = struct.unpack_from(f"{order}II", content)
        start, length = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # A small element has its size in the tag, and its data in place of that.
            kind, size, start, length = kind & 0xFFFF, kind >> 16, 4, 8
        _require(start + size <= min(length, len(content)), "an element is cut short")
        yield _Element(kind, content[start : start + size])
        content = content[length:]


def _matrix(element: _Element, order: str, depth: int) -> bytes:
    """The body of an array: its flags, shape and name, then the parts that its class calls for."""
    _require(element.kind == _MATRIX, "an element stands where an array belongs")
    _require(depth < _DEEPEST, "its arrays are nested too deeply")
    if not (parts := list(_elements(element.body, order))):
        return b""
    _require(len(parts[0].body) == 8, "an array has no flags")
    flags = _integers(parts[0], order)[0]
    kind, is_complex = flags & 0xFF, bool(flags & _IS_COMPLEX)
    if kind in (_FUNCTION, _OPAQUE):
        return b""
    _require(len(parts) >= 3, "an array has no shape or no name")
    shape = _integers(parts[1], order)
    _require(len(shape) >= 2 and min(shape) >= 0, "an array has an impossible shape")
    size, children = math.prod(shape), 0
    if kind in _NUMERIC or kind == _SPARSE:
        plain = (6 if kind == _SPARSE else 4) + is_complex
    elif kind == _CHAR:
        plain = 4
        _require(size <= max(len(parts[-1].body), _MOST_BLANK), "a text is cut short")
    elif kind == _CELL:
        plain, children = 3, size
    else:
        plain = 5 + (kind == _OBJECT)
        _require(kind in (_STRUCT, _OBJECT) and len(parts) >= plain, "an array has no known class")
        (width,) = _integers(parts[plain - 2], order)
        _require(width > 0, "a struct's fields have no names")
        children = size * (len(parts[plain - 1].body) // width)
        _require(size <= max(children, _MOST_BLANK), "a struct is cut short")
    _require(len(parts) == plain + children, "an array has too few parts, or too many")
    _require(all(part.kind in _DATA for part in parts[:plain]), "an element has an unknown type")
    pieces = [_tagged(part.kind, part.body, order) for part in parts[:plain]]
    pieces += [_tagged(_MATRIX, _matrix(part, order, depth + 1), order) for part in parts[plain:]]
    return b"".join(pieces)


def _integers(element: _Element, order: str) -> tuple[int, ...]:
    _require(element.kind in (_INT32, _UINT32), "an element has the wrong type")
    return struct.unpack(f"{order}{len(element.body) // 4}i", element.body)


def _tagged(kind: int, body: bytes | memoryview, order: str) -> bytes:
    return b"".join([struct.pack(f"{order}II", kind, len(body)), body, bytes(-len(body) % 8)])


def _require(condition: bool, damage: str) -> None:
    if not condition:
        raise ValueError(damage)
