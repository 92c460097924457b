"""Nonlinear models that keep the circuit's own structure, and so need far fewer elements."""

from dataclasses import replace

import numpy as np
import pytest
from exam_cases import Case, line

import mor_plugins as mor
from mor_plugins import circuits
from mor_plugins.errors import UnsupportedError
from mor_plugins.flow.split import split
from mor_plugins.methods.pod.condensation import without_series_nodes
from mor_plugins.methods.pod.tuning import Tuner
from mor_plugins.synthesis import synthesize
from mor_plugins.synthesis.cost import workload
from mor_plugins.synthesis.pin_capacitors import with_plain_pins
from mor_plugins.systems.multiport import Multiport
from mor_plugins.systems.nonlinear import NonlinearSystem


def admittance(model, s, volts=0.0):
    p, system = len(model.pins), model.system
    E, A = system.jacobians(np.full(system.order, volts))
    K = (s * E - A).toarray()
    return K[:p, :p] - K[:p, p:] @ np.linalg.solve(K[p:, p:], K[p:, :p])


def fibre(folder, rail="0", count=120):
    """Excitable cells, each with a slow branch that makes it recover."""
    cards = line("n", "a", "b", count, 100.0)
    for k, node in enumerate(["a", *(f"n{k}" for k in range(1, count)), "b"]):
        v = f"V({node},{rail})"
        cards += [f"Cm{k} {node} {rail} {1e-6 / count}"]
        cards += [f"Bm{k} {node} {rail} I={4 / count}*{v}*({v}-0.2)*({v}-1)"]
        cards += [f"Lm{k} {node} w{k} {2e-5 * count}", f"Rm{k} w{k} {rail} {2 * count}"]
    return Case(folder, "a b" if rail == "0" else f"a b {rail}", cards)


@pytest.mark.parametrize("rail", ["0", "bath"])
def test_an_excitable_fibre_keeps_one_cell_for_each_mode(tmp_path, ngspice, rail):
    case = fibre(tmp_path, rail)
    cards = "Vb bath 0 0\nI1 0 a PULSE(0 {} 1u 1u 1u 3u 1)\n.tran 20n 12u\n.print tran v(b) v(a)"
    model = case.reduce(cards.format(0.15), "pod-nodal", order=33).blocks[0].model
    assert case.error(cards.format(0.14), "v(b)") < 1e-2
    modes = model.system.device_count
    # One dense block of couplings, where a sample of the devices needs five.
    assert len(synthesize(model).controlled.values) < 2 * modes**2


def test_pod_nodal_refuses_devices_in_series(tmp_path):
    cards = line("n", "a", "b", 30, 1e3, 1e-9)
    cards += [f"B{k} n{k} n{k + 1} I=1m*V(n{k},n{k + 1})**3" for k in range(1, 29)]
    bench = "V1 a 0 SIN(0 1 1meg)\n.tran 10n 2u\n.print tran v(b)"
    with pytest.raises(UnsupportedError, match="one of each kind at every node"):
        Case(tmp_path, "a b", cards).reduce(bench, "pod-nodal", order=4)


def varactors(folder, count=60):
    nodes, cards = ["a", *(f"n{k}" for k in range(1, count)), "b"], []
    for k in range(count):
        cards += [f"L{k} {nodes[k]} x{k} {5e-8 / count}", f"R{k} x{k} {nodes[k + 1]} {20 / count}"]
        cards += [f"D{k} 0 {nodes[k + 1]} var"]
    return Case(folder, "a b", [f".model var d(cjo={4e-11 / count} m=0.5)", *cards])


def test_varactors_stay_diodes_between_a_node_and_ground(tmp_path, ngspice):
    case = varactors(tmp_path)
    cards = "V1 s 0 SIN(3 {} 100meg)\nRs s a 50\nRl b 0 50\n.tran 50p 20n\n.print tran v(b)"
    model = case.reduce(cards.format(2), "pod-ecsw", tol=1e-2).blocks[0].model
    assert case.error(cards.format(1.7), "v(b)") < 1e-2
    diodes = [card.split() for card in case.small.read_text().splitlines() if card[0] == "D"]
    modes = np.count_nonzero(model.system.E.diagonal()[2:] == 0)
    assert sum("0" in card[1:3] for card in diodes) >= modes > 2


def test_solving_for_series_nodes_changes_no_admittance(tmp_path):
    case = varactors(tmp_path, 8)
    block = split(mor.read(case.bench("V1 a 0 1\nRl b 0 50\n.op"))).blocks[0].model
    shorter, _ = without_series_nodes(block, [])
    assert shorter.order == block.order - 8
    for s in 0, 1e9j, 1e11j:
        assert admittance(shorter, s) == pytest.approx(admittance(block, s), rel=1e-9)


