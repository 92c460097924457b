"""The noise sources of a circuit's resistors, in terms of its equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from netlist.circuit import Circuit, ResistorNoise
from netlist.deck import where
from netlist.devices import Matrix
from netlist.errors import UnsupportedError
from netlist.mna.junction import KELVIN
from netlist.mna.stamps import Stamps

_NEGATIVE = "a negative resistor has no defined noise: give it noisy=0"


class Flicker(NamedTuple):
    """A current of `coefficient * abs(v)**af / f**ef` in A^2/Hz, with v across the `source`."""

    source: int
    coefficient: float
    af: float
    ef: float


@dataclass(frozen=True, eq=False)
class NoiseSources:
    """Independent noise currents, each of which enters the equations by a column of `feeds`.

    Source j is as strong as the thermal noise of `siemens[j]` at the temperature `kelvin`.
    `unknown` has an error for each element whose noise is not among them.
    """

    feeds: Matrix
    siemens: np.ndarray
    kelvin: float
    flicker: Sequence[Flicker] = ()
    unknown: Sequence[UnsupportedError] = ()

    @property
    def covariance(self) -> Matrix:
        """That of the thermal noise over 4kT: for plain resistors, their conductance matrix."""
        return sp.csr_array(self.feeds @ sp.diags_array(self.siemens) @ self.feeds.T)

    def whole(self) -> NoiseSources:
        """These sources, or an error if they are not all that there are."""
        if self.unknown:
            raise self.unknown[0]
        return self

    def among(self, states: int, more: Sequence[Matrix]) -> NoiseSources:
        """In a system with further states, and with `more` sources of one siemens each."""
        feeds = sp.hstack([sp.eye_array(states, self.feeds.shape[0]) @ self.feeds, *more], "csc")
        siemens = np.append(self.siemens, np.ones(feeds.shape[1] - len(self.siemens)))
        return replace(self, feeds=feeds, siemens=siemens)


def noise_sources(circuit: Circuit, signals: Sequence[str]) -> NoiseSources:
    """Those of the resistors, also inside diodes. `signals` are the states that `assemble` gave."""
    index = {signal: k for k, signal in enumerate(signals)}
    state = np.array([index.get(f"v({node})", -1) for node in circuit.nodes])
    resistors, feeds = circuit.resistors, Stamps()
    ohms, each = resistors.values, np.arange(len(resistors))
    siemens = np.divide(1.0, ohms, out=np.zeros(len(ohms)), where=ohms != 0)

    # A resistor whose current is a state has its noise as a voltage, in that state's equation.
    branch = np.array([index.get(f"i({name})", -1) for name in resistors.names], dtype=np.intp)
    plain = (branch < 0) & (resistors.a != resistors.b)
    feeds.add(state[resistors.a[plain]], each[plain], 1.0)
    feeds.add(state[resistors.b[plain]], each[plain], -1.0)
    feeds.add(branch, each, ohms)

    flicker = []
    unknown = [
        UnsupportedError(f"{name}: {noise.unknown}", where(noise.card))
        for name, noise in circuit.noise.items()
        if noise.unknown
    ]
    for k, name in enumerate(resistors.names if circuit.noise else ()):
        if (noise := circuit.noise.get(name)) is not None:
            if noise.kf:
                flicker.append(Flicker(k, noise.kf * abs(siemens[k]) ** noise.af, *noise[2:4]))
            siemens[k] *= noise.share
    for k in np.flatnonzero(siemens < 0).tolist():
        card = resistors.cards[k] if resistors.cards else None
        unknown.append(UnsupportedError(f"{resistors.names[k]}: {_NEGATIVE}", where(card)))

    inner: list[float] = []
    for diode in circuit.diodes:
        if diode.resistance > 0:
            column = len(ohms) + len(inner)
            feeds.put(index.get(f"v({diode.name}#meter)", state[diode.a]), column, 1.0)
            feeds.put(index[f"v({diode.name}#internal)"], column, -1.0)
            inner.append(circuit.noise.get(diode.name, ResistorNoise()).share / diode.resistance)
    siemens = np.append(np.maximum(siemens, 0.0), inner)
    matrix = sp.csc_array(feeds.matrix(len(signals), len(siemens)))
    return NoiseSources(matrix, siemens, circuit.temperature + KELVIN, flicker, unknown)
