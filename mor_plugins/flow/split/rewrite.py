"""Write a deck back as it was typed, with some cards swapped for other lines."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from mor_plugins.errors import UnsupportedError
from mor_plugins.flow.split.names import callers_first, defined_by, words
from netlist.deck import Card, Deck, File, Scope

_END = re.compile(r"(?i)\s*\.end(\s|$)")
_WORD = re.compile(r"[^\s,()=]+")
_DATA_FILE = re.compile(r"""(?i)(\b\w*file\s*=\s*)("[^"]*"|'[^']*'|[^\s)]+)""")
# A simulator cannot include such a file, so its text is copied.
_PACKED, _WIDE = (".gz", ".bz2", ".xz"), ("utf-16", "utf-32")
DSPF_NET = re.compile(r"(?i)\s*\*\|\s*(NET|P|I|S)\b")
_INCLUDES = (".include", ".lib")


@dataclass(eq=False)
class Body:
    """One version of a scope. `edits` has the lines that take a card's place.

    A call that is not in `calls` reaches the definition as it was typed. A body that `is_only`
    takes the place of that, and its new lines still need what the cards that they replace did.
    """

    scope: Scope
    edits: dict[Card, Sequence[str]] = field(default_factory=dict)
    calls: dict[Card, Body] = field(default_factory=dict)
    is_only: bool = False

    @cached_property
    def has_new_wiring(self) -> bool:
        return self.is_only and any(card.kind in "rc" for card in self.edits)

    def drops(self, card: Card) -> bool:
        return card in self.edits and not self.is_only


def write_file(
    deck: Deck,
    top: Body,
    folder: Path,
    header: Sequence[str] = (),
    public: Iterable[Body | Scope] = (),
    *,
    library: bool = False,
) -> list[str]:
    """A deck to run, without the definitions that the edits made unnecessary, or a `library` to
    include, in which every definition is still there.

    `public` bodies keep their names. A scope among them stands for its body as typed.
    """
    writer = _Writer(deck, folder, public)
    writer.need([top])
    title = f"* {deck.path.name}" if deck.title is None else deck.title
    if library:
        title = title if title.startswith("*") else f"* {title}".rstrip()
        for scope in callers_first(deck.top.subcircuits.values()):
            if scope.parent is deck.top and scope not in writer.versions:
                writer.need([writer.original(scope)])
    else:
        used = set(callers_first([deck.top]))
        writer.as_typed.update(callers_first(s for s in deck.subcircuits if s not in used))
    writer.choose_names()
    return [title, *header, *writer.top_level(top, ends=not library)]


def write_definition(
    deck: Deck, root: Body | Scope, folder: Path, others: Iterable[Body] = ()
) -> list[str]:
    """One definition, with the definitions, models and parameters that it needs."""
    writer = _Writer(deck, folder, [root, *others])
    writer.choose_names()
    texts = (
        card.text
        for versions in writer.versions.values()
        for version in versions
        for card in (version.scope.header, *version.scope.cards)
        if card and not version.drops(card)
    )
    bodies = [version for versions in writer.versions.values() for version in versions]
    new = [x for body in bodies for lines in body.edits.values() for x in lines if x[0] != "*"]
    wanted = _supporting(deck.top, [*texts, *(line for line in new if "{" in line or "'" in line)])
    devices_stay = any(card.opaque for scope in writer.versions for card in scope.cards)
    for card in deck.top.cards:
        unread = card.kind in _INCLUDES and card.spec is None
        if card.kind == ".global" or (devices_stay and (unread or "scale" in words(card.text))):
            wanted.add(card)
    lines = writer.top_level(Body(deck.top), ends=False, only=wanted)
    return [f"* {writer.public[0].scope.typed_name} from {deck.path.name}", *lines]


def _supporting(top: Scope, texts: Iterable[str]) -> set[Card]:
    """The top level's parameters, functions and models that `texts` use, however indirectly."""
    defining = defaultdict(list)
    for card in top.cards:
        for name in defined_by(card):
            defining[name].append(card)
    found: set[Card] = set()
    pending = list(texts) if defining else []
    while pending:
        for word in words(pending.pop()):
            for card in defining.pop(word, ()):
                found.add(card)
                pending.append(card.text)
    return found


