"""What a format provides. Adding one takes a file with a `Reader`, and a line in table.py."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from fastkr.io.contents import Contents
from fastkr.io.readers.archive import Archive

HEAD_BYTES = 4104  # to the end of HDF5's signature, after a user block of 4096


@dataclass(frozen=True)
class Reader:
    name: str  # as help and errors list it
    suffixes: tuple[str, ...]  # in lower case, with the dot
    sniff: Callable[[bytes], bool]  # whether a file's first HEAD_BYTES are of this format
    open: Callable[[Path], Contents | Archive]
    trusts_suffix: bool = False  # real files may lack the signature
    in_folders: bool = False  # a scan may be a folder with a file for each frame
    # For a folder in the instrument's own layout, or else it returns None. It is given the
    # folder, its files of this format, and a function that stacks some of them.
    open_folder: (
        Callable[[Path, list[Path], Callable[[list[Path]], Contents]], Contents | None] | None
    ) = None
