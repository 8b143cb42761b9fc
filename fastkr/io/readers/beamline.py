"""HDF5 files, in whichever layout of a beamline they follow."""

import posixpath

from fastkr.io.contents import Contents
from fastkr.io.frames import Frames
from fastkr.io.readers import als, exchange, nxtomo
from fastkr.io.readers.base import Reader
from fastkr.io.readers.hdf5 import Hdf5, has_signature

# Each gives the scan of that name, or its own choice, or None if the file is not of its layout.
_LAYOUTS = (exchange.read, nxtomo.read, als.read)


class Beamline(Hdf5):
    """An HDF5 file that may follow a standard."""

    def contents(self, dataset: str | None) -> Contents:
        name = None if dataset is None else posixpath.join("/", dataset).rstrip("/")
        found = self._in_a_layout(name) or super().contents(name)
        found.growing = self.growing
        if self.growing:
            found.notes.append("the file is being written: its frames so far are read")
        return found

    def references(self, role: str) -> Frames:
        # A file of flats alone has no projections to be recognised by.
        if marked := exchange.Exchange(self, "/exchange").references(role):
            return marked
        found = self._in_a_layout(None)
        return found.references(role, None, self.path) if found else super().references(role)

    def _in_a_layout(self, name: str | None) -> Contents | None:
        return next(filter(None, (read(self, name) for read in _LAYOUTS)), None)


READER = Reader(
    "HDF5/NeXus",
    (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    lambda head: has_signature(head) and not head.startswith(b"MATLAB"),
    Beamline,
)
