"""A SPICE deck as it was typed: files, cards and subcircuit scopes.

Names are in lower case and local to their scope, and ground is "0". `netlist.flatten` turns a
deck into numbers.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from netlist.analyses import Analysis, Probe
from netlist.errors import Location, UnsupportedError
from netlist.measurements import Measurement
from netlist.writing import deck_text

GROUND = "0"
NGSPICE = ("ngspice", "ngspice39")  # the dialects of its versions 46 and 39
_MAX_NOTES = 100


@dataclass(eq=False, repr=False)
class File:
    """One reading of a file: a file that is included twice gives two.

    `lines` are all its physical lines, decoded and without their ends. `included_by` is the
    `.include` or `.lib` card, or None for the deck itself. That card stands for the lines `first`
    to `last`, counted from 1: all of them, or the inside of one `.lib` section.
    """

    path: Path
    lines: list[str]
    encoding: str = "utf-8"
    included_by: Card | None = None
    first: int = 1
    last: int = 0

    def __repr__(self) -> str:
        return f"File({str(self.path)!r})"


@dataclass(eq=False, repr=False, slots=True)
class Card:
    """One statement, on the physical lines `first` to `last` of `file`, counted from 1.

    `kind` is an element's letter ("r", "x") or a directive in its usual spelling (".tran",
    ".subckt", ".ends", ".include", ".lib", ".model"). A whole `.control` block is one card.
    `text` is the statement as typed, on one line and without comments.

    `nodes` are the terminals that carry current; for an X call, one per pin. `reads_nodes` and
    `reads_elements` are what a controlled source, a behavioural element or a K senses.

    `spec` is the number of a plain R, C or L, the `Scope` of a `.subckt`, the `File` of an
    `.include` or `.lib` (None if it was not read), and otherwise the reader's own business.
    `target` is the definition that an X calls, or None if that is missing.

    `opaque` says why we cannot model the card. `varies` says why its value changes from run to
    run: it simulates at its nominal value, but must not be folded into a reduced model.
    """

    kind: str
    name: str
    file: File
    first: int
    last: int
    text: str
    nodes: tuple[str, ...] = ()
    spec: Any = None
    reads_nodes: tuple[str, ...] = ()
    reads_elements: tuple[str, ...] = ()
    target: Scope | None = None
    opaque: str = ""
    varies: str = ""

    @property
    def where(self) -> Location:
        return Location(str(self.file.path), self.first)

    @property
    def lines(self) -> list[str]:
        return self.file.lines[self.first - 1 : self.last]

    @property
    def is_element(self) -> bool:
        return self.kind[0] != "."

    @property
    def untouchable(self) -> str:
        """Why a reduction must leave this card as typed, or "" if it need not."""
        return self.opaque or self.varies

    def __repr__(self) -> str:
        return f"Card({self.text[:60]!r} at {self.where})"


def where(card: Card | None) -> Location | None:
    return card.where if card else None


@dataclass(eq=False, repr=False)
class Scope:
    """The top level of a deck, whose name is "", or the body of one `.subckt`.

    `cards` are in reading order: the cards of an included file follow its `.include` card. A
    nested definition appears as its `.subckt` card only, and its `.ends` card is its own `end`.
    `defaults` are the header's parameters and `params` those of `.param` cards, as typed.

    `named_nodes` and `named_elements` are the local names that must survive a reduction, since a
    directive, a control block or an opaque card names them in some instance of this scope.
    """

    name: str = ""
    pins: tuple[str, ...] = ()
    parent: Scope | None = None
    header: Card | None = None
    end: Card | None = None
    typed_name: str = ""
    typed_pins: tuple[str, ...] = ()
    defaults: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    cards: list[Card] = field(default_factory=list)
    subcircuits: dict[str, Scope] = field(default_factory=dict)
    named_nodes: set[str] = field(default_factory=set)
    named_elements: set[str] = field(default_factory=set)
    # The reader's own tables. `uses` are the parameters that this scope or its calls look up.
    models: dict[str, Card] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)
    formulas: dict[str, Any] = field(default_factory=dict)
    conditions: dict[Card, Any] = field(default_factory=dict)
    uses: tuple[str, ...] = ()
    optional_pins: dict[str, str] = field(default_factory=dict)  # and the node of each by default

    @property
    def elements(self) -> list[Card]:
        return [card for card in self.cards if card.kind[0] != "."]

    def walk(self) -> Iterator[Scope]:
        """This scope and every definition inside it."""
        yield self
        for scope in self.subcircuits.values():
            yield from scope.walk()

    def outward(self) -> Iterator[Scope]:
        """This scope, then those that enclose it."""
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.parent

    def find(self, name: str) -> Scope | None:
        """The definition that a call to `name` from here reaches."""
        name = name.lower()
        return next((s.subcircuits[name] for s in self.outward() if name in s.subcircuits), None)

    def model(self, name: str) -> tuple[Scope, Card] | None:
        """The `.model` card that `name` means here, and the scope that has it."""
        return next(((s, s.models[name]) for s in self.outward() if name in s.models), None)

    @cached_property
    def node_names(self) -> set[str]:
        return {*self.pins, *itertools.chain.from_iterable(card.nodes for card in self.cards)}

    @cached_property
    def intricate(self) -> list[Card]:
        """The cards other than plain R, C and L, which are most of a large netlist."""
        return [card for card in self.cards if card.spec.__class__ is not float]

    @cached_property
    def by_name(self) -> dict[str, Card]:
        """The elements, by name."""
        return {card.name: card for card in self.cards if card.kind[0] != "."}

    def spelling(self, name: str) -> str:
        """A local node or element name in the letter case in which it was first typed."""
        return self._spellings.get(name, name)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        typed = list(self.typed_pins)
        for card in self.elements:
            if not card.text.islower():
                typed += re.split(r"[\s,()=]+", card.text)
        return {word.lower(): word for word in reversed(typed)}

    def __repr__(self) -> str:
        return f"Scope({self.name!r}, {len(self.cards)} cards)"


@dataclass(eq=False, repr=False)
class Deck:
    """A SPICE deck or library, with all that it includes.

    path            The file that it stems from, for messages. A reduced deck has the path of its
                    original, so simulate `text()` and never this file.
    title           The first line, or None where that is already a card, as in many libraries.
    top             The cards of the top level, and the definitions of subcircuits.
    files           Each reading of a file, beginning with the deck's own.
    analyses        What to run. Each has a `kind`: "op", "dc", "ac", "noise" or "tran".
    probes          The output columns. It is empty if the deck names none.
    options         The values on `.options` cards.
    temperature     In degrees Celsius.
    globals         The nodes on `.global` cards.
    dialect         The simulator for which the cards were typed, such as "ngspice" or "hspice".
    notes           What was assumed in reading it.
    named_nodes     The flat names of the nodes that directives and control blocks use.
    named_elements  The same for elements. Each scope has both in its own terms.
    unsupported     An error for each analysis or probe that is legal but was left out.
    grounds         Other names of node 0.
    max_elements    The limit on the size of the flat circuit.
    is_dialect_guessed  Whether the dialect was detected, and not named.
    measurements    The `.meas` cards, and the `meas` lines of control blocks.
    watched         The other signals that a control block, `.four` or `.fft` names.
    live            The swept names that a model may follow, so that no card `varies` by them.
    settings        Values of parameters that hold in every use of a scope, whatever is typed.
    """

    path: Path
    title: str | None = None
    top: Scope = field(default_factory=Scope)
    files: list[File] = field(default_factory=list)
    analyses: list[Analysis] = field(default_factory=list)
    probes: list[Probe] = field(default_factory=list)
    options: dict[str, float | str | bool] = field(default_factory=dict)
    temperature: float = 27.0
    globals: set[str] = field(default_factory=set)
    dialect: str = "ngspice"
    notes: list[str] = field(default_factory=list)
    named_nodes: set[str] = field(default_factory=set)
    named_elements: set[str] = field(default_factory=set)
    unsupported: list[UnsupportedError] = field(default_factory=list)
    grounds: frozenset[str] = frozenset()
    max_elements: int = 10_000_000
    is_dialect_guessed: bool = False
    measurements: list[Measurement] = field(default_factory=list)
    watched: list[Probe] = field(default_factory=list)
    live: frozenset[str] = frozenset()
    settings: Mapping[Scope, Mapping[str, float]] = field(default_factory=dict)

    @property
    def is_library(self) -> bool:
        """Whether it has only definitions, and no element at the top level."""
        return not any(card.is_element for card in self.top.cards)

    @property
    def paths(self) -> list[Path]:
        """Every file that was read, once."""
        return list(dict.fromkeys(file.path for file in self.files))

    @property
    def subcircuits(self) -> list[Scope]:
        """Every definition, nested ones too."""
        return list(self.top.walk())[1:]

    def probes_of(self, analysis: Analysis) -> list[Probe]:
        """Find the probes that belong to an analysis.

        analysis  One of `analyses`.

        Returns those of `probes` that are for its kind or for every kind.
        """
        if analysis.kind == "noise":  # Its columns are always the same.
            return []
        return [probe for probe in self.probes if probe.analysis in (None, analysis.kind)]

    def text(self) -> str:
        """Write the netlist to simulate, with includes in place and nothing that can execute.

        Returns a title, the circuit's cards as typed, a `.save` card for each signal that `probes`
        read, the cards of `analyses`, and `.end`. A sweep over an uneven list of points takes one
        card for each point. A card that could run a program is an `UnsupportedError`.
        """
        return deck_text(self)

    def note(self, text: str) -> None:
        """Add to `notes`, which has each sentence once and stops at a hundred.

        text  The sentence.
        """
        if len(self.notes) >= _MAX_NOTES:
            text = "further notes are left out"
        if text not in self.notes:
            self.notes.append(text)

    def __repr__(self) -> str:
        return f"Deck({str(self.path)!r})"
