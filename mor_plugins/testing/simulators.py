"""The contract of a simulator, against closed forms."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from mor_plugins import registry
from mor_plugins.contracts import Simulator
from mor_plugins.errors import MorError, PluginError
from mor_plugins.guards import guarded
from mor_plugins.results import Waveforms
from mor_plugins.testing.samples import deck, require
from netlist.deck import Deck

_LOW_PASS = "V1 in 0 DC 3 AC 1 PWL(0 0 5m 5)", "R1 in out 2k", "R2 out 0 2k", "C1 out 0 1u"
_TAU = 1e-3
_THERMAL_VOLTAGE = 0.0258649
_TIMEOUT = 120.0


def check_simulator(simulator: Simulator | str, *, error: float = 2e-3) -> None:
    """Hold a simulator to its contract, and raise an `AssertionError` that names any breach.

    simulator  A `Simulator`, or the name of a registered one.
    error      How far a result may be from its closed form, as a share of its peak.

    It runs all four analyses of an RC low-pass, and a diode. Results must come in the deck's order,
    with the right sweep names, and with every node voltage where no probe is named. A circuit with
    no solution must raise one of our errors. What is simulated must be the deck as it is handed
    over, and not the file that it stems from.
    """
    __tracebackhide__ = True
    if isinstance(simulator, str):
        simulator = registry.simulator(simulator)
    who, run = f"the simulator {simulator.name!r}", guarded(simulator).run

    def simulate(circuit: Deck) -> list[Waveforms]:
        try:
            return list(run(circuit, _TIMEOUT))
        except MorError as failure:
            raise AssertionError(str(failure)) from failure

    def compare(waves: Waveforms, probe: str, exact: np.ndarray | float) -> None:
        require(probe in waves.columns, who, f"gave no {probe} in .{waves.kind}")
        gap = np.abs(waves[probe] - exact).max() / np.abs(exact).max()
        require(gap <= error, who, f"is off by {gap:.2g} at {probe} in .{waves.kind}")

    with tempfile.TemporaryDirectory() as folder:
        # So it is with a reduced deck, whose path is that of its original.
        original = Path(folder, "original.cir")
        original.write_text("Original\nV1 in 0 4\nR1 in out 1\nR2 out 0 3\n.op\n.end\n")
        (op,) = simulate(replace(deck(*_LOW_PASS, ".op"), path=original))
    mistake = "simulated the file deck.path, which is the original: give it deck.text() instead"
    require(not np.allclose(op.columns.get("v(out)", 0), 3, rtol=0.1), who, mistake)

    analyses = ".tran 10u 5m", ".op", ".ac dec 4 10 10k", ".dc V1 -1 2 0.5"
    results = tran, op, ac, dc = simulate(deck(*_LOW_PASS, *analyses, ".save v(out) i(v1)"))
    sweeps = [result.sweep for result in results]
    require(sweeps == ["time", None, "frequency", "v1"], who, f"named its sweeps {sweeps}")
    for waves, axis in ((ac, np.geomspace(10, 1e4, 13)), (dc, np.linspace(-1, 2, 7))):
        fits = len(waves.axis) == len(axis) and np.allclose(waves.axis, axis)
        require(fits, who, f"gave other points than the deck's in .{waves.kind}")
    require(np.isclose(tran.axis[-1], 5e-3), who, "did not end .tran at its stop time")
    compare(tran, "v(out)", 500 * (tran.axis + _TAU * np.expm1(-tran.axis / _TAU)))
    compare(op, "v(out)", 1.5)
    compare(op, "i(v1)", -0.75e-3)
    compare(ac, "v(out)", 0.5 / (1 + 2j * np.pi * ac.axis * _TAU))
    compare(dc, "v(out)", dc.axis / 2)

    diode = "I1 0 a 1m", "R1 a b 1k", "D1 b 0 plain", ".model plain d(is=1e-14)", ".op"
    (op,) = simulate(deck(*diode))
    require({*op.columns} == {"v(a)", "v(b)"}, who, f"gave {[*op.columns]} for the nodes a and b")
    compare(op, "v(b)", _THERMAL_VOLTAGE * np.log(1e11))

    try:
        run(deck("V1 a 0 1", "V2 a 0 2", "R1 a 0 1", ".op"), _TIMEOUT)
    except PluginError as failure:
        raise AssertionError(f"{who} must fail with SimulationError, but: {failure}") from failure
    except MorError:
        return
    require(False, who, "gave a result for two sources that contradict each other")
