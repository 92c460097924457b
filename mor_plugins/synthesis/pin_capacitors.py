"""A slight change to the capacitances at a model's pins, after which plain capacitors give them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mor_plugins.linalg.factor import dense
from mor_plugins.synthesis.realize import realized
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import ParametricSystem

_MUTUAL = 1e-6  # Two capacitances that differ by less are one capacitor, but for rounding.


def with_plain_pins(model: Multiport, rate: float, share: float) -> Multiport:
    """Positive capacitors are added to cancel the negative ones, each of which takes two nodes.

    The model stays passive. It comes back as it is unless that changes the admittance of each pin
    by less than `share`, at the angular frequency `rate`.
    """
    written, p = realized(model), len(model.pins)
    system = written.system
    if isinstance(system, ParametricSystem) or system.noise is not None:
        return model
    E = dense(system.E)
    old = (E[:p, :p] + E[:p, :p].T) / 2
    if E[:p, p:].any() or E[p:, :p].any() or not np.allclose(E[:p, :p], old, _MUTUAL, 0):
        return model
    negative = np.maximum(old - np.diag(old.diagonal()), 0)  # capacitors between two pins
    new = old - negative + np.diag(negative.sum(axis=1))
    new -= np.diag(np.minimum(new.sum(axis=1), 0))
    if not (added := (new - old).diagonal()).any():
        return model
    K = 1j * rate * E - dense(system.A)
    try:
        Y = K[:p, :p] - K[:p, p:] @ np.linalg.solve(K[p:, p:], K[p:, :p])
    except np.linalg.LinAlgError:
        return model
    if not np.all(rate * added <= share * abs(Y.diagonal())):
        return model
    E[:p, :p] = new
    return replace(written, system=replace(system, E=E), is_realized=True)
