"""`auto` leaves a block whose model turns out slower in ngspice than was estimated."""

from dataclasses import replace
from itertools import cycle

import pytest
from exam_cases import Case, line

from mor_plugins.flow.exam.outside import Outside

BENCH = "V1 s 0 PULSE(0 1 0 1n 1n 4n)\nR1 s a 50\n.tran 20p 10n\n.print tran v(b)"


@pytest.mark.parametrize(
    ("model", "original", "is_left"),
    [([1.0], 0.9, True), ([1.0, 0.5], 0.9, False), ([1.0], 1.5, False), ([0.011], 0.0001, False)],
    ids=["slower", "disturbed once", "faster", "too short to time"],
)
def test_the_clock_has_the_last_word(tmp_path, ngspice, monkeypatch, model, original, is_left):
    run, times = Outside._run, cycle(model)

    def timed(self, text, *others):
        seconds = original if text is self.original else next(times)
        return replace(run(self, text, *others), seconds=seconds)

    monkeypatch.setattr(Outside, "_run", timed)
    result = Case(tmp_path, "a b", line("n", "a", "b", 100, 1e3, 1e-12)).reduce(BENCH, tol=1e-2)
    assert bool(result.replaced) != is_left
    assert ("where the original took" in result.blocks[0].reason) == is_left
