"""What the user has set up for a simulator, outside the deck.

It is kept by the deck's path, which a deck keeps when it is rewritten and read again, in any
thread. OSDI libraries are native code, so no file can ask for one.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mor_plugins.errors import InputError, Location
from netlist.deck import Deck

Files = Iterable[str | os.PathLike[str]] | str | os.PathLike[str]


class _Setup(NamedTuple):
    decks: list[Path]
    libraries: list[Path]


_in_force: dict[object, _Setup] = {}


@contextmanager
def using_setup(osdi: Files | None, *decks: object) -> Iterator[None]:
    """While this lasts, these decks are run alike: with these libraries and one start-up file."""
    files = [osdi] if isinstance(osdi, str | os.PathLike) else list(osdi or ())
    for file in files:
        if not Path(file).is_file():
            raise InputError("there is no such OSDI library", Location(str(file)))
    paths = [deck.path.absolute() for deck in decks if isinstance(deck, Deck)]
    key = object()
    _in_force[key] = _Setup(paths, [Path(file).resolve() for file in files])
    try:
        yield
    finally:
        del _in_force[key]


def osdi_libraries(deck: Deck) -> list[Path]:
    """Find the compiled device libraries that a simulator must load.

    deck  The deck that the simulator was handed.

    Returns the paths that `--osdi` or `osdi=` names for it.
    """
    return list(dict.fromkeys(file for setup in _setups(deck) for file in setup.libraries))


def startup_folders(deck: Deck) -> list[Path]:
    """Where to look for a start-up file: a model that was written elsewhere gets its original's."""
    paths = [path for setup in _setups(deck) for path in setup.decks]
    return [path.parent for path in (*paths, deck.path.absolute())]


def _setups(deck: Deck) -> list[_Setup]:
    return [setup for setup in list(_in_force.values()) if deck.path.absolute() in setup.decks]
