"""Passive block Krylov projection, and its variant that keeps voltages and currents apart."""

from __future__ import annotations

from typing import Annotated, Any

from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import InputError, UnsupportedError
from mor_plugins.hooks import hookimpl
from mor_plugins.measure.reference import Reference
from mor_plugins.methods.blocks.bases import compressed, current_states, moments, split
from mor_plugins.methods.blocks.congruence import Family
from mor_plugins.methods.blocks.projection import project
from mor_plugins.methods.blocks.search import Builder
from mor_plugins.options import HERTZ
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport


def prima(
    system: Multiport | LinearSystem,
    goal: Goal,
    *,
    points: Annotated[tuple[float, ...], HERTZ] = (),
) -> Reduced:
    """Block Krylov projection by congruence: passive and exact at DC.

    With V a basis of the moments (s E - A)^-1 B, (s E - A)^-1 E (s E - A)^-1 B, ..., the model is
    V^T E V, V^T A V, V^T B, with the pin voltages among its states. It is passive wherever E and
    -(A + A^T) are semidefinite, as in any RLCK network (Odabasioglu, Celik and Pileggi, 1998).

    `points` are the expansion frequencies in hertz, and the model matches the moments there. By
    default they are placed where the residual is largest, and the space is then compressed to the
    directions that matter over the band, which gives a lower order for the same error. With a
    bench, a filter may then be projected in sections, and far resonances become RLC branches.
    """
    return project(system, goal, _krylov_space(points), is_free=not points)


def sprim(
    system: Multiport | LinearSystem,
    goal: Goal,
    *,
    points: Annotated[tuple[float, ...], HERTZ] = (),
) -> Reduced:
    """As prima, with separate bases for voltages and currents: the model is an RLC network too.

    That keeps reciprocity and matches twice the moments, at up to twice the order (Freund, 2004).
    """
    form = system.system if isinstance(system, Multiport) else system
    is_named = isinstance(system, Multiport) and system.signals
    is_current = system.is_current if is_named else current_states(form.E, form.A)  # type: ignore[union-attr]
    if is_current is None:
        raise UnsupportedError("the states do not divide into voltages and currents: try prima")
    whole = _krylov_space(points)

    def build(reference: Reference, corner: float, columns: int) -> Family:
        family = whole(reference, corner, columns)
        return split(family, is_current, columns) if is_current.any() else family

    return project(system, goal, build)


def _krylov_space(points: tuple[float, ...]) -> Builder:
    if not all(0 <= point < float("inf") for point in points):
        raise InputError("expansion points are frequencies in hertz, zero or above")
    if points:
        return lambda reference, corner, columns: moments(reference, points, columns, corner)
    return compressed


def _priority(system: Any, goal: Goal) -> float | None:
    """For matrices it stands in reserve, since balanced truncation needs fewer states."""
    if isinstance(system, Multiport):
        return 2 if system.is_linear else None
    return -1 if isinstance(system, LinearSystem) else None


@hookimpl
def mor_reducers() -> list[Reducer]:
    takes = (Multiport, LinearSystem)
    return [
        Reducer("prima", takes, prima, picks_order=True, auto=True, priority=_priority),
        Reducer("sprim", takes, sprim, picks_order=True),
    ]
