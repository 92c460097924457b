"""Spreads the training over the ranges of the live parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.systems.box import Box
from netlist.analyses import Tran

_MOST_CORNERS = 4  # The exam tries others, and each that a model fails at joins the training.
_LINEAR_CORNERS = 2  # A linear model is judged at its pins too, which is far cheaper.


def at_corners(
    base: Stimulus, drawn: Sequence[Stimulus], box: Box, is_linear: bool, rng: np.random.Generator
) -> list[Stimulus]:
    """Variations of `base`, each at a corner. Corners that are left over get `base` itself.

    Operating points and sweeps are cheap, so they also stay as they were drawn.
    """
    corners = box.corners(_LINEAR_CORNERS if is_linear else _MOST_CORNERS, rng)
    runs = [each for each in drawn if isinstance(each.analysis, Tran) and not each.times]
    cheap = [each for each in drawn if each not in runs]
    if isinstance(base.analysis, Tran):
        runs += [base] * (len(corners) - len(runs))
        points = corners + box.spread(len(runs) - len(corners), rng)
        moved = [each.at(point) for each, point in zip(runs, points, strict=True)]
    else:
        moved = [each.at(point) for each, point in zip(runs, corners, strict=False)]
        moved += [base.at(point) for point in corners]
    return [*moved, *cheap, *(each.at(point) for each in cheap for point in corners[:2])]
