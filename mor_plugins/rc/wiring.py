"""Node elimination on signal nets, each by itself and in every process corner at once.

A net sees a coupling capacitor only as an end: something at one of its nodes, to be moved to the
nodes that stay. So nets are independent, and their ends are joined up again afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mor_plugins.linalg.factor import Factor
from mor_plugins.rc.elimination import Shares, choose, eliminate, widest_stars
from mor_plugins.rc.network import Edges, PortCheck, RcNetwork
from mor_plugins.rc.tolerance import FIRST_LIMIT, tighten


@dataclass(frozen=True, eq=False)
class Wiring:
    """Signal nets of a SPEF file, side by side.

    Node 0 is ground. Values have a column for each process corner, with the typical in the middle.

    terminals   For each node, whether it must stay.
    resistors   Positive conductances `values` between the nodes `a` and `b`.
    grounded    Each node's capacitance to ground.
    ends        The node of each end of a coupling capacitor.
    end_values  Each end's capacitance.
    end_kinds   A number for each end. The ends of one kind keep their Elmore delays together.
    drive       If given, nets may be reduced for the way they are used, not for any terminations.
    """

    terminals: np.ndarray
    resistors: Edges
    grounded: np.ndarray
    ends: np.ndarray
    end_values: np.ndarray
    end_kinds: np.ndarray
    drive: Drive | None = None

    @property
    def inner(self) -> np.ndarray:
        """Which nodes are in use and need not stay."""
        used = np.asarray(self.grounded.any(axis=1))
        used[np.r_[self.resistors.a, self.resistors.b, self.ends]] = True
        return np.asarray(used & ~self.terminals)

    @property
    def order(self) -> int:
        """The number of inner nodes."""
        return int(self.inner.sum())

    @property
    def corners(self) -> int:
        """The number of process corners."""
        return int(self.grounded.shape[1])

    def coupled(self, corner: int) -> np.ndarray:
        """Add up the coupling capacitors at each node.

        corner  The index of a process corner.

        Returns each node's coupling capacitance, in farads.
        """
        return np.bincount(self.ends, self.end_values[:, corner], len(self.terminals)).astype(float)

    def network(self, corner: int) -> RcNetwork:
        """Take one corner with the other nets at rest, so that couplings go to ground.

        corner  The index of a process corner.

        Returns its resistors and capacitors.
        """
        farads = self.grounded[:, corner] + self.coupled(corner)
        resistors = self.resistors._replace(values=self.resistors.values[:, corner])
        return RcNetwork(self.terminals, resistors, _to_ground(farads))

    def slowest(self) -> RcNetwork:
        """Take the largest resistance and capacitance that each element has in any corner.

        Returns that network, in which no capacitor cancels another.
        """
        n = len(self.terminals)
        farads = np.abs(self.grounded).max(axis=1)
        farads += np.bincount(self.ends, np.abs(self.end_values).max(axis=1), n)
        resistors = self.resistors._replace(values=self.resistors.values.min(axis=1))
        return RcNetwork(self.terminals, resistors, _to_ground(farads))

    def part(self, nodes: np.ndarray) -> Wiring:
        """Cut out whole nets.

        nodes  All the nodes of those nets, after ground.

        Returns those nets, with the nodes numbered in the order given.
        """
        index = np.full(len(self.terminals), -1)
        index[nodes] = np.arange(len(nodes))
        resistors, inside = self.resistors.renumbered(index), index[self.ends] >= 0
        ends = index[self.ends[inside]], self.end_values[inside], self.end_kinds[inside]
        resistors = resistors.take(resistors.a >= 0)
        return Wiring(self.terminals[nodes], resistors, self.grounded[nodes], *ends)

    def with_ends(self, shares: Shares) -> Wiring:
        """Move the ends of the coupling capacitors.

        shares  Where each end goes.

        Returns the same nets, with an end for each piece of `shares`.
        """
        values = self.end_values[shares.items] * shares.fractions[:, None]
        kinds = self.end_kinds[shares.items]
        return replace(self, ends=shares.nodes, end_values=values, end_kinds=kinds)


@dataclass(frozen=True, eq=False)
class Rewired:
    """A reduced `Wiring`.

    wiring  The new nets, on the same node numbers. A node that is gone has no element.
    shares  Where the original's ends went: its k-th piece is the k-th end of `wiring`.
    errors  For each node, the error of its net.
    """

    wiring: Wiring
    shares: Shares
    errors: np.ndarray

    @classmethod
    def of(cls, wiring: Wiring) -> Rewired:
        """Leave nets as they are.

        wiring  The nets.

        Returns them as a result with no error, in which no end has moved.
        """
        count = len(wiring.ends)
        whole = Shares(np.arange(count), wiring.ends, np.ones(count))
        return cls(wiring, whole, np.zeros(len(wiring.terminals)))

    @property
    def order(self) -> int:
        """The number of inner nodes that are left."""
        return self.wiring.order


class Drive(NamedTuple):
    """Marks the drivers of nets that have just one, and bounds each node's load from outside."""

    drivers: np.ndarray
    loads: np.ndarray


