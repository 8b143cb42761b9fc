"""Angle lists, as people save them."""

import codecs
import csv
import os
import re
import unicodedata
from pathlib import Path

import numpy as np

from fastkr._checks import warn
from fastkr.io.angles.mdoc import is_mdoc, parse_mdoc
from fastkr.io.contents import AngleList
from fastkr.io.frames import BadFileError, reading
from fastkr.io.names import role_of

LIST_SUFFIXES = (".txt", ".csv", ".dat", ".tlt", ".rawtlt", ".mdoc")
_LARGEST_LIST = 50_000_000  # bytes
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_DEGREES = re.compile(r"[°º˚]|(?<![a-z])deg(ree)?s?\b", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ian)?s?\b", re.IGNORECASE)
# A number with a stray mark before it, or with up to two letters in or after it.
_MISTYPED = re.compile(r"[^\w\s]*\d[\d\W]*([^\W\d][\d\W]*){0,2}|n/?a", re.IGNORECASE)
_LOOK_ALIKES = str.maketrans("OoIl", "0011")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?:\d\d|[23]D$")
# What comes before a row of numbers, as in "angles = 0, 1, 2, 3".
_LABEL = re.compile(r"^[^\W\d][\w ()]*[=:](?=\s*(?:[-+.\de]+[\s,;]+){3}[-+.\d])")
_COMMENT = re.compile(r"#|%|//|!")


def read_angles(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a list of angles from a text file, an ``.mdoc`` file or a ``.npy`` file.

    Parameters
    ----------
    path : path
        One column or one row of degrees, or a table with a column of angles. A title, comments,
        decimal commas and UTF-16 are understood. A title that says "rad" means radians.

    Returns
    -------
    ndarray, shape (views,)
        Radians.
    """
    return in_radians(read_angle_list(Path(path)))


def in_radians(angles: AngleList) -> np.ndarray:
    """Convert by the list's unit. With no unit it is degrees, unless that makes no scan."""
    values = np.asarray(angles.values, dtype=np.float64)
    if values.size != max(values.shape, default=1):
        raise BadFileError(f"{angles.source} has shape {values.shape}, and is not a list of angles")
    values = values.ravel()
    if not np.isfinite(values).all():
        index = int(np.argmin(np.isfinite(values)))
        raise BadFileError(f"{angles.source}: the angle at index {index} is {values[index]}")
    if angles.unit:
        if unit_in(angles.unit) is None:
            raise BadFileError(f"{angles.source} has the unit {angles.unit!r}, not deg or rad")
        return values if unit_in(angles.unit) == "rad" else np.radians(values)
    if len(values) >= 8 and 1 < np.ptp(values) < 6.4:
        warn(
            f"{angles.source} names no unit and spans only {np.ptp(values):.3g}, "
            "so it is taken as radians, not degrees"
        )
        return values
    return np.radians(values)


def unit_in(text: str) -> str | None:
    """The unit "deg" or "rad", if the text names one and not the other."""
    degrees, radians = _DEGREES.search(text), _RADIANS.search(text)
    return None if bool(degrees) == bool(radians) else "deg" if degrees else "rad"


def without_parked_ends(angles: np.ndarray) -> slice:
    """The part of a list that is left without the repeats at its ends.

    A log of every frame has them: the stage stands still for flats and darks.
    """
    steps = np.abs(np.diff(angles))
    moving = np.flatnonzero(steps > 0.05 * np.percentile(steps if len(steps) else 0, 75))
    return slice(int(moving[0]), int(moving[-1]) + 2) if len(moving) else slice(0, len(angles))


def read_angle_list(path: Path) -> AngleList:
    with reading(path):
        if path.stat().st_size > _LARGEST_LIST:
            raise BadFileError(f"{path} is too large to be a list of angles")
        raw = path.read_bytes()
        if raw.startswith(b"\x93NUMPY"):
            return AngleList(np.load(path, allow_pickle=False), None, str(path))
        text = _decode(raw, path)
        is_log = is_mdoc(text) or path.suffix.lower() == ".mdoc"
        return parse_mdoc(text, path) if is_log else _parse(text, path)


def read_text(path: Path) -> str:
    """In whichever encoding it was saved."""
    return _decode(path.read_bytes(), path)


def _decode(raw: bytes, path: Path) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif raw.count(0) > len(raw) / 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
        text = raw.decode(encoding, errors="replace")
    else:
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:  # digits are the same in every code page
            text = raw.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise BadFileError(f"{path} is not a text file")
    text = re.sub("[\ufeff\u200b\x1a]", "", re.sub("[º˚]", "°", text))
    return re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text))


def _parse(text: str, path: Path) -> AngleList:
    titles: list[str] = []
    lines: dict[int, str] = {}
    unit = None
    column, heading = _named_column(text.splitlines())
    for number, whole in enumerate(column, 1):
        line = _COMMENT.split(whole)[0]
        bare = re.sub(r"['\[\]]", " ", _RADIANS.sub(" ", _DEGREES.sub(" ", line)))
        bare = _LABEL.sub("", bare).strip(" \t,;")
        words = [word for word in re.split(r'[\s;,|"]+', bare) if word]
        # Under a heading, only a row of units or a rule may come before the angles.
        started = bool(lines) or (number > heading and re.search(r"\w", bare) is not None)
        if words and _NUMBER.fullmatch(words[0]) and (started or not _is_prose(words)):
            lines[number] = bare
            unit = unit or unit_in(line)
        elif words and (started or _is_mistyped(words)):
            raise BadFileError(f"{path}, line {number}: {whole.strip()[:40]!r} is not an angle")
        elif not lines:
            titles.append(whole.replace("_", " "))
    if not lines:
        raise BadFileError(f"{path} holds no angles")
    values = _only_column(_split(lines, path), path)
    return AngleList(values, unit or unit_in(" ".join(titles)), str(path))


