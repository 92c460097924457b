"""The coordinates in which a reduced block is cheapest to simulate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mor_plugins.linalg.factor import dense
from mor_plugins.memo import Memo
from mor_plugins.synthesis.cost import cost
from mor_plugins.synthesis.device_coordinates import (
    at_devices,
    on_devices,
    touched_modes,
    untangled,
)
from mor_plugins.synthesis.live_coordinates import candidates
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import (
    ParametricSystem,
    has_live_matrices,
    with_parameters,
    without_parameters,
)
from mor_plugins.systems.realization import sparsify
from mor_plugins.systems.uniform import Scaling


def realized(model: Multiport) -> Multiport:
    """The same model. One whose states are still the circuit's stays as it is."""
    return model if model.signals or model.is_realized else _cheapest(model)


@Memo
def _cheapest(model: Multiport) -> Multiport:
    system, p = model.system, len(model.pins) + model.joints
    if scaling := Scaling.of(system):
        plain = _cheapest(replace(model, system=without_parameters(system)))
        return replace(plain, system=scaling.applied_to(plain.system))
    if has_live_matrices(system):
        return min((replace(model, system=each) for each in candidates(system, p)), key=cost)
    if isinstance(system, ParametricSystem):  # Only its devices follow the parameters.
        plain = _cheapest(replace(model, system=without_parameters(system)))
        return replace(plain, system=with_parameters(plain.system, system))
    touched = touched_modes(system, p)
    reads = [dense(R) for group in system.devices for R in group.reads]
    if not touched[p:].all() and not all(np.isin(R, (-1, 0, 1)).all() for R in reads):
        # `sparsify` leaves these alone unless they are all that it is given. Devices that
        # still sit between plain nodes are best left there.
        last = np.eye(system.order)[:, np.argsort(touched, kind="stable")]
        system = sparsify(system.project(last), system.order - int(touched.sum()))
    forms = [modal := sparsify(system, p)]
    if (moved := at_devices(modal, p)) is not None:
        forms.append(untangled(moved, p))
    if (moved := on_devices(system, p)) is not None:
        forms.append(moved if touched[p:].all() else untangled(sparsify(moved, p), p))
    models = [replace(model, system=form) for form in forms]
    return min(models, key=cost) if len(models) > 1 else models[0]
