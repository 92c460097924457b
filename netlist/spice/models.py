"""`.model` cards. Only those of diodes, resistors, capacitors and inductors are read in full."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from netlist.errors import InputError, UnsupportedError
from netlist.numbers import in_attofarads, number, refuse_decimal_comma
from netlist.spice.specs import Spec
from netlist.spice.words import value, words

_HEADER = re.compile(r"\S+\s+([^\s(]+)\s+(?:ako:\s*(\S+)\s*)?([^\s(]*)(.*)", re.DOTALL)
_TYPES = {"res": "r", "cap": "c", "ind": "l"}
_TEMPERATURE = {"tc1", "tc2", "tnom", "t_abs", "t_rel_global"}
_FLICKER = {"kf", "af", "ef", "lf", "wf"}
_MODELLED = {
    "r": {"r", "rsh", "defw", "l", "narrow", "short", "tce", *_FLICKER, *_TEMPERATURE},
    "c": {"c", "cap", "cj", "cjsw", "defw", "defl", "narrow", "short", *_TEMPERATURE},
    "l": {"l", "ind", *_TEMPERATURE},
    "d": {
        "level", "is", "n", "rs", "cjo", "vj", "m", "fc", "tt", "bv", "ibv", "nbv", "eg", "xti",
        "tnom", "isr", "nr", "ikf", "ikr", "jsw", "ns", "cjp", "php", "mjsw", "fcs", "area", "pj",
        "trs", "trs2", "tm1", "tm2", "ttt1", "ttt2", "tcv", "tbv1", "tbv2", "tikf", "tlev",
        "tlevc", "cta", "ctp", "tpb", "tphp", "t_abs", "t_rel_global", "kf", "af",
    },
}  # fmt: skip
_ALIASES = {
    "js": "is", "cj0": "cjo", "cj": "cjo", "pb": "vj", "mj": "m", "ik": "ikf", "ib": "ibv",
    "cjsw": "cjp", "vjsw": "php", "isw": "jsw", "trs1": "trs", "ctc": "cta", "tvj": "tpb",
    "vb": "bv", "vrb": "bv", "var": "bv", "nz": "nbv",
}  # fmt: skip
_PASSIVE_ALIASES = {
    "r": {"dw": "narrow", "dlr": "short", "w": "defw"},
    "c": {"cox": "cj", "capsw": "cjsw", "w": "defw"},
}
_PSPICE_ONLY = ("t_abs", "t_rel_global", "tbv2", "tikf")
_CAPACITANCES = {"c", "cap", "cj", "cjo", "cjp", "cjsw"}
_COMMON_ALIASES = {"tref": "tnom", "t_measured": "tnom", "tc1r": "tc1", "tc2r": "tc2", "res": "r"}
# Ratings, catalogue fields and noise that no simulator gives these elements.
_DESCRIPTIVE = {
    "mfg", "type", "pn", "iave", "irms", "ipk", "vpk", "diss", "kf", "af", "ef", "lf", "wf",
    "fv_max", "bv_max", "id_max", "te_max", "pd_max",
}  # fmt: skip
_OFF_AT_ZERO = {"ibvl", "vc1", "vc2", "il1", "il2", "jtun", "jtunsw", "rth0", "cth0"}
_TOLERANCE = re.compile(r"\s(?:dev|lot)(?:/\w+)*[\s=]+[\d.]+\w*%?")
_CATALOGUE_TEXT = re.compile(
    r"\b(?:mfg|type|pn)\s*=\s*(?:\"[^\"]*\"|[^=]*?(?=[\s,]+\w+\s*=|\)?\s*$))"
)


def model_name(text: str) -> str:
    match = _HEADER.match(text.lower())
    if match is None:
        raise InputError(".model needs a name and a type")
    return match[1]


def model_type(text: str) -> str:
    """The letter of the elements that a model is for, if they are R, C, L or D."""
    match = _HEADER.match(text.lower())
    return _TYPES.get(match[3], match[3]) if match else ""


def parse_model(text: str, dialect: str) -> Spec:
    """A model's type as `form`, and as `model` the one that it is "a kind of", if any."""
    match = _HEADER.match(text.lower())
    assert match is not None
    spec = Spec(model_type(text), model=match[2] or "")
    if spec.form not in _MODELLED:
        raise UnsupportedError(f"a model of type {match[3].upper() or 'AKO'} is not modelled")
    body = _CATALOGUE_TEXT.sub(" ", _TOLERANCE.sub(" ", match[4])).strip()
    for chunk in re.split(r"[\s=()]+", body) if "," in body else ():
        refuse_decimal_comma(chunk)
    if body.startswith("("):
        body = body[1:]
    if body.count(")") > body.count("("):
        body = " ".join(body.rsplit(")", 1))
    found = [word for word in words(body) if word != "="]
    if len(found) % 2:
        raise UnsupportedError(
            "a model whose parameters are not pairs of name and value is not read"
        )
    aliases = _ALIASES if spec.form == "d" else _PASSIVE_ALIASES.get(spec.form, {})
    is_for_ngspice = dialect == "ngspice" and set(_PSPICE_ONLY).isdisjoint(found[::2])
    for name, text in zip(found[::2], found[1::2], strict=True):
        name = _COMMON_ALIASES.get(name, name)
        name = "tcv" if name == "tbv1" and is_for_ngspice else aliases.get(name, name)
        if name in _CAPACITANCES and dialect != "ngspice39":
            text = in_attofarads(text)
        if name in _MODELLED[spec.form]:
            spec.params[name] = value(text, dialect)
        elif not _is_inert(name, text):
            raise UnsupportedError(f"the model parameter {name.upper()} is not modelled")
    if spec.params.get("level", 1) not in (1, 2, 3) or spec.params.get("tlev", 0) not in (0, 1):
        raise UnsupportedError("this level of the diode model is not modelled")
    if spec.params.get("level") == 2 and dialect == "hspice":
        raise UnsupportedError("the Fowler-Nordheim diode is not modelled")
    return spec


