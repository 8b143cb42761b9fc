"""Which reader a file needs. Its first bytes decide, and its name only where they do not."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

from fastkr.io.angles.lists import read_angle_list
from fastkr.io.contents import Contents, now
from fastkr.io.frames import BadFileError, reading
from fastkr.io.readers import arrays, beamline, edf, fits, matlab, mrc, tiff
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.base import HEAD_BYTES, Reader
from fastkr.io.readers.folder import Folder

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
    )
}
HDF5_SUFFIXES = beamline.READER.suffixes
_TILT_LISTS = (".tlt", ".rawtlt")


def known_formats() -> str:
    """Such as "a file (HDF5 or TIFF), or a folder of TIFF files"."""

    def either(names: list[str]) -> str:
        return " or ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))

    images = [reader.name for reader in READERS.values() if reader.in_folders]
    files = [reader.name for reader in READERS.values()]
    return f"a file ({either(files)}), or a folder of {either(images)} files"


def open_file(path: Path, resources: ExitStack, wanted: str = "data") -> Contents | Archive:
    """What a file or folder holds, or the archive to ask. `resources` closes it."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    with reading(path):
        if path.is_dir():
            return Folder(path, READERS.values()).contents(wanted)
        opened = _reader_of(path).open(path)
    if isinstance(opened, Archive):
        resources.callback(opened.close)
    else:
        _add_lists_beside(opened, path)
    return opened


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
    raise BadFileError(f"{path} is not in a known format: give {known_formats()}")