def reduce_wiring(wiring: Wiring, omega: float, tol: float) -> Rewired:
    """Eliminate what nodes the tolerance allows up to `omega`. A tree stays a tree.

    A net's error is that of its admittance matrix in the worst corner, or that of its response
    where the drive says how it is used. If more, it is a bound on the change in its crosstalk,
    relative to the swing of its neighbours.
    """
    drive = wiring.drive

    def attempt(nodes: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part = wiring.part(nodes)
        slowest = part.slowest()
        order = choose(slowest, limits, widest=_widest(slowest), contacts=_contacts(part))
        done = _without(part, order, slowest.nets, omega)
        rewired, errors = done.wiring, done.errors
        for corner in range(part.corners):
            full, reduced = part.network(corner), rewired.network(corner)
            found = PortCheck(full, [omega]).errors(reduced)[full.clusters]
            if drive is not None:
                driven = _driven_errors(full, reduced, Drive(*(x[nodes] for x in drive)), omega)
                found = np.where(np.isnan(driven), found, driven)
            errors = np.maximum(errors, found)
        return order, np.where(np.isin(slowest.nets, slowest.nets[order]), errors, 0.0)

    slowest = wiring.slowest()
    order, errors = tighten(slowest.size, FIRST_LIMIT * tol / omega, tol, attempt)
    return replace(_without(wiring, order, slowest.nets, omega), errors=errors)


def _driven_errors(full: RcNetwork, reduced: RcNetwork, drive: Drive, omega: float) -> np.ndarray:
    """For each node, the worst error at its net's pins for a volt behind any source resistance.

    It is NaN in nets without a driver. The pins are taken without loads, and with the largest.
    """
    nets, drivers = full.nets, np.flatnonzero(drive.drivers)
    driven = np.isin(nets, nets[drivers])
    errors = np.zeros(full.size)
    for loads in (0 * drive.loads, drive.loads):
        responses = []
        for network in (full, reduced):
            currents = 1j * omega * (loads + network.capacitors.at_nodes(full.size))
            K = network.resistors.laplacian(full.size) + sp.diags_array(currents)
            free = np.flatnonzero(driven & network.used & ~drive.drivers)
            v = np.ones(full.size, dtype=complex)
            v[free] -= Factor(K[free][:, free]).solve(currents[free])
            drawn = np.zeros(full.size, dtype=complex)
            np.add.at(drawn, nets, currents * v)
            responses.append((v, drawn))
        (v, drawn), (v_reduced, drawn_reduced) = responses
        # A resistance turns a relative error in a capacitive load into at most half that in volts.
        loading = np.abs(drawn_reduced - drawn) / np.maximum(2 * np.abs(drawn), 1e-300)
        np.maximum.at(errors, nets, np.abs(v_reduced - v) * full.terminals + loading[nets])
    return np.where(driven, errors[nets], np.nan)


def _without(wiring: Wiring, order: np.ndarray, nets: np.ndarray, omega: float) -> Rewired:
    """Its errors are only those that come of moving the ends whole."""
    n, typical = len(nets), wiring.corners // 2
    corners = [eliminate(wiring.network(corner), order) for corner in range(wiring.corners)]
    sizes = wiring.end_values[:, typical]
    shares = corners[typical].whole_shares(wiring.ends, sizes, wiring.end_kinds)
    moved = wiring.with_ends(shares)

    grounded, misfit = np.zeros((2, n, wiring.corners))
    for k, done in enumerate(corners):
        exact = done.shares(np.arange(n))
        grounded[:, k], due = (
            np.bincount(exact.nodes, farads[exact.items] * exact.fractions, n)
            for farads in (wiring.grounded[:, k], wiring.coupled(k))
        )
        misfit[:, k] = (due - moved.coupled(k)) * (k != typical)
    # The ends are dealt out for the typical corner. In the others, ground makes up the difference.
    short = ((grounded + misfit < 0) & (misfit < 0)).any(axis=1)
    short = np.isin(nets, nets[short])
    grounded[~short] += misfit[~short]
    totals = np.abs(grounded).min(axis=1) + np.abs(moved.coupled(typical))
    delay_errors = np.zeros(n)
    relative = np.abs(misfit[short]).max(axis=1) / np.maximum(totals[short], 1e-60)
    np.maximum.at(delay_errors, nets[short], relative)

    # An end that is off its place by the resistance R changes the crosstalk by omega R C at most.
    done, count = corners[typical], len(wiring.ends)
    exact = done.shares(wiring.ends)
    shifts = Edges.join(Edges(*exact), Edges(shares.items, shares.nodes, -shares.fractions))
    shifts = shifts._replace(b=shifts.b + count).merged(count + n)
    spans = np.max([corner.spans for corner in corners], axis=0)
    ends = wiring.ends[shifts.a]
    seconds = np.abs(shifts.values) / 2 * np.abs(wiring.end_values[shifts.a]).max(axis=1)
    crosstalk = omega * np.bincount(nets[ends], seconds * np.r_[spans, 0][done.region[ends]], n)

    values = np.stack([corner.resistors.values for corner in corners], axis=1)
    reduced = replace(moved, resistors=done.resistors._replace(values=values), grounded=grounded)
    return Rewired(reduced, shares, (crosstalk + delay_errors)[nets])


def _widest(network: RcNetwork) -> np.ndarray:
    """Timing tools want trees, and eliminating a branch point would make a loop."""
    nets, n = network.nets, network.size
    links = network.resistors.merged(n)
    is_tree = np.bincount(nets[links.a], minlength=n) < np.bincount(nets, minlength=n)
    return np.where(is_tree[nets], 2, widest_stars(network))


def _contacts(wiring: Wiring) -> tuple[np.ndarray, np.ndarray]:
    grounded = np.flatnonzero(wiring.grounded.any(axis=1))
    return np.r_[grounded, wiring.ends], np.r_[0 * grounded, 1 + wiring.end_kinds]


def _to_ground(farads: np.ndarray) -> Edges:
    nodes = np.flatnonzero(farads)
    return Edges(0 * nodes, nodes, farads[nodes])
