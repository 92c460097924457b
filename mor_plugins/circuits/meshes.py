"""Meshes and trees. `size` is the side of a mesh, or the number of stages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from random import Random

from mor_plugins.circuits.builder import Example, cells, figures, neighbours, shape


def solar_cell(size: int = 50, parameters: Sequence[str] = ()) -> Example:
    """A solar cell in tiles: a junction, a shunt and a photocurrent under a resistive sheet."""
    circuit, draw, count = Example("p", "light", parameters=parameters), Random(1).uniform, size**2
    # The first column is the bus bar.
    nodes = {(r, c): f"t{r}_{c}" if c else "p" for r, c in cells(size)}
    card = {"is": figures(2e-12 / count, 6), "n": 1.05, "cjo": figures(3e-8 / count, 6)}
    junction = circuit.model("dj", "d", {**card, "tt": "2u"})
    for here, there in neighbours(size):
        if there[1]:
            circuit.add(
                "R", nodes[here], nodes[there], circuit.times(round(draw(6, 10), 4), "sheet")
            )
    for tile in (node for node in nodes.values() if node != "p"):
        circuit.add("D", tile, 0, junction, f"area={round(draw(0.7, 1.3), 4)}")
        circuit.add("R", tile, 0, circuit.times(figures(2000 * count, 6), "shunt"))
        circuit.add("G", 0, tile, "light", 0, figures(0.035 / count * draw(0.9, 1.1), 6))
    flashes = shape("PULSE", 0.1, 1, "20u", "20u", "20u", "160u", "400u")
    circuit.outside("Vlight", "light", 0, flashes)
    circuit.outside("Vload", "load", 0, shape("PWL", 0, 0, "300u", 0.65, "500u", 0.1, "800u", 0.6))
    circuit.outside("Rload", "p", "load", 5)
    return circuit.transient("1u", "800u", "v(p)", "i(vload)")


def solar_params(size: int = 50) -> Example:
    """The solar cell, with parameters for its sheet resistance and its shunts."""
    return solar_cell(size, ("sheet", "shunt"))


def clamped_pdn(size: int = 40) -> Example:
    """A power grid that rings on its bond wires until 24 clamp diodes conduct."""
    circuit, random = Example("vdd", "a", "b", "c"), Random(2)
    quarter, half, far = size // 4, size // 2, 3 * size // 4
    nodes = {(r, c): f"m{r}_{c}" for r, c in cells(size)}
    nodes |= {(quarter, quarter): "a", (quarter, far): "b", (half, half): "c"}
    clamp = circuit.model("dclamp", "d", {"is": 1e-14, "n": 1, "rs": 0.5, "cjo": "0.3p"})
    for here, there in neighbours(size):
        circuit.add("R", nodes[here], nodes[there], round(random.uniform(0.1, 0.2), 4))
    for node in nodes.values():
        circuit.add("C", node, 0, figures(random.uniform(0.5, 1.5) * 2e-10 / len(nodes), 5))
    for k, (bottom, right) in enumerate(cells(2)):
        circuit.add("L", "vdd", f"p{k}", "8n")
        circuit.add("R", f"p{k}", nodes[bottom * (size - 1), right * (size - 1)], 0.05)
    for _ in range(24):
        circuit.add("D", nodes[random.randrange(size), random.randrange(size)], "vdd", clamp)
    circuit.outside("Vdd", "vdd", 0, 3.3)
    for pin, amperes, delay, edge, width, period in (
        ("a", 0.3, "1n", "0.2n", "3.8n", "16n"),
        ("b", 0.2, "1.5n", "0.2n", "3.5n", "12n"),
        ("c", 0.1, "2n", "0.3n", "1n", "5n"),
    ):
        load = shape("PULSE", 0, amperes, delay, edge, edge, width, period)
        circuit.outside(f"I{pin}", pin, 0, load)
    return circuit.transient("5p", "16n", "v(a)", "v(b)", "v(c)", "i(vdd)")


def thermal_stack(size: int = 11, parameters: Sequence[str] = ()) -> Example:
    """A thermal model of six layers with two hot spots, in kelvins for volts and watts for amps."""
    circuit = Example("j1", "j2", "case", parameters=parameters)
    layers = [(8, 0.01), (8, 0.01), (40, 0.02), (3, 0.3), (3, 0.5), (3, 1.0)]
    nodes = [{(r, c): f"t{r}_{c}_{z}" for r, c in cells(size)} for z in range(len(layers))]
    nodes[0] |= {(size // 4, size // 4): "j1", (3 * size // 4, size // 2): "j2"}
    nodes.append(dict.fromkeys(cells(size), "case"))
    for z, ((resistance, capacity), layer) in enumerate(zip(layers, nodes, strict=False)):
        material, heat = {0: "die", 1: "die", 2: "tim"}.get(z, ""), "mass" if z == 5 else ""
        through = circuit.times(figures(resistance * len(layer) / 100, 6), material)
        for here, there in neighbours(size):
            circuit.add("R", layer[here], layer[there], circuit.times(resistance, material))
        for cell, node in layer.items():
            circuit.add("R", node, nodes[z + 1][cell], through)
            circuit.add("C", node, 0, circuit.times(figures(capacity / len(layer), 6), heat))
    circuit.outside("Vamb", "case", 0, 25)
    circuit.outside("I1", 0, "j1", shape("PULSE", 0, 10, "10m", "20m", "20m", "50m", "200m"))
    circuit.outside("I2", 0, "j2", shape("PULSE", 0, 5, "100m", "20m", "20m", "200m", 1))
    return circuit.transient("0.2m", "0.5", "v(j1)", "v(j2)")


def thermal_params(size: int = 11) -> Example:
    """The thermal model, with parameters for its die, its interface layer and its sink's mass."""
    return thermal_stack(size, ("die", "tim", "mass"))


