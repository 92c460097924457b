"""Cards that simulators read differently, and spellings that only some of them have."""

import numpy as np
import pytest
from reader.support import deck_of, in_ngspice, operating_point, values

import mor_plugins as mor
from mor_plugins.flow.source_groups import simplify
from mor_plugins.flow.split import split
from netlist.errors import InputError
from netlist.flatten import flatten


def notes_of(body, **options):
    deck = deck_of(body, **options)
    flatten(deck)
    return " ".join(deck.notes)


@pytest.mark.parametrize(
    ("dialect", "farads", "amperes", "spelled_out"),
    [("ngspice", 250e-18, 2e-18, 2e-18), ("hspice", 250e-18, 2e-18, 2), ("ngspice39", 250, 2, 2),
     ("ltspice", 250, 2, 2)],
)  # fmt: skip
def test_a_is_atto_or_amperes_and_a_note_says_which(dialect, farads, amperes, spelled_out):
    body = ".param c=250a | C1 a 0 {c} | C2 a 0 250a | I1 0 a 2A | I2 0 a 2amps"
    circuit = flatten(deck_of(body, dialect=dialect))
    assert list(circuit.capacitors.values) == [farads, 250e-18]
    assert [element.source.dc for element in circuit.sources] == [amperes, spelled_out]
    meaning = "means atto" if amperes < 1 else "means amperes"
    for cards in (".param c=250a | C1 a 0 {c}", "I1 0 a 2A", "D1 a 0 d | .model d d(ikf=1A)"):
        assert meaning in notes_of(cards, dialect=dialect)


@pytest.mark.parametrize("dialect", ["ngspice", "pspice"])
def test_a_capacitance_in_a_model_is_in_attofarads(dialect):
    body = "C1 a 0 c | .model c c(cap=5a) | D1 a 0 d | .model d d(cjo=7a Iave=1A)"
    circuit = flatten(deck := deck_of(body, dialect=dialect))
    assert circuit.capacitors.values[0] == 5e-18
    assert circuit.diodes[0].junction.model == (("cjo", 7e-18),)
    assert not deck.notes


def rail(links):
    """Sixty sections from n0 to n60, every second of which is a link of 0 ohm."""
    cards = [f"R{k} n{k} n{k + 1} {0 if k % 2 else '1k'} | C{k} n{k} 0 1p" for k in range(60)]
    return " | ".join([*cards, links, "V1 n0 0 1 | I1 n60 0 1u | .op | .print op v(n60)"])


@pytest.mark.parametrize("links", ["Ra n1 n2 0 | Rb n2 n1 {1-1}", "Ra n60 out 0 | Ib out 0 0"])
def test_a_resistor_of_zero_is_a_short(links):
    assert operating_point(rail(links))["v(n60)"] == pytest.approx(0.97, rel=1e-12)
    (block,) = split(deck_of(rail(links))).blocks
    merged = simplify(block.model)
    assert merged.system.order == 31 and not merged.is_current.any()
    reduced = mor.reduce(deck_of(rail(links)), tol=1e-4, fmax=1e6)
    assert reduced.replaced
    assert mor.simulate(reduced)[0]["v(n60)"][0] == pytest.approx(0.97, rel=1e-6)


def test_ngspice_is_given_shorts_that_do_not_drown_their_neighbours(ngspice):
    body = rail("Ra n1 n2 0 | X1 n3 n4 link m=2 | .subckt link a b | R1 a b 0 | .ends")
    (found,) = mor.simulate(deck_of(body), simulator="ngspice")
    assert found["v(n60)"][0] == pytest.approx(0.97, rel=1e-9)


def test_ngspice39_takes_a_milliohm_for_zero():
    assert values("R1 a 0 0 | B1 a 0 R=0", dialect="ngspice39") == {"r1": 1e-3, "b1": 1e-3}


