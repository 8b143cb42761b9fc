"""Which reader a file needs. Its first bytes decide, and its name only where they do not."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from fastkr.io.angles.lists import read_angle_list
from fastkr.io.contents import AngleList, Contents, now
from fastkr.io.frames import BadFileError, reading
from fastkr.io.names import listing, role_of
from fastkr.io.readers import (
    arrays,
    beamline,
    edf,
    fits,
    headerless,
    matlab,
    mrc,
    pictures,
    tiff,
    zarr_store,
)
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.base import HEAD_BYTES, Reader
from fastkr.io.readers.folder import Folder, is_angle_list
from fastkr.io.scanners import table as scanners

# The first that knows a file's head reads it.
READERS: dict[str, Reader] = {
    reader.name: reader
    for reader in (
        beamline.READER,
        tiff.READER,
        mrc.READER,
        fits.READER,
        edf.READER,
        arrays.READER,
        matlab.READER,
        pictures.READER,
    )
}
HDF5_SUFFIXES = beamline.READER.suffixes
_TILT_LISTS = (".tlt", ".rawtlt")


def known_formats() -> str:
    """Such as "a file (HDF5 or TIFF), ..., or a folder of TIFF files"."""

    def either(names: list[str]) -> str:
        return " or ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))

    images = [reader.name for reader in READERS.values() if reader.in_folders]
    files = [reader.name for reader in READERS.values()]
    others = "a Zarr store, a laboratory scanner's folder or header"
    return f"a file ({either(files)}), {others}, or a folder of {either(images)} files"


def open_file(
    path: Path,
    resources: ExitStack,
    wanted: str = "data",
    raw: str | None = None,
    plain: bool = False,
) -> Contents | Archive:
    """What a file or folder holds, or the archive to ask. `resources` closes it.

    `raw` is the layout of headerless files. Flats and darks may be in another format all the same.
    A `plain` folder is its images alone, whatever a scanner wrote beside them.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    readers = list(READERS.values()) if raw is None or wanted != "data" else []
    is_named = any(path.suffix.lower() in reader.suffixes for reader in readers)
    if raw is not None:
        readers.append(
            headerless.reader(raw if wanted == "data" else headerless.for_references(raw))
        )
    opened: Contents | Archive
    with reading(path):
        if raw is None and (found := _of_scanner(path, plain, wanted == "data")):
            return found
        if not path.is_dir():
            opened = (_reader_of(path) if raw is None or is_named else readers[-1]).open(path)
        elif raw is None and zarr_store.is_store(path):
            opened = zarr_store.Zarr(path)
        else:
            found = Folder(path, readers).contents(wanted)
            if wanted == "data" and (unused := scanners.headers_in(path)):
                found.notes.append(
                    f"not used, since the angles or the layout are given: {unused[0].name}. "
                    "Name it in place of the folder to use it"
                )
            return found
    if isinstance(opened, Archive):
        resources.callback(opened.close)
    else:
        _add_lists_beside(opened, path)
    return opened


def _of_scanner(path: Path, plain: bool, is_scan: bool) -> Contents | None:
    if not path.is_dir():
        return scanners.opened(path, is_scan) if scanners.reader_of(path) else None
    headers = scanners.headers_in(path) if is_scan and not plain else []
    if not headers or any(map(is_angle_list, path.iterdir())):
        return None
    return scanners.opened(scanners.only_one(headers), is_scan)


def angles_in(path: Path, lengths: tuple[int, ...]) -> AngleList:
    """From a list, or from a file of named arrays, such as MATLAB's. Of several lists in that, it
    is the one that is named as angles, or else the one with one of these lengths.
    """
    if path.suffix.lower() not in (".mat", ".npz", *HDF5_SUFFIXES):
        return read_angle_list(path)
    with ExitStack() as resources, reading(path):
        if not isinstance(archive := open_file(path, resources), Archive):
            return read_angle_list(path)
        sizes = {n: max(s) for n, s in archive.shapes.items() if 1 < math.prod(s) == max(s)}
        names = [name for name in sizes if role_of(name.split("/")[-1]) == "angles"] or list(sizes)
        names = [name for name in names if sizes[name] in lengths] or names
        if len(names) != 1:
            raise BadFileError(
                f"{path} must hold one list of angles, or one named theta or angles, "
                f"but holds {listing(names or archive.shapes)}"
            )
        return archive.angles(names[0])


def _add_lists_beside(found: Contents, path: Path) -> None:
    """A list of the same name is a later word on the angles than the file's header. An .mdoc is
    an earlier one, since sorting the sections takes the header along and leaves the .mdoc.
    """

    def beside(*suffixes: str) -> list[Path]:
        names = [stem + suffix for suffix in suffixes for stem in (path.stem, path.name)]
        names += [name[: name.rindex(".")] + name[name.rindex(".") :].upper() for name in names]
        return [file for file in map(path.with_name, names) if file.is_file()]

    lists, logs = beside(*_TILT_LISTS), sorted(beside(".mdoc"), key=lambda file: -len(file.name))
    if lists or (logs and found.frame_angles is None):
        found.angles = partial(read_angle_list, (lists or logs)[0])
    found.files = [*(now(found.files) or ()), *lists, *logs]


def _reader_of(path: Path) -> Reader:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    suffix = path.suffix.lower()
    if not head:
        raise BadFileError(f"{path} is empty")
    if head.startswith(b"version https://git-lfs"):
        raise BadFileError(f"{path} is a Git LFS pointer, not the data: run git lfs pull")
    named = [reader for reader in READERS.values() if suffix in reader.suffixes]
    for reader in (*named, *READERS.values()):
        if reader.sniff(head):
            return reader
    if trusting := [reader for reader in named if reader.trusts_suffix]:
        return trusting[0]
    if named:
        raise BadFileError(
            f"{path} is damaged or misnamed: it does not begin as a {suffix} file does"
        )
    if suffix in (*_TILT_LISTS, ".mdoc"):
        raise BadFileError(f"{path} is a list of angles: give it with --angles, beside a scan")
    if suffix in headerless.SUFFIXES:
        raise BadFileError(f"{path} has no header: {headerless.ADVICE}")
    raise BadFileError(
        f"{path} is not in a known format: give {known_formats()}. If it has no header, see --raw"
    )
