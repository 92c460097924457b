"""The exam's runs in the built-in simulator, and the variations that it draws."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mor_plugins import registry
from mor_plugins.contracts import DEFAULT_TOL, Band
from mor_plugins.errors import MorError
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.hardest import hardest
from mor_plugins.flow.stimuli.stimulus import Outcome, Stimulus
from mor_plugins.flow.stimuli.variations import Variations
from mor_plugins.measure.resonances import RINGS, Resonances, find_resonances
from mor_plugins.results import Overlay, Waveforms
from mor_plugins.simulation.choice import BUILT_IN
from mor_plugins.simulation.decks import RTOL
from netlist.analyses import Ac, Tran

log = logging.getLogger(__name__)

_STREAM = 1  # sets the exam's random numbers apart from the training's
# What a header claims beyond the bench: signals by this share of their swings, and supplies by this
# share either way. Both are about half of what the training covers.
_MARGIN, _SUPPLIES = 0.05, 0.03
_SMALL_VOLTS = 1e-3  # at a pin: a swing under which devices are still linear
_OWN_SHARE = 0.01  # of the tolerance, for each step: some hundred steps add up their errors
# A user would sweep across a resonance of this quality by itself. Beyond so many states, finding
# them once more is too dear, and the exam at the pins of a linear block stands alone.
_ZOOMED_QUALITY, _MOST_ZOOMED = 100.0, 20_000
_PER_DECADE = 3  # frequencies of a small-signal sweep, besides those at its resonances


class Inside:
    """Keeps the original's runs. A stimulus that the original cannot run here gives None."""

    def __init__(self, original: Text, given: Given) -> None:
        self.original, self.given, self.request = original, given, given.request
        self.references: dict[Stimulus, Outcome | None] = {}
        self.around: dict[Stimulus, Variations] = {}
        self.gaps: dict[Stimulus, list[str]] = {}  # what is too dear to examine around each
        self.has_edges = True  # False for models that will claim sweeps alone
        self._drawn: dict[tuple[Stimulus, int], list[Stimulus]] = {}
        self._is_linear = all(block.model.is_linear for block in given.blocks)

    def reference(self, stimulus: Stimulus, is_own: bool = False) -> Outcome | None:
        if stimulus not in self.references:
            self.references[stimulus] = None
            if stimulus.block is not None or not self.given.surroundings.opaque:
                log.info("examining: %s", stimulus.name)
                try:
                    self.references[stimulus] = stimulus.at_one_temperature.run(
                        self.original.closed(stimulus),
                        self._rtol(is_own),
                        states=is_own and not self._is_linear,
                        printed=is_own,
                        timeout=self.request.timeout,
                    )
                except MorError as error:
                    log.debug("%s: %s", stimulus.name, error)
        return self.references[stimulus]

    def compare(self, stimulus: Stimulus, model: Text, is_own: bool = False) -> Overlay | None:
        if (original := self.reference(stimulus, is_own)) is None:
            return None
        try:
            if stimulus.at_one_temperature is not stimulus:
                return stimulus.judge(*(self._whole(x, stimulus) for x in (self.original, model)))
            return stimulus.tried_on(model.closed(stimulus), original, self._rtol(is_own))
        except MorError as error:  # Such as a text that does not read back.
            log.debug("%s: %s", stimulus.name, error)
            return stimulus.failed(original.waveforms)

    def variations(self, own: Sequence[Stimulus], attempt: int) -> list[Stimulus]:
        """Those of this attempt and of all before it, around each of `own`."""
        drawn = []
        for number, base in enumerate(own):
            seen = self.references.get(base)
            # Steps are variations already, so the first and the last of them are enough.
            if seen is None or (base.step and base.step < len(self.original.steps) - 1):
                continue
            if base not in self.around:
                plain, pins = self.for_training(base).at_one_temperature, self.given.pins(base)
                self.around[base] = Variations(plain, self.given.outside(base), seen, pins)
            for turn in range(attempt + 1):
                if (base, turn) not in self._drawn:
                    rng = np.random.default_rng([self.request.seed, _STREAM, turn, number])
                    self._drawn[base, turn] = self._draw(self.around[base], seen, rng, turn)
                    if not turn and (band := self.given.band):
                        self._drawn[base, turn] += self._over_the_band(base, seen, band)
                    self._drawn[base, turn] = self.given.scattered(self._drawn[base, turn], rng)
                drawn += self._drawn[base, turn]
        return drawn

    def for_training(self, stimulus: Stimulus) -> Stimulus:
        """A point of `.step` as changes to the nominal circuit, as far as it has such a form."""
        if stimulus.step is None:
            return stimulus
        nominal, stepped = self.given.outside(stimulus), self.original.flat(stimulus)
        scales = {}
        for kind in "resistors", "capacitors", "inductors":
            old, new = getattr(nominal, kind), getattr(stepped, kind)
            values = dict(zip(new.names, new.values, strict=True))
            for name, value in zip(old.names, old.values, strict=True):
                scales[name] = values.get(name, value) / value if value else 1.0
        sources = {each.name: each.source for each in stepped.sources}
        sources = {x.name: sources.get(x.name, x.source) for x in nominal.sources}
        return replace(stimulus, step=None, sources=sources, scales=scales)

    def _draw(
        self, around: Variations, seen: Outcome, rng: np.random.Generator, turn: int
    ) -> list[Stimulus]:
        analysis, up = around.base.analysis, _SUPPLIES * (-1) ** turn
        if isinstance(analysis, Tran) and self._is_linear:
            return [around.transient("steps", _MARGIN, rng)] if around.signals else []
        if isinstance(analysis, Tran):
            steps = around.transient("steps", _MARGIN, rng, up)
            return [steps, around.transient("retimed", _MARGIN, rng, -up)]
        shares = [] if self._is_linear else [up, -up]
        if not isinstance(analysis, Ac) or self.given.band is None:
            return [around.rebiased(_MARGIN, rng, share) for share in shares]
        drawn = [around.rebiased(_MARGIN, rng, share) for share in shares or [up]]
        if self.has_edges and not any(isinstance(each.analysis, Tran) for each in self.given.bench):
            peaks = (abs(seen.waveforms[f"v({pin})"]).max() for pin in around.base.watch.pins)
            gain = 1.0 if self._is_linear else _SMALL_VOLTS / (max(peaks, default=0.0) or 1.0)
            drawn.append(around.stepped(self.given.band[1], gain, rng))
        return drawn

    def _over_the_band(self, base: Stimulus, seen: Outcome, band: Band) -> list[Stimulus]:
        """What follows from the original's resonances. A linear block has its pins examined too."""
        around, system = self.around[base], seen.closed.system
        if not (around.signals or isinstance(base.analysis, Ac)):
            return []
        if self._is_linear and system.order > _MOST_ZOOMED:
            return []
        quality = _ZOOMED_QUALITY if self._is_linear else RINGS
        found = find_resonances(*system.jacobians(seen.start), band, quality)
        sharp = found.poles[found.poles.imag > 2 * _ZOOMED_QUALITY * abs(found.poles.real)]
        hertz = Resonances(sharp).frequencies(band)
        drawn = around.zoomed(hertz) if len(hertz) else []
        if self._is_linear:
            return drawn
        grid = np.geomspace(*band, int(_PER_DECADE * np.log10(band[1] / band[0])) + 2)
        harder, gap = hardest(around, seen, band, found.poles)
        self.gaps[base] = [gap]
        if found.complete_to < band[1]:
            self.gaps[base].append(f"the many resonances above {found.complete_to:.3g} Hz")
        return drawn + around.small_signals(np.union1d(grid, found.frequencies(band))) + harder

    def _rtol(self, is_own: bool) -> float:
        """The user's own runs are also compared with another simulator's, so they are finer."""
        finer = max(_OWN_SHARE * (self.request.tol or DEFAULT_TOL), RTOL)
        return min(self.request.rtol, finer) if is_own else self.request.rtol

    def _whole(self, text: Text, stimulus: Stimulus) -> Waveforms:
        deck = text.deck_for(stimulus)
        deck = replace(deck, analyses=[stimulus.analysis], probes=stimulus.watch.columns)
        return registry.simulator(BUILT_IN).run(deck, self.request.timeout)[0]
