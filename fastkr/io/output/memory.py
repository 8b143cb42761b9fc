"""An output that is an array in memory."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from fastkr._checks import require_memory
from fastkr.io.output.draft import Draft, Pen
from fastkr.io.output.journal import Journal
from fastkr.io.output.target import Output
from fastkr.io.output.writers.base import Record, Slices, Statistics, Writer


class _ArrayWriter(Writer):
    """It serves only this process, and nothing of it is ever resumed or read back."""

    def prepare(self, record: Record) -> None:
        self.volume = np.empty(self.shape, self.encoding.dtype)

    def write(self, first: int, slices: np.ndarray) -> list[int]:
        self.volume.reshape(-1, *self.shape[-2:])[first : first + len(slices)] = slices
        return [0] * len(slices)

    def checksum(self, index: int) -> int:
        return 0

    def finish(self, record: Record, statistics: Statistics) -> None:
        """An array has no place for either."""

    @classmethod
    def read_record(cls, path: Path) -> Record:
        raise OSError("an array holds no record")

    @classmethod
    def opened(cls, path: Path, resources: ExitStack) -> Slices:
        raise OSError("an array has no file")


class ArrayOutput(Output):
    """`folder` is empty, and is for the run's journal and for any scratch files."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder / "array.npy", (), False, False)
        self.name, self.scratch = Path("an array"), folder / "scan"

    def bytes_for(self, shape: tuple[int, ...]) -> int:
        """None are on the disk. Asking is the first chance to refuse a volume that cannot fit."""
        way_out = "give an output file, or take fewer rows"
        require_memory(super().bytes_for(shape), f"a volume of shape {shape}", way_out)
        return 0

    @contextmanager
    def drafting(self, shape: tuple[int, ...], record: Record) -> Iterator[Draft]:
        writer = _ArrayWriter(self.path, shape, record)
        writer.prepare(record)
        (permit := self.path.with_name("permit")).touch()
        yield Draft(Pen(writer, permit), Journal(self.path.parent), record)
        self.volume = writer.volume
