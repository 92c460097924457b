"""The long steps of a linear circuit, against closed forms."""

import numpy as np
import pytest

from mor_plugins.simulation import extrapolation
from mor_plugins.simulation.analyses import Closed, transient
from netlist.flatten import flatten
from netlist.mna import assemble
from netlist.spice import parse_deck


def history(cards, signal, rtol=3e-5, **settings):
    deck = parse_deck("\n".join(["title", *cards.split(" | "), ""]))
    closed = Closed.of(assemble(flatten(deck)))
    return transient(closed, deck.analyses[0], closed.locate([signal]), rtol, **settings)


def test_no_oscillation_grows_and_a_stiff_mode_dies_at_once():
    def gain(z):
        return sum(
            weight / (1 - extrapolation.GAMMA * z) ** k
            for k, weight in enumerate(extrapolation._END, 1)
        )

    assert abs(gain(1j * np.geomspace(1e-2, 1e5, 5000))).max() < 1 + 1e-12
    assert abs(gain(-1e9)) < 1e-7 and gain(0.3j) == pytest.approx(np.exp(0.3j), abs=1e-7)


def test_a_tank_rings_truly_in_far_fewer_steps():
    cards = "L1 a 0 1 | C1 a 0 1 ic=1 | .tran 0.1 200 uic"
    long, short = (history(cards, "v(a)", may_extrapolate=each) for each in (True, False))
    times = np.linspace(0, 200, 5001)
    errors = [abs(each.at(times)[0] - np.cos(times)).max() for each in (long, short)]
    assert errors[0] < errors[1] and len(long.times) < len(short.times) / 5
    assert np.diff(long.points()).max() < 0.2


def test_the_current_of_a_driven_capacitor_loses_no_order():
    found = history("V1 a 0 SIN(0 1 1) | C1 a 0 1 | .tran 10m 10", "i(v1)")
    times = np.linspace(0.01, 10, 3001)
    exact = -2 * np.pi * np.cos(2 * np.pi * times)
    assert found.is_extrapolated and abs(found.at(times)[0] - exact).max() < 3e-5 * np.ptp(exact)


@pytest.mark.parametrize("tau", [1e-9, 1e-3, 0.1, 10.0])
def test_a_ramp_is_followed_at_any_stiffness(tau):
    found = history(f"V1 a 0 PWL(0 0 1 0 2 1) | R1 a b 1 | C1 b 0 {tau} | .tran 10m 4", "v(b)")
    times = np.linspace(0, 4, 4001)

    def ramp(t):
        return t.clip(0) + tau * np.expm1(-t.clip(0) / tau)

    exact = ramp(times - 1) - ramp(times - 2)
    assert abs(found.at(times)[0] - exact).max() < 3e-5 * np.ptp(exact)
