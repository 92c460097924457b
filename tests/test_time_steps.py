"""`verify` tells a simulator's own time-step error from a model's."""

import pytest

import mor_plugins as mor
from netlist.spice import parse_deck

# The second circuit touches no probe, but its corners make ngspice take other steps.
ASIDE = "V2 x 0 pulse(0 1 0 3n 3n 5n 17n)\nR2 x 0 1"


def ringing(farads="1n", extra=""):
    cards = f"V1 in 0 pulse(0 1 0 20n 20n 1 2) ac 1\nR1 in a 3\nL1 a out 1u\nC1 out 0 {farads}"
    return parse_deck(f"ringing\n{cards}\n{extra}\n.tran 10n 1u\n.print tran v(out)\n.end\n")


def test_the_same_circuit_in_other_steps_is_cleared(ngspice):
    found = mor.verify(ringing(), ringing(extra=ASIDE), tol=5e-3, simulator="ngspice")
    assert found.finer_error <= 5e-3 < found.error and not found.met
    assert "comes from ngspice's own time steps" in found.warnings[0]
    assert "your bench needs them" in found.warnings[0]
    assert "meets it with finer time steps" in repr(found).splitlines()[0]


def test_the_settings_that_are_named_do_what_is_said(ngspice):
    found = mor.verify(ringing(), ringing(extra=ASIDE), tol=1e-3, simulator="ngspice")
    assert "at most 625 ps, and reltol=1e-07" in found.warnings[0]
    texts = (deck.text() for deck in (ringing(), ringing(extra=ASIDE)))
    finer = ".options reltol=1e-7\n.tran 10n 1u 0 625p\n*"
    again = mor.verify(*(parse_deck(x.replace(".tran", finer)) for x in texts), simulator="ngspice")
    assert again.met and again.finer_error is None
    assert again.error == pytest.approx(found.finer_error, rel=0.01)


@pytest.mark.parametrize("simulator", ["builtin", "ngspice"])
def test_a_wrong_model_is_not_excused(simulator, request):
    if simulator == "ngspice":
        request.getfixturevalue("ngspice")
    found = mor.verify(ringing(), ringing("1.02n"), simulator=simulator)
    assert found.finer_error == pytest.approx(found.error, rel=0.1)
    assert "the model's own" in found.notes[0] and "time steps" not in " ".join(found.warnings)


def test_a_miss_that_no_step_explains_costs_no_further_run():
    sweep = ".ac dec 5 1meg 10meg\n.print ac v(out)"
    assert mor.verify(ringing(extra=sweep), ringing("1.02n", sweep)).finer_error is None


def test_a_finer_run_that_is_too_dear_is_named(monkeypatch):
    monkeypatch.setattr("mor_plugins.flow.time_steps.AFFORDABLE", 0.0)
    found = mor.verify(ringing(), ringing("1.02n"))
    assert found.finer_error is None and "not ruled out" in found.notes[0]
