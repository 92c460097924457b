"""Reducing a SPEF file that need not fit in memory.

Workers parse batches of nets, which then wait in a scratch file. Only the coupling capacitors stay
in memory, since a net has to know of those that other nets list. Workers then reduce the batches,
and the couplings are joined up again as the result is written.
"""

from __future__ import annotations

import logging
import pickle
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mor_plugins.errors import InputError, Location, MorError
from mor_plugins.flow.parasitics.spef_batch import Job, Loads, parse_batch, reduce_batch
from mor_plugins.flow.request import Request
from mor_plugins.flow.tasks import map_tasks
from mor_plugins.rc.elimination import Shares, pair_shares
from mor_plugins.rc.tolerance import oddities
from netlist.spef import Header, Nets, Spef
from netlist.spef.couplings import CouplingIndex, Couplings, Resolved
from netlist.spef.nets import Elements

log = logging.getLogger(__name__)

# Elimination is exact at DC, so it is left at that unless it saves less than this of the resistors.
WORTHWHILE = 0.25
ELEMENTS = ("resistors", "capacitors", "couplings", "inductors")


class Spool:
    """Records in a scratch file that has no name, and that only this process writes."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._ends = [0]
        weakref.finalize(self, self._file.close)

    def append(self, record: bytes) -> None:
        try:
            self._file.seek(self._ends[-1])
            left = memoryview(record)
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            folder = tempfile.gettempdir()
            raise MorError(f"cannot write scratch data in {folder}: {error.strerror}") from error
        self._ends.append(self._ends[-1] + len(record))

    def __iter__(self) -> Iterator[bytes]:
        for start, stop in zip(self._ends, self._ends[1:], strict=False):
            self._file.seek(start)
            yield self._file.read(stop - start)


@dataclass(frozen=True, eq=False, repr=False)
class ReducedSpef:
    """`before` and `after` are as `Nets.counts`. `names` has every coupled node's, by number."""

    header: Header
    before: Counter[str]
    after: Counter[str]
    error: float
    method: str
    notes: list[str]
    spool: Spool
    offsets: np.ndarray
    couplings: Couplings
    names: dict[int, str]

    def batches(self) -> Iterator[Nets]:
        nodes, listed, values = self.couplings
        near, far, values = nodes[listed], nodes[:, ::-1][listed], values[listed]
        slices = _by_batch(near, self.offsets)
        for packed, offset, rows in zip(self.spool, self.offsets, slices, strict=False):
            yield replace(
                pickle.loads(packed),
                couplings=Elements(near[rows] - offset, np.arange(len(rows)), values[rows]),
                far_names=[self.names[node] for node in far[rows].tolist()],
            )


@dataclass(frozen=True, eq=False)
class _Survey:
    spool: Spool
    counts: Counter[str]
    negative: int
    found: Resolved


def reduce_spef(source: Spef, request: Request, loads: Loads | None) -> ReducedSpef:
    """If a model for any terminations saves little, `loads` allows one for the nets as used."""
    survey = _survey(source, request)

    def attempt(loads: Loads | None, hold_couplings: bool = False) -> ReducedSpef:
        return _reduce(source.header, survey, request, loads, hold_couplings)

    def fits(result: ReducedSpef) -> bool:
        return count_elements(result.after) <= count_elements(result.before)

    result = attempt(None)
    if not fits(result):  # Coupling capacitors were split more often than they merged.
        return attempt(None, hold_couplings=True)
    resistors = result.after["resistors"]
    if loads is not None and resistors > (1 - WORTHWHILE) * result.before["resistors"]:
        merged = attempt(loads)
        if fits(merged) and merged.after["resistors"] < resistors:
            return merged
    return result


def count_elements(counts: Counter[str]) -> int:
    return sum(counts[kind] for kind in ELEMENTS)


