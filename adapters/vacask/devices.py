"""A flat circuit in VACASK's language, element by element.

Everything that VACASK has a device for is written as that device, so its results owe nothing to our
equations. The rest becomes Verilog-A. Nodes and instances are numbered: no text of the deck is
passed on.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from adapters.veriloga.export import of_multiport
from adapters.veriloga.module import Module
from adapters.veriloga.sources import strictly_rising
from adapters.veriloga.syntax import expression
from mor_plugins.errors import InputError
from mor_plugins.flow.split.blocks import multiport
from netlist.analyses import Tran
from netlist.circuit import SHORT_OHMS, Behavioural, Circuit, Controlled, Diode, Independent
from netlist.devices import DiodeCard, argument
from netlist.expr import ZERO, Call, Const, Expr, Var, call, substitute, variables, walk
from netlist.expr.affine import Terms
from netlist.sources import Sine, Source, Waveform
from netlist.spice.models import has_capped_values

_LIBRARIES = ("resistor", "capacitor", "inductor", "spice/sn/diode")
_DEVICES = ("resistor", "capacitor", "inductor", "mutual", "vsource", "isource", "vcvs", "vccs")
_SENSING = {("v", "v"): "vcvs", ("v", "i"): "vccs", ("i", "v"): "ccvs", ("i", "i"): "cccs"}
# VACASK's diode follows a later ngspice, and agrees with ours on these.
_NATIVE_DIODE = {
    "is", "n", "rs", "cjo", "vj", "m", "fc", "tt", "bv", "ibv", "eg", "xti", "tnom", "area", "temp",
    "dtemp",
}  # fmt: skip


def real(value: float) -> str:
    return repr(float(value))


def vector(values: Iterable[float]) -> str:
    return f"[{', '.join(map(real, values))}]"


def _settings(pairs: Iterable[tuple[str, float]]) -> str:
    return " ".join(f"{name}={real(value)}" for name, value in pairs)


class Translation:
    """`lines` and the `modules` that they need. Sources follow their waveforms only with `tran`.

    `metered` are the elements whose current must be available.
    """

    def __init__(self, circuit: Circuit, metered: Collection[str], tran: Tran | None) -> None:
        self.circuit, self.tran = circuit, tran
        self.lines = [f'load "{name}.osdi"' for name in _LIBRARIES]
        self.lines += [f"model {name} {name}" for name in (*_DEVICES, "ccvs", "cccs")]
        self.modules: list[Module] = []
        self.sources: dict[str, tuple[str, float]] = {}
        self._nodes = ["0", *(f"n{k}" for k in range(1, len(circuit.nodes)))]
        self._models: dict[object, str] = {}
        self._mirrored: set[str] = set()
        self._induced = _induced(circuit)
        sums = [element.terms + element.rates for element in circuit.controlled]
        sums += [terms for law in circuit.behavioural for terms in law.reads]
        sensed = [signal for terms in (*sums, *self._induced.values()) for signal, _ in terms]
        names = dict.fromkeys([*metered, *(s[2:-1] for s in sensed if s.startswith("i("))])
        self._meters = {name: f"m{k}" for k, name in enumerate(names)}
        self._unplaced = set(names)

        self._passives()
        for drive in circuit.sources:
            self._combine(drive, self._source(drive.kind, drive.source, drive.gain))
        for element in circuit.controlled:
            self._combine(element, self._controlled(element))
        for law in circuit.behavioural:
            self._combine(law, self._law(law))
        for diode in circuit.diodes:
            self._diode(diode)
        if self._unplaced:
            raise InputError(f"the circuit has no i({min(self._unplaced)})")

    def unknown(self, signal: str) -> str:
        """VACASK's name for `v(node)` or `i(element)`."""
        if signal.startswith("i("):
            return f"{self._meters[signal[2:-1]]}:flow(br)"
        if signal[2:-1] not in self.circuit.index:
            raise InputError(f"the circuit has no {signal}")
        return self._nodes[self.circuit.index[signal[2:-1]]]

    def _fresh(self, letter: str) -> str:
        return f"{letter}{len(self.lines)}"

    def _place(self, name: str, a: int, b: int, has_branch: bool) -> tuple[str, str, str]:
        """An element's nodes and instance name, after a 0 V source if it needs one as a meter."""
        plus, minus = self._nodes[a], self._nodes[b]
        if name in self._unplaced:
            self._unplaced.remove(name)
            meter = self._meters[name]
            if has_branch:
                return plus, minus, meter
            self.lines.append(f"{meter} ({plus} {meter}_) vsource dc=0")
            plus = f"{meter}_"
        return plus, minus, self._fresh("e")

    def _passives(self) -> None:
        circuit, inductors = self.circuit, []
        shorted = DisjointSet(range(len(circuit.nodes)))
        for device, letter, branches in (
            ("resistor", "r", circuit.resistors),
            ("capacitor", "c", circuit.capacitors),
            ("inductor", "l", circuit.inductors),
        ):
            columns = branches.a.tolist(), branches.b.tolist(), branches.values.tolist()
            for own, j, k, value in zip(branches.names, *columns, strict=True):
                a, b, name = self._place(own, j, k, letter == "l")
                rest = f"{device} {letter}={real(value)}"
                if letter == "r" and abs(value) <= SHORT_OHMS:
                    # A loop of sources is singular, and beside a short any resistor is idle.
                    rest = "vsource dc=0" if shorted.merge(j, k) else "resistor r=1"
                if own in self._induced:
                    (series,) = self._behaviour("v", ZERO, _sum(self._induced[own]))
                    self.lines.append(f"{name}k ({name}_k {b}{series}")
                    b = f"{name}_k"
                self.lines.append(f"{name} ({a} {b}) {rest}")
                inductors += [name] * (letter == "l")
        couplings = circuit.couplings
        for j, k, value in zip(couplings.a, couplings.b, couplings.values, strict=True):
            pair = f'ind1="{inductors[j]}" ind2="{inductors[k]}"'
            if 0 < value <= 1:
                self.lines.append(f"{self._fresh('k')} () mutual k={real(value)} {pair}")

    def _combine(self, element: Independent | Controlled | Behavioural, parts: list[str]) -> None:
        """One element from several: voltages in series, currents in parallel.

        A part is an instance's text after its first two nodes.
        """
        in_series = element.kind == "v"
        has_branch = in_series and not isinstance(element, Behavioural)
        a, b, name = self._place(element.name, element.a, element.b, has_branch)
        if isinstance(element, Independent):
            self.sources[element.name] = name, element.gain
        for k, part in enumerate(parts, 1):
            end = f"{name}_{k}" if in_series and k < len(parts) else b
            self.lines.append(f"{name}{f't{k}' if k > 1 else ''} ({a} {end}{part}")
            a = end if in_series else a

    def _source(self, kind: str, source: Source, gain: float) -> list[str]:
        phasor = gain * source.ac
        values = [("mag", abs(phasor)), ("phase", math.degrees(cmath.phase(phasor)))]
        text = _settings([("dc", gain * source.bias), *values[: 2 * bool(phasor)]])
        formula: Expr = ZERO
        if self.tran and isinstance(shape := source.shape, Sine) and shape.delay >= 0:
            names = "sinedc", "ampl", "freq", "delay", "theta", "tdphase"
            size = gain * shape.offset, gain * shape.amplitude
            timing = shape.frequency or 1 / self.tran.stop, shape.delay, shape.damping, shape.phase
            text = f'type="sine" {_settings(zip(names, size + timing, strict=True))}'
        elif self.tran and source.shape:
            waveform = source.waveform(self.tran.step, self.tran.stop)
            text, formula = _table(waveform, gain, self.tran.step), gain * waveform.formula
        return [f") {kind}source {text}", *self._behaviour(kind, formula, ZERO)]

    def _controlled(self, element: Controlled) -> list[str]:
        kind, parts = element.kind, []
        terms = list(element.terms)
        while terms:
            signal, gain = terms.pop(0)
            device = f"{_SENSING[signal[0], kind]} gain={real(gain)}"
            if signal[0] == "i":
                parts.append(f') {device} ctlinst="{self._meters[signal[2:-1]]}"')
            else:
                paired = bool(terms) and terms[0][0][0] == "v" and terms[0][1] == -gain
                minus = self.unknown(terms.pop(0)[0]) if paired else "0"
                parts.append(f" {self.unknown(signal)} {minus}) {device}")
        if element.offset or not parts:
            parts += self._source(kind, element.offset or Source(""), element.gain)
        return parts + self._behaviour(kind, ZERO, _sum(element.rates))

    def _law(self, law: Behavioural) -> list[str]:
        reads = {argument(k).name: _sum(terms) for k, terms in enumerate(law.reads)}
        expr, charge = (law.gain * substitute(e, reads) for e in (law.expr, law.charge))
        return self._behaviour(law.kind, expr, charge) or self._source(law.kind, Source(""), 1.0)

    def _behaviour(self, kind: str, expr: Expr, charge: Expr) -> list[str]:
        """Elements whose expressions differ only in numbers and nodes share a module."""
        if expr == charge == ZERO:
            return []
        shapes, signals, constants = _shapes(expr, charge)
        if (kind, shapes) not in self._models:
            ports = [f"s{k}" for k in range(len(signals))]
            module = Module(f"law{len(self.modules)}", ["a", "b", *ports])
            module.parameters = dict.fromkeys(constants, "1.0")
            spelled = {port: f"V({port})" for port in ports}
            static, stored = ([(1.0, f"({expression(e, spelled)})")] * (e != ZERO) for e in shapes)
            module.contribute(f"{kind.upper()}(a,b)", static, stored)
            self._define((kind, shapes), module)
        nodes = "".join(f" {self._sense(signal)}" for signal in signals)
        values = _settings(constants.items())
        return [f"{nodes}) {self._models[kind, shapes]} {values}"]

    def _sense(self, signal: str) -> str:
        """A node whose voltage is the signal."""
        if signal[0] == "v":
            return self.unknown(signal)
        meter = self._meters[signal[2:-1]]
        if meter not in self._mirrored:
            self._mirrored.add(meter)
            self.lines.append(f'{meter}h ({meter}_v 0) ccvs gain=1 ctlinst="{meter}"')
        return f"{meter}_v"

    def _define(self, key: object, module: Module) -> None:
        self.modules.append(module)
        self._models[key] = module.name
        self.lines.append(f"model {module.name} {module.name}")

    def _diode(self, diode: Diode) -> None:
        a, b, name = self._place(diode.name, diode.a, diode.b, False)
        if diode.resistance:
            self.lines.append(f"{name}r ({a} {name}_) resistor r={real(diode.resistance)}")
            a = f"{name}_"
        card = diode.junction
        values = [("$mfactor", diode.multiplier)]
        if _is_native(card):
            key: object = card.model
            values += card.instance
            if key not in self._models:
                self._models[key] = f"d{len(self._models)}"
                model = _settings(pair for pair in card.model if pair[0] != "rs")
                self.lines.append(f"model {self._models[key]} sp_diode {model}")
        elif (key := card) not in self._models:
            alone = Circuit(
                ("0", "a", "b"),
                diodes=[Diode("d", 1, 2, card)],
                temperature=self.circuit.temperature,
                nominal_temperature=self.circuit.nominal_temperature,
                gmin=self.circuit.gmin,
                dialect=self.circuit.dialect,
            )
            self._define(key, of_multiport(f"law{len(self.modules)}", multiport(alone, "ab")))
        self.lines.append(f"{name} ({a} {b}) {self._models[key]} {_settings(values)}")


