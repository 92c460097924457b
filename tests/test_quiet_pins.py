"""A pin that passes only beside a louder one is named."""

import numpy as np
import pytest

from mor_plugins.flow.exam.quiet_pins import quiet_misses
from mor_plugins.flow.split import split
from mor_plugins.measure.waveform_error import overlay
from mor_plugins.results import Waveforms
from netlist.spice import parse_deck

DECK = """t
.subckt pair a b
R1 a m 1k
D1 m b dd
.model dd d
.ends
V1 loud 0 1
X1 loud quiet pair
R1 quiet 0 1k
.tran 1u 1m
"""


@pytest.mark.parametrize(("gain", "is_named"), [(1.2, True), (1.02, False)])
def test_the_error_by_its_own_swing_decides(gain, is_named):
    (block,) = split(parse_deck(DECK), eager=True).blocks
    ramp = np.linspace(0, 1, 5)
    full, model = (
        Waveforms("tran", "time", ramp, {"v(loud)": ramp, "v(quiet)": 1e-3 * k * ramp})
        for k in (1, gain)
    )
    run = overlay("a ramp", full, model)
    assert run.error < 1e-2
    said = [text.partition(":")[0] for text in quiet_misses(block, [run], 1e-2)]
    text = "v(b) is quiet in some .tran runs, and errs by 2.0e-01"
    assert said == [f"{text} of its own swing there"] * is_named
