"""PySpice and InSpice: their circuits in and models back, and PySpice's shared-library ngspice."""

from __future__ import annotations

import importlib.util
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from mor_plugins.contracts import Simulator
from mor_plugins.errors import MissingSimulatorError, SimulationError, optional_library
from mor_plugins.hooks import hookimpl

if TYPE_CHECKING:
    from mor_plugins.results import Waveforms
    from netlist.deck import Deck


_LIBRARIES = {"pyspice": "PySpice.Spice.Netlist", "inspice": "InSpice.Spice.Netlist"}


def _command() -> list[str]:
    if importlib.util.find_spec("PySpice") is None:
        raise MissingSimulatorError("PySpice is not installed: pip install 'mor-plugins[pyspice]'")
    return [sys.executable, "-P", str(Path(__file__).with_name("child.py"))]


def _require_library() -> None:
    from adapters.process import run_program

    with tempfile.TemporaryDirectory(prefix="mor-") as scratch:
        Path(scratch, ".spiceinit").touch()
        if run_program(_command(), cwd=scratch, env={"SPICE_USERINIT_DIR": scratch}).status:
            advice = "apt install libngspice0-dev"
            raise MissingSimulatorError(f"PySpice cannot load ngspice's shared library: {advice}")


def _run(deck: Deck, timeout: float | None) -> list[Waveforms]:
    from adapters.ngspice.batch import simulate

    try:
        return simulate(deck, timeout, _command())
    except SimulationError as error:
        if type(error) is SimulationError:
            _require_library()
        raise


@hookimpl
def mor_simulators() -> list[Simulator]:
    return [Simulator("pyspice", _run, _require_library)]


@hookimpl(tryfirst=True)
def mor_adopt(source: object) -> Deck | None:
    loaded = filter(None, map(sys.modules.get, _LIBRARIES.values()))
    if not any(isinstance(source, each.Circuit | each.SubCircuit) for each in loaded):
        return None
    from adapters.pyspice.objects import text_of
    from netlist.spice import parse_deck

    name = "".join(c if c.isalnum() else "_" for c in getattr(source, "name", "circuit"))
    return parse_deck(text_of(source), f"{name}.pyspice", dialect="ngspice")


@hookimpl(tryfirst=True)
def mor_convert(result: object, target: str) -> object | None:
    extra = target.removesuffix("-circuit")
    if extra not in _LIBRARIES:
        return None
    from adapters.pyspice.objects import as_circuit, as_subcircuit

    library = optional_library(_LIBRARIES[extra], extra)
    return (as_subcircuit if target == extra else as_circuit)(result, library)
