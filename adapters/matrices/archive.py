"""NumPy archives: plain matrices, or a saved result with its models whole."""

from __future__ import annotations

import json
import logging
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from adapters.matrices.codec import decode, encode
from adapters.matrices.keys import entries_of, reading, system_of
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.flow.assembly.models import no_matrices
from mor_plugins.flow.header import replacements
from mor_plugins.results import Reduction
from mor_plugins.systems.parametric import box_of
from netlist.deck import Deck
from netlist.spice import parse_deck

log = logging.getLogger(__name__)

VERSION = 2  # adds live parameters, so a file without them is still of version 1
_VERSION_KEY, _CONTENTS_KEY, _DECK_KEY = "mor_version", "mor_contents", "mor_deck"
_RESULT_FIELDS = ("blocks", "error", "tol", "seconds", "overlays", "notes")


def read(path: Path) -> Any:
    """A `Reduction`, or the bare system or multiport if that is what was written."""
    with reading(path, "NumPy .npz"), open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise InputError("not a NumPy .npz file, or a damaged one")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            if _VERSION_KEY not in archive:
                return system_of(archive)
            if (version := int(archive[_VERSION_KEY])) > VERSION:
                raise UnsupportedError(
                    f"it has format version {version}, and this mor-plugins reads up to "
                    f"{VERSION}: upgrade mor-plugins"
                )
            contents = json.loads(archive[_CONTENTS_KEY].tobytes())
            saved = decode(contents, lambda place: archive[f"mor_{int(place)}"])
            if "model" in saved:
                return saved["model"]
            return Reduction(_deck(archive, saved.pop("dialect"), Path(path)), **saved)


def _deck(archive: Mapping[str, np.ndarray], dialect: str | None, path: Path) -> Deck | None:
    if _DECK_KEY not in archive:
        return None
    try:
        return parse_deck(archive[_DECK_KEY].tobytes().decode(), path, dialect=dialect)
    except InputError as error:
        log.warning("only the models of %s are loaded, not its deck: %s", path, error)
        return None


def write(reduction: Reduction, path: Path) -> None:
    blocks = [b for b in reduction.blocks if b.model is not None or b.system is not None]
    if not blocks:
        raise UnsupportedError(no_matrices(reduction, ".npz"))
    is_live = any(b.parameters or box_of(b.system or (b.model and b.model.system)) for b in blocks)
    entries = {} if is_live else _plain_entries(reduction)
    saved = {name: getattr(reduction, name) for name in _RESULT_FIELDS} | {"dialect": None}
    saved["blocks"] = [replace(b, facts=_savable(b.facts)) for b in reduction.blocks]
    if reduction.source is not None and any(
        reduction.source is m for m in (blocks[0].system, blocks[0].model)
    ):
        saved = {"model": reduction.source}
    elif isinstance(reduction.source, Deck) and reduction.split is not None:
        text = reduction.split.rewrite(replacements(reduction), path.parent)
        entries[_DECK_KEY], saved["dialect"] = _as_array(text), reduction.source.dialect
    arrays: list[np.ndarray] = []
    entries[_CONTENTS_KEY] = _as_array(json.dumps(encode(saved, arrays)))
    entries |= {f"mor_{place}": array for place, array in enumerate(arrays)}
    entries[_VERSION_KEY] = VERSION if is_live else 1
    with open(path, "wb") as file:
        np.savez_compressed(file, **entries)


def _plain_entries(reduction: Reduction) -> dict[str, Any]:
    """A single model's matrices and names again, for those who have only NumPy."""
    try:
        matrices, entries = entries_of(reduction, ".npz")
    except UnsupportedError:
        return {}
    for name, M in matrices.items():
        if sp.issparse(M):
            parts = "data", "row", "col", "shape"
            entries |= {f"{name}_{part}": getattr(M.tocoo(), part) for part in parts}
        else:
            entries[name] = M
    return entries


def _as_array(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(errors="replace"), dtype=np.uint8)


def _savable(facts: Mapping[str, Any]) -> dict[str, Any]:
    """A plugin's facts may be anything. Those that have no encoding are saved as text."""
    kept = dict(facts)
    for name, fact in facts.items():
        try:
            encode(fact, [])
        except TypeError:
            kept[name] = str(fact)
    return kept
