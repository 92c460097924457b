"""An extracted subcircuit: devices whose laws are unknown, on resistors and capacitors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mor_plugins.rc.network import RcNetwork


class Finger(NamedTuple):
    """One device card.

    kind     A number that devices with the same model and parameters share.
    nodes    The node at each of its terminals.
    copies   How many devices in parallel it stands for, which is its `m=`.
    members  The positions of the original's fingers that it stands for.
    turned   Those members whose interchangeable terminals are the other way round.
    """

    kind: int
    nodes: tuple[int, ...]
    copies: float
    members: tuple[int, ...]
    turned: frozenset[int] = frozenset()


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """The body of one subcircuit, or a model of it.

    names    The name of each node. Node 0 is ground. A model may add nodes at the end.
    network  The wiring, in siemens and farads. Its `terminals` must keep their place and name.
    fingers  The devices. Those of one kind may share a card: the simulator has confirmed that.
    turns    For a kind that has two interchangeable terminals, their positions.
    volts    What the bench does at the terminals and the fingers' nodes, or None without a bench.
             The length of any combination of rows is the RMS value of that combination of node
             voltages, as a share of the largest voltage in the circuit.
    slews    The RMS rate of change of each of those nodes, in that share per second.
    """

    names: Sequence[str]
    network: RcNetwork
    fingers: Sequence[Finger]
    turns: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    volts: np.ndarray | None = None
    slews: np.ndarray | None = None

    @cached_property
    def nets(self) -> np.ndarray:
        """A label for each node, shared by those that resistors connect, ground included."""
        a, b, _ = self.network.resistors
        size = self.network.size
        graph = sp.csr_array((np.ones(len(a), dtype=bool), (a, b)), shape=(size, size))
        return np.asarray(connected_components(graph, directed=False)[1])

    @cached_property
    def contacts(self) -> np.ndarray:
        """Which nodes are terminals or have a device on them."""
        contacts = self.network.terminals.copy()
        contacts[[node for finger in self.fingers for node in finger.nodes]] = True
        return contacts

    @property
    def order(self) -> int:
        """The number of nodes in use, terminals aside."""
        return int(((self.network.used | self.contacts) & ~self.network.terminals).sum())

    @property
    def elements(self) -> int:
        """The number of resistors, capacitors and device cards."""
        return self.network.elements + len(self.fingers)

    def parallel(self) -> list[list[Finger]]:
        """Group the fingers that are of one kind and join the same nets.

        Returns a list of fingers for each group, all turned the same way.
        """
        groups: dict[tuple[int, ...], list[Finger]] = {}
        for finger in self.fingers:
            if finger.kind in self.turns:
                first, second = self.turns[finger.kind]
                nodes = list(finger.nodes)
                if self.nets[nodes[first]] > self.nets[nodes[second]]:
                    nodes[first], nodes[second] = nodes[second], nodes[first]
                    turned = frozenset(finger.members) - finger.turned
                    finger = finger._replace(nodes=tuple(nodes), turned=turned)
            groups.setdefault((finger.kind, *self.nets[list(finger.nodes)]), []).append(finger)
        return list(groups.values())

    def __repr__(self) -> str:
        return f"Layout({len(self.fingers)} devices, {self.network.elements} R and C)"