@pytest.mark.parametrize(("siemens", "is_plain"), [(1.0, True), (1e-3, False)])
def test_a_negative_capacitor_at_the_pins_goes_only_where_it_does_not_matter(siemens, is_plain):
    E, A = 1e-13 * np.array([[2.0, 1.0], [1.0, 2.0]]), -siemens * np.eye(2)
    system = NonlinearSystem(A, np.zeros((2, 0)), np.zeros((0, 2)), E=E)
    model = replace(Multiport(system, ["a", "b"]), is_realized=True)
    plain = with_plain_pins(model, 1e9, 1e-3)
    assert (synthesize(plain).names == ["a", "b"]) == is_plain
    assert abs(admittance(plain, 1e9j) - admittance(model, 1e9j)).max() <= 1e-3 * siemens
    assert np.linalg.eigvalsh((plain.system.E - model.system.E).toarray()).min() > -1e-28


def test_one_way_couplings_cost_less_to_factorize_than_mutual_ones():
    def updates(A):
        system = NonlinearSystem(A - 30 * np.eye(20), np.zeros((20, 0)), np.zeros((0, 20)))
        return workload(synthesize(Multiport(system, ["a"])))["updates"]

    full = np.random.default_rng(0).uniform(0.1, 1, (20, 20))
    assert updates(full) == sum(k * k for k in range(20))
    assert updates(np.tril(full)) < updates(full) / 2


def diode_line(folder):
    """Diodes in series with the signal, whose steps differ from cell to cell."""
    nodes, cards = ["a", *(f"n{k}" for k in range(1, 150)), "b"], [".model dd d(is=1m)"]
    cards += line("n", "a", "b", 150, 1500, 1e-9)
    cards += [f"D{k} {nodes[k]} {nodes[k + 1]} dd" for k in range(150)]
    return Case(folder, "a b", cards)


def test_moved_devices_beat_real_ones_and_stay_passive(tmp_path, ngspice, monkeypatch):
    case = diode_line(tmp_path)
    cards = "V1 s 0 PULSE(0 {} 0.1u 0.2u 0.2u 1u 3u)\nRs s a 50\nRl b 0 500\n.tran 10n 3u"
    cards += "\n.print tran v(b)"
    model = case.reduce(cards.format(6), "pod-ecsw", order=6, samples=6).blocks[0].model
    moved = case.error(cards.format(5), "v(b)")
    monkeypatch.setattr(Tuner, "tuned", lambda self, picks, enough: [
        self.forces.system.devices[k].select(chosen, weights) for k, chosen, weights in picks
    ])  # fmt: skip
    case.reduce(cards.format(6), "pod-ecsw", order=6, samples=6)
    assert moved < min(2e-3, case.error(cards.format(5), "v(b)") / 2)
    # Small signals take power at every frequency, away from the training too.
    for volts in -0.01, 0.0, 0.01:
        for s in 0, 1e6j, 1e9j:
            Y = admittance(model, s, volts)
            assert np.linalg.eigvalsh(Y + Y.conj().T).min() > -1e-9 * abs(Y).max()


def test_ngspice_starts_on_a_model_whose_devices_store_most_of_the_charge(tmp_path, ngspice):
    nodes, cards = ["a", *(f"n{k}" for k in range(1, 60)), "b"], []
    for k, node in enumerate(nodes[1:]):
        cards += [f"R{k} {nodes[k]} m{k} 0.5", f"L{k} m{k} {node} 2n"]
        cards += [f"C{k} {node} 0 Q='1p*(0.3*v({node})+1.5*tanh(v({node})/1.5))'"]
        cards += [f"Rb{k} {node} k{k} 2k", f"Cb{k} k{k} 0 0.3p"]
    case, load = Case(tmp_path, "a b", cards), "\nRs s a 50\nRl b 0 50\n.print tran v(a)\n"
    pulse = f"V1 s 0 PULSE(0 4 1n 6n 6n 20n 60n){load}.tran 0.1n 60n"
    model = case.reduce(pulse, "pod-ecsw", order=22, samples=8).blocks[0].model
    # Equations that are nearly equal made KLU lose the first steps, in about one bench of six.
    stored = model.system.jacobians(np.zeros(model.system.order))[0].toarray()[2:, 2:]
    assert np.linalg.cond(stored / abs(stored).max(axis=1, keepdims=True)) < 1e5
    for bias in np.linspace(1, 3, 6):
        sine = f"V1 s 0 SIN({bias} 1 50meg){load}.tran 0.1n 5n\n.options klu"
        assert case.error(sine, "v(a)", "1e-4") < 2e-2


def test_auto_reduces_a_limit_cycle_at_its_nodes(tmp_path, ngspice):
    path = circuits.write("fitzhugh_nagumo", tmp_path, 300)
    reduction = mor.reduce(path, tol=1e-2)
    assert reduction.method == "pod-nodal"
    small = mor.write(reduction, tmp_path / "small.cir")
    assert mor.verify(path, small, simulator="ngspice").error < 1e-2
