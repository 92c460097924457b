"""`.noise` in the built-in simulator, against closed forms and against ngspice."""

import logging
import math

import numpy as np
import pytest

import mor_plugins as mor
from mor_plugins.errors import InputError, UnsupportedError
from netlist.spice import parse_deck

K, Q, KELVIN = 1.380649e-23, 1.602176634e-19, 300.15
SWEEP = ".noise v(out) V1 dec 5 10 1meg"


def noise(cards, dialect=None, simulator=None):
    deck = parse_deck(f"noise\n{cards}\n.end\n", dialect=dialect)
    return mor.simulate(deck, simulator=simulator)[-1]


@pytest.mark.parametrize("ohms", ["100", "10k"])
def test_a_capacitor_holds_kt_over_c_whatever_its_resistor(ohms):
    cards = f"V1 in 0 ac 3\nR1 in out {ohms}\nC1 out 0 1n\n.noise v(out) V1 dec 50 1 1t\n.temp 127"
    found = noise(cards)
    assert found["onoise_total"][0] == pytest.approx(math.sqrt(K * 400.15 / 1e-9), rel=2e-4, abs=0)
    flat = math.sqrt(4 * K * 400.15 * float(ohms.replace("k", "e3")))
    assert found["inoise_spectrum"] == pytest.approx(flat, rel=1e-5, abs=0)


def test_junctions_in_parallel_add_their_shot_and_flicker_noise_as_powers():
    cards = "V1 x 0 0\nI1 0 out 1m ac 1\nD1 out 0 d m=4\n.model d d kf=1e-10 af=2"
    found = noise(f"{cards}\n.noise v(out) I1 dec 1 1 1g")
    expected = 2 * Q * 1e-3 + 4 * 1e-10 * (1e-3 / 4) ** 2 / found.axis
    assert found["inoise_spectrum"] ** 2 == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("card", "dialect", "share"),
    [
        ("R1 in out 1k noisy=0", "ngspice", 0.0),
        ("R1 in out 1k noiseless", "ltspice", 0.0),
        ("R1 in out 1k noise=0", "hspice", 0.0),
        ("G1 in out in out 1m", "ngspice", 0.0),
        ("R1 in out r={1k+0*temper}", "ngspice", 0.0),
        ("L1 in out 1p rser=1k", "ltspice", 1.0),
        ("R1 in out 1k dtemp=300.15", "ngspice", 2.0),
        ("R1 in out 1k temp=327.15", "ltspice", 2.0),
    ],
)
def test_each_element_has_the_noise_that_its_simulator_gives_it(card, dialect, share):
    found = noise(f"V1 in 0 ac 1\n{card}\n{SWEEP}", dialect)
    assert found["onoise_spectrum"] ** 2 == pytest.approx(share * 4 * K * KELVIN * 1e3, 1e-5, 1e-30)


MIXED = """V1 in 0 dc 2 ac 2
.subckt cell a b
R1 a m 1k poly l=2u w=3u
R2 m b 2k temp=100
R3 m 0 20k dtemp=40
.ends
.model poly r kf=1e-22 af=2 ef=1.2
X1 in out cell m=2
R4 out ref 3k
R5 ref 0 500 noisy=0
R6 out 0 1meg
C1 out 0 1n
L1 out tank 1m
C2 tank 0 1n
H1 sensed 0 V1 100
R7 sensed out 50k
.print ac i(r6)
.temp 50
"""
DIODES = "D1 out ref d area=2 m=3 dtemp=30\nD2 0 out d\n.model d d rs=200 kf=1e-13 af=1.2 cjo=1p\n"


@pytest.mark.parametrize("sweep", ["dec 4 10 2meg", "lin 2 1k 5k", "lin 1 1k 1k"])
@pytest.mark.parametrize("more", ["", DIODES])
def test_ngspice_agrees(ngspice_dialect, caplog, sweep, more):
    cards = f"{MIXED}{more}.options reltol=1e-6\n.noise v(out,ref) V1 {sweep}"
    with caplog.at_level(logging.WARNING):
        ours, theirs = (noise(cards, ngspice_dialect, name) for name in ("builtin", "ngspice"))
    assert ours.axis == pytest.approx(theirs.axis) and ours.columns.keys() == theirs.columns.keys()
    assert ("onoise_total" in ours.columns) == (len(ours.axis) > 1)
    for name, column in ours.columns.items():
        if "total" in name and "do not fit" in caplog.text:  # They are integrated another way.
            assert more and column[0] <= theirs[name][0] < 1.5 * column[0]
        else:
            assert column == pytest.approx(theirs[name], rel=1e-4, abs=0)


def test_a_sweep_may_be_that_of_the_ac_card_or_a_command():
    cards = "V1 in 0 ac 1\nR1 in out 1k\n.ac dec 2 1 100"
    assert noise(f"{cards}\n.noise v(out) V1 10").axis == pytest.approx(np.logspace(0, 2, 5))
    command = ".control\nnoise v(out) V1 dec 2 1 25\n.endc"
    assert noise(f"{cards}\n{command}").axis == pytest.approx(np.logspace(0, 1, 3))


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        (".noise v(nowhere) V1 dec 1 1 10", "the node nowhere is not defined"),
        (".noise v(out) R1 dec 1 1 10", "r1 is not an independent source"),
        (".noise v(out) V1 lin 3 0 10", "from above zero"),
        (".noise out V1 dec 1 1 10", r"it takes v\(output\)"),
        (f"R2 out 0 -2k\n{SWEEP}", "a negative resistor"),
    ],
)
def test_what_cannot_be_run_is_named_with_its_line(cards, cause):
    with pytest.raises(InputError, match=f"deck.cir:4: .*{cause}"):
        noise(f"V1 in 0 ac 1\nR1 in out 1k\n{cards}")


def test_a_noise_that_is_not_modelled_goes_to_ngspice(ngspice):
    cards = f"V1 in 0 ac 1\nR1 in out r={{1k+v(out)}} noisy=1\n{SWEEP}"
    with pytest.raises(UnsupportedError, match="formula"):
        noise(cards, simulator="builtin")
    assert noise(cards)["onoise_spectrum"] ** 2 == pytest.approx(4 * K * KELVIN * 1e3, 1e-4, 0)
