"""How the inner loops are compiled, and where their machine code is kept."""

from __future__ import annotations

import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, event

log = logging.getLogger(__name__)

# Most kernels allocate nothing, so they need no reference counts, which would double both the
# compile time and the cost of a call. They release the interpreter lock, for threads.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(pipeline_class=_Compiler, **_OPTIONS, **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the machine code on disk."""
    return _kept(_compiled(function))


def inner(function: Callable[..., Any]) -> Any:
    """A part of kernels, never called from Python."""
    return _compiled(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of kernels that is too short to be worth a call."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


def allocating(function: Callable[..., Any]) -> Any:
    """A kernel that makes arrays or lists, and so needs all of numba's usual steps."""
    return _kept(numba.njit(function))


def _kept(compiled: Any) -> Any:
    with suppress(RuntimeError):  # Numba can write neither beside the source nor at home.
        compiled.enable_caching()
        return compiled
    config: Any = numba.config
    usual = config.CACHE_DIR
    try:
        config.CACHE_DIR = str(_private_folder())
        compiled.enable_caching()
    except (OSError, RuntimeError):
        _announcer.is_kept = False
    finally:
        config.CACHE_DIR = usual
    return compiled


def _private_folder() -> Path:
    """What lies in a cache is run, so no one else may be able to put anything there."""
    if not hasattr(os, "getuid"):
        raise OSError("the owner of a folder cannot be checked")
    folder = Path(tempfile.gettempdir(), f"mor-plugins-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    own, above = folder.lstat(), folder.parent.stat()
    shared = stat.S_IWGRP | stat.S_IWOTH
    if not stat.S_ISDIR(own.st_mode) or own.st_uid != os.getuid() or own.st_mode & shared:
        raise OSError(f"{folder} is not private")
    if above.st_mode & shared and not above.st_mode & stat.S_ISVTX:
        raise OSError(f"others could replace {folder}")
    return folder


class _Whole(codegen.JITCodeLibrary):
    """A kernel with its parts, optimized in one go.

    Each part stays a function and no loop is unrolled. The code is then a third as long, and so is
    the wait for it, while loops over sparse columns lose nothing.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and b"alwaysinline" not in b"".join(function.attributes):
                function.add_function_attribute("noinline")

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Part(_Whole):
    """Code that is only linked into kernels. Numba would translate it at each level of calls."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Once the code is final, numba would store an address in it, though it has no memory."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _Compiler(compiler.Compiler):
    """Should numba rename a step that the classes above replace, its own would run, only slower."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        state = self.state
        if state.library is None:
            kind = _Part if state.flags.no_cpython_wrapper else _Whole
            state.library = kind(state.targetctx.codegen(), "kernel")
            state.library.enable_object_caching()


class _Announcer(event.Listener):
    """Explains the wait, once."""

    told, is_kept = False, True

    def on_start(self, compilation: Any) -> None:
        if self.told or not compilation.data["dispatcher"].__module__.startswith(__package__):
            return
        self.told = True
        if self.is_kept:
            log.info("compiling the inner loops: this happens once after installing")
        else:
            log.warning(
                "compiling the inner loops, as on every run, since there is no folder to keep them "
                "in: set NUMBA_CACHE_DIR to one that only you can write"
            )

    def on_end(self, compilation: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)
