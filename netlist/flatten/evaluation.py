"""Evaluate the cards of one scope."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Hashable, Iterable

from netlist.circuit import NOMINAL_CELSIUS, SMALLEST_OHMS, Controlled, Diode, Independent, Opaque
from netlist.deck import GROUND, NGSPICE, Card
from netlist.devices import DiodeCard
from netlist.errors import InputError, UnsupportedError
from netlist.expr import ZERO, Const, Expr, Var
from netlist.expr.functions import polynomial
from netlist.expr.integrals import antiderivative
from netlist.expr.syntax import Formula
from netlist.flatten import noise
from netlist.flatten.behaviour import Form, analyse, place
from netlist.flatten.body import Body
from netlist.flatten.instances import call_multiplier, is_active, positive_multiplier
from netlist.spice.dialects import note_atto
from netlist.spice.models import remarks
from netlist.spice.parameters import Environment, Lowering, at, constant, located, option
from netlist.spice.specs import Spec
from netlist.spice.waveforms import build_source, reading

_ZERO_OHMS_IN_39 = 1e-3
_MODEL_CURRENT = re.compile(r"(?i)\b(?:is[rw]?|js|ik[fr]?|ibv?)\s*=\s*(\S+)")


def evaluate_cards(environment: Environment, cards: Iterable[Card]) -> Body:
    evaluator = _Evaluator(environment)
    body, conditional = evaluator.body, environment.scope.conditions
    plain: dict[str, list[Card]] = {"r": [], "c": [], "l": []}
    for card in cards:
        if card.varies:
            if card in conditional and not is_active(environment, card):
                continue
            body.varying.append(card)
        if card.spec.__class__ is float and (card.kind != "r" or abs(card.spec) >= SMALLEST_OHMS):
            plain[card.kind].append(card)
            continue
        try:
            if not evaluator.add_scaled(card):
                evaluator.add(card)
        except UnsupportedError as error:  # Only its values show that we do not model it.
            evaluator.pass_through(card, error.cause)
        except InputError as error:
            raise at(error, card) from None
        except ArithmeticError:
            raise InputError("a value is out of range", card.where) from None
    for kind, chosen in plain.items():
        body.add_plain(kind, chosen)
    return body


class _Evaluator:
    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self.deck = environment.deck
        self.body = Body()
        self.grounds = {GROUND, *self.deck.grounds.difference(environment.scope.pins)}
        self._models: dict[str, dict[str, float]] = {}
        self._diodes: dict[Spec, tuple[DiodeCard, float, float]] = {}
        self._forms: dict[Hashable, list[Form]] = {}
        self._junctions: dict[Hashable, tuple[tuple[tuple[str, float], ...], float]] = {}

    def add_scaled(self, card: Card) -> bool:
        """A short way for an R, C or L such as {8*die}, of which a netlist may have thousands."""
        spec = card.spec
        if card.kind not in ("r", "c", "l") or card.opaque or spec.__class__ is not Spec:
            return False
        if spec.params or spec.model or len(spec.values) != 1:
            return False
        value = self.environment.product(spec.values[0])
        least = SMALLEST_OHMS if card.kind == "r" else 0.0
        if value is None or not least <= abs(float(value)) < math.inf:
            return False
        self.body.add(card.kind, card.name, card.nodes[0], card.nodes[1], value, card)
        return True

    def add(self, card: Card) -> None:
        spec = Spec(values=[card.spec]) if isinstance(card.spec, float) else card.spec
        if card.kind not in "rclx" and card.is_element and not card.opaque:
            note_atto(self.deck, card.text, (*card.nodes, *card.reads_nodes, spec.model))
        if card.kind[0] == "." and (card.kind in (".model", ".subckt") or not card.opaque):
            if card.kind == ".ic":
                for (kind, name), value in zip(spec.controls, spec.values, strict=True):
                    self.body.initial[f"{kind}({name})"] = self.environment.number(value)
        elif card.opaque:
            self.pass_through(card, card.opaque)
        elif card.kind == "x":
            call_multiplier(self.environment, card)
            self.body.calls.append(card)
        elif card.kind in "rcl":
            self.passive(card, spec)
        elif card.kind in "vi":
            self.source(card, spec)
        elif card.kind == "k":
            self.coupling(card, spec)
        elif card.kind == "d":
            self.diode(card, spec)
        else:
            self.controlled(card, spec)

    def pass_through(self, card: Card, reason: str) -> None:
        nodes = tuple(map(self.body.node, card.nodes))
        self.body.opaque.append(Opaque(card.name or card.kind, nodes, reason, card))

    def model(self, name: str) -> dict[str, float]:
        if name and name not in self._models:
            found = self.environment.scope.model(name)
            assert found is not None
            scope, card = found
            chain = self.environment.chain()
            # A scope flattened alone gets what its enclosing scopes' models use as parameters.
            owner = next((e for e in chain if e.scope is scope), self.environment)
            if scope is not self.deck.top and owner.is_stand_in:
                owner = self.environment
            with located(card):
                self._models[name] = owner.numbers(card.spec.params)
            note_atto(self.deck, " ".join(_MODEL_CURRENT.findall(card.text)))
            for remark in remarks(card.text, self._models[name], self.deck.dialect):
                self.deck.note(remark)
        return self._models.get(name, {})

    def temperature(self, params: dict[str, float], model: dict[str, float]) -> float:
        ambient = model.get("t_abs", self.deck.temperature + model.get("t_rel_global", 0.0))
        return params.get("temp", ambient + params.get("dtemp", 0.0))

    def warming(self, params: dict[str, float], model: dict[str, float]) -> float:
        """How far an element is above the temperature at which it was measured."""
        return self.temperature(params, model) - model.get(
            "tnom", option(self.deck, "tnom", NOMINAL_CELSIUS)
        )

    def thermal_factor(self, params: dict[str, float], model: dict[str, float]) -> float:
        terms, dt = {**model, **params}, self.warming(params, model)
        if terms.get("tce"):
            return 1.01 ** (terms["tce"] * dt)
        return 1 + terms.get("tc1", 0.0) * dt + terms.get("tc2", 0.0) * dt * dt

    def behavioural_factor(
        self, kind: str, params: dict[str, float], model: dict[str, float]
    ) -> float:
        """The thermal factor of a B source, or of an R, C or L of which ngspice makes one."""
        usual = self.thermal_factor(params, model)
        if self.deck.dialect != "ngspice":
            return usual
        if kind != "b":
            params = {name: v for name, v in params.items() if name not in ("temp", "dtemp")}
        factor = self.thermal_factor(params, {"tnom": NOMINAL_CELSIUS, **model})
        factor = 1 / factor if kind == "c" else factor
        if factor != usual:
            self.deck.note(
                "as in ngspice, TC1 and TC2 of a behavioural element count from 27 C, ignore "
                "TEMP and DTEMP on an R, C or L, and divide a capacitance"
            )
        return factor

    def passive(self, card: Card, spec: Spec) -> None:
        kind, (a, b) = card.kind, card.nodes
        stored = spec.params.get("q", spec.params.get("flux"))
        named = {name: v for name, v in spec.params.items() if name not in ("q", "flux")}
        params, model = self.environment.numbers(named), self.model(spec.model)
        m = positive_multiplier(params.get("m", 1.0))
        if any(is_behavioural(formula) for formula in spec.formulas()):
            factor = self.behavioural_factor(kind, params, model)
            if kind == "r":
                self.body.set_noise(card.name, noise.of_formula(self.deck, card, params))
        else:
            factor = self.thermal_factor(params, model)
            if kind == "r":
                celsius = self.temperature(params, model)
                self.body.set_noise(card.name, noise.of_resistor(self.deck, params, model, celsius))
        factor *= params.get("scale", 1.0)
        if (spec.values or _has_geometry(kind, model)) and model.get(kind, 1.0) != 1.0:
            if self.deck.dialect in ("ltspice", "pspice", "xyce"):
                factor *= model[kind]
            else:
                self.deck.note(
                    f"{kind.upper()}= in the model {spec.model} yields to an element's own value "
                    "or size, as in ngspice; with --dialect pspice it multiplies"
                )
        a, b = self.parasitics(card, a, b, params, m)
        if "ic" in params:
            plus, minus = (f"v({a})", f"v({b})") if kind == "c" else (f"i({card.name})", None)
            self.body.initial_uic.append((plus, minus, params["ic"]))
        value = stored if stored is not None else next(iter(spec.values), None)
        if value is None:
            value = self.geometric_value(card, params, model)
        if isinstance(value, Formula) and stored is None and not value.signals:
            lowered = (
                Lowering(self.environment).formula(value)
                if "ddt" not in value.template.functions
                else None
            )
            if isinstance(lowered, Const):
                value = constant(lowered, value)
        if isinstance(value, Formula):
            role = kind if stored is None else {"c": "q", "l": "flux"}[kind]
            gain = m / factor if kind == "r" else m * factor if kind == "c" else factor / m
            self.behavioural(card, role, (a, b), value, gain)
            return
        if kind == "r":
            value = self.resistance(value)
        value = 0.0 if stored is not None else value * factor * (m if kind == "c" else 1 / m)
        if not math.isfinite(value):
            raise OverflowError
        self.body.add(kind, card.name, a, b, value, card)

    def resistance(self, ohms: float) -> float:
        """What stands for a resistance that is zero or nearly so."""
        if abs(ohms) >= SMALLEST_OHMS:
            return ohms
        if self.deck.dialect == "ngspice39":
            if not ohms:
                self.deck.note("a resistor of zero is 1 milliohm, as in ngspice 39")
            return ohms or _ZERO_OHMS_IN_39
        if not ohms:
            self.deck.note(
                "a resistor of zero is a short; ngspice 39 takes 1 milliohm, and ngspice 46 "
                "1e-12 ohm, whose round-off can spoil its results beside kilohms"
            )
        return math.copysign(max(abs(ohms), SMALLEST_OHMS), ohms)

    def parasitics(
        self, card: Card, a: str, b: str, params: dict[str, float], m: float
    ) -> tuple[str, str]:
        """Add LTspice's series and parallel elements. Returns the ends of the element proper."""
        for name in ("rpar", "rser", "rlshunt") if params.get("noisy") == 0 else ():
            self.body.set_noise(f"{card.name}#{name}", noise.SILENT)
        for name in ("rpar", "cpar"):
            if size := params.get(name):
                size = size * m if name == "cpar" else size / m
                self.body.add(name[0], f"{card.name}#{name}", a, b, size, card)
        for name in ("rser", "lser"):
            if size := params.get(name):
                inner = f"{card.name}#{name}"
                self.body.add(name[0], inner, a, inner, size / m, card)
                if name == "lser" and params.get("rlshunt"):
                    self.body.add(
                        "r", f"{card.name}#rlshunt", a, inner, params["rlshunt"] / m, card
                    )
                a = inner
        return a, b

    def geometric_value(
        self, card: Card, params: dict[str, float], model: dict[str, float]
    ) -> float:
        scale = option(self.deck, "scale", 1.0)
        width = params["w"] * scale if "w" in params else model.get("defw", 10e-6)
        default = model.get("l", 10e-6) if card.kind == "r" else model.get("defl", 0.0)
        length = params["l"] * scale if "l" in params else default
        narrow, short = model.get("narrow", 0.0), model.get("short", 0.0)
        if card.kind == "r" and model.get("rsh"):
            return model["rsh"] * (length - 2 * short) / (width - 2 * narrow)
        if _has_geometry(card.kind, model):
            width, length = width - narrow, length - short
            return model.get("cj", 0.0) * width * length + 2 * model.get("cjsw", 0.0) * (
                width + length
            )
        for name in (card.kind, "cap", "ind"):
            if name in model:
                return model[name]
        raise UnsupportedError(f"neither {card.name} nor its model gives a value")

    def source(self, card: Card, spec: Spec) -> None:
        params = self.environment.numbers(spec.params)
        values = [self.environment.number(value) for value in spec.values]
        a, b = self.parasitics(card, card.nodes[0], card.nodes[1], params, 1.0)
        source = build_source(card.name, spec.form, values, params, self.deck.dialect)
        if remark := reading(source.shape):
            self.deck.note(remark)
        gain = params.get("m", 1.0) if card.kind == "i" else 1.0
        ends = self.body.node(a), self.body.node(b)
        self.body.sources.append(Independent(card.name, card.kind, *ends, source, gain, card))

    def coupling(self, card: Card, spec: Spec) -> None:
        k = self.environment.number(spec.values[0])
        if abs(k) > 1:
            self.deck.note(f"{card.where}: the coupling {k:g} exceeds 1, which is not passive")
        pairs = list(itertools.combinations([name for _, name in spec.controls], 2))
        for count, (first, second) in enumerate(pairs):
            name = f"{card.name}#{count}" if count else card.name
            self.body.couplings.append((name, first, second, k, card))

    def diode(self, card: Card, spec: Spec) -> None:
        if spec not in self._diodes:
            self._diodes[spec] = self.junction(card, spec)
        a, b = map(self.body.node, card.nodes)
        diode = Diode(card.name, a, b, *self._diodes[spec], card)
        self.body.diodes.append(diode)
        if diode.resistance and (diode.junction.instance or diode.multiplier != 1):
            own = dict(diode.junction.instance)
            self.body.set_noise(
                card.name,
                noise.of_diode(self.deck, own, diode.multiplier, self.temperature(own, {})),
            )

    def junction(self, card: Card, spec: Spec) -> tuple[DiodeCard, float, float]:
        """The junction, the series resistance and the multiplier."""
        params, model = self.environment.numbers(spec.params), self.model(spec.model)
        m = positive_multiplier(params.pop("m", 1.0))
        if "t_abs" in model or "t_rel_global" in model:
            params.setdefault("temp", self.temperature(params, model))
        area = params.get("area", model.get("area", 1.0))
        if area <= 0:
            kind = InputError if area else UnsupportedError
            raise kind(f"the area of {card.name} must be positive")
        key = spec.model, self.warming(params, model)
        if key not in self._junctions:
            self._junctions[key] = _junction_model(model, key[1])
        junction, ohms = self._junctions[key]
        instance = {name: model[name] for name in ("area", "pj") if name in model} | params
        return DiodeCard(junction, tuple(sorted(instance.items()))), ohms / area / m, m

    def controlled(self, card: Card, spec: Spec) -> None:
        params = self.environment.numbers(spec.params)
        kind = spec.form if card.kind == "b" else "v" if card.kind in "eh" else "i"
        m = 1.0 if kind == "v" else params.get("m", 1.0)
        gain = m * params.get("scale", 1.0)
        if card.kind == "b":
            factor = self.behavioural_factor("b", params, {})
            gain *= 1 / factor if params.get("reciproctc") or kind == "r" else factor
        ends = self.parasitics(card, card.nodes[0], card.nodes[1], params, m or 1.0)
        if spec.form in ("gain", "poly"):
            self.polynomial_source(card, spec, kind, gain)
        elif isinstance(spec.values[0], Formula):
            self.behavioural(card, kind, ends, spec.values[0], gain)
        elif kind == "r":
            self.body.add("r", card.name, *ends, self.resistance(spec.values[0]) / gain, card)
            self.body.set_noise(card.name, noise.SILENT)
        else:
            place(self.body, card, kind, ends, analyse(Const(spec.values[0]), ZERO, []), {}, gain)

    def polynomial_source(self, card: Card, spec: Spec, kind: str, gain: float) -> None:
        first = spec.values[0]
        if spec.form == "gain" and not isinstance(first, Formula):
            signs = zip(spec.controls, (gain * first, -gain * first), strict=False)
            terms = tuple((f"{k}({name})", c) for (k, name), c in signs)
            a, b = map(self.body.node, card.nodes)
            for name in card.reads_nodes:
                self.body.node(name)
            self.body.controlled.append(Controlled(card.name, kind, a, b, terms, card=card))
            return
        inputs: list[Expr] = [self.signal(*control) for control in spec.controls]
        if card.kind in "eg":
            inputs = [plus - minus for plus, minus in zip(inputs[::2], inputs[1::2], strict=True)]
        lowering = Lowering(self.environment)
        values = [lowering.formula(v) if isinstance(v, Formula) else Const(v) for v in spec.values]
        lone = len(values) == 1 and len(inputs) == 1
        if spec.form == "gain" or (lone and self.deck.dialect != "ngspice39"):
            values = [ZERO, *values]
        if lone and spec.form == "poly" and self.deck.dialect in NGSPICE:
            self.deck.note(
                "the only coefficient of a POLY(1) is a gain, and a constant with --dialect "
                "ngspice39; ngspice 46 refuses it"
            )
        forms = analyse(polynomial(inputs, values), ZERO, [])
        place(self.body, card, kind, (card.nodes[0], card.nodes[1]), forms, {}, gain)

    def signal(self, kind: str, name: str) -> Expr:
        return ZERO if kind == "v" and name in self.grounds else Var(f"{kind}({name})")

    def behavioural(
        self, card: Card, role: str, ends: tuple[str, str], formula: Formula, gain: float
    ) -> None:
        """Cards that differ only in the signals that they read are analysed once."""
        own = [("i", card.name)] if role in ("l", "flux") else [("v", ends[0]), ("v", ends[1])]
        wanted = [*formula.signals, *(own if role not in ("v", "i") else ())]
        slots: dict[str, str] = {}
        pattern = tuple(
            ""
            if kind == "v" and name in self.grounds
            else slots.setdefault(f"{kind}({name})", f"#{len(slots)}")
            for kind, name in wanted
        )
        key = formula.template, role, pattern
        if key not in self._forms:
            signals: list[Expr] = [Var(slot) if slot else ZERO for slot in pattern]
            self._forms[key] = self.forms(role, formula, signals)
        kind = "v" if role in ("v", "l", "flux") else "i"
        place(self.body, card, kind, ends, self._forms[key], {s: n for n, s in slots.items()}, gain)

    def forms(self, role: str, formula: Formula, signals: list[Expr]) -> list[Form]:
        lowering = Lowering(self.environment, behavioural=True)
        if role in ("v", "i"):
            return analyse(lowering.formula(formula, {}, signals), ZERO, lowering.rates)
        own = signals[-1] if role in ("l", "flux") else signals[-2] - signals[-1]
        if role in ("q", "flux"):  # LTspice calls the element's own voltage or current x.
            bound = {} if self.environment.owner("x") and formula.signals else {"x": own}
            return analyse(ZERO, lowering.formula(formula, bound, signals), lowering.rates)
        size, rates = lowering.formula(formula, {}, signals), lowering.rates
        if role == "r":
            return analyse(own / size, ZERO, rates)
        if (stored := antiderivative(size, own)) is not None:
            return analyse(ZERO, stored, rates)
        return analyse(size * Var(f"ddt{len(rates)}"), ZERO, [*rates, own])


