"""Projections of a block with the same devices at every node, which keep those of a few nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from mor_plugins.errors import UnsupportedError
from mor_plugins.linalg.sampling import interpolation_points
from mor_plugins.methods.pod.sampled import Projection
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem
from netlist.devices import Devices

_PINS_FIRST = 1e3  # A pin is a state of the model anyway, so its devices are the first to stay.
_DEPENDENT = 1e-9  # of the largest singular value: a pattern of charge below it is rounding


def is_nodal(system: NonlinearSystem) -> bool:
    """Whether some nodes each have a capacitor and one device of every law, and no others do."""
    if not system.devices:
        return False
    first, *others = (np.sort(_nodes(group)[0]) for group in system.devices)
    is_alike = all(np.array_equal(first, nodes) for nodes in others)
    is_shunt = all(_is_shunt(group) for group in system.devices)
    return bool(is_alike and is_shunt and np.diff(first).all() and system.E.diagonal()[first].all())


def at_nodes(projection: Projection) -> Multiport:
    """The devices of one node for each mode stand for all.

    Their currents are interpolated with the patterns in which the modes charge the capacitors. A
    kept device then feeds only the state that it reads, where a sampled one would feed them all.
    """
    whole, pins = projection.study.block.system, len(projection.study.block.pins)
    if not is_nodal(whole):
        raise UnsupportedError(
            "its devices are not one of each kind at every node, with a capacitor"
        )
    nodes = np.sort(_nodes(whole.devices[0])[0])
    charges = (whole.E @ projection.basis)[nodes]
    sizes = la.norm(charges, axis=0)
    U = la.orth(charges[:, sizes > 0] / sizes[sizes > 0], _DEPENDENT)
    chosen = interpolation_points(U * np.where(nodes < pins, _PINS_FIRST, 1)[:, None])
    shapes = la.solve(U[chosen].T, U.T).T  # of the current at every node, for each kept one
    groups = []
    for original, group in zip(whole.devices, projection.system.devices, strict=True):
        places, gains = _nodes(original)
        by_node = np.argsort(places)
        feeds = (group.feeds[:, by_node] / gains[by_node]) @ shapes * gains[by_node[chosen]]
        groups.append(replace(group.select(by_node[chosen]), feeds=feeds))
    return projection.study.model(replace(projection.system, devices=tuple(groups)))


def _nodes(group: Devices) -> tuple[np.ndarray, np.ndarray]:
    """The state that each device feeds, apart from a rail that all share, and with what gain."""
    feeds = _own_feeds(group)
    places = np.asarray(abs(feeds).argmax(axis=0)).ravel()
    return places, np.asarray(feeds.sum(axis=0)).ravel()


def _is_shunt(group: Devices) -> bool:
    return bool(np.all((_own_feeds(group) != 0).sum(axis=0) == 1))


def _own_feeds(group: Devices) -> sp.csr_array:
    feeds = sp.csr_array(group.feeds)
    is_rail = (feeds != 0).sum(axis=1) == max(len(group), 2)
    return sp.csr_array(sp.diags_array(1.0 - is_rail) @ feeds)
