"""Nonlinear devices as diodes and behavioural sources."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from mor_plugins.synthesis.network import (
    GROUND,
    Behaviour,
    Draft,
    Junction,
    Vector,
    elements,
    rows_of,
)
from netlist.devices import Devices, DiodeCard, argument
from netlist.expr import ZERO, Expr, derivative

# Other node names are legal on an element, but may not survive an expression parser.
_FIT_FOR_EXPRESSIONS = re.compile(r"[a-z_][a-z0-9_.]*|[0-9]+", re.IGNORECASE)

Argument = tuple[float, int, int, float]


def place_devices(draft: Draft, groups: Sequence[Devices]) -> None:
    sums: dict[bytes, int] = {}
    for group in groups:
        reads = [rows_of(R) for R in group.reads]
        farads = _capacitances(group) if group.law.charge != ZERO and not group.cards else None
        for j, feeds in enumerate(rows_of(group.feeds.T)):
            if not len(feeds.nodes):
                continue
            terms = [
                (rows[j], float(bias[j])) for rows, bias in zip(reads, group.bias, strict=True)
            ]
            params = {name: float(values[j]) for name, values in group.params.items()}
            params |= {name: values[j] for name, values in group.live.items()}
            if group.cards:
                _place_junction(draft, group.cards[j], params, *terms[0], feeds)
                continue
            arguments = tuple(_argument(draft, *term, sums) for term in terms)
            if group.law.current != ZERO:
                _place_current(draft, group.law.current, arguments, params, feeds)
            if farads is not None:
                # No charge syntax is common to the simulators: a node carries charge / farads.
                node = _follower(draft, 1 / farads[j], group.law.charge, arguments, params)
                draft.E.add(feeds.nodes, node, farads[j] * feeds.values)


def _place_junction(
    draft: Draft,
    card: DiodeCard,
    params: dict[str, float],
    reads: Vector,
    bias: float,
    feeds: Vector,
) -> None:
    junction = _as_one_diode(card, reads, bias, feeds)
    # In place of a gain, an area would give the junction another noise.
    if junction is None or (draft.keeps_noise and not math.isclose(junction.weight, 1)):
        # The weight stays in the feeds: a simulator's absolute tolerances suit the diode as is.
        junction = Junction(*draft.mirror(reads, bias, feeds), card)
    draft.network.junctions.append(junction)
    if "gmin" not in params:
        draft.with_stamped_gmin.add(frozenset((junction.a, junction.b)))
        return
    # An area does not scale the simulator's gmin, so a conductance makes up the difference.
    wanted, supplied = junction.weight * params["gmin"], params["card_gmin"]
    if not math.isclose(wanted, supplied):
        draft.shunts.append(elements(wanted - supplied, junction.a, junction.b))


def _as_one_diode(card: DiodeCard, reads: Vector, bias: float, feeds: Vector) -> Junction | None:
    """The junction as a diode between the model's own nodes, if it is one."""
    across, through = reads.as_branch(), feeds.as_branch()
    if not across or not through or across[0] != 1 or across[1:] != through[1:] or bias:
        return None
    weight, a, b = through
    # The knee of breakdown moves with the area, so there the area cannot carry a weight.
    return Junction(a, b, card, weight) if weight == 1 or "bv" not in dict(card.model) else None


def _argument(draft: Draft, reads: Vector, bias: float, sums: dict[bytes, int]) -> Argument:
    if not len(reads.nodes):
        return 0.0, GROUND, GROUND, bias
    if branch := reads.as_branch():
        names = [draft.network.names[node] for node in reads.nodes]
        if all(name is None or _FIT_FOR_EXPRESSIONS.fullmatch(name) for name in names):
            return (*branch, bias)
    key = reads.nodes.astype(np.intp).tobytes() + reads.values.tobytes()
    if key not in sums:
        sums[key] = draft.sum(reads)
    return 1.0, sums[key], GROUND, bias


def _place_current(
    draft: Draft,
    current: Expr,
    arguments: tuple[Argument, ...],
    params: dict[str, float],
    feeds: Vector,
) -> None:
    if branch := feeds.as_branch():
        gain, a, b = branch
        draft.network.behaviours.append(Behaviour(a, b, gain, current, arguments, params))
    else:
        ohms = np.abs(feeds.values).max() / draft.conductance
        node = _follower(draft, ohms, current, arguments, params)
        draft.G.add(feeds.nodes, node, feeds.values / ohms)


def _follower(
    draft: Draft, gain: float, expr: Expr, arguments: tuple[Argument, ...], params: dict[str, float]
) -> int:
    """A new node at the voltage gain * expr."""
    node = draft.node()
    draft.G.add(node, node, draft.conductance)
    source = Behaviour(GROUND, node, gain * draft.conductance, expr, arguments, params)
    draft.network.behaviours.append(source)
    return node


def _capacitances(group: Devices) -> np.ndarray:
    """The size of each device's charge per volt, since simulator tolerances are absolute."""
    farads, states = np.zeros(len(group)), group.feeds.shape[0]
    for volts in (0.0, 0.1, 1.0):
        x = volts * np.cos(np.arange(states))
        for k in range(group.law.arity):
            slope = np.abs(group.evaluate(derivative(group.law.charge, argument(k).name), x))
            farads = np.where((farads == 0) & np.isfinite(slope), slope, farads)
    return np.where(farads > 0, farads, 1e-12)
