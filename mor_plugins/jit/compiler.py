"""From Python to machine code. Importing this loads numba."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import llvmlite
import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import codegen, compiler, event, registry

from mor_plugins.jit import cache
from mor_plugins.jit.words import unpacking
from netlist.memory import paused_collector

# Kernels allocate nothing, so they need no reference counts, which would double both the compile
# time and the cost of a call.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
# Older versions put a function's attribute on its result, and then abort.
_CAN_MARK = tuple(map(int, llvmlite.__version__.split(".")[:2])) >= (0, 50)
_parts: list[Any] = []  # A type holds its function only weakly.
_is_kept: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def part_type(function: Callable[..., Any], is_inlined: bool) -> Any:
    _parts.append(
        numba.njit(pipeline_class=_Compiler, forceinline=is_inlined, **_OPTIONS)(function)
    )
    return types.Dispatcher(_parts[-1])


def machine_code(part: Any, values: tuple, name: str) -> bytes:
    """An object file whose function `name` calls `part` with such values, given as words.

    It has numba's calling convention: a place for the result, one for an error, and the words.
    """
    unpacked = unpacking(values)

    def entry(words: Any) -> Any:
        return part(*unpacked(words))

    signature = types.int64(types.voidptr)
    with paused_collector():
        compiled: Any = numba.njit(signature, pipeline_class=_Compiler, **_OPTIONS)(entry)
    (result,) = compiled.overloads.values()
    module = result.library._get_module_for_linking()
    module.get_function(result.fndesc.mangled_name).name = name
    machine = registry.cpu_target.target_context.codegen()._tm
    _optimize(module, name, machine)
    return bytes(machine.emit_object(module))


def _optimize(module: Any, entry: str, machine: Any) -> None:
    """A kernel with its parts, in one go.

    Each part stays a function and no loop is unrolled. The code is then a third as long, and so is
    the wait for it, while loops over sparse columns lose nothing.
    """
    for variable in module.global_variables:
        if not variable.is_declaration and variable.name.startswith("_ZN"):
            variable.linkage = "internal"
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = "external" if function.name == entry else "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only linked into kernels. Numba would translate it at each level of calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            is_inlined = b"alwaysinline" in b"".join(function.attributes)
            if _CAN_MARK and not (function.is_declaration or is_inlined):
                function.add_function_attribute("noinline")

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """With each part that it calls, however indirectly, once."""
        libraries = [self]
        for library in libraries:
            if isinstance(library, _Unfinished):
                called = dict.fromkeys(library._linking_libraries)
                libraries += [each for each in called if each not in libraries]
        module = self._final_module.clone()
        for library in libraries[1:]:
            is_ours = isinstance(library, _Unfinished)
            part = library._final_module if is_ours else library._get_module_for_linking()
            module.link_in(part, preserve=True)
        for function in module.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"  # Another part may bring it along too.
        return module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Once the code is final, numba would store an address in it, though it has no memory."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _Compiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        state = self.state
        if state.library is None:
            state.library = _Unfinished(state.targetctx.codegen(), "kernel")
            state.library.enable_object_caching()


def load_runtime() -> None:
    registry.cpu_target.target_context.refresh()


def with_runtime(function: Callable[..., Any]) -> Any:
    """An ordinary function of numba's, with its cache in our folder."""
    compiled = numba.njit(function)
    config: Any = numba.config
    folder, usual = cache.writable_folder(Path(function.__code__.co_filename)), config.CACHE_DIR
    _is_kept[compiled] = folder is not None
    try:
        if folder is not None:
            config.CACHE_DIR = str(folder)
            compiled.enable_caching()
    finally:
        config.CACHE_DIR = usual
    return compiled


class _Announcer(event.Listener):
    def on_start(self, compilation: Any) -> None:
        if (compiled := compilation.data["dispatcher"]) in _is_kept:
            cache.announce(_is_kept[compiled])

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
