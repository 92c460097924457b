"""The two things that the exam compares: the user's original, and the written text read back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from mor_plugins import registry
from mor_plugins.flow.split import Block, Split
from mor_plugins.flow.split.bench import with_definitions
from mor_plugins.flow.split.blocks import multiport
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.flow.stimuli.switches import with_plain_switches
from mor_plugins.results import BlockResult
from mor_plugins.simulation.analyses import Closed
from mor_plugins.simulation.decks import conserved_in
from mor_plugins.synthesis.cost import cost
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.parametric import ParametricSystem
from netlist.circuit import Circuit
from netlist.deck import Deck
from netlist.expr.live import TEMPERATURE, Point
from netlist.flatten import flatten
from netlist.mna import assemble
from netlist.mna.noise import noise_sources
from netlist.spice import parse_deck
from netlist.spice.sweeps import step_points, stepped

MOST_LIVE_STEPS = 5  # points of a .step at which the bench is run, if it steps live parameters


class Text:
    """A bench and its blocks as the reader gives them, with the models of `results` if any."""

    def __init__(self, split: Split, results: Sequence[BlockResult] = ()) -> None:
        self.split = split
        self.lines = {
            block: registry.render(result.model, block.prefix, split.deck.dialect)
            for block, result in zip(split.blocks, results, strict=False)
            if result.model is not None and not result.reason
        }
        self.results = results
        self._flat: dict[Deck | Block, Circuit] = {}
        self._alone: dict[Block, Deck] = {}

    @cached_property
    def deck(self) -> Deck:
        bench = self.split.bench
        assert bench is not None
        if not self.lines:
            return bench
        ours = self.split.deck
        if ours.is_library:
            text = self.split.rewrite(self.lines, ours.path.parent)
            deck = with_definitions(bench, parse_deck(text, ours.path, dialect=ours.dialect))
        else:
            text = self.split.rewrite_bench(self.lines, bench.path.parent)
            deck = parse_deck(text, bench.path, dialect=bench.dialect)
        return replace(deck, analyses=bench.analyses, probes=bench.probes)

    @cached_property
    def steps(self) -> list[tuple[dict[str, float], Deck]]:
        """The bench at each point of its `.step` cards, or as it is.

        Live parameters are examined all over their ranges, so a few of their points will do.
        """
        deck, space = self.deck, self.split.space
        is_live = space and all(x in space.box.ranges for x in step_points(deck)[0])
        return stepped(deck, MOST_LIVE_STEPS if is_live else None)

    @cached_property
    def costs(self) -> tuple[float, float]:
        """The estimated seconds per time step of the replaced blocks, and of their models."""
        before = after = 0.0
        for block, result in zip(self.split.blocks, self.results, strict=False):
            if block in self.lines:
                before += len(block.sites) * cost(block.model)
                after += len(block.sites) * cost(result.model)
        return before, after

    def deck_for(self, stimulus: Stimulus) -> Deck:
        if stimulus.step is not None:
            return self.steps[stimulus.step][1]
        return self.split.space.deck_at(self.deck, stimulus.point)

    def flat(self, stimulus: Stimulus) -> Circuit:
        if stimulus.block is not None:
            return self._block(stimulus.block, stimulus.point)
        if stimulus.point and stimulus.step is None:
            return flatten(self.deck_for(stimulus))
        if (deck := self.deck_for(stimulus)) not in self._flat:
            self._flat[deck] = flatten(deck)
        return self._flat[deck]

    def closed(self, stimulus: Stimulus) -> Closed:
        circuit, analysis = stimulus.applied_to(self.flat(stimulus)), stimulus.analysis
        if circuit.opaque and stimulus.block is None:
            circuit = with_plain_switches(circuit, self.deck)
        closed = Closed.of(assemble(circuit))
        if stimulus.needs_noise:
            closed = replace(closed, noise=noise_sources(circuit, closed.signals).whole())
        return replace(closed, conserved=conserved_in(circuit, analysis))

    def multiport(self, k: int, noise: bool = False, point: Point | None = None) -> Multiport:
        original = self.split.blocks[k].model
        return multiport(self._block(k, point or {}), original.pins, original.taps, noise)

    def _block(self, k: int, point: Point) -> Circuit:
        block = self.split.blocks[k]
        if block not in self.lines:
            return block.circuit_at(point) if point and block.circuit_at else block.circuit
        if point:
            return self._model(block, point)
        if block not in self._flat:
            self._flat[block] = self._model(block, {})
        return self._flat[block]

    def _model(self, block: Block, point: Point) -> Circuit:
        if block not in self._alone:
            lines = ["* a model", f".subckt model {' '.join(block.model.pins)}"]
            text = "\n".join([*lines, *self.lines[block], ".ends", ""])
            ours = self.split.deck
            self._alone[block] = parse_deck(text, ours.path, dialect=ours.dialect)
        system = block.model.system
        params = {**(system.nominal if isinstance(system, ParametricSystem) else {}), **point}
        deck = self._alone[block]
        deck = replace(deck, temperature=params.pop(TEMPERATURE, block.circuit.temperature))
        settings = {name: getattr(block.circuit, name) for name in ("gmin", "nominal_temperature")}
        return replace(flatten(deck, deck.top.find("model"), params=params), **settings)
