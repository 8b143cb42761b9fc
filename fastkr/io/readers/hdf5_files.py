"""The files that an HDF5 file draws on, and a way to open them all."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from fastkr.io.optional import require

_SIEVE_BYTES = 2048  # the least that HDF5 reads at once. Its own 64 kB are many rows of a view
Mode = dict[str, Any]  # keywords of h5py.File

# A file that is being written needs `swmr`, or no lock. One that this process holds already opens
# only with the holder's keywords.
_MODES: list[Mode] = [
    {**swmr, **locking}
    for locking in ({}, {"locking": False}, {"locking": True}, {"locking": "best-effort"})
    for swmr in ({}, {"swmr": True})
]


def h5py() -> Any:
    with suppress(ImportError):  # it registers Blosc, LZ4, Zstandard and bitshuffle
        import hdf5plugin  # noqa: F401
    return require("h5py", "reading HDF5")


def open_hdf5(path: Path | str, mode: Mode) -> Any:
    # Without a chunk cache, a few rows of an uncompressed frame are read on their own.
    file, h5f = h5py().File(path, "r", rdcc_nbytes=0, **mode), h5py().h5f
    access, intent = file.id.get_access_plist(), file.id.get_intent()
    if not hasattr(access, "set_sieve_buf_size"):  # in older h5py
        return file
    file.close()
    access.set_sieve_buf_size(_SIEVE_BYTES)
    return h5py().File(h5f.open(os.fsencode(path), intent & h5f.ACC_SWMR_READ, access))


def _open_somehow(path: Path) -> tuple[Any, Mode]:
    errors = []
    for mode in _MODES:
        try:
            return open_hdf5(path, mode), mode
        except OSError as error:
            errors.append(error)
            # SWMR would also open a truncated file, and read zeros. Its error says "sblock".
            if not re.search(r"\block|SWMR|already open", str(error)):
                raise
    raise OSError(
        "it is open for writing, and not in SWMR mode. If its writer has ended, "
        "mend it with h5clear -s"
    ) from errors[0]


def family(path: Path) -> tuple[list[Path], Mode]:
    """Every other file that links lead to, at any depth, and the mode that they need.

    HDF5 opens a linked file in the mode of the file that links to it.
    """
    files, needed = [path], {}
    seen = {path.resolve()}
    for member in files:
        try:
            file, mode = _open_somehow(member)
        except OSError:
            if member is path:
                raise
            continue  # raw storage, or damage that is reported if the scan needs the file
        needed.update(mode)
        with file:
            for target in _targets(file):
                if target is not None and target.resolve() not in seen:
                    seen.add(target.resolve())
                    files.append(target)
    return files[1:], needed


def _targets(file: Any) -> Iterator[Path | None]:
    library, links = h5py(), []
    file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    for name, kind in links:
        if kind == library.h5l.TYPE_EXTERNAL:
            target = os.fsdecode(file.id.links.get_val(name)[0])
            yield locate(target, file.filename, "HDF5_EXT_PREFIX")
        elif kind == library.h5l.TYPE_HARD:
            item = library.h5o.open(file.id, name)
            if isinstance(item, library.h5d.DatasetID):
                yield from _stores(item.get_create_plist(), file.filename)


def _stores(settings: Any, home: str) -> Iterator[Path | None]:
    """The files that hold a dataset's values."""
    for index in range(settings.get_external_count()):
        name = os.fsdecode(settings.get_external(index)[0])
        yield from (raw_storage(name, home), Path(home).parent / name)
    if settings.get_layout() == h5py().h5d.VIRTUAL:
        for pattern in {*map(settings.get_virtual_filename, range(settings.get_virtual_count()))}:
            for block in count() if is_series(pattern) else [0]:
                if (source := virtual_source(numbered(pattern, block), home)) is None:
                    break
                yield source


def is_series(pattern: str) -> bool:
    """In the name of a virtual dataset's source, "%b" stands for 0, 1, 2 and so on."""
    return numbered(pattern, 0) != numbered(pattern, 1)


def numbered(pattern: str, block: int) -> str:
    return "%".join(part.replace("%b", str(block)) for part in pattern.split("%%"))


def virtual_source(name: str, home: str) -> Path | None:
    return Path(home) if name == "." else locate(name, home, "HDF5_VDS_PREFIX")


def raw_storage(name: str, home: str) -> Path:
    """Where HDF5 looks for raw external storage: by default, from the working folder."""
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "")
    return Path(prefix.replace("${ORIGIN}", str(Path(home).parent))) / name


def locate(name: str, referrer: str, variable: str) -> Path | None:
    """Look for a linked file where the HDF5 library does."""
    target, home = Path(name), Path(referrer).parent
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(home)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home, Path(), Path(referrer).resolve().parent]
    places = [folder / (target.name if target.is_absolute() else target) for folder in folders]
    if target.is_absolute():
        places.insert(0, target)
    return next((place for place in places if place.is_file()), None)