@pytest.mark.parametrize(
    ("body", "dialect", "size"),
    [
        ("R1 a 0 trim 500 | .model trim RES (R=2)", None, 1000),
        ("C1 a 0 trim 5 | .model trim CAP (C=.5 TC1=0)", None, 2.5),
        ("R1 a 0 500 trim | .model trim R (R=2)", None, 500),
        ("R1 a 0 sheet l=500u w=1u | .model sheet R (rsh=1 R=2)", "xyce", 1000),
        ("R1 a 0 sheet l=500u w=1u | .model sheet R (rsh=1 R=2)", "ngspice", 500),
        ("C1 a 0 plate l=3 w=2 | .model plate C (cj=1 C=2)", "xyce", 12),
        ("R1 a 0 whole | .model whole R (R=2)", "xyce", 2),
    ],
)
def test_the_multiplier_of_a_model(body, dialect, size):
    assert list(values(body, dialect=dialect).values()) == [pytest.approx(size)]
    if size == 500:
        assert "with --dialect pspice it multiplies" in notes_of(body, dialect=dialect)


def test_a_multiplier_of_one_is_no_sign_of_pspice():
    assert deck_of("R1 a 0 trim 5 | .model trim RES (R=1 TC1=1m)").dialect == "ngspice"


@pytest.mark.parametrize(
    "card",
    ["R1 a 0 M1 6", "R1 a 0 6 R", "R1 a 0 6 met1", "C1 a 0 cmodel {2*3}", "R1 a 0 li 3 scale=2"],
)
def test_the_name_of_a_layer_is_ignored(card):
    assert list(values(card).values()) == [6]
    assert "no model has it" in notes_of(card)


@pytest.mark.parametrize(
    "body", ["C1 a 0 10 pF", "R1 a 0 2 size | .param size=3", "R1 a 0 6 poly | .include /kit/r.lib"]
)
def test_what_may_be_more_than_a_layer_is_not_guessed_at(body):
    assert flatten(deck_of(body)).opaque


def test_optional_pins_default_to_their_nodes():
    part = (
        ".subckt part a OPTIONAL: up=$G_UP down=0 PARAMS: r=1 | R1 up a {r} | R2 a down 1 | .ends"
    )
    found = operating_point(f"{part} | V1 $G_UP 0 4 | V2 s 0 8 | X1 x part | X2 y s part r=3")
    assert (found["v(x)"], found["v(y)"]) == pytest.approx((2, 2))
    with pytest.raises(InputError, match="connects 0 nodes"):
        deck_of(f"{part} | X1 part")


def test_vt_is_predefined_in_pspice():
    found = values(".temp 127 | R1 a 0 {VT}", dialect="pspice")
    assert found["r1"] == pytest.approx(400.15 * 1.380649e-23 / 1.602176634e-19)


@pytest.mark.parametrize("dialect", ["xyce", "hspice", "ngspice"])
def test_an_argument_may_use_another_of_the_same_call(dialect):
    body = ".param k=3 | X1 a leg q={k*p} p=5 | .subckt leg a p=1 q=1 | R1 a 0 {q} | .ends"
    assert values(body, dialect=dialect) == {"x1.r1": 15}


@pytest.mark.parametrize(
    "card",
    ["G1 0 y c 0 table(0 0 1 -4)", "E1 y 0 c 0 tbl (0,0 1,-4)", "B1 y 0 V=table(v(c), 0 0, 1 -4)"],
)
def test_a_table_needs_no_commas(card):
    assert operating_point(f"V1 c 0 0.5 | R1 y 0 1 | {card}")["v(y)"] == pytest.approx(-2)


def test_a_y_device_of_xyce_is_named_by_its_second_word():
    deck = deck_of("YMEMRISTOR m1 a b mr | YMEMRISTOR m2 b 0 mr | .model mr memristor level=2")
    found = [(card.name, card.nodes) for card in deck.top.elements]
    assert found == [("ymemristor!m1", ("a", "b")), ("ymemristor!m2", ("b", "0"))]