def _induced(circuit: Circuit) -> dict[str, Terms]:
    """The flux in each inductor from couplings outside 0 to 1, which VACASK's own refuse."""
    coils, couplings = circuit.inductors, circuit.couplings
    flux: dict[str, Terms] = {}
    for j, k, value in zip(couplings.a, couplings.b, couplings.values, strict=True):
        mutual = float(value * math.sqrt(abs(coils.values[j] * coils.values[k])))
        if mutual and not 0 < value <= 1:
            for own, other in ((coils.names[j], coils.names[k]), (coils.names[k], coils.names[j])):
                flux[own] = (*flux.get(own, ()), (f"i({other})", mutual))
    return flux


def _sum(terms: Terms) -> Expr:
    return sum((weight * Var(signal) for signal, weight in terms), ZERO)


def _is_native(card: DiodeCard) -> bool:
    if has_capped_values(dict(card.model)):  # Versions of SPICE's diode differ there.
        return False
    return all(name in _NATIVE_DIODE or name == "level" for name, _ in card.model + card.instance)


def _table(waveform: Waveform, gain: float, step: float) -> str:
    """The piecewise-linear part. VACASK wants times that rise strictly, from zero."""
    times, values = waveform.times, waveform.values
    later = times > 0
    start = replace(waveform, formula=ZERO)(0.0) if times[0] else values[0]
    times, values = np.append(0.0, times[later]), gain * np.append(start, values[later])
    if len(times) == 1:
        return f"dc={real(values[0])}"
    corners = strictly_rising(times)
    # VACASK leaves a corner by a first-order step of full length. A point just after each corner
    # shortens that step, as SPICE does by itself.
    lengths = np.diff(corners, append=np.inf)
    times = np.union1d(corners, (corners + step / 20)[lengths > step])
    values = np.interp(times, corners, values)
    return f'type="pwl" break="all" wave={vector(np.column_stack([times, values]).ravel())}'


def _shapes(*roots: Expr) -> tuple[tuple[Expr, ...], Sequence[str], dict[str, float]]:
    """The expressions in terms of signals s0, s1, ... and constants c0, c1, ..., then those."""
    signals: list[str] = []
    constants: list[float] = []
    done: dict[Expr, Expr] = {}
    for node in walk(*roots):
        match node:
            case Var(name) if name != "time":
                done[node] = Var(f"s{len(signals)}")
                signals.append(name)
            case Const(value) if value:
                done[node] = Var(f"c{len(constants)}")
                constants.append(value)
            case Call("pow", (base, Const() as exponent)):
                done[node] = call("pow", done[base], exponent)
            case Call(op, args):
                done[node] = call(op, *(done[arg] for arg in args))
            case _:
                done[node] = node
    shapes = tuple(done[root] for root in roots)
    used = {name: constants[int(name[1:])] for name in variables(*shapes) if name[0] == "c"}
    return shapes, signals, used
