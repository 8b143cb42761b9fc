"""HDF5 files: links, virtual datasets and filters, checked before anything is read."""

import math
import posixpath
from collections import deque
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._checks import warn
from fastkr.io.archive import Archive
from fastkr.io.frames import BadFileError, Frames, Sliceable
from fastkr.io.hdf5_files import family, h5py, locate, open_hdf5
from fastkr.io.optional import require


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

    def close(self) -> None:
        self.file.close()

    def get(self, name: str) -> Any:
        """The group or dataset, or None if it is absent or its link dangles."""
        try:
            return self.file[name]
        except (KeyError, OSError, RuntimeError):
            return None

    @cached_property
    def tree(self) -> dict[str, Any]:
        """Each object under the first of its names, and None under each dangling link."""
        found: dict[str, Any] = {}
        seen, queue = {self.file["/"].id}, deque(["/"])
        while queue:
            group = queue.popleft()
            for name in (posixpath.join(group, key) for key in self.file[group]):
                item = self.get(name)
                if item is None:
                    found[name] = None
                elif item.id not in seen:
                    seen.add(item.id)
                    found[name] = item
                    if isinstance(item, self.h5py.Group):
                        queue.append(name)
        return found

    def survey(self) -> dict[str, tuple[int, ...]]:
        return {
            name: item.shape
            for name, item in self.tree.items()
            if isinstance(item, self.h5py.Dataset) and item.shape and item.dtype.kind in "biuf"
        }

    def holds(self, name: str) -> bool:
        return self.get(name) is not None or self._dangling_link(name) is not None

    def unit_of(self, name: str) -> str | None:
        attributes = self.file[name].attrs
        unit = attributes.get("units", attributes.get("unit", ""))
        return text_of(unit) or super().unit_of(name)

    def likeliest_data(self) -> str:
        if not any(len(shape) > 2 for shape in self.shapes.values()):
            for name, item in self.tree.items():
                if item is None and posixpath.basename(name) == "data":
                    return name  # opening it names the missing file
        return super().likeliest_data()

    def frames(self, name: str) -> Frames:
        dataset, label = self.get(name), f"{self.path}:{name}"
        if dataset is None:
            raise BadFileError(f"{label} {self._dangling_link(name) or 'does not exist'}")
        if not isinstance(dataset, self.h5py.Dataset):
            raise BadFileError(f"{label} is a group, not a dataset")
        frames = Sliceable(label, dataset)
        if chunks := _check_storage(dataset, label):
            frames.use_chunks(((1,) * dataset.ndim + chunks)[-dataset.ndim :])
        return frames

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


def _check_storage(dataset: Any, label: str, depth: int = 8) -> tuple[int, ...] | None:
    """Refuse what HDF5 would read as zeros. Return the shape of compressed chunks, if any."""
    if dataset.is_virtual:
        return _check_sources(dataset, label, depth)
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
    for code, _, _, name in filters:
        if not h5py().h5z.filter_avail(code):
            require("hdf5plugin", f"{label} is compressed with filter {code}, which")
            raise BadFileError(f"{label} needs the unknown HDF5 filter {code} {text_of(name)}")
    if dataset.chunks:
        counts = zip(dataset.shape, dataset.chunks, strict=True)
        written = dataset.id.get_num_chunks() / math.prod(-(-size // n) for size, n in counts)
    else:
        written = float(dataset.id.get_storage_size() > 0)
    if written < 0.5:
        raise BadFileError(
            f"{label} claims shape {dataset.shape}, but only {written:.0%} of it was ever written"
        )
    if written < 1:
        warn(f"{1 - written:.1%} of {label} was never written, and reads as {dataset.fillvalue}")
    return dataset.chunks if filters else None


def _check_sources(dataset: Any, label: str, depth: int) -> tuple[int, ...] | None:
    settings = dataset.id.get_create_plist()
    sources = {
        (settings.get_virtual_filename(index), settings.get_virtual_dsetname(index))
        for index in range(settings.get_virtual_count())
    }
    if not sources or not depth:
        raise BadFileError(f"{label} is a virtual dataset with no source")
    chunks, home = None, dataset.file.filename
    for pattern in sorted(sources):
        # "%b" numbers a series of sources, of which the first must exist.
        file_name, name = (text.replace("%b", "0").replace("%%", "%") for text in pattern)
        path = home if file_name == "." else locate(file_name, home, "HDF5_VDS_PREFIX")
        problem = f"{label} is a virtual dataset, and its source"
        if path is None:
            raise BadFileError(f"{problem} file {file_name} is missing")
        try:
            with h5py().File(path, "r") as file:
                chunks = _check_storage(file[name], f"{path}:{name}", depth - 1) or chunks
        except (KeyError, OSError) as error:
            raise BadFileError(f"{problem} {name} in {path} cannot be opened: {error}") from error
    return chunks
