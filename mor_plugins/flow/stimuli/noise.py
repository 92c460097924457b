"""Stimuli that show the noise of nonlinear blocks, which changes with their operating point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mor_plugins.contracts import Band
from mor_plugins.flow.stimuli.stimulus import Stimulus
from mor_plugins.flow.stimuli.variations import UNASKED_SLACK
from netlist.analyses import Ac, Dc, Op, Tran

_POINTS = 6  # of a sweep or a transient: its ends, and enough between them to cross a knee
_PER_DECADE = 2  # Noise spectra are smooth, and the resonances have sweeps of their own.


def noise_along(base: Stimulus, band: Band) -> Stimulus:
    """The noise in all that `base` watches, at some of the operating points that it passes."""
    analysis, times = base.analysis, base.times
    if isinstance(analysis, Tran) and not times:
        times = tuple(np.linspace(0, analysis.stop, _POINTS))
    elif isinstance(analysis, Dc):
        outer = analysis.outer_values[:: max(len(analysis.outer_values) - 1, 1)]
        values = tuple(np.linspace(analysis.values[0], analysis.values[-1], _POINTS))
        analysis = replace(analysis, values=values, outer_values=outer)
    elif isinstance(analysis, Ac):
        analysis = Op()
    hertz = np.geomspace(*band, int(_PER_DECADE * np.log10(band[1] / band[0])) + 2)
    return replace(
        base,
        name=f"the noise under {base.name}",
        analysis=analysis,
        watch=base.watch.varied,
        times=times,
        slack=max(base.slack, UNASKED_SLACK),
        noise_at=tuple(hertz),
    )
