"""What a `source` or a `bench` stands for, and the files that it came from."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from mor_plugins import registry
from mor_plugins.errors import InputError, Location
from mor_plugins.results import Reduction
from mor_plugins.results.summaries import source_name
from mor_plugins.systems.base import System
from netlist.deck import Deck

# The files behind what was read or computed, which `write` must not replace.
_inputs: WeakKeyDictionary[Any, list[Path]] = WeakKeyDictionary()


def read(
    source: Any,
    *,
    format: str | None = None,
    dialect: str | None = None,
    max_elements: int | None = None,
) -> Any:
    """Read a netlist, a matrix file, Touchstone data or extracted parasitics.

    source        A path, or another library's model, such as a PySpice circuit. What has been read
                  already comes back as it is.
    format        The reader's name, as `mor plugins` lists it. By default the suffix picks it, and
                  an unknown suffix means SPICE.
    dialect       The simulator for which a netlist was typed: "ngspice", "ngspice39", "ltspice",
                  "pspice", "hspice" or "xyce". By default it is detected.
    max_elements  The most elements that the flat circuit may have, if not 10,000,000.

    Returns a `Deck`, a `System`, `SParameters` or parasitics, as a `source` for `reduce`. A
    file that cannot be read is an `InputError` with its name, the line and the cause.
    """
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, Deck | System) else registry.adopt(source)
    path = Path(source)
    reader = registry.reader(format) if format else registry.reader_for(path)
    try:
        path.stat()
        found = reader.read(path, dialect=dialect, max_elements=max_elements)
    except OSError as error:
        where = Location(str(error.filename or path))
        raise InputError(error.strerror or str(error), where) from error
    remember(found, [path])
    return found


def inputs_of(*things: Any) -> list[Path]:
    """The files from which these sources or results came."""
    paths: list[Path] = []
    for thing in things:
        with suppress(TypeError):  # Not everything can be weakly referenced.
            paths += _inputs.get(thing, ())
        paths += getattr(thing, "paths", ())
        if isinstance(thing, Reduction):
            paths += inputs_of(thing.source)
    return paths


def name_of(source: Any) -> str:
    if isinstance(source, Reduction) and not isinstance(source.split or source.source, Deck | None):
        return f"the model of {name_of(source.source)}"  # One that was loaded has its own file.
    paths = [source] if isinstance(source, str | os.PathLike) else inputs_of(source)
    return Path(paths[0]).name if paths else source_name(source)


def remember(thing: Any, paths: Sequence[Path]) -> None:
    with suppress(TypeError):
        _inputs[thing] = [path.absolute() for path in paths]


def read_bench(
    bench: Any, source: Any, dialect: str | None = None, max_elements: int | None = None
) -> Deck | None:
    if bench is None:
        return None
    # A bench is often written for the same simulator as what it tests, but may not show it.
    if dialect is None and isinstance(source, Deck) and source.dialect != "ngspice":
        dialect = source.dialect
    deck = read(bench, dialect=dialect, max_elements=max_elements)
    if not isinstance(deck, Deck):
        raise InputError(f"a bench must be a SPICE deck, not a {type(deck).__name__}")
    return deck


def in_bench(source: Any, bench: Deck | None) -> Any:
    from mor_plugins.flow.split.bench import with_definitions

    return with_definitions(bench, source) if bench and isinstance(source, Deck) else source


def for_bench(source: Any, bench: Any) -> Any:
    """In a bench, DSPF is the SPICE netlist that it also is, devices and all."""
    from netlist.dspf import Dspf
    from netlist.spice import parse_deck

    if bench is None or not isinstance(source, Dspf):
        return source
    return parse_deck("\n".join([*source.lines, ""]), source.path)


def runnable(source: Any) -> Any:
    """What `source` stands for in a simulation: for a reduction, what would be written."""
    source = read(source)
    if not isinstance(source, Reduction):
        return source
    if source.parasitics is not None:
        return source.parasitics
    if source.split is None:
        if isinstance(source.source, Deck):  # A result that was loaded holds its reduced deck.
            return source.source
        return next(filter(None, (b.system or b.model for b in source.blocks)), source.source)
    from mor_plugins.flow.header import replacements
    from netlist.spice import parse_deck

    deck = source.split.deck
    text = source.split.rewrite(replacements(source), deck.path.parent)
    return parse_deck(text, deck.path, dialect=deck.dialect)
