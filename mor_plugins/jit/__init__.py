"""The inner loops: numba compiles them once, and later runs load the machine code without it.

Importing numba, and letting it load its own cache, would take longer than most simulations.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mor_plugins.jit import arguments, cache

_ENTRY = "kernel"
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_IS_OFF = os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"
_loading = threading.Lock()


class _Part:
    """A function that kernels call. Numba sees it only when one of them has to be compiled."""

    def __init__(self, function: Callable[..., Any], is_inlined: bool = False) -> None:
        self.function, self.is_inlined = function, is_inlined

    @cached_property
    def _numba_type_(self) -> Any:
        from mor_plugins.jit.compiler import part_type

        return part_type(self.function, self.is_inlined)

    def definition(self, seen: set[_Part]) -> Iterator[Any]:
        """All that its code depends on: its instructions, its constants, and the parts it calls."""
        seen.add(self)
        code = self.function.__code__
        yield code.co_code, code.co_consts, code.co_names, self.is_inlined
        values = [self.function.__globals__.get(name) for name in code.co_names]
        for module in [value for value in values if isinstance(value, ModuleType)]:
            if module.__name__.startswith("mor_plugins."):
                values += [vars(module).get(name) for name in code.co_names]
        for value in values:
            if isinstance(value, _Part) and value not in seen:
                yield from value.definition(seen)
            elif isinstance(value, np.ndarray | np.generic | int | float | tuple):
                yield np.asarray(value).tolist()


class _Kernel(_Part):
    """A part that Python calls too. The call releases the interpreter lock, for threads."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._entries: dict[tuple, Any] = {}

    def __call__(self, *values: Any) -> int:
        kinds, words = arguments.packed(values)
        if kinds not in self._entries:
            with _loading:
                self._entries[kinds] = self._entries.get(kinds) or self._load(kinds, values)
        result, failure = ctypes.c_int64(), ctypes.c_void_p()
        if self._entries[kinds](ctypes.byref(result), ctypes.byref(failure), words):
            raise ZeroDivisionError  # A complex division is all that can fail.
        return result.value

    def _load(self, kinds: tuple, values: tuple) -> Any:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        source, label = Path(self.function.__code__.co_filename), self.function.__name__
        processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        variant = _digest(source, sys.implementation.cache_tag, processor, kinds)
        rules = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
        version = _digest(rules, *self.definition(set()))
        file = cache.File(source, f"{source.stem}.{label}-{variant[:16]}.o", version)
        if (code := file.read()) is None:
            from mor_plugins.jit.compiler import machine_code

            cache.announce(file.path is not None)
            file.write(code := machine_code(self, values, _ENTRY))
        # Elsewhere, numba may have to supply routines that the C library lacks.
        if sys.platform != "linux" or b"\0numba_" in code or b"\0NRT_" in code:
            from mor_plugins.jit.compiler import load_runtime

            load_runtime()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        entry = _SIGNATURE(engine.get_function_address(_ENTRY))
        engine.detach()  # It owns the code, in which a daemon thread may be as Python exits.
        return entry


def _digest(*things: Any) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the machine code on disk.

    It takes None, numbers, contiguous arrays and named tuples of those, and returns a whole number.
    """
    return function if _IS_OFF else _Kernel(function)


def ready(value: tuple) -> Any:
    """What stands for a named tuple in calls of kernels, and spares each the packing of it."""
    return value if _IS_OFF else arguments.Ready(value)


def inner(function: Callable[..., Any]) -> Any:
    """A part of kernels, never called from Python."""
    return function if _IS_OFF else _Part(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of kernels that is too short to be worth a call."""
    return function if _IS_OFF else _Part(function, is_inlined=True)


def allocating(function: Callable[..., Any]) -> Any:
    """A kernel that makes arrays or lists, and so needs numba and all its usual steps."""
    from mor_plugins.jit.compiler import with_runtime

    return function if _IS_OFF else with_runtime(function)
