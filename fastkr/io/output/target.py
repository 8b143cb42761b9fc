"""An output that appears only when it is complete, and can be resumed until then."""

import errno
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from fastkr._checks import shortage
from fastkr.io.names import listing
from fastkr.io.optional import require
from fastkr.io.output.draft import Draft, Pen
from fastkr.io.output.encoding import Encoding
from fastkr.io.output.journal import Beginning, Journal
from fastkr.io.output.protection import is_inside, protect_inputs
from fastkr.io.output.writers import writer_for
from fastkr.io.output.writers.base import (
    Record,
    Slices,
    json_bytes,
    remove,
    sidecar_of,
    write_whole,
)

_IN_PARTIAL = r"(volume|replaced|scan)(/.*)?|progress\..*|permit-\w+|lock|record\.json"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class OtherRunError(ValueError):
    """A draft that was made with other data or options."""


class Output:
    """Work goes to the folder ``NAME.partial``, and is renamed to ``NAME`` at the end.

    Making one only checks that it can be written.
    """

    def __init__(
        self,
        name: str | os.PathLike[str],
        inputs: Iterable[Path],
        resume: bool,
        overwrite: bool,
        dtype: str = "float32",
    ) -> None:
        if resume and overwrite:
            raise ValueError("resume and overwrite exclude each other: give one")
        self.name, self._resume, self._overwrite = Path(name), resume, overwrite
        self.path = Path(os.path.realpath(name))
        self._spelled = self.name.absolute()  # its ending tells the format, and a link's may differ
        self.partial = self.path.with_name(self.path.name + ".partial")
        self.scratch = self.partial / "scan"  # the run's own, and removed however it ends
        self._draft = self.partial / "volume"
        self.format = writer_for(name)
        self.dtype = self.format.stored_types.get(dtype, dtype)
        require(self.format.package, f"writing {self.name}")
        self._inputs = [source.absolute() for source in inputs]
        self._journal = Journal(self.partial)
        self._sidecar = sidecar_of(self.path) if self.format.has_sidecar else None
        self._check_place()
        if resume and self._journal.exists():
            self._overwrite = self._journal.beginning().overwrite
        if not self.has_ended:
            self._check_unused()

    @property
    def _exists(self) -> bool:
        return any(self.path.iterdir()) if self.path.is_dir() else self.path.exists()

    def _check_place(self) -> None:
        """Refuse what no option allows."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the output's folder {self.name.parent} does not exist")
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"the output's folder {self.path.parent} is not writable")
        working = [self.partial, *self.partial.glob("*"), *filter(None, [self._sidecar])]
        protect_inputs(self._inputs, self.path, *working)
        if (
            self._exists
            and is_inside(self.path, self._inputs)
            and not _record_or_none(self._spelled)
        ):
            raise ValueError(
                f"output {self.name} is in the scan's folder and is no result of fastkr's, "
                "so it counts as an input, and is never replaced: choose another name"
            )
        _check_kind(self.path, self.format.is_folder, self.format.own_files)
        _check_kind(self.partial, True, _working_files)
        if self._sidecar and os.path.lexists(self._sidecar) and not _record_or_none(self._sidecar):
            raise FileExistsError(
                f"{self._sidecar} is no record of fastkr's, and is never replaced: "
                "move it away, or choose another output"
            )

    def _check_unused(self) -> None:
        """Refuse what only --overwrite allows."""
        if self._overwrite:
            return
        if self._exists:
            kept = "move it away and give --resume, or " if self._journal.exists() else ""
            raise FileExistsError(f"{self.name} exists: {kept}give --overwrite to replace it")
        if self._journal.exists() and not self._resume:
            raise FileExistsError(
                f"{self.partial} holds an unfinished run: "
                "give --resume to finish it, or --overwrite to start again"
            )

    def bytes_for(self, shape: tuple[int, ...]) -> int:
        return self.format.bytes_for(shape, np.dtype(self.dtype))

    def require_space(self, need: float) -> None:
        if need > (free := shutil.disk_usage(self.path.parent).free):
            lack = shortage(str(self.name), need, free, "disk space")
            raise OSError(f"{lack}: take fewer --rows, or --bin")

    @property
    def can_resume(self) -> bool:
        return self._resume and (self._exists or self._journal.exists())

    @property
    def has_ended(self) -> bool:
        """Whether what there is to resume is an output, and not a draft."""
        if not (self._resume and self._exists):
            return False
        if not self._journal.exists():
            return True
        # A run may be killed between giving its draft the name and clearing up.
        published = not self._draft.exists() or self._draft.samefile(self.path)
        run = (_record_or_none(self._spelled) or {}).get("run")
        return published and run == self._journal.beginning().record["run"]

    def earlier_record(self) -> Record | None:
        """The record of the unfinished or finished run that is to be resumed, if there is one."""
        if self.has_ended:
            return _record_or_none(self._spelled)
        return self._journal.beginning().record if self.can_resume else None

    def refusal(self, differences: Iterable[str] = ()) -> Exception:
        """The error for an earlier run that is not this one."""
        named = listing(list(differences) or ["its data"])
        if self.has_ended:
            why = f", since it differs in {named}" if self.earlier_record() else ""
            return FileExistsError(
                f"{self.name} exists and is not the result of this run{why}: "
                "give --overwrite to replace it"
            )
        return OtherRunError(
            f"the run in {self.partial} differs in {named}: "
            "resume with the same input and options, or give --overwrite"
        )

    @contextmanager
    def drafting(self, shape: tuple[int, ...], record: Record) -> Iterator[Draft]:
        """Give the draft, as an earlier run left it or new, and publish it once it is finished."""
        self._check_place()
        self.partial.mkdir(exist_ok=True)
        with _locked(self.partial / "lock", self.name):
            draft, keep = None, self._journal.exists()
            try:
                self._check_unused()  # again, since tuning takes a while
                keep = keep and self._resume
                draft = self._open_draft(shape, record, keep)
                yield draft
                self._publish(draft)
            except BaseException as error:
                if isinstance(error, OSError) and error.errno in _DISK_FULL:
                    error.filename = str(self.name)
                if draft and draft.done and not isinstance(error, OtherRunError):
                    error.add_note(f"{draft.done} slices are kept in {self.partial} for --resume")
                with suppress(OSError):
                    self._clear_scratch()
                if not (keep or (draft and draft.done)):
                    shutil.rmtree(self.partial, ignore_errors=True)
                raise
        shutil.rmtree(self.partial, ignore_errors=True)

    def clear_up(self) -> None:
        """After a run that has ended, which may have been killed before it could."""
        if self._journal.exists():
            shutil.rmtree(self.partial, ignore_errors=True)

    def _clear_scratch(self) -> None:
        """With the permit gone, a task that lingers on a cluster writes no more."""
        for path in (*self.partial.glob("permit-*"), self.scratch):
            remove(path)

    def _open_draft(self, shape: tuple[int, ...], record: Record, resumed: bool) -> Draft:
        self._clear_scratch()
        if not resumed:
            self._journal.clear()
            remove(self._draft)
            self.require_space(self.bytes_for(shape))
        elif self._journal.beginning().record["run"] != record["run"]:
            raise self.refusal()
        writer = self.format(self._draft, shape, record)
        writer.prepare(record)
        if not resumed:
            self._journal.begin(Beginning(record, self._overwrite))
        (permit := self.partial / f"permit-{uuid.uuid4().hex}").touch()
        return Draft(Pen(writer, permit), self._journal, record)

    def _publish(self, draft: Draft) -> None:
        if not draft.finished:
            raise RuntimeError("the draft was not finished")
        self._clear_scratch()
        if not self._overwrite and self._exists:
            raise FileExistsError(f"{self.name} has appeared during the run: move it away")
        self._check_place()
        if self._sidecar:
            remove(self.partial / "record.json")
            write_whole(self.partial / "record.json", json_bytes(draft.record))
            (self.partial / "record.json").replace(self._sidecar)
        if self._overwrite and self.path.is_dir():
            remove(self.partial / "replaced")
            self.path.rename(self.partial / "replaced")
        if self._overwrite:
            self._draft.replace(self.path)
        else:
            _rename_without_replacing(self._draft, self.path)
        self._journal.clear()


def _rename_without_replacing(draft: Path, path: Path) -> None:
    if draft.is_dir():
        with suppress(FileNotFoundError):
            path.rmdir()  # which fails unless it is empty
        draft.rename(path)
        return
    try:
        os.link(draft, path)
    except FileExistsError:
        raise FileExistsError(f"{path} has appeared during the run: move it away") from None
    except OSError:  # some file systems have no hard links
        draft.rename(path)


def _working_files(partial: Path) -> set[Path]:
    """None in a folder that only has the name: a run's first file is its lock."""
    names = {file.relative_to(partial).as_posix() for file in partial.rglob("*")}
    begun = names & {"lock", "progress.json"}
    return {partial / name for name in names if begun and re.fullmatch(_IN_PARTIAL, name)}


