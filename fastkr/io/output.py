"""An output that appears only when it is complete, and can be resumed until then."""

import errno
import json
import math
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from fastkr.io.archive import Archive
from fastkr.io.formats import open_file
from fastkr.io.names import listing
from fastkr.io.writers import (
    DTYPE,
    SLICE_PATTERN,
    FileWriter,
    FolderWriter,
    Record,
    stored_record,
    write_json,
)

_CHECKPOINT_SECONDS = 2.0


class Output:
    """Work goes to the folder ``NAME.partial``, and is renamed to ``NAME`` at the end.

    Making one only checks that it can be written.
    """

    def __init__(
        self, name: str | os.PathLike[str], inputs: Iterable[Path], resume: bool, overwrite: bool
    ) -> None:
        if resume and overwrite:
            raise ValueError("resume and overwrite exclude each other: give one")
        self.path = Path(os.path.realpath(name))
        self.name, self.resume = Path(name), resume
        self.partial = self.path.with_name(self.path.name + ".partial")
        self._journal = self.partial / "progress.json"
        suffix, draft = self.name.suffix.lower(), self.partial / "volume"
        folder = not suffix or os.fspath(name).endswith(("/", os.sep)) or self.path.is_dir()
        self._writer = FolderWriter(draft) if folder else FileWriter(draft, suffix)
        is_npy = suffix == ".npy" and not folder
        self._sidecar = self.path.with_name(self.path.name + ".json") if is_npy else None
        self._check_place(inputs, folder)
        self._exists = any(self.path.iterdir()) if self.path.is_dir() else self.path.exists()
        if self._exists and not overwrite and not resume:
            raise FileExistsError(f"{self.name} exists: give --overwrite to replace it")
        if self._journal.exists() and not overwrite and not resume:
            raise FileExistsError(
                f"{self.partial} holds an unfinished run: "
                "give --resume to finish it, or --overwrite to start again"
            )
        self.done = 0  # slices

    def _check_place(self, inputs: Iterable[Path], folder: bool) -> None:
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the output's folder {self.name.parent} does not exist")
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"the output's folder {self.path.parent} is not writable")
        if self.path.exists():
            if any(source.exists() and source.samefile(self.path) for source in inputs):
                raise ValueError(f"output {self.name} is an input, and is never replaced")
            if not (self.path.is_dir() if folder else self.path.is_file()):
                raise FileExistsError(
                    f"{self.name} is not a {'folder' if folder else 'plain file'}"
                )
        ours = {
            self.path: [SLICE_PATTERN],
            self.partial: ["volume", "progress.json*", "lock", "scan", "replaced"],
        }
        for place, patterns in ours.items():
            files = place.iterdir() if place.is_dir() else ()
            if others := [file.name for file in files if not any(map(file.match, patterns))]:
                raise FileExistsError(
                    f"the folder {place} holds other files ({listing(others, 3)}), "
                    "and is never replaced: choose another output"
                )

    def require_space(self, need: int) -> None:
        if need > (free := shutil.disk_usage(self.path.parent).free):
            raise OSError(
                f"{self.name} needs {need / 1e9:,.1f} GB of disk space and {free / 1e9:,.1f} GB is "
                "free: take fewer --rows, or --bin"
            )

    @property
    def can_resume(self) -> bool:
        return self.resume and (self._exists or self._journal.exists())

    def earlier_record(self) -> Record | None:
        """The record of the unfinished or finished run that is to be resumed, if there is one."""
        if self.resume and self._journal.exists():
            return self._read_journal()[0]
        if self.resume and self._exists:
            with suppress(ValueError):
                return read_record(self.path)
        return None

    def is_finished(self, record: Record) -> bool:
        """Whether the run to resume has already ended."""
        if not (self.resume and self._exists) or self._journal.exists():
            return False
        if (self.earlier_record() or {}).get("run") == record["run"]:
            return True
        raise FileExistsError(
            f"{self.name} exists and is not the result of this run: give --overwrite to replace it"
        )

    @contextmanager
    def writing(self, shape: tuple[int, ...], record: Record) -> Iterator[None]:
        """Take slices by `append`, from slice `done` on, and publish them if nothing is raised."""
        self._record = record
        self.partial.mkdir(exist_ok=True)
        with _locked(self.partial / "lock", self.name):
            resumed = self.resume and self._journal.exists() and self._load()
            self._saved, self._saved_at = self.done, time.monotonic()
            try:
                if not resumed:
                    self._start(shape)
                yield
                self._writer.finish(self._offset, shape)
                self._checkpoint()
                self._publish()
            except BaseException as error:
                self._keep_what_is_done(error)
                raise
        shutil.rmtree(self.partial, ignore_errors=True)

    def append(self, slices: np.ndarray) -> None:
        self._writer.write(self._offset, self.done, slices, self._record)
        self.done += len(slices)
        if not self._saved or time.monotonic() > self._saved_at + _CHECKPOINT_SECONDS:
            self._checkpoint()

    def _start(self, shape: tuple[int, ...]) -> None:
        self._journal.unlink(missing_ok=True)
        shutil.rmtree(self._writer.path, ignore_errors=True)
        with suppress(FileNotFoundError):
            self._writer.path.unlink()
        self.require_space(math.prod(shape) * DTYPE.itemsize)
        self._offset = self._writer.start(shape, self._record)

    def _read_journal(self) -> tuple[Record, int, int]:
        try:
            journal = json.loads(self._journal.read_text())
            return dict(journal["record"]), journal["done"], journal["offset"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._journal} is damaged: give --overwrite to start again"
            ) from error

    def _load(self) -> bool:
        before, done, self._offset = self._read_journal()
        if before.get("run") != self._record["run"]:
            changed = [key for key, value in self._record.items() if before.get(key) != value]
            changed = [key for key in changed if key not in ("run", "source")]
            raise ValueError(
                f"the run in {self.partial} differs in {listing(changed or ['its data'])}: "
                "resume with the same input and options, or give --overwrite"
            )
        self.done = done if self._writer.path.exists() else 0
        return self._writer.path.exists()

    def _checkpoint(self) -> None:
        """The journal never counts a slice that is not on the disk."""
        done = self.done
        self._writer.flush()
        write_json(self._journal, {"done": done, "offset": self._offset, "record": self._record})
        self._saved, self._saved_at = done, time.monotonic()

    def _keep_what_is_done(self, error: BaseException) -> None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            error.filename = str(self.name)
        if self.done:
            with suppress(OSError):
                self._checkpoint()
        if self._saved:
            with suppress(OSError):
                (self.partial / "scan").unlink()
            error.add_note(f"{self._saved} slices are kept in {self.partial} for --resume")
        else:
            shutil.rmtree(self.partial, ignore_errors=True)

    def _publish(self) -> None:
        if self._sidecar:
            write_json(self._sidecar, self._record)
        if self.path.is_dir():
            self._check_place((), folder=True)
            shutil.rmtree(self.partial / "replaced", ignore_errors=True)
            self.path.rename(self.partial / "replaced")
        self._writer.path.replace(self.path)
        self._journal.unlink()


@contextmanager
def _locked(path: Path, name: Path) -> Iterator[None]:
    with path.open("w") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FileExistsError(f"another run is writing {name}") from None
            except OSError:
                pass  # some network file systems have no locks
        yield


def read_record(path: str | os.PathLike[str]) -> Record:
    """The record of the run that made an output, from that output or from a .json file."""
    if not Path(path).exists():
        raise ValueError(f"{path} holds no record of a fastkr run: it does not exist")
    try:
        record = stored_record(Path(path))
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # parsers raise anything on a file that is not theirs
        raise ValueError(f"{path} holds no record of a fastkr run ({error})") from error
    if not isinstance(record, dict) or "fastkr_version" not in record:
        raise ValueError(f"{path} holds no record of a fastkr run")
    return record


def middle_slice(path: Path) -> np.ndarray:
    """Of a finished output."""
    with ExitStack() as resources:
        opened = open_file(path, resources)
        volume = opened.frames("/volume") if isinstance(opened, Archive) else opened.data
        return volume.read(slice(len(volume) // 2, len(volume) // 2 + 1))[0]
