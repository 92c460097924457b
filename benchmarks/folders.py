"""Where the tables share their runs, and where they find the files that other people wrote."""

from __future__ import annotations

import fcntl
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

SCRATCH = "MOR_BENCH_SCRATCH"
# For each option, the variable that stands in for it and what its folder holds.
GIVEN = {
    "realworld": ("MOR_REALWORLD", "the IBM power grid and the Xyce solar cell, at any depth"),
    "layouts": ("MOR_LAYOUTS", "a folder for each layout, with its bench as tb.cir"),
}


class NotGivenError(Exception):
    """A table needs files that are not part of the project."""


def given(option: str) -> Path:
    variable, contents = GIVEN[option]
    if not os.environ.get(variable):
        raise NotGivenError(f"it needs --{option} FOLDER, which holds {contents}")
    return Path(os.environ[variable])


@cache
def _own_scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def scratch() -> Path:
    return Path(os.environ.get(SCRATCH) or _own_scratch().name)


def shared(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `functools.cache`, but across the processes of one run."""

    @wraps(function)
    def once(*arguments: Any) -> Any:
        key = repr((function.__module__, function.__name__, arguments))
        with (scratch() / hashlib.sha256(key.encode()).hexdigest()).open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            if not (kept := file.read()):
                file.write(kept := pickle.dumps(function(*arguments)))
        return pickle.loads(kept)

    return once
