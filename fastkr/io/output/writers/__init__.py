"""Volume formats. Adding one takes a file with a `Writer`, and a line in the table here."""

import os
from pathlib import Path

from fastkr.io.output.writers.base import Writer
from fastkr.io.output.writers.folder import FolderWriter
from fastkr.io.output.writers.hdf5 import Hdf5Writer
from fastkr.io.output.writers.mrc import MrcWriter
from fastkr.io.output.writers.npy import NpyWriter
from fastkr.io.output.writers.ome_zarr import OmeZarrWriter
from fastkr.io.output.writers.tiff import TiffWriter

WRITERS: tuple[type[Writer], ...] = (
    TiffWriter,
    Hdf5Writer,
    MrcWriter,
    NpyWriter,
    OmeZarrWriter,
    FolderWriter,
)


def known_outputs() -> str:
    endings = [writer.suffixes[0] for writer in WRITERS if writer.suffixes]
    return f"{', '.join(endings[:-1])} or {endings[-1]}, or in / for a folder of TIFFs"


def writer_for(name: str | os.PathLike[str]) -> type[Writer]:
    """By the name's ending. Any other folder is one of TIFFs."""
    path = Path(name)
    is_folder = not path.suffix or os.fspath(name).endswith(("/", os.sep)) or path.is_dir()
    for writer in WRITERS:
        if path.name.lower().endswith(writer.suffixes) and (writer.is_folder or not is_folder):
            return writer
    if is_folder:
        return FolderWriter
    raise ValueError(f"output cannot be a {path.suffix} file: end it in {known_outputs()}")
