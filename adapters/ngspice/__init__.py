"""ngspice as a simulator, run as a child process."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mor_plugins.contracts import Simulator
from mor_plugins.hooks import hookimpl

if TYPE_CHECKING:
    from mor_plugins.results import Waveforms
    from netlist.deck import Deck


def program() -> str:
    from adapters.process import find_program

    return find_program(
        "ngspice", "install it with `apt install ngspice` or `brew install ngspice`"
    )


def _run(deck: Deck, timeout: float | None) -> list[Waveforms]:
    from adapters.ngspice.batch import simulate

    return simulate(deck, timeout, [program(), "--batch"])


@hookimpl
def mor_simulators() -> list[Simulator]:
    return [Simulator("ngspice", _run, program, noise=True)]
