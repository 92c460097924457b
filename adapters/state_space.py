"""Systems to and from scipy.signal, python-control and pyMOR, and pyMOR's reductor."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from adapters import pymor_models
from mor_plugins.contracts import Goal, Reduced, Reducer
from mor_plugins.errors import UnsupportedError, optional_library
from mor_plugins.hooks import hookimpl
from mor_plugins.linalg.factor import dense
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.systems.base import System, inheriting, state_signals
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.explicit import ExplicitSystem
from mor_plugins.systems.labels import Labels, Signals
from mor_plugins.systems.linear import LinearSystem
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.passivity import is_stable
from mor_plugins.systems.proper import ProperPart
from mor_plugins.systems.quadratic_bilinear import QuadraticBilinearSystem
from netlist.deck import Deck

_LARGEST_DENSE = 5000
_TARGETS = {
    "scipy": "scipy.signal",
    "scipy.signal": "scipy.signal",
    "control": "control",
    "python-control": "control",
    "pymor": "pymor",
}


@hookimpl(tryfirst=True)
def mor_adopt(source: object) -> System | None:
    # By name, so that no library is imported to learn that the source is not one of its own.
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    model: Any = source
    for kind in pymor_models.KINDS:
        if ("pymor", kind) in kinds:
            _require_continuous(model.sampling_time)
            return pymor_models.from_pymor(model, kind)
    if not kinds & {("scipy", "LinearTimeInvariant"), ("control", "LTI")}:
        return None
    _require_continuous(model.dt)
    if ("scipy", "ZerosPolesGain") in kinds and 0 < len(model.poles) >= len(model.zeros):
        return _cascade(model.zeros, model.poles, model.gain)
    try:
        found = (
            optional_library("control").ss(model) if ("control", "LTI") in kinds else model.to_ss()
        )
    except (ValueError, TypeError, NotImplementedError) as error:
        raise UnsupportedError(f"the model has no state-space form: {error}") from error
    return _with_their_names(LinearSystem(found.A, found.B, found.C, found.D), model)


def _require_continuous(step: Any) -> None:
    if step:
        raise UnsupportedError("the model is in discrete time, and only continuous time is handled")


def _cascade(zeros: np.ndarray, poles: np.ndarray, gain: float) -> LinearSystem:
    """Sections of the second order in a row. One polynomial for all would blur the poles."""
    from scipy.signal import tf2ss, zpk2sos

    try:
        sections = zpk2sos(zeros, poles, 1.0, analog=True)
    except ValueError as error:
        raise UnsupportedError(f"the model has no real state-space form: {error}") from error
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for section in sections:
        top, bottom = np.trim_zeros(section[:3], "f"), np.trim_zeros(section[3:], "f")
        # In units of its own frequency and with its own gain, each section is of order one.
        rate = np.abs(np.roots(bottom)).max(initial=0.0) or 1.0
        top, bottom = (each * rate ** np.arange(len(each))[::-1] for each in (top, bottom))
        size = np.abs(top).max() / bottom[0]
        a, b, c, d = tf2ss(top / size / bottom[0], bottom / bottom[0])
        A = np.block([[A, np.zeros((len(A), len(a)))], [rate * b @ C, rate * a]])
        B, C, D = np.vstack([B, rate * b @ D]), np.hstack([d @ C, c]), d @ D
        gain = gain * size
    return LinearSystem(A, B, gain * C, gain * D)


def _with_their_names(system: LinearSystem, model: Any) -> LinearSystem:
    """The labels that we gave the model, or else the names that python-control was given."""
    ours, sizes = getattr(model, "labels", None), (system.inputs, system.outputs)
    if isinstance(ours, Labels) and (len(ours.inputs), len(ours.outputs)) == sizes:
        fits = ours.states is not None and len(ours.states) == system.order
        return system.labelled(ours if fits else replace(ours, states=None))
    names = [tuple(getattr(model, f"{role}_labels", ())) for role in ("input", "output")]
    if all(re.fullmatch(r"[uy]\[\d+\]", name) for each in names for name in each):
        return system
    return system.labelled(Labels(Signals(names[0]), Signals(names[1])))


@hookimpl(tryfirst=True)
def mor_convert(result: object, target: str) -> object | None:
    if target not in _TARGETS or not isinstance(result, Reduction | System | Multiport | Deck):
        return None
    system = _system(result, target)
    if _TARGETS[target] == "pymor":
        return pymor_models.to_pymor(system)
    library, is_control = optional_library(_TARGETS[target]), _TARGETS[target] == "control"
    if isinstance(system, BilinearSystem | QuadraticBilinearSystem):
        form = _without_algebraic_states(system, target)
        if not is_control:
            return form
        update, output = (lambda t, z, u, _: form(t, z, u)), lambda t, z, u, _: form.output(t, z, u)
        model = library.nlsys(update, output, **_control_names(system, form.names))
    else:
        system = _standard(LinearSystem.convert(system), target)
        names = _control_names(system, state_signals(system).names) if is_control else {}
        model = library.StateSpace(dense(system.A), system.B, system.C, system.D, **names)
    if system.is_labelled:
        model.labels = system.labels
    return model


def _system(result: Reduction | System | Multiport | Deck, target: str) -> System:
    from adapters.matrices.keys import system_in
    from mor_plugins.flow.assembly import Wanted, assemble

    if not isinstance(result, Reduction):
        block = BlockResult("", 0, system=assemble(result, Wanted()))
        result = Reduction(result, [block], 0.0, None)
    return system_in(result, target)


def _standard(system: LinearSystem, target: str) -> LinearSystem:
    """The same response from E = I."""
    if system.is_standard:
        if system.order > _LARGEST_DENSE:
            raise _too_large(system.order)
        return system
    part = ProperPart.of(system)
    if part.M.any():
        advice = 'convert to "pymor"'
        advice += ', or assemble it with ports="scattering"' * bool(system.labels.pins)
        cause = f"the response grows with frequency, which {target} cannot hold"
        raise UnsupportedError(f"{cause}: {advice}")
    return inheriting(_explicit(part), system)


def _without_algebraic_states(
    system: BilinearSystem | QuadraticBilinearSystem, target: str
) -> ExplicitSystem:
    try:
        return ExplicitSystem(system)
    except UnsupportedError as error:
        raise UnsupportedError(
            f"{target} needs equations that can be solved for x', and these have an index above 1,"
            ' as with a diode on a node that has no capacitor: convert to "pymor", or write .mat'
        ) from error


def _control_names(system: System, states: Sequence[str]) -> dict[str, Any]:
    """In python-control a dot parts a system's name from a signal's, so x1.n5 becomes x1:n5."""
    if not system.is_labelled:
        return {"inputs": system.inputs, "outputs": system.outputs, "states": len(states)}
    roles = {"inputs": system.input_names, "outputs": system.output_names, "states": states}
    return {role: [name.replace(".", ":") for name in names] for role, names in roles.items()}


def _explicit(part: ProperPart) -> LinearSystem:
    if part.pencil.order > _LARGEST_DENSE:
        raise _too_large(part.pencil.order)
    return part.whole().system


def _too_large(order: int) -> UnsupportedError:
    return UnsupportedError(f"{order} states are too many for dense matrices: reduce it first")


@contextmanager
def _quiet_pymor() -> Iterator[None]:
    """pyMOR's loggers each have a level and a handler of their own, and report every step."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING - 1)
    try:
        yield
    finally:
        logging.disable(before)


def pymor_bt(system: LinearSystem, goal: Goal) -> Reduced:
    """Balanced truncation by pyMOR's BTReductor (needs the extra pymor).

    pyMOR needs a regular E, so algebraic states are eliminated first, in dense matrices.
    """
    with _quiet_pymor():
        if (key := (pymor_bt, system)) not in goal.cache:
            reductors, part = optional_library("pymor.reductors.bt"), ProperPart.of(system)
            if is_stable(system) is False or not part.pencil.is_regular(0.0):
                raise UnsupportedError("pyMOR's balanced truncation needs every mode to decay")
            model = pymor_models.to_pymor(_explicit(part) if part.index else system)
            goal.cache[key] = part, reductors.BTReductor(model), model.hsv()
        part, reductor, values = goal.cache[key]
        rank = int(np.count_nonzero(values > 1e-14 * values[0]))
        r = min(goal.order or rank, rank)
        reduced = reductor.reduce(r) if r < reductor.fom.order else reductor.fom
        model = LinearSystem(*reduced.to_abcde_matrices())
    return Reduced(part.complete(model), facts={"singular_values": values})


@hookimpl
def mor_reducers() -> list[Reducer]:
    return [Reducer("pymor-bt", LinearSystem, pymor_bt)]