def has_capped_values(model: Mapping[str, float]) -> bool:
    """Whether ngspice 39 would limit the grading or the potential of this diode."""
    return model.get("m", 0.5) > 0.9 or model.get("fc", 0.5) * model.get("vj", 1.0) > 1


def remarks(text: str, model: Mapping[str, float], dialect: str) -> Iterator[str]:
    """Where the model on this card is not read alike by every simulator."""
    for name in (*_PSPICE_ONLY, "defl"):
        if model.get(name):
            yield f"the model parameter {name.upper()} is applied, though ngspice ignores it"
    if model.get("tbv1"):
        yield "TBV1 raises BV by that fraction per kelvin, as in PSpice but not in ngspice"
    elif model.get("tcv") and "tbv1" in text.lower():
        yield "TBV1 lowers BV by so many volts per kelvin, as in ngspice 46 but not in PSpice"
    if model_type(text) != "d":
        return
    disputed = {
        "M above 0.9 or VJ above 1/FC": model.get("cjo") and has_capped_values(model),
        "ISR": model.get("isr"),
        "JSW": model.get("jsw") and any(model.get(name) for name in ("bv", "ikf", "ikr")),
    }
    taken, other = ("39", "ngspice") if dialect == "ngspice39" else ("46", "ngspice39")
    for feature, is_used in disputed.items():
        if is_used:
            yield f"a diode with {feature} follows ngspice {taken}; --dialect {other} differs"


def has_tolerance(text: str) -> bool:
    return _TOLERANCE.search(text.lower()) is not None


def _is_inert(name: str, text: str) -> bool:
    if name == "nbvl":  # It only shapes the current that IBVL sets.
        return True
    return name in _DESCRIPTIVE or (name in _OFF_AT_ZERO and number(text) == 0)
