"""Scanners' text files, as they write them and as people and Windows save them again."""

import copy
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.parsers import expat

import numpy as np

from fastkr.io.angles.lists import read_text
from fastkr.io.frames import LONGEST_SIDE, BadFileError

_LARGEST = 50_000_000  # bytes
_HEADINGS = 3  # lines above a table, of which one may be all numbers
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PAIR = re.compile(r"([^=:]*)[=:](.*)")
_YES, _NO = ("1", "true", "yes", "on"), ("0", "false", "no", "off")


def text_of(path: Path) -> str:
    if path.stat().st_size > _LARGEST:
        raise BadFileError(f"{path} is too large to be a scanner's header")
    return read_text(path)


def _plain(name: str) -> str:
    return re.sub(r"\s+", "", name).lower().replace("μ", "u")


class Header:
    """Values by key, in any letter case and spacing. "Section/Key" is that of one section, and a
    bare key that of any. An empty value is an absent one.
    """

    def __init__(self, path: Path, entries: Iterable[tuple[str, str, str]]) -> None:
        self.path, self._within = path, ""
        self.sections: set[str] = set()
        self._values: dict[str, list[str]] = defaultdict(list)
        self._marks: Counter[str] = Counter()
        for section, key, value in entries:
            self.sections.add(_plain(section))
            if value := value.strip().strip('"').strip():
                for name in (f"{section}/{key}", key):
                    self._values[_plain(name)].append(value)
            if _NUMBER.fullmatch(value) and not _MAY_BE_THOUSANDS.fullmatch(value):
                self._marks.update(re.findall("[.,]", value))

    @classmethod
    def of_lines(cls, path: Path) -> "Header":
        """Of lines "key=value" or "key : value", under any "[section]"."""

        def entries() -> Iterator[tuple[str, str, str]]:
            section = ""
            for line in map(str.strip, text_of(path).splitlines()):
                if title := re.match(r"\[([^\]]*)\]", line):
                    yield (section := title[1]), "", ""
                elif pair := _PAIR.match(line):
                    yield section, pair[1], pair[2]

        return cls(path, entries())

    @classmethod
    def of_xml(cls, path: Path) -> "Header":
        """Of attributes. A section is an element with its parent, such as "volume/size"."""
        entries: list[tuple[str, str, str]] = []
        opened, parser = [""], expat.ParserCreate()

        def start(name: str, attributes: dict[str, str]) -> None:
            entries.extend((f"{opened[-1]}/{name}", *pair) for pair in attributes.items())
            opened.append(name)

        def refuse(*_: object) -> None:
            raise BadFileError(f"{path} has a DOCTYPE, and XML entities are never expanded")

        parser.StartElementHandler, parser.EndElementHandler = start, lambda _: opened.pop()
        parser.StartDoctypeDeclHandler = refuse
        try:
            parser.Parse(text_of(path).lstrip(), True)
        except expat.ExpatError as error:
            raise BadFileError(f"{path} is damaged XML: {error}") from error
        return cls(path, entries)

    def section(self, name: str) -> "Header":
        """The same, with keys looked up in this section alone."""
        if _plain(name) not in self.sections:
            raise BadFileError(f"{self.path} lacks its section {name}")
        part = copy.copy(self)
        part._within = f"{name}/"
        return part

    def _texts(self, key: str) -> list[str]:
        return self._values.get(_plain(self._within + key), [])

    def has(self, key: str) -> bool:
        return bool(self._texts(key))

    def text(self, key: str) -> str:
        """Empty if it is absent."""
        values = self._texts(key) or [""]
        if len({value.lower() for value in values}) > 1:
            raise self._twice(key, values)
        return values[0]

    def flag(self, key: str, default: bool = False) -> bool:
        word = self.text(key).lower()
        if word and word not in _YES + _NO:
            raise BadFileError(f"{self.path}: {key} is {word[:40]!r}, which is neither on nor off")
        return word in _YES if word else default

    def number(self, key: str, default: float | None = None) -> float:
        if not self.has(key):
            if default is None:
                raise BadFileError(f"{self.path} lacks a value for {key}")
            return default
        texts = self._texts(key)
        if len(numbers := {self._number(key, text) for text in texts}) > 1:
            raise self._twice(key, texts)
        return numbers.pop()

    def positive(self, key: str, default: float | None = None) -> float:
        if not (value := self.number(key, default)) > 0:
            raise BadFileError(f"{self.path}: {key} is {value:g}, but must be above 0")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        if (value := self.positive(key, default)) % 1 or value > LONGEST_SIDE:
            raise BadFileError(f"{self.path}: {key} is {value:g}, which is no possible count")
        return int(value)

    def _number(self, key: str, text: str) -> float:
        value = number_in(text := re.split(r"\s[#;]", text)[0].strip(' \t"'))  # less any comment
        if value is None:
            raise BadFileError(f"{self.path}: {key} is {text[:40]!r}, which is not a number")
        own, other = (",", ".") if "," in text else (".", ",")
        if _MAY_BE_THOUSANDS.fullmatch(text) and self._marks[other] > self._marks[own]:
            raise BadFileError(
                f"{self.path}: {key} is {text!r}, which is ambiguous beside numbers with a decimal "
                f"{other!r}: write it with that mark, or with none for thousands"
            )
        return value

    def _twice(self, key: str, values: list[str]) -> BadFileError:
        return BadFileError(f"{self.path} gives {key} more than once: {', '.join(values)[:80]}")


