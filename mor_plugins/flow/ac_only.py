"""Models that claim sweeps alone, for a bench of sweeps whose blocks no model can follow in time.

A crystal's spurious modes lie far from its pass band, but every edge rings them all.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

from mor_plugins.flow.exam.verdict import Verdict
from mor_plugins.flow.rounds import Rounds
from mor_plugins.flow.stimuli.variations import FASTEST_EDGES
from mor_plugins.results import BlockResult

log = logging.getLogger(__name__)


def for_ac_only(
    rounds: Rounds, results: Sequence[BlockResult]
) -> tuple[list[BlockResult], Verdict] | None:
    """What a build without the exam's edges gives, if those made `rounds` leave some blocks."""
    request = rounds.request
    missed = [x.overlay for x in rounds.failures if x.overlay.stimulus.startswith(FASTEST_EDGES)]
    if not (missed and request.may_leave and request.tol):
        return None
    if not all(block.is_linear for block in rounds.originals):
        return None
    log.info("no model holds under edges: building for sweeps alone")
    again = rounds.at(request.tol)
    again.exam.inside.has_edges = False
    found, verdict = again.run()
    if sum(bool(x.reason) for x in found) >= sum(bool(x.reason) for x in results):
        return None
    gap = (
        f"transients: use it in .ac only, since a model erred by {missed[0].error:.1e} under edges"
    )
    for k, result in enumerate(found):
        if not result.reason and rounds.blocks[k].sites:
            found[k] = replace(result, is_ac_only=True, unexamined=[gap, *result.unexamined])
    return found, verdict