def post_layout(size: int = 10) -> Example:
    """Inverters in a row, each driving an extracted RC tree, on resistive rails."""
    circuit, random = Example("in", "out", "vdd", "vss"), Random(3)
    for name, kind, threshold, gain in (
        ("nch", "nmos", 0.45, "300u"),
        ("pch", "pmos", -0.45, "120u"),
    ):
        overlap = {"cgso": "0.3n", "cgdo": "0.3n"}
        circuit.model(
            name, kind, {"level": 1, "vto": threshold, "kp": gain, "lambda": 0.1, **overlap}
        )
    driver: list[str] = []
    for stage in range(size):
        wire, gate = [f"w{stage}.{k}" for k in range(200)], driver[-1] if driver else "in"
        for rail in ("vdd", "vss"):
            circuit.add("R", f"{rail}.{stage - 1}" if stage else rail, f"{rail}.{stage}", 0.8)
        for rail, model, width in (
            (f"vdd.{stage}", "pch", "w=2u"),
            (f"vss.{stage}", "nch", "w=1u"),
        ):
            circuit.add("M", wire[0], gate, rail, rail, model, width, "l=0.18u")
        for k, node in enumerate(wire[1:], 1):
            branches = random.random() >= 0.9
            parent = wire[random.randrange(k) if branches else k - 1]
            circuit.add("R", parent, node, round(random.uniform(1, 20), 3))
            circuit.add("C", node, "vss", f"{round(random.uniform(0.05, 0.3), 4)}f")
            if driver and not k % 3:
                circuit.add("C", node, driver[k], f"{round(random.uniform(0.01, 0.1), 4)}f")
        driver = wire
    circuit.add("R", driver[-1], "out", 10)
    circuit.outside("Vdd", "vdd", 0, 1.8)
    circuit.outside("Vss", "vss", 0, 0)
    circuit.outside("Vin", "in", 0, shape("PULSE", 0, 1.8, "0.1n", "0.1n", "0.1n", "1.9n", "4n"))
    circuit.outside("Cl", "out", 0, "10f")
    return circuit.transient("1p", "4n", "v(out)")


def multi_finger(size: int = 24) -> Example:
    """A pad driver as an extractor writes it: a transistor for each finger, on resistive wires."""
    circuit = Example("in", "out", "vdd", "vss")
    for name, kind, threshold in ("nch", "nmos", 0.5), ("pch", "pmos", -0.5):
        circuit.model(name, kind, {"level": 54, "version": 4.8, "toxe": "7n", "vth0": threshold})
    taps: Counter[str] = Counter()

    def tap(net: str, ohms: float) -> str:
        """The next contact along a net."""
        before, node = f"{net}.t{taps[net]}" if taps[net] else net, f"{net}.t{taps[net] + 1}"
        taps[net] += 1
        circuit.add("R", before, node, ohms)
        circuit.add("C", node, "vss", "0.4f")
        return node

    for gates, drains, count in ("in", "mid", size // 4 + 1), ("mid", "out", size):
        for k in range(count):
            gate, drain = tap(gates, 4), tap(drains, 0.2)
            circuit.add("C", gate, drain, "0.1f")
            for model, rail, microns in ("pch", "vdd", 10), ("nch", "vss", 5):
                source = tap(rail, 0.05)
                # Neighbours share a diffusion, so every other finger is the other way round.
                d, s = (source, drain) if k % 2 else (drain, source)
                areas = f"ad={0.25 * microns:g}p", f"as={(0.25 if k else 0.5) * microns:g}p"
                circuit.add("M", d, gate, s, source, model, f"w={microns}u", "l=0.35u", *areas)
    circuit.outside("Vdd", "vdd", 0, 3.3)
    circuit.outside("Vss", "vss", 0, 0)
    circuit.outside("Vin", "in", 0, shape("PULSE", 0, 3.3, "0.5n", "0.3n", "0.3n", "2n", "5n"))
    circuit.outside("Cl", "out", 0, f"{0.2 * size:g}p")
    return circuit.transient("5p", "5n", "v(out)")
