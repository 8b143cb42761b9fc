"""HDF5 files: their datasets by name, and the links that lead nowhere."""

import math
import os
import posixpath
from collections import deque
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fastkr.io.frames import BadFileError, Frames
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.hdf5_files import family, h5py, locate, open_hdf5
from fastkr.io.readers.hdf5_storage import frames_of, is_blank


def text_of(value: Any) -> str:
    """A string that may be stored as bytes, or in an array."""
    items = np.asarray(value).ravel().tolist()
    texts = (i.decode(errors="replace") if isinstance(i, bytes) else str(i) for i in items)
    return ":".join(text.strip("\0 ") for text in texts)


def has_signature(head: bytes) -> bool:
    """It may follow a user block."""
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096))


class Hdf5(Archive):
    """Any HDF5 file. Names are absolute paths in it."""

    format = "HDF5"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.h5py = h5py()
        self.linked, self.mode = family(path)
        self.file = open_hdf5(path, self.mode)
        self.growing = "swmr" in self.mode

    def close(self) -> None:
        self.file.close()

    def get(self, name: str) -> Any:
        """The group or dataset, or None if it is absent or its link dangles."""
        try:
            return self.file[name]
        except (KeyError, OSError, RuntimeError):
            return None

    @cached_property
    def tree(self) -> dict[str, tuple[int, ...] | None]:
        """Each object under the first of its names: a numeric dataset's shape, () for any other
        object, and None for a dangling link. Nothing is held open, since links may be many.
        """
        found: dict[str, tuple[int, ...] | None] = {}
        seen, queue = {self._identity(self.file["/"])}, deque(["/"])
        while queue:
            group = self.file[parent := queue.popleft()]
            for name in (posixpath.join(parent, key) for key in group):
                item = self.get(name)
                if item is None:
                    found[name] = None
                elif (identity := self._identity(item)) not in seen:
                    seen.add(identity)
                    found[name] = (item.shape or ()) if self.is_numeric(item) else ()
                    if isinstance(item, self.h5py.Group):
                        queue.append(name)
        return found

    def _identity(self, item: Any) -> tuple[str, Any]:
        file = os.path.realpath(self.h5py.h5f.get_name(item.id))
        return os.fsdecode(file), self.h5py.h5g.get_objinfo(item.id).objno

    def is_numeric(self, item: Any) -> bool:
        return isinstance(item, self.h5py.Dataset) and item.dtype.kind in "biuf"

    def survey(self) -> dict[str, tuple[int, ...]]:
        return {name: shape for name, shape in self.tree.items() if shape}

    def is_written(self, name: str) -> bool:
        return not is_blank(self.file[name])

    def first(self, group: str, *names: str) -> str | None:
        """The first of these that the group holds."""
        paths = (posixpath.join(group, name) for name in names)
        return next((path for path in paths if self.holds(path)), None)

    def text(self, name: str) -> str:
        """A small dataset as text, or else nothing."""
        item = self.get(name)
        return text_of(item[()]) if isinstance(item, self.h5py.Dataset) and item.size == 1 else ""

    def number(self, name: str, index: int = 0) -> float | None:
        """A dataset's value at this index or its last, if it is a number: files hold anything."""
        item = self.get(name)
        if not self.is_numeric(item) or is_blank(item):
            return None
        place = np.unravel_index(min(index, item.size - 1), item.shape)
        value = float(str(item[place] + 0))  # the decimal that a float32 stands for
        return value if math.isfinite(value) else None

    def length(self, group: str, *names: str) -> tuple[float, str] | None:
        """The first of these that is a positive number, with its unit."""
        for path in (posixpath.join(group, name) for name in names):
            if (value := self.number(path) or 0) > 0:
                return value, self.unit_of(path) or ""
        return None

    def holds(self, name: str) -> bool:
        return self.get(name) is not None or self._dangling_link(name) is not None

    def unit_of(self, name: str) -> str | None:
        attributes = self.file[name].attrs
        unit = attributes.get("units", attributes.get("unit", ""))
        return text_of(unit) or super().unit_of(name)

    def likeliest_data(self) -> str:
        if not any(len(shape) > 2 for shape in self.shapes.values()):
            for name, shape in self.tree.items():
                if shape is None and posixpath.basename(name) == "data":
                    return name  # opening it names the missing file
        return super().likeliest_data()

    def frames(self, name: str) -> Frames:
        dataset, label = self.get(name), f"{self.path}:{name}"
        if dataset is None:
            raise BadFileError(f"{label} {self._dangling_link(name) or 'does not exist'}")
        if not isinstance(dataset, self.h5py.Dataset):
            raise BadFileError(f"{label} is a group, not a dataset")
        return frames_of(dataset, label, self.mode)

    def _dangling_link(self, name: str, hops: int = 16) -> str | None:
        """Why a link at or above `name` leads nowhere."""
        parent, last = posixpath.split(posixpath.join("/", name).rstrip("/"))
        if not hops or not last:
            return None
        group = self.get(parent)
        if not isinstance(group, self.h5py.Group):
            return self._dangling_link(parent, hops - 1) if group is None else None
        link = group.get(last, getlink=True)
        if isinstance(link, self.h5py.ExternalLink):
            if locate(link.filename, group.file.filename, "HDF5_EXT_PREFIX") is None:
                return f"links to the file {link.filename}, which is missing"
            return f"links to {link.path} in {link.filename}, which cannot be opened"
        if isinstance(link, self.h5py.SoftLink):
            further = self._dangling_link(posixpath.join(parent, link.path), hops - 1)
            return further or f"links to {link.path}, which does not exist"
        return None if link is None else "is damaged"