def _named_column(lines: list[str]) -> tuple[list[str], int]:
    """Of a table with one heading that says angle, that column alone and the heading's line.

    Other lists as they are, and their last line.
    """
    for start, header in enumerate(lines[:100]):
        mark = next((mark for mark in "\t;|," if mark in header), " ")

        def cells(line: str, mark: str = mark) -> list[str]:
            if mark == " ":
                return re.split(r"\s+(?![(\[])", line.strip())
            return next(csv.reader([line], delimiter=mark, skipinitialspace=True))

        headings = cells(header.lstrip("#% ")) if header.strip("#% ") else []
        named = [column for column, text in enumerate(headings) if role_of(text) == "angles"]
        if len(headings) < 2 or len(named) != 1 or any(map(_NUMBER.fullmatch, headings)):
            continue
        rows = [
            cells(line) if _COMMENT.split(line)[0].strip(" " + mark) else []
            for line in lines[start + 1 :]
        ]
        widths = [len(row) for row in rows if row]
        if len(widths) > 1 and set(widths) == {len(headings)}:
            column = [_angle_cell(row, named[0]) if row else "" for row in rows]
            return [*lines[:start], headings[named[0]], *column], start + 1
    return lines, len(lines)


def _angle_cell(row: list[str], column: int) -> str:
    """Worded so that what is no angle is refused, and not skipped as a blank or a comment."""
    cell = row[column].strip()
    if row[0].strip().lower() in ("total", "sum", "mean", "average"):
        return row[0]
    return "n/a" if not cell or _COMMENT.match(cell) else cell


def _is_mistyped(words: list[str]) -> bool:
    """Whether a line before the first angle is an angle with a slip in it, and not a title."""
    first, rest = words[0], words[1:]
    if re.match(r"-[\d.]", first):
        return True
    if not all(map(_NUMBER.fullmatch, rest)) or _DATE.match(first):
        return False
    if rest and first in ("-", "+", "."):
        return True
    return bool(_MISTYPED.fullmatch(first) or _NUMBER.fullmatch(first.translate(_LOOK_ALIKES)))


def _is_prose(words: list[str]) -> bool:
    """A title that starts with a number, such as "181 angles"."""
    is_text = any(word.isalpha() and not _NUMBER.fullmatch(word) for word in words)
    return is_text and not words[0].startswith("-")


def _split(lines: dict[int, str], path: Path) -> dict[int, list[float]]:
    """Decide for the whole file whether commas part numbers or are decimal marks."""
    body = "\n".join(lines.values())
    if "." in body or "," not in body:
        decimal_commas = False
        mixed = re.search(r"(?m)^[+-]?\d+,\d+$", body)
        if mixed and not all("," in line for line in lines.values()):
            raise BadFileError(f"{path} mixes decimal points with commas, as in {mixed[0]!r}")
    elif re.search(r'[;\t]|"[+-]?\d+,\d+ *"', body):
        decimal_commas = True
    elif re.search(r',\d+,|,[ "+-]', body):
        decimal_commas = False
    else:
        decimal_commas = True
        _refuse_numbered_lines(list(lines.values()), path)
    if decimal_commas:
        lines = {number: re.sub(r'"\s*,|,\s*"|,\s', " ", line) for number, line in lines.items()}
    table = {}
    for number, line in lines.items():
        words = re.split(r'[\s;|"]+' if decimal_commas else r'[\s;|",]+', line)
        for word in filter(None, words):
            if not _NUMBER.fullmatch(word):
                raise BadFileError(f"{path}, line {number}: {word[:40]!r} is not an angle")
        table[number] = [float(word.replace(",", ".")) for word in words if word]
    return table


def _refuse_numbered_lines(lines: list[str], path: Path) -> None:
    pairs = [re.fullmatch(r"(\d+),(\d+)", line) for line in lines]
    if len(pairs) > 2 and all(pairs):
        first, second = np.array([pair.groups() for pair in pairs if pair], dtype=float).T
        if _counts_lines(first) and len(set(second)) > len(second) / 2:
            raise BadFileError(
                f"{path} is ambiguous: {lines[1]!r} could be an angle with a decimal comma, or a "
                "line number and an angle. Save it with decimal points"
            )


def _counts_lines(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _only_column(table: dict[int, list[float]], path: Path) -> np.ndarray:
    """One row, one column, or a column beside line numbers."""
    rows = list(table.values())
    width = len(rows[0])
    for number, row in table.items():
        if len(row) != width:
            raise BadFileError(
                f"{path}, line {number} has {len(row)} numbers and the first has {width}: "
                "give one column or one row of angles"
            )
    values = np.array(rows)
    if 1 in values.shape:
        return values.ravel()
    if width == 2 and _counts_lines(values[:, 0]) and np.ptp(values[:, 1]) > 0:
        return values[:, 1]
    raise BadFileError(
        f"{path} is ambiguous: it has {width} columns, and no single heading says 'angle'"
    )