def _survey(source: Spef, request: Request) -> _Survey:
    syntax, keep = source.header.syntax, frozenset(request.keep)
    tasks = (
        (chunk, syntax.for_text(chunk.text) if request.executor else syntax, keep)
        for chunk in source.chunks()
    )
    spool, index, counts, negative, missing = Spool(), CouplingIndex(), Counter[str](), 0, set(keep)
    for parsed in map_tasks(request.executor, parse_batch, tasks):
        spool.append(parsed.packed)
        index.add(parsed.names, parsed.near, parsed.far, parsed.typed, parsed.values)
        counts.update(parsed.counts)
        negative += parsed.negative
        missing -= parsed.kept
    if missing:
        raise InputError(f"--keep {min(missing)}: no net has this node", Location(str(source.path)))
    log.info("read %d nets", counts["nets"])
    return _Survey(spool, counts, negative, index.resolve())


def _reduce(
    header: Header,
    survey: _Survey,
    request: Request,
    loads: Loads | None,
    hold_couplings: bool,
) -> ReducedSpef:
    found, offsets = survey.found, survey.found.offsets
    # End 2k + side belongs to capacitor k.
    nodes, listed, values = found.couplings
    nodes, kinds, values = nodes.ravel(), listed.ravel() * 1, values.reshape(-1, values.shape[2])
    ends = _by_batch(nodes, offsets)
    fixed = np.union1d(found.shared, nodes) if hold_couplings else found.shared
    held = (fixed[rows] for rows in _by_batch(fixed, offsets))
    settings = replace(request, executor=None), loads
    jobs = (
        Job(packed, stay - offset, nodes[rows] - offset, values[rows], kinds[rows], *settings)
        for packed, offset, rows, stay in zip(survey.spool, offsets, ends, held, strict=False)
    )

    strays = np.flatnonzero(nodes >= offsets[-1])
    pieces = [Shares(strays, nodes[strays], np.ones(len(strays)))]
    names = dict(enumerate(found.strays, int(offsets[-1])))
    spool, after, error, floating, merged = Spool(), Counter[str](), 0.0, 0, 0
    methods = []
    results = map_tasks(request.executor, reduce_batch, jobs)
    for done, offset, rows in zip(results, offsets, ends, strict=False):
        spool.append(done.packed)
        items, targets, fractions = done.shares
        pieces.append(Shares(rows[items], targets + offset, fractions))
        names.update(zip(pieces[-1].nodes.tolist(), done.names, strict=True))
        after.update(done.counts)
        error = max(error, done.error)
        floating += done.floating
        merged += done.merged
        methods.append(done.method)

    couplings = found.couplings.moved(*pair_shares(*_sides(pieces)))
    after["couplings"] = int(couplings.listed.sum())
    notes = oddities(survey.negative, floating) + _remarks(found, merged, loads)
    method = "+".join(dict.fromkeys(filter(None, methods))) or request.method
    return ReducedSpef(
        header, survey.counts, after, error, method, notes, spool, offsets, couplings, names
    )


def _sides(pieces: list[Shares]) -> Iterator[Shares]:
    """Where the first ends of the capacitors went, and then the second."""
    ends, nodes, fractions = (np.concatenate(column) for column in zip(*pieces, strict=True))
    order = np.argsort(ends, kind="stable")
    for side in (0, 1):
        rows = order[ends[order] % 2 == side]
        yield Shares(ends[rows] // 2, nodes[rows], fractions[rows])


def _by_batch(nodes: np.ndarray, offsets: np.ndarray) -> list[np.ndarray]:
    """For each batch, the positions in `nodes` of its own."""
    order = np.argsort(nodes, kind="stable")
    return np.split(order, np.searchsorted(nodes[order], offsets[1:]))[:-1]


def _remarks(found: Resolved, merged: int, loads: Loads | None) -> list[str]:
    notes = []
    if count := found.couplings.disagreements:
        notes.append(
            f"coupling capacitors ({count}) differ under their two nets: each keeps its own"
        )
    if found.strays:
        notes.append(
            f"couplings go to nodes ({len(found.strays)}) that no net has, such as "
            f"{found.strays[0]}: they stay, and are grounded in SPICE"
        )
    if loads is not None:
        notes.append(
            f"nets with one driver were judged with loads up to {loads.pin * 1e15:g} fF a pin and "
            f"{loads.port * 1e15:g} fF a port, and branch points ({merged}) were merged: "
            "the resistance from the driver and the Elmore delay of the bare wires are kept, but "
            "not the resistance between two sinks, nor the delay with loads (--method ticer keeps "
            "those too)"
        )
    return notes
