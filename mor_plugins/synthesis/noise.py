"""The noise of a model as elements. All its other resistors are then written as silent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mor_plugins.synthesis.network import GROUND, Draft, elements, joined, rows_of
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.noise import factored
from netlist.devices import Devices, DiodeCard, Matrix

_SAME = 1e-7  # A resistor serves as a source whose strength is this close to its own.
_GENERATOR_SIEMENS = 1e-6, 1e3  # well clear of every simulator's gmin and of its least resistance
_IBV = 1e-3  # amperes, where a diode's model gives none


def place_noise(draft: Draft, Q: Matrix) -> None:
    """Each source is a resistor of the network if one fits, and otherwise a generator.

    That is a resistor by itself, whose noise voltage transconductances carry into the model.
    """
    network = draft.network
    ends, siemens = network.conductors
    places = {frozenset(pair): k for k, pair in enumerate(ends.tolist())}
    is_noisy, generators, controlled = np.zeros(len(siemens), dtype=bool), [], [network.controlled]
    for source in rows_of(factored(Q).T):
        if branch := source.as_branch():
            k = places.get(frozenset(branch[1:]))
            if k is not None and not is_noisy[k] and abs(branch[0] ** 2 / siemens[k] - 1) < _SAME:
                is_noisy[k] = True
                continue
        node, g = draft.node(), np.clip(abs(source.values).max() ** 2, *_GENERATOR_SIEMENS)
        generators.append(elements(g, node, GROUND))
        gains, a, b = branch or (source.values, source.nodes, GROUND)
        controlled.append(elements(gains * np.sqrt(g), a, b, node, GROUND))
    network.conductors = joined(network.conductors, *generators)
    network.controlled = joined(*controlled)
    network.is_noisy = np.append(is_noisy, np.ones(len(generators), dtype=bool))


def with_whole_junctions(model: Multiport) -> Multiport:
    """The model with each junction as large as all those that it stands for.

    A gain of w on its current would make its shot noise w squared times as strong, and not w times.
    """
    groups = tuple(_whole(group) if group.cards else group for group in model.system.devices)
    return replace(model, system=replace(model.system, devices=groups))


def _whole(group: Devices) -> Devices:
    counts = np.where(group.counts > 0, group.counts, 1.0)
    return replace(
        group,
        feeds=group.feeds @ sp.diags_array(1 / counts),
        params={**group.params, "gmin": group.params["gmin"] * counts},
        cards=[_times(card, n) for card, n in zip(group.cards, counts.tolist(), strict=True)],
        counts=np.ones(len(group)),
    )


def _times(card: DiodeCard, copies: float) -> DiodeCard:
    """One diode for so many in parallel. An area scales neither IBV nor KF as copies do."""
    if copies == 1:
        return card
    model, instance = dict(card.model), dict(card.instance)
    instance["area"] = instance.get("area", 1.0) * copies
    if "pj" in instance:
        instance["pj"] *= copies
    if "bv" in model and model.get("level") != 3:
        model["ibv"] = model.get("ibv", _IBV) * copies
    if "kf" in model:
        model["kf"] *= copies ** (1 - model.get("af", 1.0))
    return DiodeCard(tuple(sorted(model.items())), tuple(sorted(instance.items())))