class _Writer:
    def __init__(self, deck: Deck, folder: Path, public: Iterable[Body | Scope]) -> None:
        self.deck, self.folder = deck, folder.resolve()
        self.versions: dict[Scope, dict[Body, None]] = {}
        self.as_typed: set[Scope] = set()
        self.renamed: dict[Body, str] = {}
        public = list(public)
        self._originals = {b.scope: b for b in public if isinstance(b, Body) and b.is_only}
        self.public = [b if isinstance(b, Body) else self.original(b) for b in public]
        self.need(self.public)

    def original(self, scope: Scope) -> Body:
        return self._originals.setdefault(scope, Body(scope))

    def callee(self, body: Body, card: Card) -> Body:
        assert card.target is not None
        return body.calls.get(card) or self.original(card.target)

    def reach(self, roots: Iterable[Body], within: Scope | None = None) -> dict[Body, None]:
        found = dict.fromkeys(roots)
        pending = list(found)
        for body in pending:
            for card in body.scope.cards:
                if not card.target or body.drops(card):
                    continue
                callee = self.callee(body, card)
                if callee not in found and (not within or within in card.target.outward()):
                    found[callee] = None
                    pending.append(callee)
        return found

    def need(self, roots: Iterable[Body]) -> None:
        for body in self.reach(roots):
            self.versions.setdefault(body.scope, {})[body] = None

    def choose_names(self) -> None:
        """One version of each definition keeps its name, and the others get new ones."""
        taken = {scope.name for scope in self.deck.subcircuits}
        holders = {body.scope: body for body in self.public}
        for scope, versions in self.versions.items():
            original = self.original(scope)
            holder = holders.get(scope, original if original in versions else next(iter(versions)))
            count = 1
            for body in versions:
                while body is not holder and body not in self.renamed:
                    count += 1
                    name = f"{scope.typed_name}_{count}"
                    if name.lower() not in taken:
                        taken.add(name.lower())
                        self.renamed[body] = name

    def top_level(
        self, top: Body, *, ends: bool = True, only: set[Card] | None = None
    ) -> list[str]:
        """The deck's own file after its title: all of it, or `only` these cards and definitions."""
        file = self.deck.files[0]
        first = 1 if self.deck.title is None else 2
        final = next((card for card in reversed(self.deck.top.cards) if card.file is file), None)
        # What follows `.end` and was not read would count once that line is gone.
        last = final.last if final and final.kind == ".end" and not ends else len(file.lines)
        lines, _ = _Text(self, top, self.versions, only).between(file, first, last)
        return lines if ends else [line for line in lines if not _END.match(line)]

    def definition(self, body: Body) -> tuple[list[str], bool]:
        """The lines of one version, and whether they differ from what was typed."""
        scope = body.scope
        header, end = scope.header, scope.end
        assert header is not None
        if end is None or end.file is not header.file:
            raise UnsupportedError("this .subckt does not end in its own file", header.where)
        inner: dict[Scope, dict[Body, None]] = {}
        for version in self.reach([body], within=scope) if scope.subcircuits else ():
            inner.setdefault(version.scope, {})[version] = None
        text = _Text(self, body, inner)
        lines, changed = text.between(header.file, header.last + 1, end.first - 1)
        if name := self.renamed.get(body):
            closing = f"{end.text.split()[0]} {name}"
            return [_with_word(header.text, 1, scope.name, name), *lines, closing], True
        return [*header.lines, *lines, *end.lines], changed

    def path_to(self, target: Path) -> str:
        """A file's name as seen from the output's folder."""
        target = target.resolve()
        try:
            near = Path(os.path.commonpath([target, self.folder])) != Path(target.anchor)
        except ValueError:  # They are on different drives.
            near = False
        return Path(os.path.relpath(target, self.folder) if near else target).as_posix()

    def moves(self, card: Card) -> bool:
        return card.file.path.resolve().parent != self.folder

    def relocated(self, card: Card) -> list[str]:
        """An include card that finds its file from the output's folder."""
        if not self.moves(card):
            return card.lines
        path = self.path_to(card.spec.path)
        directive, *rest = card.text.split()
        is_section = card.kind == ".lib" and card.spec.first > 1
        quoted = f'"{path}"' if re.search(r"[^\w./+-]", path) else path
        return [" ".join([directive, quoted, *(rest[-1:] if is_section else ())])]

    def with_data_files(self, card: Card) -> list[str]:
        """A card that we do not model, with the path of each `file=` beside it put right."""

        def fixed(match: re.Match[str]) -> str:
            data = card.file.path.parent / match[2].strip("\"'")
            return f'{match[1]}"{self.path_to(data)}"' if os.path.isfile(data) else match[0]

        if not _DATA_FILE.search(card.text) or not self.moves(card):
            return card.lines
        return [_DATA_FILE.sub(fixed, line) for line in card.lines]


