"""Pictures and pages that the command writes beside a volume, or in place of one."""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from fastkr.io.output.protection import protect_inputs
from fastkr.io.output.writers import FolderWriter, writer_for
from fastkr.io.scan import Scan

SUFFIXES = {"preview": (".png",), "report": (".html", ".htm")}


def files_read(scan: Scan, options: argparse.Namespace) -> list[Path]:
    """The scan's files, and those that other options name."""
    names = (getattr(options, name, None) for name in ("mask", "recipe", "settings"))
    return [*scan.inputs, *map(Path, filter(None, names))]


def check_place(path: Path, what: str, inputs: Iterable[Path]) -> None:
    """Refuse what no option allows."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the {what}'s folder {path.parent} does not exist")
    protect_inputs(inputs, path)
    if path.is_dir():
        raise FileExistsError(f"{path} is a folder, so it cannot be the {what}")


class SideFile:
    """Where the preview or the report goes. Making one only checks that it can be written.

    The file holds `mark`, which names its volume. Only that lets a later run replace it, unless
    the user has both named the file and given --overwrite.
    """

    def __init__(self, what: str, options: argparse.Namespace, inputs: Iterable[Path]) -> None:
        given, suffix, output = getattr(options, what), SUFFIXES[what][0], Path(options.output)
        output = output if output.name not in ("", "..") else output.resolve()
        stem = output.name if writer_for(options.output) is FolderWriter else output.stem
        self.path, self._what = Path(given or output.with_name(stem + suffix)), what
        if self.path.suffix.lower() not in SUFFIXES[what]:
            raise ValueError(f"--{what} must end in {suffix}, not {self.path}")
        if self.path.resolve().is_relative_to(output.resolve()):
            raise ValueError(f"--{what} must be outside the output folder {options.output}")
        check_place(self.path, what, inputs)
        self.mark = f"fastkr's {what} of ({quote(os.fsencode(output.name))})"
        self._replaces_own = options.overwrite or getattr(options, "resume", False)
        self._replaces_any = options.overwrite and bool(given)
        self._check_unused()

    def _check_unused(self) -> None:
        if self._replaces_any or not os.path.lexists(self.path):
            return
        if not (self.path.is_file() and self.mark.encode() in self.path.read_bytes()):
            raise FileExistsError(
                f"{self.path} exists, and is not this output's {self._what}: "
                f"move it away, or give --{self._what} another name"
            )
        if not self._replaces_own:
            raise FileExistsError(f"{self.path} exists: give --overwrite to replace it")

    def write(self, data: bytes) -> None:
        self._check_unused()  # one may have appeared during the run
        self.path.write_bytes(data)
