"""What the user asked `assemble` for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mor_plugins.errors import InputError, unknown
from mor_plugins.systems.labels import PORT_FORMS, REFERENCE_OHMS, SCATTERING

LINEAR, BILINEAR, QUADRATIC_BILINEAR = FORMS = "linear", "bilinear", "quadratic-bilinear"


@dataclass(frozen=True, eq=False)
class Wanted:
    """The arguments of `assemble`. Names are in lower case."""

    subckt: str | None = None
    form: str | None = None
    ports: str | None = None
    z0: float | None = None
    inputs: Sequence[str] = ()
    probes: Sequence[str] = ()
    bias: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.form is not None and self.form not in FORMS:
            raise unknown("form", str(self.form), FORMS)
        if self.ports is not None and self.ports not in PORT_FORMS:
            raise unknown("kind of ports", str(self.ports), PORT_FORMS)
        if self.z0 is not None and self.ports != SCATTERING:
            raise InputError("--z0 is the reference impedance of --ports scattering")
        for name, value in self.bias.items():
            if not math.isfinite(value):
                raise InputError(f"the bias of {name} must be finite, not {value}")

    @property
    def ohms(self) -> float:
        return self.z0 or REFERENCE_OHMS
