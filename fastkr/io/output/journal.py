"""What a run has done so far. Every line carries a checksum, so damage is never believed."""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from fastkr.io.output.writers.base import Record, Statistics, remove, write_whole


class Beginning(NamedTuple):
    record: Record
    overwrite: bool  # whether the run may replace an output


class Origin(NamedTuple):
    """The raw data from which some slices were made."""

    rows: list[tuple[int, int]]  # each detector row that was read, and its checksum
    stamp: str  # of the scan's files at the time


class Entry(NamedTuple):
    """Consecutive slices that are on the disk."""

    first: int
    checksums: list[int]
    statistics: list[Statistics]  # empty where the format needs none
    origin: Origin
    clipped: list[int]  # voxels


class Journal:
    """progress.json is written once, and progress.log gains a line for each slab."""

    def __init__(self, folder: Path) -> None:
        self.path, self._log = folder / "progress.json", folder / "progress.log"

    def exists(self) -> bool:
        return self.path.exists()

    def clear(self) -> None:
        remove(self.path)
        remove(self._log)

    def begin(self, beginning: Beginning) -> None:
        """The file appears whole or not at all."""
        draft = self.path.with_suffix(".json.new")
        remove(draft)
        write_whole(draft, _sealed(beginning._asdict(), ""))
        draft.replace(self.path)

    def beginning(self) -> Beginning:
        try:
            return Beginning(**_unsealed(self.path.read_bytes(), ""))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{self.path} is damaged, or is from another version of fastkr: "
                "give --overwrite to start again"
            ) from error

    def add(self, entry: Entry, run: str) -> None:
        """Not synced: a line that is lost only has its slices made again."""
        with self._log.open("ab") as file:
            file.write(b"\n" + _sealed(entry, run))  # the last line may have been cut short

    def entries(self, run: str) -> Iterator[Entry]:
        """The sound lines of this run, oldest first."""
        with suppress(FileNotFoundError), self._log.open("rb") as file:
            for line in file:
                with suppress(ValueError):
                    first, checksums, statistics, origin, clipped = _unsealed(line, run)
                    yield Entry(first, checksums, statistics, Origin(*origin), clipped)


def _checksum(tree: Any, salt: str) -> int:
    return zlib.crc32((salt + json.dumps(tree)).encode())


def _sealed(tree: Any, salt: str) -> bytes:
    return json.dumps({"checksum": _checksum(tree, salt), "holds": tree}).encode()


def _unsealed(text: bytes, salt: str) -> Any:
    match json.loads(text):
        case {"checksum": checksum, "holds": tree} if checksum == _checksum(tree, salt):
            return tree
    raise ValueError("the checksum is wrong")
