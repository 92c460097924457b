"""The default method, which picks among the others."""

from __future__ import annotations

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.hooks import hookimpl
from mor_plugins.rc.wiring import Wiring
from mor_plugins.search.contest import contest
from mor_plugins.systems.base import System
from mor_plugins.systems.layout import Layout
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.scattering import SParameters


def auto(system: Multiport | System | Wiring | Layout | SParameters, goal: Goal) -> Reduced:
    """For each block, the model that is cheapest to simulate within the tolerance, or none."""
    return contest(system, goal)


@hookimpl
def mor_reducers() -> list[Reducer]:
    takes = Multiport, System, Wiring, Layout, SParameters
    return [
        Reducer(
            "auto",
            takes,
            auto,
            picks_order=True,
            plain_rc=True,
            chooses=True,
            keeps_parameters=True,
        )
    ]
