"""The junction diode as ngspice has it: temperature scaling, and its current and charge laws."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from netlist.devices import DiodeCard, Law, argument
from netlist.expr import ZERO, Expr, Var, call
from netlist.expr.live import Live, apply

BOLTZMANN = 1.38064852e-23
CHARGE = 1.6021766208e-19
KELVIN = 273.15
STEEPEST_GRADING = 0.9  # ngspice 39's limit on M
_REFERENCE = 300.15  # kelvin, about which SPICE expands a junction's potential
_SMALLEST_SATURATION = 1e-28  # amperes: ngspice's floor under IS
_DEFAULTS = {
    "level": 1.0, "is": 1e-14, "n": 1.0, "cjo": 0.0, "vj": 1.0, "m": 0.5, "fc": 0.5, "tt": 0.0,
    "ibv": 1e-3, "eg": 1.11, "xti": 3.0, "nr": 2.0, "php": 1.0, "mjsw": 0.33, "fcs": 0.5,
}  # fmt: skip


class Structure(NamedTuple):
    """The terms that a junction's law needs. Grading 1 gives a logarithmic charge."""

    breakdown: bool
    recombination: bool
    forward_knee: bool
    reverse_knee: bool
    sidewall: bool
    diffusion: bool
    depletion: str
    side_depletion: str
    side_breakdown: bool
    as_in_39: bool


class _Model(dict[str, float]):
    def __missing__(self, name: str) -> float:
        return _DEFAULTS.get(name, 0.0)


def junction_parameters(
    card: DiodeCard, celsius: float, nominal: float, as_in_39: bool = False
) -> tuple[Structure, dict[str, float]]:
    """The structure of a junction's law and the values of its parameters, as in ngspice 46."""
    instance = dict(card.instance)
    celsius = instance.get("temp", celsius + instance.get("dtemp", 0.0))
    model, unit = _at_temperature(card.model, celsius, nominal, as_in_39)
    area, perimeter = instance.get("area", 1.0), instance.get("pj", 0.0)
    p = {"is": unit["is"] * area, "nvt": unit["nvt"]}
    p["vcrit"] = p["nvt"] * _log(p["nvt"] / (math.sqrt(2) * p["is"]))
    side = unit["jsw"] * perimeter
    if "bv" in model:
        knee = model["ibv"] * (area if model["level"] == 3 else 1.0)
        p["nbvt"] = unit["nbvt"]
        saturation = p["is"] if as_in_39 else p["is"] + side
        p["bv"] = _breakdown_voltage(unit["bv"], knee, saturation, unit["vt"], p["nbvt"])
    if side:
        p["isw"], p["nsvt"] = side, unit["nsvt" if "ns" in model else "nvt"]
    if model["isr"]:
        p.update(isr=unit["isr"] * area, nrvt=unit["nrvt"], vj=unit["vj"], m=unit["m"])
    p.update({name: model[name] * area for name in ("ikf", "ikr") if model[name] > 0})
    if unit["tt"]:
        p["tt"] = unit["tt"]
    depletion = []
    for suffix, size, fraction in (("", area, model["fc"]), ("sw", perimeter, model["fcs"])):
        farads, potential, grading = (unit[name + suffix] for name in ("cj", "vj", "m"))
        if farads * size:
            terms = _depletion_terms(farads * size, potential, grading, fraction)
            p.update({name + suffix: value for name, value in terms.items()})
        depletion.append("" if not farads * size else "log" if grading == 1 else "power")
    present = (name in p for name in ("bv", "isr", "ikf", "ikr", "isw", "tt"))
    side_breakdown = "bv" in p and "isw" in p and (as_in_39 or "ns" in model)
    return Structure._make([*present, *depletion, side_breakdown, as_in_39]), p


@lru_cache(maxsize=1024)
def _at_temperature(
    items: tuple[tuple[str, float], ...], celsius: float, nominal: float, as_in_39: bool
) -> tuple[_Model, dict[str, float]]:
    """A model, and its values for unit area and perimeter. ngspice 39 caps M and FC VJ."""
    model = _Model(items)
    if as_in_39:
        model.setdefault("nr", 1.0)
    steepest = STEEPEST_GRADING if as_in_39 else math.inf
    T, T0 = celsius + KELVIN, model.get("tnom", nominal) + KELVIN
    dt, vt = T - T0, BOLTZMANN * T / CHARGE

    def saturation(current: float, n: float) -> float:
        growth = (T / T0 - 1) * model["eg"] / vt + model["xti"] * _log(T / T0)
        return current * _exp(growth / n)

    n, ns = model["n"], model.get("ns", 1.0)
    unit = {
        "vt": vt,
        "nvt": n * vt,
        "nsvt": ns * vt,
        "nrvt": model["nr"] * vt,
        "nbvt": model.get("nbv", n) * vt,
        "is": saturation(max(model["is"], _SMALLEST_SATURATION), n),
        "jsw": saturation(model["jsw"], ns),
        "isr": saturation(model["isr"], model["nr"]),
        "tt": model["tt"] * (1 + model["ttt1"] * dt + model["ttt2"] * dt * dt),
        "m": min(model["m"] * (1 + model["tm1"] * dt + model["tm2"] * dt * dt), steepest),
        "msw": model["mjsw"],
        "bv": model["bv"] - model["tcv"] * dt * (model["bv"] if model["tlev"] else 1.0),
    }
    for suffix, names in (("", ("cjo", "vj", "cta", "tpb")), ("sw", ("cjp", "php", "ctp", "tphp"))):
        farads, potential, farads_slope, potential_slope = (model[name] for name in names)
        if model["tlevc"]:
            warm = potential - potential_slope * (T - _REFERENCE)
            farads *= 1 + farads_slope * (T - _REFERENCE)
        else:
            base = (potential - _potential_shift(T0)) * _REFERENCE / T0
            warm = _potential_shift(T) + base * T / _REFERENCE
            grading = unit["m" + suffix]
            farads *= 1 + grading * (4e-4 * (T - _REFERENCE) - (warm - base) / base)
            farads /= 1 + grading * (4e-4 * (T0 - _REFERENCE) - (potential - base) / base)
        fraction = model["fc" if not suffix else "fcs"]
        unit["cj" + suffix] = farads
        unit["vj" + suffix] = 1 / fraction if as_in_39 and warm * fraction > 1 else warm
    return model, unit


