"""Runs ngspice in batch mode and reads its binary raw file."""

from __future__ import annotations

import logging
import re
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from adapters.ngspice import startup
from adapters.ngspice.blame import blame, library_fault
from adapters.process import Finished, run_program
from mor_plugins.errors import SimulationError, TimeLimitError
from mor_plugins.results import Waveforms
from mor_plugins.simulation.budget import in_force
from mor_plugins.simulation.outside import waveforms
from mor_plugins.simulation.user_setup import osdi_libraries
from netlist.analyses import Noise, Tran
from netlist.deck import Deck
from netlist.writing import Line, joined, single_runs

log = logging.getLogger(__name__)

Plot = Mapping[str, np.ndarray]

_SOLVERS = ("klu", "sparse")
_KLU_REFUSES = re.compile(r"KLU mode cannot|not \(yet\) supported with 'option klu'", re.IGNORECASE)
_REACHED = re.compile(r"Reference value :\s*([-+.\de]+)")


def simulate(deck: Deck, timeout: float | None, command: Sequence[str]) -> list[Waveforms]:
    """One `Waveforms` for each of the deck's analyses, all within `timeout` seconds.

    `command` is ngspice in batch mode, or a program that takes the same arguments.
    """
    if deck.dialect == "xyce":
        log.warning("ngspice has no mode for Xyce decks, and reads log() and pwr() its own way")
    runner, results = _Runner(command, deck, timeout), []
    for analysis in deck.analyses:
        run = runner.run_noise if isinstance(analysis, Noise) else runner.run
        plots, seconds = zip(*map(run, single_runs(deck, analysis)), strict=True)
        whole = {name: np.concatenate([plot[name] for plot in plots]) for name in plots[0]}
        results.append(waveforms(deck, analysis, whole, seconds=sum(seconds), simulator="ngspice"))
    return results


class _Runner:
    """Runs the netlists of one deck, with KLU unless the user chose otherwise or it fails."""

    def __init__(self, command: Sequence[str], deck: Deck, timeout: float | None) -> None:
        self.command, self.deck, self.timeout = command, deck, timeout
        self.start = time.monotonic()
        settings = startup.settings(deck)
        asked = [name for name in (*settings, *deck.options) if name in _SOLVERS]
        settings.pop("sqrnoise", None)  # Noise is given in volts, whatever the user's habit.
        self.settings = [line for name, line in settings.items() if name not in _SOLVERS]
        self.is_chosen = bool(asked)
        if (budget := in_force()) is not None:
            budget.is_heeded = True
        self.budget = budget
        self.uses_klu = asked[-1:] != ["sparse"]

    def run(self, lines: Sequence[Line]) -> tuple[Plot, float]:
        raw, seconds = self._raw(lines)
        return read_raw(raw), seconds

    def run_noise(self, lines: Sequence[Line]) -> tuple[Plot, float]:
        """KLU has no noise analysis. The totals follow the densities, as a plot of their own."""
        uses_klu, self.uses_klu = self.uses_klu, False
        raw, seconds = self._raw(lines)
        self.uses_klu = uses_klu
        plot, second = dict(read_raw(raw)), raw.rfind(b"Plotname: Integrated Noise")
        for name, total in read_raw(raw[second:]).items() if second > 0 else ():
            plot[name.removesuffix(")").rpartition("(")[2]] = total
        return plot, seconds

    def _raw(self, lines: Sequence[Line]) -> tuple[bytes, float]:
        lines = [line for line in lines if line.text.removeprefix(".options ") not in _SOLVERS]
        # A version without KLU ignores the option.
        solver = [Line(".options klu")] * self.uses_klu
        done, raw = self._attempt([*lines[:-1], *solver, lines[-1]])
        if raw is None and self.uses_klu:
            said = done.stdout + done.stderr
            # The user's own run would have had the other solver, and may have succeeded.
            has_run = "Using KLU" in said or done.status < 0
            if _KLU_REFUSES.search(said) or (has_run and not self.is_chosen):
                log.info("ngspice failed with KLU: trying its other solver")
                self.uses_klu = False
                done, raw = self._attempt(lines)
        if fault := library_fault(self.deck, done):
            raise fault
        if raw is None:
            done.check_signal("ngspice")
            raise blame(self.deck, lines, done)
        if "is not positive definite" in done.stderr:
            log.warning(
                "ngspice finds that the couplings are not positive definite: see the K cards"
            )
        return raw, done.seconds

    def _attempt(self, lines: Sequence[Line]) -> tuple[Finished, bytes | None]:
        left = self.timeout
        if left is not None:
            left = max(left - round(time.monotonic() - self.start, 1), 1e-3)
        # A folder of its own has our start-up file, and takes any log that a device model writes.
        with tempfile.TemporaryDirectory(prefix="mor-") as scratch:
            netlist, raw = Path(scratch, "deck.cir"), Path(scratch, "deck.raw")
            netlist.write_text(joined(lines), encoding="utf-8")
            startup.write_startup(Path(scratch), self.settings, osdi_libraries(self.deck))
            env = {
                "SPICE_ASCIIRAWFILE": "0",
                "SPICE_USERINIT_DIR": scratch,
                "NGSPICE_INPUT_DIR": str(self.deck.path.parent.resolve()),
            }
            try:
                done = run_program(
                    [*self.command, "-r", raw, netlist],
                    cwd=scratch,
                    timeout=left,
                    env=env,
                    name="ngspice",
                    progress=_REACHED,
                    may_crash=True,
                    allows_more=partial(self._allows_more, raw) if self.budget else None,
                )
            except TimeLimitError:
                self._hand_over(raw)
                raise
            has_failed = done.status or not raw.exists() or "aborted" in done.stderr
            return done, None if has_failed else raw.read_bytes()

    def _allows_more(self, raw: Path, spent: float, reached: str | None) -> bool:
        assert self.budget is not None
        is_whole = re.fullmatch(r"[\d.]+e[-+]\d\d", reached or "")  # It may be half written.
        if self.budget.allows_more(spent, float(is_whole[0]) if is_whole else None):
            return True
        if self.budget.suffices is not None:
            self._hand_over(raw)
        return self.budget.goes_on()

    def _hand_over(self, raw: Path) -> None:
        """ngspice writes as it goes, so a transient that was stopped is there up to that point."""
        tran, budget = self.deck.analyses[0], self.budget
        if budget is not None and isinstance(tran, Tran) and len(self.deck.analyses) == 1:
            with suppress(OSError, SimulationError):
                plot = read_raw(raw.read_bytes(), is_unfinished=True)
                if (end := float(plot["time"][-1])) > 0:
                    start = replace(tran, stop=end)
                    budget.partial = waveforms(self.deck, start, plot, seconds=budget.spent)


def read_raw(content: bytes, is_unfinished: bool = False) -> Plot:
    """The vectors of a binary raw file that holds one plot."""
    header, _, data = content.partition(b"Binary:\n")
    text = header.decode(errors="replace")
    names = re.findall(r"(?m)^\t\d+\t([^\t]+)\t", text)
    points = re.search(r"(?m)^No\. Points: *(\d+)", text)
    kind = np.dtype(complex if re.search(r"(?m)^Flags:.*complex", text) else float)
    count = len(names) * int(points[1]) if points else 0
    if is_unfinished and names:
        count = len(data) // (len(names) * kind.itemsize) * len(names)
    if not count or len(data) < count * kind.itemsize:
        raise SimulationError("ngspice left an incomplete result: it failed, or the disk is full")
    table = np.frombuffer(data, kind, count).reshape(-1, len(names))
    return {name.lower(): table[:, k] for k, name in enumerate(names)}