class _Text:
    """The lines of one body, through the files that it includes."""

    def __init__(
        self,
        writer: _Writer,
        body: Body,
        versions: dict[Scope, dict[Body, None]],
        only: set[Card] | None = None,
    ) -> None:
        self.writer, self.body, self.versions, self.only = writer, body, versions, only
        self.cards: dict[File, list[Card]] = defaultdict(list)
        for card in body.scope.cards:
            self.cards[card.file].append(card)

    def between(self, file: File, first: int, last: int) -> tuple[list[str], bool]:
        lines: list[str] = []
        changed, position, after_edit = False, first, False
        edits = self.body.edits
        for card in self.cards[file]:
            new, differs = (edits[card], True) if card in edits else self._statement(card)
            edited = card in edits or not new
            # Comments among replaced cards would describe what is no longer there.
            if position < card.first and self.only is None:
                gap = file.lines[position - 1 : card.first - 1]
                if self.body.has_new_wiring:
                    gap = _without_nets(gap)
                lines += filter(_is_statement, gap) if edited and after_edit else gap
            lines += new
            changed |= differs
            closing = card.spec.end if card.kind == ".subckt" else None
            position, after_edit = (closing or card).last + 1, edited
        if self.only is None:
            lines += file.lines[position - 1 : last]
        return lines, changed

    def _statement(self, card: Card) -> tuple[list[str], bool]:
        if card.kind == ".subckt":
            return self._definitions(card.spec)
        if card.kind in _INCLUDES and card.spec is not None:
            return self._include(card)
        if self.only is not None and card not in self.only:
            return [], not defined_by(card)
        if card.target and (name := self.writer.renamed.get(self.writer.callee(self.body, card))):
            return [_with_word(card.text, 1 + len(card.nodes), card.target.name, name)], True
        return self.writer.with_data_files(card) if card.opaque else card.lines, False

    def _definitions(self, scope: Scope) -> tuple[list[str], bool]:
        bodies = list(self.versions.get(scope, ()))
        untouched = scope.parent is not self.writer.deck.top and not self.body.edits
        if not bodies and (scope in self.writer.as_typed or untouched):
            bodies = [self.writer.original(scope)]
        written = [self.writer.definition(body) for body in bodies]
        return [line for lines, _ in written for line in lines], any(new for _, new in written)

    def _include(self, card: Card) -> tuple[list[str], bool]:
        file: File = card.spec
        last = file.last or len(file.lines)
        lines, changed = self.between(file, file.first, last)
        mostly_gone = 2 * len(lines) < last - file.first
        unreadable = file.path.suffix in _PACKED or file.encoding.startswith(_WIDE)
        if changed or mostly_gone or unreadable or not lines:
            return [line for line in lines if not _END.match(line)], True
        return self.writer.relocated(card), False


def _without_nets(lines: Iterable[str]) -> list[str]:
    """DSPF's comments on nets and their nodes, which new wiring makes untrue."""
    kept, is_dropped = [], False
    for line in lines:
        is_dropped = bool(DSPF_NET.match(line)) or (is_dropped and line.startswith("*+"))
        if not is_dropped:
            kept.append(line)
    return kept


def _is_statement(line: str) -> bool:
    return line.lstrip().startswith(".")


def _with_word(text: str, position: int, old: str, new: str) -> str:
    """`text` with `new` for the first `old` among its words from `position` on."""
    matches = [m for k, m in enumerate(_WORD.finditer(text)) if k >= position]
    word = next(match for match in matches if match[0].lower() == old)
    return text[: word.start()] + new + text[word.end() :]