def _check_kind(path: Path, is_folder: bool, own_files: Callable[[Path], set[Path]]) -> None:
    """If it is there, it must be a plain file, or a folder that holds only what a run wrote."""
    if path.exists() and not (path.is_dir() if is_folder else path.is_file()):
        raise FileExistsError(f"{path} is not a {'folder' if is_folder else 'plain file'}")
    found = set(path.rglob("*"))
    if found and (others := found - {file.parent for file in found} - own_files(path)):
        names = sorted(file.relative_to(path).as_posix() for file in others)
        raise FileExistsError(
            f"the folder {path} holds other files (such as {listing(names[:3])}) than fastkr "
            "wrote, and is never replaced: move them away, or choose another output"
        )


@contextmanager
def _locked(path: Path, name: Path) -> Iterator[None]:
    """By filelock only where there is no `flock`, since it hooks into the whole process."""
    with ExitStack() as held:
        try:
            try:
                import fcntl
            except ImportError:
                from filelock import FileLock

                held.enter_context(FileLock(path, timeout=0))
            else:
                file = held.enter_context(path.open("a"))
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, TimeoutError):
            raise FileExistsError(f"another run is writing {name}") from None
        except OSError:
            path.touch()  # some network file systems have no locks
        yield


def read_record(path: str | os.PathLike[str]) -> Record:
    """The record of the run that made an output, from that output or from a .json file."""
    place = Path(path)
    if not place.exists():
        raise ValueError(f"{path} holds no record of a fastkr run: it does not exist")
    try:
        if place.suffix.lower() == ".json" and place.is_file():
            record = json.loads(place.read_bytes())
        else:
            record = writer_for(place).read_record(place)
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # parsers raise anything on a file that is not theirs
        raise ValueError(f"{path} holds no record of a fastkr run ({error})") from error
    if not isinstance(record, dict) or "fastkr_version" not in record:
        raise ValueError(f"{path} holds no record of a fastkr run")
    return record


def _record_or_none(path: Path) -> Record | None:
    with suppress(ValueError):
        return read_record(path)
    return None


@contextmanager
def opened_volume(path: Path) -> Iterator[Slices]:
    """A finished output, whose slices are read as attenuation however they are stored."""
    with ExitStack() as resources:
        stored, encoding = writer_for(path).opened(path, resources), Encoding.of(read_record(path))
        yield Slices(stored.length, lambda index: encoding.decoded(stored.read(index)))


def middle_slice(path: Path) -> np.ndarray:
    with opened_volume(path) as volume:
        return volume.read(volume.length // 2)
