"""Tilt angles from the .mdoc files of SerialEM and of Thermo Fisher's Tomography."""

import re
from pathlib import Path

import numpy as np

from fastkr.io.contents import AngleList
from fastkr.io.frames import BadFileError

_SECTION = re.compile(r"(?im)^\s*\[\s*ZValue\s*=\s*(\d+)\s*\]")


def is_mdoc(text: str) -> bool:
    return _SECTION.search(text) is not None


def parse_mdoc(text: str, path: Path) -> AngleList:
    """In the order of the stack's sections, which ZValue numbers from 0."""
    tilts: dict[int, float | None] = {}
    section = None
    for number, line in enumerate(text.splitlines(), 1):
        key, _, value = (part.strip() for part in line.partition("="))
        if key.startswith("["):
            section = int(match[1]) if (match := _SECTION.match(line)) else None
            if section is not None:
                tilts[section] = None  # a section that was taken again is listed again
        elif key.lower() == "tiltangle" and section is not None:
            try:
                tilts[section] = float(value.replace(",", ".").rstrip("° "))
            except ValueError:
                raise BadFileError(
                    f"{path}, line {number}: {value[:40]!r} is not an angle"
                ) from None
    if lacking := [index for index in range(len(tilts) or 1) if tilts.get(index) is None]:
        raise BadFileError(f"{path} has no TiltAngle for ZValue {lacking[0]}")
    return AngleList(np.array([tilts[index] for index in range(len(tilts))]), "deg", str(path))
