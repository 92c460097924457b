"""The command `mor`. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from mor_plugins.cli import console
from mor_plugins.cli.commands import NOT_MET, mor
from mor_plugins.errors import InputError, MorError, PluginError, ToleranceError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# Libraries and netlists are millions of objects that stay, which Python would keep searching.
_OBJECTS_PER_COLLECTION = 50_000
# An idle thread of OpenBLAS spins for 2 to this power of cycles. At its own 28, each of them wastes
# a tenth of a second as soon as it is loaded.
_BLAS_SPIN = "20"


def main() -> NoReturn:
    # So that child processes and scratch files are cleared away as after Ctrl-C.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_SPIN)
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    status = run(sys.argv[1:])
    gc.freeze()  # Python would search everything for garbage once more as it exits.
    try:
        sys.stdout.flush()
    except OSError:  # Reported already: keep the interpreter from trying again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status. Any fault becomes one message."""
    try:
        status = mor.main(list(arguments) or ["--help"], "mor", standalone_mode=False)
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("MOR_DEBUG"):
            raise
        status, message = _explain(error)
        console.fail(message, status, as_json="--json" in arguments)
    return int(status or 0)


def _explain(error: BaseException) -> tuple[int, str]:
    cause: BaseException | None = error
    while cause is not None:  # Compiled code wraps an interrupt in an error of its own.
        if isinstance(cause, KeyboardInterrupt | click.Abort):
            return INTERRUPTED, "interrupted"
        cause = cause.__cause__ or cause.__context__
    match error:
        case click.UsageError(ctx=context):
            command = context.command_path if context else "mor"
            return BAD_INPUT, f"{error.format_message()} (see '{command} --help')"
        case PluginError():  # A breakdown is an InputError too, but no mistake of the user's.
            return FAILED, str(error)
        case InputError():
            return BAD_INPUT, str(error)
        case ToleranceError():
            return NOT_MET, str(error)
        case MorError():
            return FAILED, str(error)
        case MemoryError():
            return FAILED, "out of memory"
        case OSError():
            return FAILED, f"{error.filename}: " * bool(error.filename) + (
                error.strerror or str(error)
            )
    return FAILED, f"internal fault: {type(error).__name__}: {error} (MOR_DEBUG=1 shows where)"
