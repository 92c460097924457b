"""Whether a reduction keeps noise, and how a block's model gets it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mor_plugins.contracts import Band
from mor_plugins.errors import UnsupportedError
from mor_plugins.flow.request import Request
from mor_plugins.flow.split.blocks import Block, multiport
from mor_plugins.measure.port_noise import PortNoise
from mor_plugins.memo import Memo
from mor_plugins.simulation.choice import without_noise
from mor_plugins.synthesis.realize import realized
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.noise import (
    after_elimination,
    is_thermal,
    with_clean_noise,
    with_fewer_sources,
    with_noise,
)
from mor_plugins.systems.opened import linear_part
from netlist.deck import Deck
from netlist.devices import Matrix
from netlist.spice.analyses import asks_for_noise

_MOST_FITTED = 2e7  # numbers in the adjoint solutions that a fit holds
_SHARE_FOR_FEWER = 0.1  # of the tolerance may be spent on writing fewer sources
_LEAST_SEEN = 1e-7  # of the best seen: a fit puts no noise on a state that the pins see less


def settled(deck: Deck, request: Request) -> tuple[Deck, Request]:
    """With `request.noise` as a yes or a no, and for a no without the noise analyses."""
    if request.noise is None:
        return deck, replace(request, noise=any(map(asks_for_noise, [deck, request.bench or deck])))
    if request.noise:
        return deck, request
    why = "its noise is not kept"
    bench = request.bench and without_noise(request.bench, why)
    return deck if bench else without_noise(deck, why), replace(request, bench=bench)


def noisy_blocks(blocks: Sequence[Block]) -> tuple[list[Multiport], dict[int, str]]:
    """Each block with its noise, and why those whose noise is unknown must stay as they are."""
    models, refusals = [], {}
    for k, block in enumerate(blocks):
        try:
            models.append(multiport(block.circuit, block.model.pins, block.model.taps, noise=True))
        except UnsupportedError as error:
            models.append(block.model)
            refusals[k] = f"its noise cannot be kept: {error}"
    return models, refusals


class NoisyModels:
    """Gives the models of one block their noise, and measures it at the pins."""

    def __init__(self, block: Multiport, band: Band, tol: float) -> None:
        self.block, self.band, self.tol = block, band, tol
        self.written = Memo(self._written)

    def error(self, model: Multiport) -> float:
        """Of a model that has its noise. Devices that are all kept count by their terminals."""
        linear = linear_part(model)
        if not linear.pins:
            return 0.0
        return self._ports.error(linear) if len(linear.pins) == len(self._ports.pins) else np.inf

    def has_lost_noise(self, model: Multiport) -> bool:
        """Whether the method carried no noise into this model, and none could be fitted to it."""
        return bool(self.block.system.noise.nnz and not self.written(model).system.noise.nnz)

    @cached_property
    def _ports(self) -> PortNoise:
        return PortNoise(linear_part(self.block), self.band)

    def _written(self, model: Multiport) -> Multiport:
        """A model for which no noise is found gets none at all, and is judged like that."""
        if model.signals:
            return _with(model, after_elimination(self.block, model))
        model = realized(model)
        found = [] if model.system.noise is None else [_with(model, model.system.noise)]
        if not (found and self._is_thermal) and (fitted := self._fitted(model)) is not None:
            found.append(_with(model, fitted))
        if not found:
            return _with(model, None)
        best = with_clean_noise(min(found, key=self.error) if len(found) > 1 else found[0])
        ports = PortNoise(linear_part(best), self.band)
        for few in with_fewer_sources(best, self.band[1]):
            if ports.error(linear_part(few)) <= _SHARE_FOR_FEWER * self.tol:
                return few
        return best

    @cached_property
    def _is_thermal(self) -> bool:
        return is_thermal(self.block.system)

    def _fitted(self, model: Multiport) -> np.ndarray | None:
        """The noise by which each resistor of the block reaches the pins most nearly as it did."""
        if not self.block.is_linear or self._heard is None:
            return None
        seen = _as_real(self._ports.adjoints(model)) * self._heard[1]
        size = np.linalg.norm(seen, axis=1)
        if not np.isfinite(size).all():
            return None
        size[size == 0] = 1.0
        back = np.linalg.pinv(seen / size[:, None], _LEAST_SEEN) / size
        return np.asarray(back.T @ self._heard[0] @ back)

    @cached_property
    def _heard(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The covariance of the noise at all pins and frequencies, and what scales each to one."""
        ports, block = self._ports, self.block
        entries = 2 * len(ports.frequencies) * len(block.pins)
        if not ports.has_few_pins or not 0 < entries * (entries + block.order) <= _MOST_FITTED:
            return None
        seen = _as_real(ports.adjoints(block))
        covariance = seen.T @ (block.system.noise @ seen)
        powers = np.tile(covariance.diagonal().reshape(2, -1).sum(axis=0), 2)
        if not (np.isfinite(powers).all() and powers.any()):
            return None
        weights = 1 / np.sqrt(np.maximum(powers, _LEAST_SEEN**2 * powers.max()))
        return covariance * np.outer(weights, weights), weights


def _as_real(adjoints: np.ndarray) -> np.ndarray:
    """A row for each equation: all real parts, and then all imaginary ones."""
    rows = np.moveaxis(adjoints, 1, 0).reshape(adjoints.shape[1], -1)
    return np.hstack([rows.real, rows.imag])


def _with(model: Multiport, noise: Matrix | None) -> Multiport:
    noise = sp.csr_array(model.system.A.shape) if noise is None else noise
    return replace(with_noise(model, noise), is_realized=True)
