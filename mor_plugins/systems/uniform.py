"""A network in which the parameters scale all conductances alike, and all capacitances alike.

That is how the corners of extracted wiring are often given. It only changes the network's
impedance level and its time scale, so a model for one point, scaled likewise, serves them all.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mor_plugins.systems.box import Box
from mor_plugins.systems.nonlinear import NonlinearSystem
from mor_plugins.systems.parametric import (
    ParametricSystem,
    Term,
    has_live_matrices,
    with_parameters,
)
from netlist.expr import ONE, Expr, evaluate, variables
from netlist.expr.live import TEMPERATURE


class Scaling(NamedTuple):
    """The factors on A and on E, which are 1 at the nominal point.

    `slowest` is the most by which they lengthen the time constants.
    """

    system: ParametricSystem
    conductance: Expr
    capacitance: Expr
    slowest: float

    @classmethod
    def of(cls, system: NonlinearSystem) -> Scaling | None:
        """None for any other system. No simulator scales every element by the temperature."""
        if not has_live_matrices(system) or system.devices or system.inputs or system.d.any():
            return None
        if any(term.c.any() for term in system.terms):
            return None
        factors = []
        for name in "AE":
            weights = [x.weight for x in system.terms if getattr(x, name).count_nonzero()] or [ONE]
            nominal = float(evaluate(weights[0], system.nominal))
            if len(weights) > 1 or not nominal or TEMPERATURE in variables(*weights):
                return None
            factors.append(weights[0] / nominal)
        values = Box(system.ranges).values(*factors)
        if values.min() <= 0:
            return None
        return cls(system, factors[0], factors[1], max(float(np.max(values[1] / values[0])), 1.0))

    def applied_to(self, model: NonlinearSystem) -> ParametricSystem:
        nothing, c = 0 * model.A, model.c
        terms = (
            Term(ONE, nothing, nothing, c),
            Term(self.conductance, nothing, model.A, c),
            Term(self.capacitance, model.E, nothing, c),
        )
        return replace(with_parameters(model, self.system), terms=terms)
