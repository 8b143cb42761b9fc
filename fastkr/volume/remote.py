"""What runs on a Dask worker."""

import math
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr._version import __version__
from fastkr.backends.runtime.select import backend_scope
from fastkr.backends.runtime.threads import thread_scope
from fastkr.io.frames import ALL, Frames, Gathered, Raw, unpacked
from fastkr.io.output.draft import Pen
from fastkr.io.output.journal import Entry, Origin
from fastkr.prep.pipeline.passes import Slab
from fastkr.recipe.raw import RawRecipe
from fastkr.recipe.recipe import ThroughPlanes
from fastkr.volume.ordered import SlabMaker
from fastkr.volume.origins import origin_of, stamp_of
from fastkr.volume.slabs import Missing, made_from, reading

_MOST_RUNS = 2  # held by a worker, since a run that is killed cannot clear up


@dataclass(frozen=True)
class Unseen:
    """The answer of a worker that cannot reach the files of its task."""

    cause: str


@dataclass(frozen=True)
class Shared:
    """What all the tasks of a run need. It is sent once."""

    name: str
    version: str
    recipe: RawRecipe
    threads: int
    backend: str
    pen: Pen
    reopening: Callable[[], AbstractContextManager[Frames]]
    inputs: list[Path]
    stamp: str

    def choosing_backend(self) -> AbstractContextManager[None]:
        """Each worker has a cache of its own, and so settles "auto" for itself."""
        return backend_scope(self.backend, math.prod(self.recipe.preparation.shape))


@dataclass(frozen=True)
class Order:
    """For one slab. It is opaque to Dask, which would otherwise search and hash the arguments."""

    part: slice
    slab: Slab  # with no views in its data, if the worker is to read them
    copies: tuple[Raw, ...] = ()  # of the scan, where it was unpacked
    first_copied: int = 0  # the detector row at which those start


@dataclass(frozen=True)
class Made:
    """A slab in the draft, or else its slices, from a worker that cannot write there."""

    result: Entry | tuple[np.ndarray, Origin]
    missing: Missing


class _Held:
    """What a worker keeps from one task of a run to the next."""

    def __init__(self, shared: Shared) -> None:
        self.shared, self.files = shared, ExitStack()
        self._lock = threading.Lock()
        self._frames: Frames | None = None
        self._built: tuple[ThroughPlanes, SlabMaker | None] | None = None

    def frames(self) -> Frames:
        with self._lock:
            if self._frames is None:
                # The same path may hold another file here, as on a node's own disk.
                if stamp_of(self.shared.inputs) != self.shared.stamp:
                    raise OSError("its files are absent there, or are not the same")
                self._frames = self.files.enter_context(self.shared.reopening())
            return self._frames

    def built(self) -> tuple[ThroughPlanes, SlabMaker | None]:
        """The reconstructor, and what keeps planes for later tasks if the geometry needs that."""
        from distributed import get_worker

        with self._lock:
            if self._built is None:
                shared, recipe, tasks = self.shared, self.shared.recipe, get_worker().state.nthreads
                # The worker's other threads wait for this, so it may use their cores.
                with thread_scope(max(shared.threads, tasks)), shared.choosing_backend():
                    made = recipe.build(recipe.job(len(recipe.slices), kept=False))
                    own = reading(recipe, shared.threads, sharers=tasks)
                self._built = (
                    made,
                    SlabMaker(recipe, made, own.reader, shared.stamp) if own else None,
                )
            return self._built


_held: dict[str, _Held] = {}
_holding = threading.Lock()


def _held_for(shared: Shared) -> _Held:
    if shared.version != __version__:
        raise ImportError(f"a Dask worker has fastkr {__version__}, and not {shared.version}")
    with _holding:
        if shared.name not in _held:
            while len(_held) >= _MOST_RUNS:
                # Not closed, since that run may be alive: its files close with its last task.
                del _held[next(iter(_held))]
            _held[shared.name] = _Held(shared)
        return _held[shared.name]


def forget(name: str) -> None:
    with suppress(KeyError):
        _held.pop(name).files.close()


def keep(shared: Shared) -> Shared:
    """As a task's result it can be made again when a worker is lost, unlike scattered data."""
    return shared


class _UnreadError(Exception):
    """Tells a failure to read the scan from one in the work on it."""


def _read(order: Order, held: _Held, rows: range) -> Slab:
    slab = order.slab.cropped(rows)
    if len(slab.data):
        return slab
    try:
        frames = Gathered.joined("the scan", order.copies) if order.copies else held.frames()
        own = slice(rows.start - order.first_copied, rows.stop - order.first_copied)
        return replace(slab, data=frames.read(ALL, own))
    except (OSError, ValueError, ImportError) as error:
        raise _UnreadError(str(error) or repr(error)) from error


def make_slab(order: Order, shared: Shared) -> Made | Unseen:
    held = _held_for(shared)
    (reconstructor, maker), read = held.built(), partial(_read, order, held)
    try:
        with thread_scope(shared.threads), shared.choosing_backend():
            if maker:
                slices, origin, missing = maker.make(order.part, read)
            else:
                origin = origin_of(slab := read(order.slab.rows), shared.stamp)
                slices, missing = made_from(slab, order.part, shared.recipe, reconstructor)
    except _UnreadError as error:
        return Unseen(str(error))
    if not shared.pen.can_write():
        return Made((slices, origin), missing)
    return Made(shared.pen.store(order.part.start, slices, origin), missing)


def unpack_views(views: range, rows: range, path: Path, shared: Shared) -> Raw | Unseen:
    try:
        frames = _held_for(shared).frames()
    except (OSError, ValueError, ImportError) as error:
        return Unseen(str(error) or repr(error))
    if not shared.pen.can_write():
        return Unseen("it is compressed, and they cannot unpack it beside the output")
    some = Gathered(frames.name, [(frames, view) for view in views])
    copy = unpacked(some, rows, own := path.with_suffix(f".{uuid.uuid4().hex}"), lambda _: 0)
    own.replace(path)  # so that a task that runs twice never empties a copy in use
    return Raw(path, 0, copy.shape, copy.dtype)


def on_draft(pen: Pen, job: Callable[[], Any]) -> Any:
    return job() if pen.can_write() else Unseen("the output is out of reach")
