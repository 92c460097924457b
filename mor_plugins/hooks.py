"""The hooks that a plugin may implement, under the entry-point group `mor_plugins`.

pluggy calls them all. Where the order matters, which is for the first answer and for a suffix that
two formats claim, ours are marked `tryfirst`: only another `tryfirst` goes before them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from mor_plugins.contracts import Exporter, Reader, Reducer, Simulator
    from mor_plugins.systems.multiport import Multiport

PROJECT = "mor_plugins"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec
def mor_reducers() -> Iterable[Reducer]:
    """Offer reduction methods to `--method`.

    Returns this plugin's `Reducer`s.
    """
    return ()


@hookspec
def mor_simulators() -> Iterable[Simulator]:
    """Offer simulators to `--simulator`.

    Returns this plugin's `Simulator`s.
    """
    return ()


@hookspec
def mor_readers() -> Iterable[Reader]:
    """Offer input formats.

    Returns this plugin's `Reader`s.
    """
    return ()


@hookspec
def mor_exporters() -> Iterable[Exporter]:
    """Offer output formats.

    Returns this plugin's `Exporter`s.
    """
    return ()


@hookspec
def mor_modules() -> Iterable[str]:
    """Name further modules to load as plugins. One that fails does not stop the others.

    Returns their names, as `import` takes them.
    """
    return ()


@hookspec(firstresult=True)
def mor_render(model: Multiport, prefix: str, dialect: str) -> list[str] | None:
    """Write a model as flat SPICE elements, for the export and the exam.

    model    The model, whose pins and taps are the nodes to connect to.
    prefix   Text that every new node and element must have in its name, to keep it unique.
    dialect  The deck's dialect, such as "ngspice" or "hspice".

    Returns the lines, or None to leave the model to another plugin.
    """
    return None


@hookspec(firstresult=True)
def mor_adopt(source: object) -> object | None:
    """Let another library's object into `read`, `reduce` and the other functions.

    source  What the user passed in place of a path.

    Returns it as a `Deck` or a `System`, or None if this plugin does not know its type.
    """
    return None


@hookspec(firstresult=True)
def mor_convert(result: object, target: str) -> object | None:
    """Serve `convert`.

    result  A `Reduction` or a `System`.
    target  The name that the user asked for, in lower case.

    Returns the other library's object, or None if `target` is not this plugin's.
    """
    return None
