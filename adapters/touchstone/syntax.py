"""The text of a Touchstone file, version 1 or 2, as numbers and settings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mor_plugins.errors import InputError, Location, UnsupportedError
from netlist.errors import shortened
from netlist.spice.text import stream_text

_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_PORTS_IN_NAME = re.compile(r"\.[syzgh](\d+)p(?:\.gz|\.bz2)?$", re.IGNORECASE)
_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")
_LABEL = re.compile(r"port\s*\[?(\d+)\]?\s*[=:]\s*(\S.*)", re.IGNORECASE)
_WAVES = re.compile(r"uses the (power|pseudo|traveling) definition")
_NOISE_COLUMNS = 5


@dataclass
class Contents:
    """What a file says. Each of `records` is a frequency and its pairs of numbers.

    `impedances` has, for each record, the reference impedances that a field solver wrote in a
    comment, and `waves` says how waves are defined for those.
    """

    path: Path
    ports: int = 0
    is_version_2: bool = False
    unit: float = 0.0
    kind: str = "s"
    form: str = "ma"
    ohms: list[float] = field(default_factory=lambda: [50.0])
    triangle: str = "full"
    by_columns: bool = True
    modes: list[str] = field(default_factory=list)
    records: list[list[float]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    labels: dict[int, str] = field(default_factory=dict)
    impedances: list[list[float]] = field(default_factory=list)
    waves: str = "traveling"
    has_noise: bool = False

    @property
    def width(self) -> int:
        """How many numbers a record has."""
        n = self.ports
        return 1 + (2 * n * n if self.triangle == "full" else n * (n + 1))


def parse(path: Path) -> Contents:
    parser = _Parser(path)
    for number, line in enumerate(_lines(path), 1):
        parser.where = Location(str(path), number)
        parser.take(line)
    parser.finish()
    return parser.found


def _lines(path: Path) -> Iterator[str]:
    try:
        for piece in stream_text(path):
            yield from piece.removesuffix("\n").split("\n")
    except InputError as error:
        raise InputError(error.cause.replace("netlist", "Touchstone file"), error.where) from error


class _Parser:
    """`section` is the last keyword whose lines may go on."""

    def __init__(self, path: Path) -> None:
        named = _PORTS_IN_NAME.search(path.name)
        self.found = Contents(path, int(named[1]) if named else 0)
        self.where, self.section = Location(str(path)), ""
        self.promised: int | None = None
        self.has_order = self.in_impedances = False

    def take(self, line: str) -> None:
        text, _, comment = (part.strip() for part in line.partition("!"))
        if not text:
            self._comment(comment)
            return
        self.in_impedances = False
        keyword = _KEYWORD.match(text)
        name = " ".join(keyword[1].lower().replace("_", " ").split()) if keyword else ""
        if self.section in ("end", "begin information") and name != "end information":
            return
        if keyword:
            self._keyword(name, keyword[2].lower().split())
        elif text[0] == "#":
            self._options(text[1:].lower().split())
        elif self.section == "mixed-mode order" and text[0].isalpha():
            self.found.modes += text.lower().split()
        elif self.section == "reference" and len(self.found.ohms) < self.found.ports:
            self.found.ohms += self._resistances(text.split())
        elif self.section != "noise data":
            self._data(text.split())

    def finish(self) -> None:
        found, whole = self.found, Location(self.where.file)
        if not found.records:
            raise InputError("the file has no network data", whole)
        if len(last := found.records[-1]) < found.width:
            cause = f"the last frequency has {len(last) - 1} of its {found.width - 1} numbers"
            raise InputError(
                f"{cause}: the file is cut short", whole._replace(line=found.lines[-1])
            )
        if self.promised not in (None, count := len(found.records)):
            raise InputError(
                f"the file promises {self.promised} frequencies, but has {count}", whole
            )
        if len(found.ohms) not in (1, found.ports):
            raise InputError(f"{found.ports} ports have {len(found.ohms)} references", whole)
        is_ambiguous = found.ports == 2 and found.triangle == "full" and not self.has_order
        if found.is_version_2 and is_ambiguous:
            raise InputError("[Two-Port Data Order] is missing, so S21 may be S12", whole)

    def _comment(self, comment: str) -> None:
        found, words = self.found, comment.lower()
        if words.startswith("port impedance") and found.records:
            found.impedances.append([])
            words, self.in_impedances = words.removeprefix("port impedance"), True
        if self.in_impedances:
            try:
                found.impedances[-1] += [float(word) for word in words.split()]
            except ValueError:
                self.in_impedances = False
        elif label := _LABEL.match(comment):
            found.labels[int(label[1])] = label[2]
        elif waves := _WAVES.search(words):
            found.waves = waves[1]

    def _options(self, words: list[str]) -> None:
        found = self.found
        if found.unit:  # Only the first option line counts.
            return
        found.unit = _UNITS["ghz"]
        while words:
            word = words.pop(0)
            if word in _UNITS:
                found.unit = _UNITS[word]
            elif word in ("s", "y", "z", "g", "h"):
                found.kind = word
            elif word in ("ma", "db", "ri"):
                found.form = word
            elif word == "r":
                count = next((k for k, x in enumerate(words) if x[0].isalpha()), len(words))
                found.ohms, words = self._resistances(words[:count]) or found.ohms, words[count:]
            else:
                raise self._error(f"the option line has an unknown word, {shortened(word)!r}")

    def _keyword(self, name: str, words: list[str]) -> None:
        found, self.section = self.found, name
        if name == "version":
            if words not in (["2.0"], ["2.1"]):
                raise UnsupportedError("only Touchstone 1, 2.0 and 2.1 are read", self.where)
            found.is_version_2 = True
        elif found.records and name not in ("noise data", "end"):
            raise self._error(f"[{shortened(name)}] must come before the data")
        elif name == "number of ports":
            found.ports = self._count(name, words)
        elif name == "number of frequencies":
            self.promised = self._count(name, words)
        elif name == "two-port data order":
            found.by_columns = self._choice(name, words, "21_12", "12_21") == "21_12"
            self.has_order = True
        elif name == "matrix format":
            found.triangle = self._choice(name, words, "full", "lower", "upper")
        elif name == "reference":
            found.ohms = self._resistances(words)
        elif name == "mixed-mode order":
            found.modes = words
        elif name in ("noise data", "number of noise frequencies"):
            found.has_noise = True
        elif name not in ("network data", "begin information", "end information", "end"):
            raise UnsupportedError(f"the keyword [{shortened(name)}] is not known", self.where)

    def _data(self, words: list[str]) -> None:
        found, records = self.found, self.found.records
        if not found.unit:
            raise self._error("the option line, such as '# GHz S MA R 50', must come first")
        if not found.ports:
            raise self._error("the ports must be counted, by [Number of Ports] or a suffix as .s2p")
        numbers = self._numbers(words)
        is_first = not records or len(records[-1]) == found.width
        if is_first and records and numbers[0] <= records[-1][0]:
            if found.ports == 2 and len(numbers) == _NOISE_COLUMNS and not found.is_version_2:
                self.section, found.has_noise = "noise data", True
                return
            if numbers[0] < records[-1][0]:
                raise self._error(f"the frequency {words[0]} is below the one before it")
        if is_first:
            if numbers[0] < 0:
                raise self._error(f"the frequency {words[0]} is negative")
            records.append([])
            found.lines.append(self.where.line or 0)
        records[-1] += numbers
        # Version 1 keeps pairs on one line, which shows a file with another number of ports.
        if len(records[-1]) > found.width or not (found.is_version_2 or len(records[-1]) % 2):
            raise self._error(
                f"the numbers do not fit: each frequency of a {found.ports}-port starts a line, "
                f"and has {found.width // 2} pair{'s' * (found.ports > 1)} after it"
            )

    def _numbers(self, words: list[str]) -> list[float]:
        numbers = []
        for word in words:
            try:
                number = float(word)
            except ValueError:
                number = math.nan
            is_silence = number == -math.inf and self.found.form == "db"
            if not (math.isfinite(number) or is_silence):
                raise self._error(f"{shortened(word)!r} is not a number")
            numbers.append(number)
        return numbers

    def _resistances(self, words: list[str]) -> list[float]:
        if min(ohms := self._numbers(words), default=1.0) <= 0:
            raise self._error("a reference resistance must be positive")
        return ohms

    def _count(self, name: str, words: list[str]) -> int:
        if len(words) != 1 or not re.fullmatch(r"0*[1-9][0-9]{0,9}", words[0]):
            raise self._error(f"[{name}] needs a whole number above 0")
        return int(words[0])

    def _choice(self, name: str, words: list[str], *known: str) -> str:
        if len(words) != 1 or words[0] not in known:
            raise self._error(f"[{name}] must be {' or '.join(known)}")
        return words[0]

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self.where)
