"""What a projection must respect of a block: rates, constraints and separate nets."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem, device_states
from netlist.devices import Matrix

_MOST_KEPT = 40  # states of constraints: each is a state of every model
# A link does not join two nets if it is below this share of the admittances at both its ends,
_FAINT_CROSSTALK = 3e-3
_FAINT_LINK = 1e-5  # and it does not join two states' modes if below this share of that at either.


def coordinates(block: Multiport, diagonal: np.ndarray) -> np.ndarray | None:
    """The pins and the states of constraints such as voltage sources. None if those are many.

    A projection would mix a constraint with other equations, and so no longer enforce it.
    `diagonal` is what each state stores and dissipates.
    """
    form, pins = block.system, np.arange(len(block.pins))
    free = np.setdiff1d(np.flatnonzero(diagonal == 0), pins)
    touched = sp.csr_array(form.A.T)[free].indices
    states = np.setdiff1d(np.union1d(free, touched), pins)
    return np.concatenate([pins, states]) if len(states) <= _MOST_KEPT else None


def with_firm_constraints(
    block: Multiport, diagonal: np.ndarray
) -> tuple[NonlinearSystem, np.ndarray]:
    """The same equations, with a conductance across each voltage source that carries what the
    source's own equation is off by: nothing. Also the inverse of those conductances, by state.

    A basis has few modes of the sources' currents, so a projection enforces only a few sums of
    their equations. The conductances hold the voltages that this leaves adrift, as in the augmented
    Lagrangian method, and each is about as large as its neighbours.
    """
    form, ohms = block.system, np.zeros(len(diagonal))
    branches = np.flatnonzero((diagonal == 0) & block.is_current)
    ends = sp.csc_array(form.A.multiply(form.A.T != 0))[:, branches]
    beside = (sp.diags_array(diagonal) @ abs(ends)).max(axis=0).toarray().ravel()
    if not beside.any():
        return form, ohms
    ohms[branches] = 1 / np.where(beside > 0, beside, np.median(beside[beside > 0]))
    same = sp.eye_array(form.order, format="csr")
    added = ends @ sp.diags_array(1 / ohms[branches]) @ same[branches]
    return form.project(same, sp.csr_array((same + added).T)), ohms


def nets(K: Matrix, pins: int) -> np.ndarray:
    """A label for each state: that of the pins which admittances K tie it to, or else -1.

    Coupling capacitors, and clamps that are off, let so little through that a mode which spans
    both sides would drown it.
    """
    labels = _joined(K, np.minimum, _FAINT_CROSSTALK)
    return np.where(np.isin(labels, labels[:pins]), labels, -1)


def sides(block: Multiport, inner: np.ndarray, M: Matrix, net_of: np.ndarray) -> np.ndarray:
    """A label for each of the `inner` states, whose energy is M. Each label gets its own modes.

    In each net there are the states that resistors and capacitors join to what a device reads,
    those joined only to what one feeds, the currents of sources, and the others. Devices then read
    fewer modes, and the currents of inductors need not move in step with the voltages. Nor need a
    crystal's inner node, whose link is nothing beside the admittances at its other end.
    """
    return np.unique(np.c_[net_of[inner], kinds(block, inner, M)], axis=0, return_inverse=True)[
        1
    ].ravel()


def kinds(block: Multiport, inner: np.ndarray, M: Matrix) -> np.ndarray:
    """3 for the currents of sources, 2 for states that devices read, 1 for those fed, else 0."""
    form, joined = block.system, _joined(M, np.maximum, _FAINT_LINK)
    is_read = np.zeros(form.order, dtype=bool)
    for group in form.devices:
        for R in group.reads:
            is_read[R.nonzero()[1]] = True
    near = [np.isin(joined, joined[marks[inner]]) for marks in (is_read, device_states(form))]
    is_source = (block.is_current & (form.E.diagonal() == 0))[inner]
    return np.select([is_source, *near], [3, 2, 1])


def _joined(
    K: Matrix, yardstick: Callable[[np.ndarray, np.ndarray], np.ndarray], share: float
) -> np.ndarray:
    """Labels of states. A link counts if it exceeds this `share` of its ends' `yardstick`."""
    links, diagonal = sp.coo_array(abs(K)), abs(K.diagonal())
    is_firm = links.data > share * yardstick(diagonal[links.row], diagonal[links.col])
    graph = sp.csr_array((is_firm, (links.row, links.col)), shape=K.shape)
    graph.eliminate_zeros()
    return np.asarray(connected_components(graph, directed=False)[1])
