"""Small signals about other operating points than the bench's own.

A header claims its band at every voltage in its range, and a gain can fall thirtyfold across that.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mor_plugins.contracts import Band
from mor_plugins.flow.stimuli.corners import Region
from mor_plugins.flow.stimuli.given import Given
from mor_plugins.flow.stimuli.stimulus import Outcome, Stimulus
from mor_plugins.flow.stimuli.variations import Variations

_SHARES = 1.0, 0.5, 0.0, 0.75, 0.25, 0.625, 0.375  # of the range, the most telling first
_LARGE = 1000  # states, beyond which each sweep takes a noticeable part of a build
_PER_DECADE = 1.5  # frequencies. The resonances are swept at the bench's own operating point.

Places = Sequence[Sequence[str]]  # the nodes at the pins, for each use of a block


def is_large(given: Given) -> bool:
    return sum(block.model.order for block in given.blocks) > _LARGE


def coarse_grid(band: Band) -> np.ndarray:
    return np.geomspace(*band, int(_PER_DECADE * np.log10(band[1] / band[0])) + 2)


def points_within(seen: Outcome, region: Region, places: Places) -> np.ndarray:
    """Which points of a static run keep every use of a block in its region."""
    return np.flatnonzero(np.all([region.contains(seen.volts(pins)) for pins in places], axis=0))


def biased_sweeps(
    around: Variations, levels: Stimulus, seen: Outcome, region: Region, places: Places, band: Band
) -> list[Stimulus]:
    """Sweeps about some of the operating points `levels`, which gave `seen`, best first.

    They are spread over the voltages of the pins, and the signal sources take turns.
    """
    if not len(points := points_within(seen, region, places)):
        return []
    heights = sum(seen.volts(pins)[:, points].sum(axis=0) for pins in places)
    wanted = np.min(heights) + np.ptp(heights) * np.array(_SHARES)
    nearest = dict.fromkeys(points[abs(heights - wanted[:, None]).argmin(axis=1)].tolist())
    grid = coarse_grid(band)
    return [
        around.small_signal_at(levels, levels.times[k], turn, grid)
        for turn, k in enumerate(nearest)
    ]
