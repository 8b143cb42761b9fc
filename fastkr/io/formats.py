"""Which reader a file needs. Its first bytes decide, and its name only where they do not."""

from contextlib import ExitStack
from pathlib import Path

from fastkr.io import tiff
from fastkr.io.archive import Archive
from fastkr.io.arrays import Matlab, MatlabHdf5, Npz, read_npy
from fastkr.io.beamline import Beamline
from fastkr.io.frames import BadFileError, Contents, reading
from fastkr.io.mrc import read_mrc

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec")
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_file(path: Path, resources: ExitStack, wanted: str = "data") -> Contents | Archive:
    """What a file or folder holds, or the archive to ask. `resources` closes it."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    with reading(path):
        if path.is_dir():
            return tiff.read_folder(path, wanted)
        opened = _by_signature(path)
    if isinstance(opened, Archive):
        resources.callback(opened.close)
    else:
        beside = [path.with_suffix(suffix) for suffix in (".tlt", ".rawtlt")]
        beside += [path.with_name(path.name + suffix) for suffix in (".tlt", ".rawtlt")]
        opened.angles = next((file for file in beside if file.is_file()), None)
    return opened


def _by_signature(path: Path) -> Contents | Archive:
    with path.open("rb") as file:
        head = file.read(4096 + len(_HDF5_MAGIC))
    suffix = path.suffix.lower()
    if not head:
        raise BadFileError(f"{path} is empty")
    if any(head.startswith(_HDF5_MAGIC, start) for start in (0, 512, 1024, 2048, 4096)):
        return MatlabHdf5(path) if head.startswith(b"MATLAB") else Beamline(path)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    if head.startswith(b"PK\x03\x04"):
        return Npz(path)
    if head.startswith(_TIFF_MAGIC):
        return tiff.read_tiff(path)
    if head.startswith(b"version https://git-lfs"):
        raise BadFileError(f"{path} is a Git LFS pointer, not the data: run git lfs pull")
    if head.startswith(b"MATLAB") or suffix == ".mat":
        return Matlab(path)
    if head.startswith(b"MAP", 208) or suffix in MRC_SUFFIXES:
        return read_mrc(path)
    if suffix in (*HDF5_SUFFIXES, *tiff.SUFFIXES, ".npy", ".npz"):
        raise BadFileError(
            f"{path} is damaged or misnamed: it does not begin as a {suffix} file does"
        )
    if suffix in (".tlt", ".rawtlt"):
        raise BadFileError(f"{path} is a list of angles: give it with --angles, beside a scan")
    raise BadFileError(
        f"{path} is not in a known format: HDF5, NeXus, TIFF, MRC, .npy, .npz or .mat"
    )
