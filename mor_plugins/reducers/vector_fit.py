"""A rational model of measured or simulated S-parameters."""

from __future__ import annotations

from mor_plugins.contracts import DEFAULT_TOL, Goal, Reduced, Reducer
from mor_plugins.hooks import hookimpl
from mor_plugins.systems.scattering import SParameters


def vector_fit(data: SParameters, goal: Goal, *, passive: bool | None = None) -> Reduced:
    """Fit Touchstone data with poles and residues (needs the extra touchstone).

    The model is made `passive` if the data is so, within the tolerance or its own scatter.
    """
    from mor_plugins.methods.fitting.choice import Fits

    tol = goal.tol or DEFAULT_TOL
    is_passive = data.is_passive(tol) if passive is None else passive
    fits = Fits(data, goal.measure, is_passive)
    model = fits.within(tol) if goal.order is None else fits.of_order(goal.order)
    facts: dict[str, float] = {"poles": len(model.poles) + int((model.poles.imag != 0).sum())}
    if is_passive and (free := min(map(goal.measure, fits.free.values()))) <= tol:
        facts["error_if_not_passive"] = free
    goal.measure(model)  # which tells the framework that the search is over
    return Reduced(model, facts=facts)


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [Reducer("vector-fit", SParameters, vector_fit, picks_order=True, auto=True)]
