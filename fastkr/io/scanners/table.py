"""Which scanner wrote a file or a folder. Names decide, since text has no signature."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fastkr.io.contents import Contents, now
from fastkr.io.frames import BadFileError
from fastkr.io.names import listing
from fastkr.io.readers.folder import is_result
from fastkr.io.scanners import bruker, nikon, rx_solutions, tescan, waygate, zeiss
from fastkr.io.scanners.description import unmodelled
from fastkr.io.scanners.images import flats_or_brightest, members

Read = Callable[[Path], Contents]

# By a pattern for the header's whole name, in lower case.
_READERS: dict[str, Read] = {
    r".*\.xtek(helix)?ct": nikon.read,
    r".*\.log": bruker.read,
    r".*\.pca": waygate.read,
    r".*\.(txrm|xrm|txm)": zeiss.read,
    r"unireconstruction.*\.xml": rx_solutions.read,
    r".*(acquisition|scan|data)[ _]settings([ _]xre)?\.txt": tescan.read,
}
_COMPANION = re.compile(r"(?i).*(_rec\d*\.log|_recon\.xtekct|\.xrm|\.txm|_drift\.txrm)")
_SIDE_FILES = (".csv", ".ang", ".txt", ".xtekct", ".log", ".pcp", ".xml", ".tif", ".tiff")


def reader_of(path: Path) -> Read | None:
    name = path.name.lower()
    read = next((read for pattern, read in _READERS.items() if re.fullmatch(pattern, name)), None)
    return None if read is bruker.read and not bruker.is_log(path) else read


def headers_in(folder: Path) -> list[Path]:
    """Without those of reconstructions and references."""
    headers = [file for file in members(folder) if reader_of(file) and file.is_file()]
    return [file for file in headers if not _COMPANION.fullmatch(file.name)]


def only_one(headers: list[Path]) -> Path:
    folder = headers[0].parent
    if parts := [f.name for f in headers if reader_of(f) is bruker.read and bruker.is_part(f)]:
        raise unmodelled(folder, "stacked scans", f"{listing(parts)}; one log may be named alone")
    if len(headers) > 1 and all(reader_of(file) is tescan.read for file in headers):
        return min(headers, key=tescan.rank)
    if len(headers) > 1:
        raise BadFileError(
            f"{folder} holds several scanners' headers ({listing(f.name for f in headers)}): "
            "name one of them"
        )
    return headers[0]


def opened(header: Path, is_scan: bool) -> Contents:
    """It is no scan if it is given as flats or darks."""
    read = reader_of(header)
    assert read is not None
    found = read(header)
    if is_scan:
        found.flats = partial(flats_or_brightest, found, found.flats)
    found.files = partial(_inputs, header, now(found.files) or [])
    return found


def _inputs(header: Path, known: list[Path]) -> list[Path]:
    """With the tables, flats and darks beside it, but not the result of an earlier run."""
    others = set(members(header.parent)).difference(known)
    side = [file for file in others if file.suffix.lower() in _SIDE_FILES and not is_result(file)]
    return [header, *known, *sorted(side)]
