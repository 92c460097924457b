"""From a netlist, or from the model of one, to a system whose signals have names and units."""

from __future__ import annotations

import logging
from contextlib import suppress
from typing import Any

from mor_plugins.errors import InputError, Location, UnsupportedError
from mor_plugins.flow.assembly.circuits import of_deck
from mor_plugins.flow.assembly.models import of_block, of_reduction, of_system
from mor_plugins.flow.assembly.rest import noted
from mor_plugins.flow.assembly.wanted import BILINEAR, LINEAR, QUADRATIC_BILINEAR, Wanted
from mor_plugins.linalg.limits import Limits
from mor_plugins.results import Reduction
from mor_plugins.systems.base import System, inheriting
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.kronecker import kronecker_form
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.quadratic_bilinear import QuadraticBilinearSystem, lift
from mor_plugins.systems.rates import with_rates
from mor_plugins.systems.scattering import SParameters
from netlist.deck import Deck
from netlist.errors import listed
from netlist.expr import TIME, variables

__all__ = ["Wanted", "assemble", "needs_a_form"]

log = logging.getLogger(__name__)


def assemble(source: Any, wanted: Wanted) -> System:
    """The system of a deck, of a reduction's one model, or of a block, in the form asked for."""
    if isinstance(source, Deck):
        try:
            return _in_form(of_deck(source, wanted), wanted.form)
        except InputError as error:
            raise type(error)(error.cause, error.where or Location(str(source.path))) from None
    if wanted.probes:
        raise InputError("--probe needs a netlist: a model has only the outputs that it was given")
    if isinstance(source, Reduction):
        return _in_form(of_reduction(source, wanted), wanted.form)
    if wanted.subckt:
        raise InputError("--subckt needs a netlist, or the result of reducing one")
    if isinstance(source, Multiport):
        return _in_form(of_block(source, wanted), wanted.form)
    if isinstance(source, System):
        return _in_form(of_system(source, wanted), wanted.form)
    if isinstance(source, SParameters):
        advice = "fit them with 'mor reduce -o model.npz', and assemble that"
        raise UnsupportedError(f"S-parameters have no equations yet: {advice}")
    raise UnsupportedError(f"a {type(source).__name__} has no equations to assemble")


def needs_a_form(target: str) -> UnsupportedError:
    """The error for a nonlinear system that `target` cannot hold."""
    return UnsupportedError(
        f"the system is nonlinear, and {target} cannot hold its devices: ask 'mor assemble' for"
        " --as linear, --as bilinear or --as quadratic-bilinear (in Python, mor.assemble with"
        " as_=), or write .npz, which holds it whole"
    )


def _in_form(system: System, form: str | None) -> System:
    if form is None:
        return system
    devices = system.lower().devices
    if form == LINEAR:
        notes = [LinearSystem.approximation] * bool(devices)
        if any(TIME.name in variables(g.law.current, g.law.charge) for g in devices):
            notes.append("laws that change with time are taken at time 0")
            log.warning("%s", notes[-1])
        return noted(LinearSystem.convert(system), *notes)
    if form == BILINEAR:
        note = f"{BilinearSystem.approximation}: terms of the third degree and above are left out"
        is_exact = isinstance(system, BilinearSystem) or not devices
        return noted(kronecker_form(system), *[note] * (not is_exact))
    assert form == QUADRATIC_BILINEAR
    return system if type(system) is QuadraticBilinearSystem else _lifted(system)


def _lifted(system: System) -> System:
    form, notes = system.lower(), []
    lifted = lift(form)
    if _has_high_index(lifted):
        with suppress(UnsupportedError):  # A capacitance may have a corner that its charge lacks.
            other = lift(with_rates(form))
            lifted = lifted if _has_high_index(other) else other
    if count := int(lifted.integrated.sum()):
        notes.append(
            f"{count:,} of the states w follow from their rates of change. They are right in a run"
            " that starts at x = 0, and they make A singular"
        )
    if lifted.branched:
        notes.append(
            f"of the law of {listed(lifted.branched)}, only the piece that holds at the operating"
            " point is kept"
        )
    # x = 0 is at rest, so a constant term is only what Newton's method left over.
    plain = QuadraticBilinearSystem(lifted.linear, lifted.quadratic)
    return noted(inheriting(inheriting(plain, form, True), system), *notes)


def _has_high_index(system: QuadraticBilinearSystem) -> bool:
    try:
        Limits(system.linear.E, system.linear.A)
    except UnsupportedError:
        return True
    return False
