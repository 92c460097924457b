"""The noise at the pins of the written models, over all that their headers will claim."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mor_plugins.contracts import DEFAULT_TOL, PORT_SLACK, Band
from mor_plugins.flow.exam.claims import Claims
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.exam.verdict import Finding, Verdict
from mor_plugins.flow.stimuli.noise import noise_along
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.measure.noise_error import noise_remarks
from mor_plugins.measure.port_noise import PortNoise


class NoiseExam:
    """The bench's own noise analyses are not run here, but with its other analyses."""

    def __init__(self, claims: Claims) -> None:
        self.claims, self.inside, self.blocks = claims, claims.inside, claims.given.blocks
        self._ports: dict[tuple[int, Band], PortNoise] = {}
        self._drawn: dict[tuple[Stimulus, Band], Stimulus] = {}

    def examine(
        self, k: int, model: Text, band: Band | None, own: Sequence[Stimulus], verdict: Verdict
    ) -> None:
        if band is None:
            verdict.skipped(k, "the noise, since no band is known (--fmax gives one)")
        elif self.blocks[k].model.is_linear:
            self._at_ports(k, model, band, verdict)
        else:
            self._at_operating_points(k, model, band, own, verdict)

    def remark(self, verdict: Verdict) -> None:
        """Say where the bench's noise analyses differ in what is not judged."""
        tol = self.claims.given.request.tol or max(verdict.error, DEFAULT_TOL)
        notes, gaps = noise_remarks((x.overlay for x in verdict.findings if x.is_own), tol)
        verdict.notes += notes
        verdict.skipped(None, *gaps)

    def _at_ports(self, k: int, model: Text, band: Band, verdict: Verdict) -> None:
        """Where the bench has shown the noise, the loads of this are the extreme cases."""
        block = self.blocks[k]
        if not block.model.pins:
            return
        if (k, band) not in self._ports:
            original = self.inside.original.multiport(k, noise=True)
            self._ports[k, band] = PortNoise(original, band, block.circuit.temperature)
        overlay = self._ports[k, band].examine(model.multiport(k, noise=True))
        slack = PORT_SLACK if block.sites and _has_run_noise(verdict) else 1.0
        name = f"the noise at the pins of {block.name}"
        verdict.findings.append(Finding(replace(overlay, stimulus=name, slack=slack), k))
        verdict.skipped(k, self._ports[k, band].unexamined)

    def _at_operating_points(
        self, k: int, model: Text, band: Band, own: Sequence[Stimulus], verdict: Verdict
    ) -> None:
        """Those of the user's stimuli, and the corners of the ranges that the header claims."""
        bases = [x for x in own if not x.step and self.claims.given.sites(x, k)]
        found = []
        for base in [*bases, *self.claims.tours_at_rest(k, verdict)]:
            if (key := (base, band)) not in self._drawn:
                plain = self.inside.for_training(base).at_one_temperature
                self._drawn[key] = noise_along(plain, band)
            if (overlay := self.inside.compare(self._drawn[key], model)) is not None:
                found.append(Finding(overlay, base.block, self._drawn[key]))
        verdict.findings += found
        if not found:
            beyond = " apart from the bench's own analysis" * _has_run_noise(verdict)
            verdict.skipped(k, f"the noise{beyond}, since no run shows its operating points")


def _has_run_noise(verdict: Verdict) -> bool:
    return any(each.is_own and each.overlay.full.kind == "noise" for each in verdict.findings)