def is_behavioural(formula: Formula) -> bool:
    return bool(formula.signals or formula.template.names & {"time", "temper"})


def _has_geometry(kind: str, model: dict[str, float]) -> bool:
    """Whether the model makes a value of an element's length and width."""
    if kind == "r":
        return bool(model.get("rsh"))
    return "cap" not in model and ("cj" in model or "cjsw" in model)


def _junction_model(
    model: dict[str, float], dt: float
) -> tuple[tuple[tuple[str, float], ...], float]:
    """A diode model in ngspice's terms and without its series resistance, and that resistance."""
    rest = {
        name: v for name, v in model.items() if name not in ("area", "pj", "t_abs", "t_rel_global")
    }

    def drift(first: str, second: str = "") -> float:
        return 1 + rest.pop(first, 0.0) * dt + rest.pop(second, 0.0) * dt * dt

    ohms = rest.pop("rs", 0.0) * drift("trs", "trs2")
    for name, factor in (("bv", drift("tbv1", "tbv2")), ("ikf", drift("tikf"))):
        if name in rest:
            rest[name] *= factor
    for name in ("n", "nr", "ns", "nbv", "vj", "php"):
        if rest.get(name, 1.0) <= 0 and (name == "n" or rest.pop(name) < 0):
            raise InputError(f"the diode parameter {name.upper()} must be positive")
    if max(rest.get("fc", 0.0), rest.get("fcs", 0.0)) >= 1:
        raise InputError("the diode parameter FC must be below 1")
    return tuple(sorted(rest.items())), ohms
