"""A scan that was stopped, and went on in another folder."""

import re
from itertools import pairwise
from pathlib import Path

from fastkr.io.readers.numbering import Numbering

_PART = re.compile(r"(?i)(?<![a-z])(part|restart(ed)?|resumed?|cont(inued|d)?)(?![a-z])")


def as_one_scan(series: list[list[Path]], top: Path) -> list[Path] | None:
    """The files in order, if the series are parts of one scan. Two scans may well have the same
    file names, so the counter must run on, or the later folders must be named as parts.
    """
    parts = [Numbering(files) for files in sorted(series, key=lambda s: _place(s[0].parent, top))]
    named = all(_PART.search(part.files[0].parent.name) for part in parts[1:])
    counters = [part.counter for part in parts if part.counter is not None]
    if len(counters) == len(parts):
        order = sorted(range(len(parts)), key=lambda index: counters[index][0])
        steps = [counters[b][0] - counters[a][-1] for a, b in pairwise(order)]
        if all(step == 1 for step in steps):
            return [file for index in order for file in parts[index].files]
        if named and len({counter[0] for counter in counters}) == len(parts):
            # Views that were taken again replace the earlier ones.
            pairs = zip(counters, parts, strict=True)
            latest = {n: f for c, part in pairs for n, f in zip(c, part.files, strict=True)}
            return [latest[number] for number in sorted(latest)]
    return [file for part in parts for file in part.files] if named else None


def _place(folder: Path, top: Path) -> tuple[bool, bool, list[int], str]:
    numbers = [int(number) for number in re.findall(r"\d+", folder.name)]
    return folder != top, bool(_PART.search(folder.name)), numbers, folder.name
