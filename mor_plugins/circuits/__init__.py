"""The bundled example circuits, each a subcircuit and a test bench that runs in ngspice."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from mor_plugins.circuits import lines, meshes
from mor_plugins.circuits.builder import Example
from mor_plugins.errors import InputError, Location, unknown
from mor_plugins.files import write_text

# Each generator, and the smallest size at which its pins are still distinct nodes.
_GENERATORS: dict[str, tuple[Callable[..., Example], int]] = {
    "ladder": (lines.ladder, 1),
    "long_ladder": (lines.long_ladder, 2),
    "index1_line": (lines.index1_line, 3),
    "solar_cell": (meshes.solar_cell, 2),
    "clamped_pdn": (meshes.clamped_pdn, 2),
    "coupled_bus": (lines.coupled_bus, 1),
    "thermal_stack": (meshes.thermal_stack, 2),
    "fitzhugh_nagumo": (lines.fitzhugh_nagumo, 2),
    "varactor_line": (lines.varactor_line, 1),
    "post_layout": (meshes.post_layout, 1),
    "multi_finger": (meshes.multi_finger, 1),
    "thermal_params": (meshes.thermal_params, 2),
    "solar_params": (meshes.solar_params, 2),
}
NAMES = tuple(_GENERATORS)


def caption(name: str) -> str:
    return _GENERATORS[name][0].__doc__ or name


def write(name: str, folder: Path | str, size: int | None = None, *, force: bool = True) -> Path:
    """Write a bundled example as the bench NAME.cir and the library NAME.sub.

    name    One of `NAMES`.
    folder  Where to write them. It is made if it is missing.
    size    The nodes in a line, or the side of a mesh. Each example has its own default.
    force   Replace files of those names. Otherwise one that exists must have the same text.

    Returns the path of the bench.
    """
    if name not in _GENERATORS:
        raise unknown("example", name, NAMES)
    generate, smallest = _GENERATORS[name]
    if size is not None and size < smallest:
        raise InputError(f"{name} needs a size of at least {smallest}")
    example = generate() if size is None else generate(size)
    deck = Path(folder, f"{name}.cir")
    texts = {
        deck.with_suffix(".sub"): example.subcircuit(name, caption(name)),
        deck: example.deck(name),
    }
    for path, text in texts.items():
        if not force and path.exists() and path.read_bytes() != text.encode():
            raise InputError("exists with other contents: --force replaces it", Location(str(path)))
    deck.parent.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        write_text(path, text)
    return deck
