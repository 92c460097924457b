"""The errors that reach a user as one message instead of a traceback."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

MOST_LISTED, _LONGEST_QUOTE = 6, 60  # names and characters, so that a message stays short


class Location(NamedTuple):
    file: str
    line: int | None = None

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"


class MorError(Exception):
    """Base of every error that this project raises on purpose."""


class InputError(MorError, ValueError):
    """A file or an argument is wrong.

    cause  What is wrong, in words.
    where  The `file` and the `line` at fault, or None.
    """

    def __init__(self, cause: str, where: Location | None = None) -> None:
        super().__init__(cause, where)
        self.cause = cause
        self.where = where

    def __str__(self) -> str:
        return f"{self.where}: {self.cause}" if self.where else self.cause


class UnsupportedError(InputError):
    """The input is legal, but this reader, method or simulator cannot handle it.

    cause, where  As in `InputError`.
    """


def listed(names: Iterable[str]) -> str:
    """The first few different names, and how many more there are."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - MOST_LISTED:,} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."
