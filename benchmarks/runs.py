"""Whole runs of `mor reduce` and of ngspice on the example circuits, timed from outside."""

from __future__ import annotations

import compileall
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import mor_plugins as mor
from adapters.ngspice.batch import read_raw
from benchmarks.folders import scratch, shared
from benchmarks.pages import ROOT
from mor_plugins import circuits
from mor_plugins.measure.waveform_error import overlay


class Case(NamedTuple):
    """`size` is the default one. A mesh's is its side, so its elements grow as the square."""

    tol: float
    size: int
    is_mesh: bool = False


CASES = {
    "ladder": Case(1e-3, 200),
    "index1_line": Case(1e-3, 30),
    "long_ladder": Case(1e-3, 2000),
    "solar_cell": Case(1e-3, 50, True),
    "clamped_pdn": Case(2e-3, 40, True),
    "fitzhugh_nagumo": Case(1e-2, 400),
    "varactor_line": Case(1e-2, 200),
    "thermal_stack": Case(1e-3, 11, True),
    "coupled_bus": Case(1e-2, 300),
    "post_layout": Case(1e-2, 10),
}

# A short run is noisy, so it counts as the best of as many as fit in these seconds.
SHORT_RUN, REPEATS = 3, 5


class Usage(NamedTuple):
    """`seconds` is CPU time with that of any workers, which a busy machine hardly changes.

    `megabytes` is the peak memory of the largest process.
    """

    seconds: float
    wall_seconds: float
    megabytes: float


class Build(NamedTuple):
    full: Path
    small: Path
    tol: float
    summary: dict[str, Any]
    usage: Usage

    def total(self, key: str) -> int:
        return sum(block[key] for block in self.summary["blocks"])


class Trial(NamedTuple):
    """An original and its model in ngspice: their seconds, and the error between them."""

    built: Build
    full: float
    small: float
    error: float
    is_unfinished: bool = False  # The original was stopped, and would have taken longer.


def size_of(name: str, times: float) -> int:
    """The size at which the circuit has `times` as many elements as by default."""
    case = CASES[name]
    return max(round(case.size * times ** (0.5 if case.is_mesh else 1)), 4)


@shared
def example(name: str, times: float) -> Path:
    return circuits.write(name, scratch() / f"{name}_{times}", size_of(name, times))


def timed(words: Sequence[Any], folder: Path | None = None, limit: int = 0) -> tuple[bytes, Usage]:
    """What a program prints, and what it uses until it exits or has had `limit` CPU seconds."""
    env = {**os.environ, "OMP_THREAD_LIMIT": "1"}  # Waiting threads spin, which counts as CPU time.
    if limit:
        words = ["sh", "-c", f'ulimit -t {limit} && exec "$@"', "sh", *words]
    start = time.perf_counter()
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            list(map(str, words)), stdout=subprocess.PIPE, stderr=log, cwd=folder, env=env
        ) as child,
    ):
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, used = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode and not (limit and child.returncode == -signal.SIGKILL):
            log.seek(0)
            said = (output + log.read()).decode(errors="replace")
            raise RuntimeError(f"{child.args} failed: {said}")
    megabytes = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return output, Usage(used.ru_utime + used.ru_stime, time.perf_counter() - start, megabytes)


def command(*arguments: Any) -> tuple[dict[str, Any], Usage]:
    """A `mor` command's JSON, and what it used."""
    output, usage = timed([sys.executable, "-m", "mor_plugins", *arguments, "--json"])
    return json.loads(output), usage


@shared
def warm_up() -> None:
    """Compile the sources, as an installer does, and the kernels, as the first command does."""
    for package in ("mor_plugins", "netlist", "adapters"):
        compileall.compile_dir(ROOT / package, quiet=2)
    for name in ("ladder", "post_layout", "coupled_bus"):
        command("reduce", example(name, 0.1), "-o", scratch() / "warm.cir", "--tol", 0.1, "--force")


@shared
def reduced(full: Path, tol: float, *options: str) -> Build:
    warm_up()
    small = full.with_name("small.cir")
    summary, usage = command("reduce", full, "-o", small, "--tol", tol, "--force", *options)
    return Build(full, small, tol, summary, usage)


def build(name: str, times: float) -> Build:
    return reduced(example(name, times), CASES[name].tol)


@cache
def _has_klu() -> bool:
    return b"KLU" in timed(["ngspice", "--version"])[0]


_PRINTING = re.compile(r"(?im)^\.print\s+(tran|dc)\b(.*)$")


def batch_run(deck: Path) -> list[Any]:
    """The command that saves a deck's probes, with KLU if ngspice has it. Its last word but one
    is the raw file.
    """
    title, body = deck.read_text().split("\n", 1)
    saving = deck.with_name(f"timed_{deck.name}")
    solver = ".options klu" if _has_klu() else ""
    saving.write_text("\n".join([title, solver, _PRINTING.sub(r".save\2", body)]))
    return ["ngspice", "-b", "-r", saving.with_suffix(".raw"), saving.name]


@shared
def in_ngspice(deck: Path, repeats: int = REPEATS) -> tuple[mor.Waveforms, float]:
    """The probes and the CPU time of one whole batch run."""
    kind, probes = _PRINTING.search(deck.read_text())[0].lower().split(maxsplit=2)[1:]
    words = batch_run(deck)
    seconds = [timed(words, deck.parent)[1].seconds]
    while sum(seconds) < SHORT_RUN and len(seconds) < repeats:
        seconds.append(timed(words, deck.parent)[1].seconds)
    vectors = read_raw(words[-2].read_bytes())
    sweep, columns = next(iter(vectors)), {name: vectors[name] for name in probes.split()}
    return mor.Waveforms(kind, sweep, vectors[sweep], columns), min(seconds)


def by_waveforms(built: Build) -> Trial:
    (full, slow), (small, fast) = in_ngspice(built.full), in_ngspice(built.small)
    return Trial(built, slow, fast, overlay("", full, small).error)
