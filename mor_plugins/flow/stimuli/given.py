"""What the user gave: the bench's analyses, and pins to be driven over their ranges."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from mor_plugins.contracts import Band
from mor_plugins.errors import InputError, unknown
from mor_plugins.flow.request import Request
from mor_plugins.flow.split import Block, Site, Split
from mor_plugins.flow.stimuli import waveforms
from mor_plugins.flow.stimuli.envelope import bench_band, up_to
from mor_plugins.flow.stimuli.stimulus import Drive, Resistor, Stimulus
from mor_plugins.flow.stimuli.switches import with_plain_switches
from mor_plugins.flow.stimuli.watch import Watch, probe_of, voltages
from mor_plugins.results import Waveforms
from mor_plugins.results.layout import quantity
from mor_plugins.systems.box import Box
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import box_of
from netlist.analyses import Analysis, Noise, Tran
from netlist.circuit import Circuit
from netlist.deck import GROUND
from netlist.expr.live import Point
from netlist.flatten import flatten
from netlist.mna.topology import free_pins
from netlist.sources import Pwl, Source

log = logging.getLogger(__name__)

Ranges = Mapping[str, tuple[float, float]]

OF_THE_BENCH = "the bench's"  # how the name of each of the user's own analyses begins
_LEAK = 1e9  # ohms from a pin that nothing drives to ground
_EDGES_IN_A_RUN = (40, 1500)  # A fast run and a slow one, since no bench says how long things take.
_CORNERS = 8  # of the live parameters, at which the band of the sources is taken
_MOST_PINS = 200  # that are watched: beyond this, an evenly spread sample of them
_MOST_RECORDED = 3  # uses of one block whose pin voltages it is trained on
_MOST_CORNERS, _OUTLINE = 400, 1 / 500  # of a recorded waveform, and the share of its swing lost


class Given:
    """`bench` has a stimulus for each of the bench's analyses, and `surroundings` its circuit
    without the blocks. `flat()` is the whole of that circuit.
    """

    def __init__(self, split: Split, request: Request) -> None:
        self.split, self.request, self.blocks = split, request, split.blocks
        self.surroundings, self.bench = Circuit(), list[Stimulus]()
        self.ranges = _by_block(split.blocks, request.ranges)
        if split.bench is not None:
            self.flat = cache(partial(flatten, split.bench))
            self.surroundings = self._without_blocks({})
            self.bench = [self._of_bench(analysis) for analysis in split.bench.analyses]

    def sites(self, stimulus: Stimulus, k: int) -> Sequence[Site]:
        """The uses of block k in this stimulus."""
        if stimulus.block is None:
            return self.blocks[k].sites
        model = self.blocks[k].model
        return [Site("", model.pins, model.taps, 1.0)] if stimulus.block == k else []

    def pins(self, stimulus: Stimulus) -> list[str]:
        """The nodes at which blocks connect in this stimulus."""
        uses = (site for k in range(len(self.blocks)) for site in self.sites(stimulus, k))
        return [x for x in dict.fromkeys(x for site in uses for x in site.pins) if x != GROUND]

    def outside(self, stimulus: Stimulus) -> Circuit:
        """The circuit without the blocks, before the stimulus is applied to it."""
        if stimulus.block is not None:
            return Circuit()
        return self._without_blocks(stimulus.point) if stimulus.point else self.surroundings

    def box(self, stimulus: Stimulus) -> Box:
        """The live parameters that this stimulus can be given values for."""
        if stimulus.block is None:
            return self.split.space.box
        return box_of(self.blocks[stimulus.block].model.system)

    def scattered(self, stimuli: Sequence[Stimulus], rng: np.random.Generator) -> list[Stimulus]:
        """Stimuli of one circuit, each at a point of its own within the live parameters' ranges."""
        if not (stimuli and (box := self.box(stimuli[0]))):
            return list(stimuli)
        points = box.spread(len(stimuli), rng)
        return [each.at(point) for each, point in zip(stimuli, points, strict=True)]

    @cached_property
    def band(self) -> Band | None:
        """None if there is neither `--fmax` nor an analysis in time or frequency."""
        bench, found = self.split.bench, None
        if bench is not None:
            inner = [source for block in self.blocks for source in block.model.sources]
            box, circuits = self.split.space.box, [self.surroundings]
            if box:  # A live parameter may set the edges of a source.
                circuits += map(
                    self.split.surroundings, box.corners(_CORNERS, np.random.default_rng(0))
                )
            outer = [each.source for circuit in circuits for each in circuit.sources]
            found = bench_band([*inner, *outer], bench.analyses)
        if self.request.fmax is not None:
            return up_to(self.request.fmax, *(found or ())[:1])
        # Devices that cannot be simulated here may sharpen the edges that the sources give them.
        return (found[0], 2 * found[1]) if found and self.surroundings.opaque else found

    def over_ranges(self, k: int, ranges: Ranges) -> list[Stimulus]:
        """Block k alone, its pins stepped over their ranges as fast as `--fmax` allows."""
        block, fmax = self.blocks[k], self.request.fmax
        if fmax is None:
            raise InputError("--range needs --fmax, the highest frequency that matters")
        if len(ranges) == 1 and len(block.model.pins) > 1 and _floats(block.model):
            (driven,), rest = ranges, [pin for pin in block.model.pins if pin not in ranges]
            raise InputError(
                f"{block.name} has no path to ground, so driving {driven} alone sends no current "
                f"through it: give its reference pin a range too, as in --range {rest[-1]}=0:0",
                block.where,
            )
        for pin in ranges.keys() - free_pins(block.circuit, list(ranges)):
            log.warning("--range %s is not driven: %s itself sets that voltage", pin, block.name)
        rng, drawn = np.random.default_rng(self.request.seed), []
        for edges in _EDGES_IN_A_RUN:
            stop = edges * 0.5 / fmax
            edge, sources = stop / _EDGES_IN_A_RUN[0], {}
            for pin, (low, high) in ranges.items():
                shape = waveforms.steps(low, high, edge, 8, stop, rng) if high > low else None
                sources[pin] = Source(f"v{pin}", None if shape else low, shape=shape)
            name = f"random steps on the pins of {block.name}, with {quantity(edge, 's')} edges"
            drawn.append(self.driven(name, k, sources, Tran(edge / 20, stop)))
        return drawn

    def as_recorded(self, k: int, tran: Tran, run: Waveforms) -> list[Stimulus]:
        """Block k alone, its pins driven as another simulator finds them driven in the bench."""
        block, tran, drawn = self.blocks[k], replace(tran, start=0.0, uic=False), []
        for site in block.sites[:_MOST_RECORDED]:
            sources = {}
            for pin, node in zip(block.model.pins, site.pins, strict=True):
                volts = run[f"v({node})"] if node != GROUND else 0 * run.axis
                sources[pin] = Source(f"v{pin}", shape=_outline(run.axis, volts))
            drawn.append(self.driven(f"{block.name} as driven in the bench", k, sources, tran))
        return drawn

    def driven(self, name: str, k: int, sources: Mapping[str, Source], tran: Tran) -> Stimulus:
        """A voltage source on some of block k's pins, whose currents are the probes."""
        block, model = self.blocks[k], self.blocks[k].model
        sources = {pin: sources[pin] for pin in free_pins(block.circuit, list(sources))}
        # No element of the block can have a name with a bracket in it.
        drives = [Drive("v", pin, replace(s, name=f"at[{pin}]")) for pin, s in sources.items()]
        leaks = [Resistor(pin, GROUND, _LEAK) for pin in model.pins if pin not in sources]
        probes = [probe_of(f"i({drive.source.name})") for drive in drives]
        watch = Watch(probes, pins=model.pins + model.taps, judged_by=self.request.judge).varied
        bare = Stimulus(name, tran, watch, k, drives, leaks)
        return replace(bare, watch=replace(watch, circuit=partial(bare.applied_to, block.circuit)))

    def _without_blocks(self, point: Point) -> Circuit:
        """Linear blocks are judged at their pins, and need no run of a switch."""
        circuit, bench = self.split.surroundings(point or None), self.split.bench
        if bench is None or all(block.model.is_linear for block in self.blocks):
            return circuit
        return with_plain_switches(circuit, bench)

    def _of_bench(self, analysis: Analysis) -> Stimulus:
        assert self.split.bench is not None
        watch = Watch.of(self.split.bench, analysis, self.flat, self.request.judge)
        if isinstance(analysis, Noise):  # Its variations in time and frequency watch its output.
            watch = replace(watch, probes=voltages([analysis.output, analysis.reference]))
        held = held_nodes(self.surroundings)
        probes, always, others = list(watch.probes), list[str](), list[str]()
        for block in self.blocks:
            pins = {node for site in block.sites for node in site.pins} - {GROUND}
            # The voltage of a pin that a source holds says nothing about a model: its current does.
            if not (watch.probes or watch.singles) or pins <= held.keys():
                probes += map(probe_of, sorted({f"i({held[node]})" for node in pins & held.keys()}))
            # The ranges of a nonlinear block's pins come from these runs.
            nodes = others if block.model.is_linear and self.surroundings.opaque else always
            nodes += [node for site in block.sites for node in site.pins + site.taps]
        others = list(dict.fromkeys(others))
        nodes = [*always, *others[:: len(others) // _MOST_PINS + 1]]
        watch = replace(watch, probes=probes, pins=[x for x in dict.fromkeys(nodes) if x != GROUND])
        return Stimulus(f"{OF_THE_BENCH} .{analysis.kind}", analysis, watch)


def held_nodes(circuit: Circuit) -> dict[str, str]:
    """The nodes that a chain of voltage sources ties to ground, each with its nearest source."""
    held = {0: ""}
    waiting = [each for each in circuit.sources if each.kind == "v"]
    while reached := [each for each in waiting if (each.a in held) != (each.b in held)]:
        for each in reached:
            held.setdefault(each.b if each.a in held else each.a, each.name)
        waiting = [each for each in waiting if each.a not in held or each.b not in held]
    return {circuit.nodes[node]: name for node, name in held.items() if node}


def _by_block(blocks: Sequence[Block], ranges: Ranges) -> list[dict[str, tuple[float, float]]]:
    """`--range` in each block's own pin names. A pin may also go by its name in the bench."""
    wanted, found = {pin.lower(): span for pin, span in ranges.items()}, []
    known: set[str] = set()
    for block in blocks:
        names = {pin: pin for pin in block.model.pins}
        for site in block.sites:
            names = dict(zip(site.pins, block.model.pins, strict=True)) | names
        found.append({pin: wanted[name] for name, pin in names.items() if name in wanted})
        known |= names.keys()
    for pin in sorted(wanted.keys() - known):
        raise unknown("pin in --range", pin, known)
    return found


def _floats(model: Multiport) -> bool:
    """Whether the currents at the pins always sum to zero, since none returns through ground."""
    system, nodes = model.system, (~model.is_current).astype(float)
    parts = system.A, system.E, system.B, *(group.feeds for group in system.devices)
    return all(np.all(abs(nodes @ M) <= 1e-12 * (nodes @ abs(M))) for M in parts)


def _outline(times: np.ndarray, values: np.ndarray) -> Pwl:
    """Few corners that follow the waveform closely."""
    corners = [0, len(times) - 1]
    while len(corners) < _MOST_CORNERS:
        gaps = abs(values - np.interp(times, times[corners], values[corners]))
        if gaps.max() <= _OUTLINE * np.ptp(values) + 1e-9:
            break
        corners = sorted([*corners, int(gaps.argmax())])
    return Pwl(tuple(times[corners]), tuple(values[corners]))