def test_a_ground_behind_a_lead_is_a_node():
    assert operating_point("I1 0 a 1 | R1 a gnd! 1 | R2 gnd! 0 2")["v(a)"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "drive", "in_46", "in_39"),
    [
        ("isr=1n", "I1 0 a 1m", 0.65024, 0.36309),
        ("isr=0.2u nr=2", "V1 s 0 -5 | R1 s a 1meg", -4.83853, -5.0),
        ("jsw=100p bv=5", "I1 a 0 1m", -5.23823, -4.76177),
    ],
)
def test_the_diodes_of_both_versions(model, drive, in_46, in_39):
    """The figures are from those versions of ngspice."""
    body = f"{drive} | D1 a 0 d pj=1 | .model d d({model})"
    for dialect, volts in (("ngspice", in_46), ("ngspice39", in_39)):
        assert operating_point(body, dialect=dialect)["v(a)"] == pytest.approx(volts, rel=1e-4)
        assert "a diode with" in notes_of(body, dialect=dialect)


def test_notes_concern_only_what_the_deck_uses():
    kit = (
        ".param unused={log(5)} squared={pwr(3,2)} | .subckt spare a w=1 | R1 a 0 {log(w)} | .ends"
        " | .model spare d(isr=1n m=2 cjo=1p)"
    )
    assert not notes_of(f"{kit} | R1 a 0 {{squared}}")
    assert not notes_of("B1 1a 0 V=v(2a) | E1 3a 0 2a 0 1")
    assert "log(x)" in notes_of(f"{kit} | R1 a 0 {{unused}}")
    assert "pwr(x,y)" in notes_of("B1 a 0 I=pwr(v(a),2)")


@pytest.mark.parametrize("card", ["Rload n60 0 {missing} | .save i(Rload)", "V2 s 0 {missing}"])
def test_reduce_refuses_what_info_refuses(card):
    with pytest.raises(InputError, match=r"deck.cir:\d+: the parameter missing is not defined"):
        mor.reduce(deck_of(rail(card)))


@pytest.mark.parametrize(
    "card",
    [
        "Rx n30 0 1k m={off}",
        "Xx n30 leg m={off} | .subckt leg p | R1 p 0 1 | .ends",
        "Dx n30 0 d area={off} | .model d d",
        "Cx n30 0 bare | .model bare c",
    ],
)
def test_a_card_that_is_switched_off_leaves_its_block_and_stops_nothing(card):
    deck = deck_of(rail(f".param off=0 | {card}"))
    assert [element.name for element in flatten(deck).opaque] == [card[:2].lower()]
    result = mor.reduce(deck, fmax=1e6)
    assert not result.replaced
    assert card[:2].lower() in str(result)


def test_behavioural_sources_are_reduced_under_a_multiplier(ngspice, ngspice_dialect, tmp_path):
    cells = [f"R{k} n{k} n{k + 1} 10 | B{k} n{k + 1} 0 I=1m*tanh(v(n{k + 1}))" for k in range(15)]
    body = f".subckt line n0 | {' | '.join(cells)} | .ends | V1 a 0 1 | X1 a line m=3"
    body += " | .dc V1 0 2 0.25 | .print dc i(V1)"
    assert not split(deck_of(body, dialect="ngspice39")).blocks
    if ngspice_dialect == "ngspice":
        mor.write(mor.reduce(deck_of(body), "pod-deim", tol=1e-3), tmp_path / "small.cir")
        text = (tmp_path / "small.cir").read_text()
        assert "B14 " not in text
        small, full = (in_ngspice(ngspice, tmp_path, b)["i(v1)"] for b in (f"*{text}", body))
        assert small == pytest.approx(full, abs=1e-3 * np.ptp(full))


def test_a_tables_corners_are_those_of_ngspice(tmp_path, ngspice):
    cards = "V1 a 0 0\nE1 b 0 TABLE {v(a)} = (0,1) (1,0) (3,4) (3.5,2) (6,3)\nR1 b 0 1"
    cards += "\n.options reltol=1e-9 vntol=1e-12"
    (deck := tmp_path / "t.cir").write_text(f"*\n{cards}\n.dc v1 -1 7 0.02\n.print dc v(b)\n.end\n")
    ours, theirs = (mor.simulate(deck, simulator=x)[0]["v(b)"] for x in ("builtin", "ngspice"))
    assert ours == pytest.approx(theirs, abs=1e-6)
