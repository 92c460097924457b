"""Systems to and from pyMOR's models."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from mor_plugins.errors import UnsupportedError, optional_library
from mor_plugins.systems.base import System
from mor_plugins.systems.bilinear import BilinearSystem
from mor_plugins.systems.linear import LinearSystem, with_input_states
from mor_plugins.systems.quadratic_bilinear import QuadraticBilinearSystem
from mor_plugins.systems.second_order import SecondOrderSystem

KINDS = "LTIModel", "SecondOrderModel", "BilinearModel"
_TIME_STEPS = 1000  # of the run that a quadratic-bilinear model has until it is given its own


def from_pymor(model: Any, kind: str) -> System:
    """The system of a model of one of `KINDS`."""
    if model.parametric and set(model.parameters) != {"input"}:
        raise UnsupportedError("the pyMOR model has parameters: fix their values first")
    if kind == "LTIModel":
        return LinearSystem(*model.to_abcde_matrices())
    if kind == "SecondOrderModel":
        M, damping, K, B, C, Cv, direct = model.to_matrices()
        return SecondOrderSystem(M, damping, K, B, C, Cv=Cv, feedthrough=direct)
    to_matrix = optional_library("pymor.algorithms.to_matrix").to_matrix
    A, B, C, D, E = (to_matrix(getattr(model, name)) for name in "ABCDE")
    return BilinearSystem(A, [to_matrix(Ni) for Ni in model.N], B, C, D, E)


def to_pymor(system: System) -> Any:
    """pyMOR has no names for signals, so the model's own name lists them."""
    models, labels = optional_library("pymor.models.iosys"), system.labels
    name = f"from {labels.inputs} to {labels.outputs}" if system.is_labelled else None
    if isinstance(system, SecondOrderSystem):
        matrices = system.M, system.D, system.K, system.B, system.C, system.Cv, system.feedthrough
        matrices = tuple(sp.csc_matrix(M) if sp.issparse(M) else M for M in matrices)
        return models.SecondOrderModel.from_matrices(*matrices, name=name)
    if isinstance(system, QuadraticBilinearSystem):
        return _instationary(system, name)
    if isinstance(system, BilinearSystem):
        if system.series:
            raise UnsupportedError("pyMOR's bilinear model has no output terms in u ⊗ u: use .mat")
        system = system.explicit()
        A, B, C, D, E = (_operator(getattr(system, name)) for name in "ABCDE")
        return models.BilinearModel(A, tuple(map(_operator, system.N)), B, C, D, E, name=name)
    linear = LinearSystem.convert(system)
    D, E = linear.D if linear.D.any() else None, None if linear.is_standard else linear.E
    return models.LTIModel.from_matrices(linear.A, linear.B, linear.C, D, E, name=name)


def _operator(M: Any) -> Any:
    return optional_library("pymor.operators.numpy").NumpyMatrixOperator(M)


def _instationary(system: QuadraticBilinearSystem, name: str | None) -> Any:
    """pyMOR has no quadratic-bilinear type, so it is E x' + operator(x, input) = 0 up to T = 1."""
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.models.basic import InstationaryModel
    from pymor.operators.interface import Operator
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    if system.linear.D.any():
        system = _without_feedthrough(system)
    space = NumpyVectorSpace(system.order)

    class Loss(Operator):
        linear, source, range = False, space, space

        def __init__(self, name: str | None = None) -> None:
            self.name, self.parameters_own = name, {"input": system.inputs}

        def apply(self, U: Any, mu: Any = None) -> Any:
            columns = [-system.force(x, mu["input"]) for x in U.to_numpy().T]
            return space.from_numpy(np.reshape(columns, (len(U), system.order)).T)

        def jacobian(self, U: Any, mu: Any = None) -> Any:
            return _operator(sp.csc_matrix(-system.jacobian(U.to_numpy().ravel(), mu["input"])))

    mass, outputs = _operator(sp.csc_matrix(system.linear.E)), _operator(system.linear.C)
    stepper = ImplicitEulerTimeStepper(_TIME_STEPS)
    return InstationaryModel(
        1.0, space.zeros(), Loss(), None, mass, stepper, output_functional=outputs, name=name
    )


def _without_feedthrough(system: QuadraticBilinearSystem) -> QuadraticBilinearSystem:
    """pyMOR does not show the input to an output, so the inputs become states."""
    n, m, longer = system.order, system.inputs, with_input_states(system.linear)
    C = np.hstack([system.linear.C, system.linear.D])
    reads, feeds = sp.eye_array(n + m, n + 2 * m), sp.eye_array(n, n + m)
    return QuadraticBilinearSystem(
        LinearSystem(longer.A, longer.B, C, None, longer.E),
        system.quadratic.project(reads.tocsr(), feeds.tocsr()),
        None if system.c is None else np.append(system.c, np.zeros(m)),
    )
