"""Pins that pass only because a louder signal beside them sets the yardstick."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from mor_plugins.contracts import PORT_SLACK
from mor_plugins.flow.split import Block
from mor_plugins.measure.waveform_error import errors, yardsticks
from mor_plugins.results import Overlay

_AUDIBLE = 1e-6  # of the largest voltage's swing: below this, a pin shows little but rounding


def quiet_misses(block: Block, overlays: Iterable[Overlay], tol: float) -> list[str]:
    """A sentence for each pin that a later bench could not probe by itself."""
    worst: dict[str, tuple[float, str]] = {}
    for overlay in overlays:
        for pin, error in _by_own_swing(block, overlay):
            worst[pin] = max(worst.get(pin, (0.0, "")), (error / overlay.slack, overlay.full.kind))
    return [
        f"v({pin}) is quiet in some .{kind} runs, and errs by {error:.1e} of its own swing there: "
        "if that matters, reduce in a bench that probes it alone"
        for pin, (error, kind) in worst.items()
        if error > PORT_SLACK * tol
    ]


def _by_own_swing(block: Block, overlay: Overlay) -> Iterator[tuple[str, float]]:
    full = overlay.full
    names = [name for name in overlay.errors if name[:2] == "v(" and name in full.columns]
    if full.kind not in ("ac", "tran") or overlay.readings or not names:
        return
    swings = {name: yardsticks(full, [name])[name] for name in names}
    for site in block.sites:
        for pin, node in zip(block.model.pins, site.pins, strict=True):
            name = f"v({node})"
            if swings.get(name, 0.0) > _AUDIBLE * max(swings.values()):
                yield pin, errors(full, overlay.reduced, [name])[name]
