"""What a system's inputs, outputs and states are."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mor_plugins.errors import InputError
from netlist.errors import listed

IMPEDANCE, ADMITTANCE, SCATTERING = PORT_FORMS = "impedance", "admittance", "scattering"
HYBRID = "hybrid"
REFERENCE_OHMS = 50.0
_UNITS = {"v": "V", "i": "A"}


@dataclass(frozen=True, eq=False)
class Signals:
    """The inputs, the outputs or the states of a system. `len` gives their number.

    names   A name for each, such as "v(out)".
    units   A unit for each, such as "V" or "A". It is "" where there is none, as by default.
    levels  The value of each at the operating point, from which the system counts it. An input
            with the level 0.7 is 0 when its source gives 0.7 V. They are zero by default.
    """

    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    levels: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        count = len(self.names)
        levels = np.zeros(count) if self.levels is None else np.array(self.levels, dtype=float)
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "units", tuple(self.units) or ("",) * count)
        object.__setattr__(self, "levels", levels.ravel())
        if not len(self.units) == len(self.levels) == count:
            raise InputError(f"{count} names need as many units and levels")

    @classmethod
    def numbered(cls, letter: str, count: int) -> Signals:
        """Make signals that are only counted.

        letter  What each name begins with.
        count   How many there are.

        Returns signals such as x1, x2, x3, without units.
        """
        return cls(tuple(f"{letter}{k + 1}" for k in range(count)))

    @classmethod
    def electrical(cls, names: Iterable[str]) -> Signals:
        """Make signals whose names show their units, as in SPICE.

        names  Signals such as v(out) and i(l1), or sources such as vdd and x1.ibias.

        Returns signals in volts and amperes. Any other name gets no unit.
        """
        names = tuple(names)
        letters = (name[0] if name[1:2] == "(" else name.rpartition(".")[2][:1] for name in names)
        return cls(names, tuple(_UNITS.get(letter, "") for letter in letters))

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: Signals) -> Signals:
        levels = np.concatenate([self.levels, other.levels])
        return Signals(self.names + other.names, self.units + other.units, levels)

    def select(self, chosen: Sequence[int]) -> Signals:
        """Pick some of the signals.

        chosen  Their indices.

        Returns those signals, in that order.
        """
        names, units = (tuple(texts[k] for k in chosen) for texts in (self.names, self.units))
        return Signals(names, units, self.levels[list(chosen)])

    def __repr__(self) -> str:
        texts = []
        for name, unit, level in zip(self.names, self.units, self.levels, strict=True):
            about = f" about {level:.6g}" if level else ""
            texts.append(f"{name}{about} [{unit}]" if unit else name + about)
        return listed(texts) or "none"


@dataclass(frozen=True, eq=False)
class Labels:
    """What a system's signals are.

    inputs, outputs  Their `Signals`.
    states           Their `Signals`, or None if the states have no meaning of their own.
    ports            How pins are driven: "impedance", "admittance", "scattering", or "hybrid" for
                     some by voltage and some by current. It is "" for a system without pins.
    pins             The names of the pins. Input k and output k belong to pin k.
    z0               For "scattering", the reference impedance in ohms.
    notes            Sentences on what was assumed or left out.
    """

    inputs: Signals
    outputs: Signals
    states: Signals | None = None
    ports: str = ""
    pins: tuple[str, ...] = ()
    z0: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def meaning(self) -> str:
        """`ports` in words, or ""."""
        ohms = f"{self.z0 or REFERENCE_OHMS:g} ohms"
        return {
            IMPEDANCE: "impedance: currents into the pins in, their voltages out",
            ADMITTANCE: "admittance: voltages of the pins in, the currents into them out",
            SCATTERING: f"scattering: incident waves in, reflected waves out, at {ohms}",
            HYBRID: "hybrid: some pins are driven by voltage and the others by current",
        }.get(self.ports, "")
