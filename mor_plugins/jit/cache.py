"""Where machine code is kept between runs."""

from __future__ import annotations

import hashlib
import logging
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path

from mor_plugins.errors import MorError
from mor_plugins.files import atomic

log = logging.getLogger(__name__)


class File:
    """The code of a kernel in `source`, which is good only for this `version` of it."""

    def __init__(self, source: Path, name: str, version: str) -> None:
        self.source, self.name, self.version = source, name, version

    def read(self) -> bytes | None:
        """None if there is none. A damaged file would crash the loader, so it has a checksum."""
        for folder in _folders(self.source):
            with suppress(OSError):
                seal, _, code = (folder / self.name).read_bytes().partition(b"\n")
                if seal == self._seal(code):
                    return code
        return None

    @cached_property
    def path(self) -> Path | None:
        """Where it can be written."""
        folder = writable_folder(self.source)
        return folder and folder / self.name

    def write(self, code: bytes) -> None:
        if self.path is not None:
            with suppress(MorError, OSError), atomic(self.path) as scratch:
                scratch.write_bytes(self._seal(code) + b"\n" + code)

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self.version.encode() + code).hexdigest().encode()


def writable_folder(source: Path) -> Path | None:
    for folder in _folders(source):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _folders(source: Path) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    else:
        yield source.parent / "__pycache__"
        with suppress(RuntimeError):  # There is no home.
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mor-plugins")
    with suppress(OSError):
        yield _private_folder()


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


@cache
def announce(is_kept: bool) -> None:
    """Explain the wait, once."""
    if is_kept:
        log.info("compiling the inner loops: this happens once after installing")
    else:
        log.warning(
            "compiling the inner loops, as on every run, since there is no folder to keep them "
            "in: set NUMBA_CACHE_DIR to one that only you can write"
        )
