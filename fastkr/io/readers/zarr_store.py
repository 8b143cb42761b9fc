"""Zarr folders of version 2 or 3: one array, or a group of named ones."""

import posixpath
from functools import cached_property
from pathlib import Path
from typing import Any

from fastkr._checks import warn
from fastkr.io.frames import BadFileError, Frames, chunked
from fastkr.io.optional import require
from fastkr.io.readers.archive import Archive


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


class Zarr(Archive):
    format = "Zarr"

    @cached_property
    def arrays(self) -> dict[str, Any]:
        """Without the smaller copies of an OME-Zarr image."""
        zarr = require("zarr", "reading Zarr")
        root = zarr.open(zarr.storage.LocalStore(self.path.absolute(), read_only=True), mode="r")
        if isinstance(root, zarr.Array):
            return {"data": root}
        members = {"": root, **dict(root.members(max_depth=None))}
        copies = {
            posixpath.join(name, level["path"])
            for name, member in members.items()
            for image in member.attrs.get("ome", member.attrs).get("multiscales", ())
            for level in image["datasets"][1:]
        }
        return {n: m for n, m in members.items() if isinstance(m, zarr.Array) and n not in copies}

    def close(self) -> None:
        """A store holds no file open."""

    def survey(self) -> dict[str, tuple[int, ...]]:
        return {n: a.shape for n, a in self.arrays.items() if a.shape and a.dtype.kind in "biuf"}

    def holds(self, name: str) -> bool:
        return super().holds(name.strip("/"))

    def unit_of(self, name: str) -> str | None:
        attributes = self.arrays[name.strip("/")].attrs
        return attributes.get("units", attributes.get("unit")) or super().unit_of(name)

    def frames(self, name: str) -> Frames:
        array, label = self.arrays[name.strip("/")], f"{self.path}:{name}"
        storage = {**array.metadata.to_dict(), "attributes": None}
        if "pickle" in str(storage).lower():
            raise BadFileError(f"{label} is stored as pickles, which are never loaded")
        frames = chunked(label, array, array.chunks)
        # Zarr leaves out a chunk of zeros, so one that is lost cannot be told from it.
        if frames.stored_axes > 1 and (lacking := array.nchunks - array.nchunks_initialized):
            warn(
                f"{label} lacks {lacking} of its {array.nchunks} chunks, "
                f"which are read as {array.fill_value or 0}"
            )
        return frames
