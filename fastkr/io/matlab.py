"""MATLAB's files."""

import math
from pathlib import Path

from fastkr._checks import require_memory
from fastkr.io.archive import Archive
from fastkr.io.frames import BadFileError, Frames, Sliceable, column_major
from fastkr.io.hdf5 import Hdf5, has_signature
from fastkr.io.reader import HEAD_BYTES, Reader

_MOST_DEFLATED = 1100  # the most that deflate can shrink anything by


class Matlab(Archive):
    """A .mat file before version 7.3. SciPy reads such a variable only whole."""

    format = "MATLAB"

    def close(self) -> None:
        """No file stays open."""

    def survey(self) -> dict[str, tuple[int, ...]]:
        from scipy.io import whosmat

        numeric = ("double", "single", "int", "uint", "logical")
        variables = whosmat(str(self.path), appendmat=False)
        return {name: shape for name, shape, kind in variables if kind.startswith(numeric)}

    def frames(self, name: str) -> Frames:
        from scipy.io import loadmat

        label, size = f"{self.path}:{name}", math.prod(self.shapes[name])
        if size > _MOST_DEFLATED * self.path.stat().st_size:
            raise BadFileError(f"{label} claims shape {self.shapes[name]}, more than it can hold")
        require_memory(8 * size, f"reading {label}", "save it with -v7.3, which is read in slabs")
        variables = loadmat(str(self.path), appendmat=False, variable_names=[name])
        return Sliceable(label, variables[name])


class MatlabHdf5(Hdf5):
    """A .mat file of version 7.3, which is HDF5 with every array's axes in reverse."""

    format = "MATLAB 7.3"

    def survey(self) -> dict[str, tuple[int, ...]]:
        shapes = super().survey().items()
        return {name[1:]: shape[::-1] for name, shape in shapes if not name.startswith("/#")}

    def frames(self, name: str) -> Frames:
        return column_major(super().frames(name))


def _open(path: Path) -> Archive:
    with path.open("rb") as file:
        return MatlabHdf5(path) if has_signature(file.read(HEAD_BYTES)) else Matlab(path)


READER = Reader(
    "MATLAB", (".mat",), lambda head: head.startswith(b"MATLAB"), _open, trusts_suffix=True
)
