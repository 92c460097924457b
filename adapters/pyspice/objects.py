"""A result as an object of PySpice or of InSpice, whose module of netlists is `library`.

Its lines pass the same filter as a deck that we run, because that library will run them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from adapters.pyspice.elements import fill
from adapters.spice.export import text
from mor_plugins.errors import UnsupportedError
from mor_plugins.flow.split import Split
from mor_plugins.results import BlockResult, Reduction
from mor_plugins.systems.base import System
from netlist.deck import GROUND, Deck, Scope
from netlist.spice import parse_deck
from netlist.writing import carded_lines

# What InSpice 1.6 prints in place of each parameter of a definition.
_LOST_PARAMETER = "f{key}={value}"


def text_of(netlist: Any) -> str:
    """What the library would hand to ngspice, with the parameters that it loses put back."""
    return _repaired(str(netlist), netlist)


def _repaired(text: str, netlist: Any) -> str:
    if _LOST_PARAMETER not in text:
        return text
    for each in _definitions(netlist):
        header = " ".join(map(str, [".subckt", each.name, *each.external_nodes]))
        lost = " ".join([header, *[_LOST_PARAMETER] * len(each.parameters)])
        typed = " ".join([header, *(f"{name}={value}" for name, value in each.parameters.items())])
        text = text.replace(lost, typed, 1)
    return text


def _definitions(netlist: Any) -> Iterator[Any]:
    if hasattr(type(netlist), "external_nodes"):
        yield netlist
    for inner in netlist.subcircuits:
        yield from _definitions(inner)


def as_subcircuit(result: object, library: Any) -> Any:
    """The definition that was reduced, with all that it needs inside it.

    A circuit becomes a definition without its sources: the pins are their nodes, then those kept.
    """
    reduction = _reduction(result)
    split: Split | None = reduction.split
    deck = _written(reduction)
    if split and not (split.subckt or split.deck.is_library):
        return _without_sources(deck, split, library)
    called = {card.target for scope in deck.subcircuits for card in scope.cards}
    roots = [scope for scope in deck.top.subcircuits.values() if scope not in called]
    if len(roots) != 1:
        raise UnsupportedError("this result has several subcircuits: reduce one, with subckt=")
    support = [card for card in deck.top.cards if card is not roots[0].header]
    return _subcircuit(deck, replace(roots[0], cards=[*support, *roots[0].cards]), library)


def as_circuit(result: object, library: Any) -> Any:
    """The whole deck, without analyses and probes: PySpice adds its own."""
    deck = result if isinstance(result, Deck) else _written(_reduction(result))
    circuit = library.Circuit("circuit" if deck is result else "reduced circuit")
    fill(circuit, carded_lines(deck), partial(_empty_subcircuit, library))
    return circuit


def _reduction(result: object) -> Reduction:
    if isinstance(result, System):
        block = BlockResult("model", result.order, order=result.order, system=result)
        return Reduction(result, [block], 0.0, None)
    if not isinstance(result, Reduction):
        raise UnsupportedError(f"a {type(result).__name__} cannot become a PySpice circuit")
    return result


def _written(reduction: Reduction) -> Deck:
    path = reduction.split.deck.path if reduction.split else Path("model.sub")
    return parse_deck(text(reduction, path.parent), path, dialect="ngspice")


def _without_sources(deck: Deck, split: Split, library: Any) -> Any:
    sensed = {name for card in deck.top.cards for name in card.reads_elements}
    own = split.deck.top.by_name.keys() - sensed
    sources = [card for card in deck.top.elements if card.kind in "vi" and card.name in own]
    nodes = [*(node for card in sources for node in card.nodes), *split.keep]
    pins = tuple(node for node in dict.fromkeys(nodes) if node != GROUND)
    cards = [card for card in deck.top.cards if card not in sources]
    return _subcircuit(deck, Scope(typed_name="reduced", typed_pins=pins, cards=cards), library)


def _subcircuit(deck: Deck, scope: Scope, library: Any) -> Any:
    subcircuit = _empty_subcircuit(library, scope.typed_name, scope.typed_pins, scope.defaults)
    fill(subcircuit, carded_lines(replace(deck, top=scope)), partial(_empty_subcircuit, library))
    return subcircuit


def _empty_subcircuit(
    library: Any, name: str, pins: Sequence[str], parameters: Mapping[str, str]
) -> Any:
    subcircuit = _faithful(library.SubCircuit)(name, *pins)
    subcircuit.parameters.update(parameters)
    return subcircuit


@cache
def _faithful(kind: Any) -> Any:
    """`kind`, or a subclass that prints its parameters if `kind` loses them."""
    if _LOST_PARAMETER not in str(kind("trial", "pin", gain=1)):
        return kind
    return type(kind.__name__, (kind,), {"__str__": lambda own: _repaired(kind.__str__(own), own)})
