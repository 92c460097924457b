"""The reference from which a search takes its columns, in a band that widens as needed."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from mor_plugins.contracts import Band
from mor_plugins.errors import UnsupportedError
from mor_plugins.measure.reference import Reference

log = logging.getLogger(__name__)

FARTHEST = 200.0  # times the top of the band
_COMPRESSION = 1.5  # A Krylov space of so many times an order will not shrink to that order.
# What rings needs about a mode in the band for each column. A band that holds fewer than the first
# share is widened for the second, and by at least the third factor.
_TOO_FEW_MODES, _AMPLE_MODES, _LEAST_WIDENING = 0.9, 1.25, 1.5
_VECTORS_PER_MODE = 1.8  # that the surrogate of a line takes


@dataclass
class Truth:
    """`reference` covers `reach` times the `band`. A model beyond `useful` states is no gain."""

    reference: Reference
    band: Band
    useful: float
    reach: float = 1.0

    @property
    def rings_beyond(self) -> bool:
        """Whether models are to follow resonances beyond the band."""
        return self.reach > 1 and self.reference.surrogate.oscillates

    def refine(self, target: float) -> bool:
        """Get ready for models with this error. Returns whether anything changed."""
        surrogate = self.reference.surrogate
        if surrogate.is_spread and surrogate.error <= target:
            return False  # It only offers columns, and judges none.
        most = _COMPRESSION * self.useful + 8 * surrogate.full.inputs
        changed = self.reference.refine(target, most)
        if surrogate.error > target and surrogate.model.order >= most:
            raise UnsupportedError(f"it would take well over {self.useful:.0f} states")
        return changed

    def widen(self, factor: float, target: float, modes: float = 0.0) -> None:
        """Take a band that is so many times wider, and is expected to hold so many `modes`."""
        (low, top), last = self.band, self.reference
        self.reach = min(factor * self.reach, FARTHEST)
        sharp_to = top if last.surrogate.has_sharp_poles else 0.0
        self.reference = Reference(last.block, (low, self.reach * top), sharp_to=sharp_to)
        if not sharp_to:
            self.reference.surrogate.spread(min(_VECTORS_PER_MODE * modes, 2 * self.useful))
        self.refine(target)
        log.debug("%.3g times the band holds %d modes", self.reach, self.reference.modes)

    def widen_for(self, columns: int, target: float) -> None:
        """Until the band has modes for so many columns.

        Their number grows with the band in a line and with its square in a plane, which is assumed
        at first. A count below that of the pins shows no trend.
        """
        power, modes = 2.0, max(self.reference.modes, len(self.reference.block.pins), 1)
        if self.reach > 1 and modes >= _TOO_FEW_MODES * columns:
            return
        while self.reach < FARTHEST:
            factor = max((_AMPLE_MODES * columns / modes) ** (1 / power), _LEAST_WIDENING)
            self.widen(factor, target, modes * factor)
            before, modes = modes, max(self.reference.modes, 1)
            surrogate = self.reference.surrogate
            if modes >= _TOO_FEW_MODES * columns or surrogate.is_exact or surrogate.is_spent:
                break
            power = max(np.log(modes / before) / np.log(factor), 1.0)
