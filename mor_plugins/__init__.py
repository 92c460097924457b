"""Model order reduction for SPICE netlists.

Everything public is named here. Names load on first use, so that `mor --help` starts at once.
"""

from __future__ import annotations

import importlib
from typing import Any

_HOMES = {
    ".api": [
        "assemble",
        "compare",
        "convert",
        "cost",
        "read",
        "reduce",
        "simulate",
        "verify",
        "write",
    ],
    ".contracts": ["Exporter", "Goal", "Reader", "Reduced", "Reducer", "Simulator"],
    ".errors": [
        "BreakdownError",
        "InputError",
        "MissingSimulatorError",
        "MorError",
        "PluginError",
        "SimulationError",
        "StalledError",
        "TimeLimitError",
        "ToleranceError",
        "UnsupportedError",
    ],
    ".hooks": ["hookimpl"],
    ".options": ["HERTZ", "RADIANS_PER_SECOND"],
    ".rc.elimination": ["Shares"],
    ".rc.wiring": ["Rewired", "Wiring"],
    ".registry": ["register"],
    ".results": ["BlockResult", "Comparison", "Overlay", "Reduction", "Verification", "Waveforms"],
    ".simulation.user_setup": ["osdi_libraries"],
    ".simulation.outside": ["waveforms"],
    ".systems.base": ["System"],
    ".systems.bilinear": ["BilinearSystem"],
    ".systems.explicit": ["ExplicitSystem"],
    ".systems.labels": ["Labels", "Signals"],
    ".systems.layout": ["Finger", "Layout"],
    ".systems.linear": ["LinearSystem"],
    ".systems.multiport": ["Multiport"],
    ".systems.nonlinear": ["NonlinearSystem"],
    ".systems.parametric": ["ParametricSystem", "Term"],
    ".systems.quadratic_bilinear": ["QuadraticBilinearSystem"],
    ".systems.scattering": ["SParameters"],
    ".systems.second_order": ["SecondOrderSystem"],
    ".systems.trajectory": ["Trajectory"],
    "netlist.analyses": ["Probe"],
    "netlist.deck": ["Deck"],
    "netlist.devices": ["Devices", "Law"],
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}

__version__ = "0.1.0"
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULE_OF[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