def _log(x: float) -> float:
    return apply("log", x) if isinstance(x, Live) else math.log(x)


def _exp(x: float) -> float:
    return apply("exp", x) if isinstance(x, Live) else math.exp(x)


def _potential_shift(T: float) -> float:
    """The part of the junction potential that follows silicon's band gap."""
    gap = 1.16 - 7.02e-4 * T * T / (T + 1108)
    return gap - 1.1150877 * T / _REFERENCE - 3 * BOLTZMANN * T / CHARGE * _log(T / _REFERENCE)


def _breakdown_voltage(bv: float, knee: float, saturation: float, vt: float, nbvt: float) -> float:
    """Where the exponential must start so that the current at -bv is `knee`."""
    if knee < saturation * bv / vt:
        return bv
    start = bv - nbvt * _log(1 + knee / saturation)
    for _ in range(25):
        start = bv - nbvt * _log(knee / saturation + 1 - start / vt)
        if abs(saturation * (math.exp((bv - start) / nbvt) - 1 + start / vt) - knee) <= 1e-9 * knee:
            break
    return start


def _depletion_terms(
    farads: float, potential: float, grading: float, fraction: float
) -> dict[str, float]:
    """Above `fraction` of the potential, the capacitance goes on along its tangent."""
    at_corner = farads * (1 - fraction) ** -grading
    return {
        "q": farads * potential / (1 - grading if grading != 1 else 1),
        "vj": potential,
        "mq": 1 - grading,
        "vc": fraction * potential,
        "c1": at_corner,
        "c2": at_corner * grading / (2 * potential * (1 - fraction)),
    }


def _ideal(v: Expr, saturation: Expr, nvt: Expr, past_breakdown: Expr | None) -> Expr:
    forward = saturation * (call("exp", v / nvt) - 1)
    ratio = (3 / math.e) * nvt / v
    reverse = -(saturation * (1 + ratio * ratio * ratio))
    if past_breakdown is not None:
        reverse = call("if", call("le", -Var("bv"), v), reverse, past_breakdown)
    return call("if", call("le", -3 * nvt, v), forward, reverse)


def _avalanche(v: Expr, saturation: Expr) -> Expr:
    return -(saturation * call("exp", -(Var("bv") + v) / Var("nbvt")))


def _recombination(v: Expr, as_in_39: bool) -> Expr:
    """Below -3 N kT/q it keeps the value that it has there, or in ngspice 39 ends."""
    edge = -3 * Var("nvt")
    held = v if as_in_39 else call("max", v, edge)
    barrier = 1 - held / Var("vj")
    generation = (barrier * barrier + 0.005) ** (0.5 * Var("m"))
    current = Var("isr") * (call("exp", held / Var("nrvt")) - 1) * generation
    return call("if", call("le", edge, v), current, ZERO) if as_in_39 else current


def _past_knees(v: Expr, current: Expr, structure: Structure) -> Expr:
    """High injection. The reverse knee applies only below -3 N kT/q."""

    def limited(applies: Expr, share: Expr, otherwise: Expr) -> Expr:
        return call("if", applies, current / (1 + call("sqrt", share)), otherwise)

    result = current
    if structure.forward_knee:
        result = limited(call("lt", 1e-18, current), current / Var("ikf"), result)
    if structure.reverse_knee:
        result = limited(call("lt", v, -3 * Var("nvt")), -current / Var("ikr"), result)
    return result


def _depletion(v: Expr, shape: str, suffix: str) -> Expr:
    if not shape:
        return ZERO
    q, vj, mq, vc, c1, c2 = (Var(name + suffix) for name in ("q", "vj", "mq", "vc", "c1", "c2"))
    below, above = 1 - call("min", v, vc) / vj, v - call("min", v, vc)
    graded = -call("log", below) if shape == "log" else 1 - below**mq
    return q * graded + above * (c1 + c2 * above)


@lru_cache(maxsize=256)
def junction_law(structure: Structure) -> Law:
    v = argument(0)
    avalanche = _avalanche(v, Var("is")) if structure.breakdown else None
    bottom = _ideal(v, Var("is"), Var("nvt"), avalanche)
    side: Expr = ZERO
    if structure.recombination:
        bottom = bottom + _recombination(v, structure.as_in_39)
    if structure.sidewall:
        # In ngspice 46, a sidewall with no NS of its own stops conducting at breakdown.
        avalanche = _avalanche(v, Var("isw")) if structure.side_breakdown else ZERO
        side = _ideal(v, Var("isw"), Var("nsvt"), avalanche if structure.breakdown else None)
    if structure.as_in_39:
        current = _past_knees(v, bottom + side, structure)
    else:
        current = _past_knees(v, bottom, structure) + side
    current = current + Var("gmin") * v
    charge = _depletion(v, structure.depletion, "") + _depletion(v, structure.side_depletion, "sw")
    if structure.diffusion:
        charge = charge + Var("tt") * current
    return Law(1, current, charge, junction=True)
