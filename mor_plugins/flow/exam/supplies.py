"""Ripple on the supplies of a transient bench, which a model is not required to pass on.

Rejection can be 60 dB or more, and few benches look at it. So a miss is named, and fails nothing.
"""

from __future__ import annotations

from mor_plugins.contracts import PORT_SLACK, Band
from mor_plugins.flow.exam.inside import Inside
from mor_plugins.flow.exam.texts import Text
from mor_plugins.flow.stimuli.biases import coarse_grid


def ripple_misses(inside: Inside, k: int, model: Text, band: Band, tol: float) -> list[str]:
    """A sentence for each supply whose small signals the models get wrong, for block k's header."""
    found = []
    for base, around in inside.around.items():
        if not (around.activities and base.block is None and inside.given.sites(base, k)):
            continue
        sources = [x for x in around.outside.sources if x.kind == "v" and x.source.bias]
        supplies = [each.name for each in sources if around.activities[each.name].steady]
        sweeps = around.small_signals(coarse_grid(band), supplies) if supplies else []
        for name, sweep in zip(supplies, sweeps, strict=False):
            if (overlay := inside.compare(sweep, model)) and overlay.error > PORT_SLACK * tol:
                found.append(
                    f"the response to ripple on {name} errs by {overlay.error:.1e}: if that "
                    f"matters, add an .ac from {name} to the bench"
                )
        break  # Further transients and steps have the same supplies.
    return found