def number_in(text: str) -> float | None:
    """With a decimal point or comma."""
    text = text.strip(" \t\"'")
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace(",", "."))):
        return value
    return None


def table_in(path: Path, width: int, named: bool = False) -> tuple[list[str], np.ndarray]:
    """Each line's first cell, and the `width` numbers after it. The first is a number too unless
    the lines are `named`. Headings above the first such line are skipped.
    """
    labels, rows = [], []
    lines = [pair for pair in enumerate(text_of(path).splitlines(), 1) if re.search(r"\w", pair[1])]
    for place, (number, line) in enumerate(lines):
        first, *cells = _cells(line)
        values = [number_in(cell) for cell in cells]
        is_counted = number_in(first) is not None
        if len(values) >= width and None not in values[:width] and named != is_counted:
            labels.append(first)
            rows.append(values[:width])
        elif place < _HEADINGS and not is_counted:
            labels, rows = [], []
        elif rows or is_counted:
            raise BadFileError(
                f"{path}, line {number}: {line.strip()[:60]!r} lacks one of its {width} numbers"
            )
    if not rows:
        raise BadFileError(f"{path} holds no line of a view and then {width} numbers")
    return labels, np.array(rows)


def _cells(line: str) -> list[str]:
    """A comma is a decimal mark beside any other separator, and within quotes."""
    mark = next((mark for mark in (";", "\t", "|", ": ", ", ", ",") if mark in line), " ")
    parts = [""]
    for index, piece in enumerate(line.strip().split('"')):
        first, *rest = [piece] if index % 2 else piece.split(mark)
        parts[-1:] = [parts[-1] + first, *rest]
    return [part.strip(" :") for part in parts if part or mark != " "] or [""]


def by_view(path: Path, width: int, numbers: np.ndarray) -> np.ndarray:
    """The lines of a table whose first column has the views' numbers. It may lack the last."""
    labels, rows = table_in(path, width)
    line_of = {number_in(label): line for line, label in enumerate(labels)}
    if len(line_of) < len(labels):
        raise BadFileError(f"{path} has a view on more than one line")
    line_of.setdefault(int(numbers[-1]), line_of.get(int(numbers[-1]) - 1, -1))
    if lacking := [number for number in numbers.tolist() if line_of.get(number, -1) < 0]:
        raise BadFileError(f"{path} has no line for view {lacking[0]}")
    return rows[[line_of[number] for number in numbers.tolist()]]
