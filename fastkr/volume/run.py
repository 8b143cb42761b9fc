"""A whole run: check, choose, and move the slabs."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from fastkr import _checks as checks
from fastkr._inputs import MissingRaysWarning
from fastkr.backends.threads import thread_scope
from fastkr.io import Scan
from fastkr.io.output import Output
from fastkr.volume.method import Method
from fastkr.volume.settings import Settings, slab_size
from fastkr.volume.source import Slab, Source
from fastkr.volume.workers import Cluster, ThisProcess, workers_at

Progress = Callable[[str, float], object]
_log = logging.getLogger("fastkr")


def reconstruct_volume(
    scan: Scan | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    values: str | None = None,
    rows: slice | None = None,
    binning: int = 1,
    stripes: int | None = None,
    center: float | str = "auto",
    pixel_size: float | None = None,
    size: int | None = None,
    support: float | None = None,
    gamma: float | None = None,
    nu: float | None = None,
    prior: str = "smooth",
    nonnegative: bool = False,
    strength: float | None = None,
    solver: str = "auto",
    threads: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Reconstruct a scan from file to file, in memory that does not grow with its rows.

    This is ``fastkr reconstruct``. What it chooses goes to the logger ``"fastkr"``, at level INFO.

    Parameters
    ----------
    scan : fastkr.io.Scan or path
        Open a `Scan` to give angles, flats or darks. It is left open.
    output : path
        Ends in ``.tif``, ``.h5``, ``.mrc`` or ``.npy``; with no suffix, a folder of TIFFs. It holds
        float32 of shape (rows, n, n), or (n, n) for a single sinogram, and appears when complete.
    values : {"counts", "transmission", "attenuation"}, optional
        What the scan holds. By default it is inferred.
    rows : slice, optional
        A run of detector rows. All by default.
    binning : int
        Average blocks of this many rows and columns.
    stripes : int, optional
        Remove stripes with a window of this many binned columns; see `fastkr.prep.remove_stripes`.
    center : float or "auto"
        The column of the rotation axis, before binning.
    pixel_size : float, optional
        The detector's pitch. The volume is attenuation per its unit, or else per detector pixel.
    size : int, optional
        The side n of a slice, in binned pixels. By default the whole field.
    support, gamma, nu, prior, nonnegative, strength, solver
        As for `fastkr.reconstruct`.
    threads : int, optional
        For this process. With a scheduler also for each task, where the default is 1.
    scheduler : str or distributed.Client, optional
        The Dask cluster that reconstructs the slabs. Its workers need fastkr, but not the files.
    resume : bool
        Finish an interrupted run that had the same scan and arguments, if there is one.
    overwrite : bool
        Replace an existing output, once the new one is complete.
    progress : callable, optional
        Called in this thread with a stage ("unpacking", "planning" or "reconstructing") and its
        fraction done. Raise from it to stop.

    Returns
    -------
    dict
        What the output records: ``center``, ``pixel_size``, ``prior``, its ``gamma`` and ``nu`` or
        its ``penalty``, and more.
    """
    settings = Settings(
        center, pixel_size, size, support, gamma, nu, solver, prior, nonnegative, strength
    )
    checks.instance_of(output, "output", (str, os.PathLike), "a path")
    report = checks.progress_callback(progress)
    with ExitStack() as stack:
        stack.enter_context(thread_scope(threads))
        stack.enter_context(warnings.catch_warnings(action="ignore", category=MissingRaysWarning))
        if not isinstance(scan, Scan):
            scan = stack.enter_context(Scan(scan))
        if scan.angles is None:
            raise ValueError(
                f"{scan.path} holds no angles for its {scan.shape[0]} projections: "
                "give --angles FILE or --angle-range FROM TO"
            )
        source = Source(scan, values, rows, binning, stripes)
        flags = checks.flag(resume, "resume"), checks.flag(overwrite, "overwrite")
        target = Output(output, scan.inputs, *flags)
        side = settings.size or source.width
        slab_size(source, side, 1)
        if not target.can_resume:
            target.require_space(4 * source.slices * side**2)
        workers = stack.enter_context(workers_at(scheduler, threads))

        taken_as = source.settle_values()
        sample = source.sample()
        geometry = settings.geometry(source, scan.angles, sample)
        for line in (*describe(scan), f"values: {taken_as}"):
            _log.info("%s", line)
        _log.info("centre: %s", settings.describe_center(source, geometry))
        method, record = settings.choose(source, geometry, sample)
        del sample

        if target.is_finished(record):
            _log.info("%s is already complete", output)
            return record
        shape = (source.slices, method.size, method.size)[3 - scan.frames.stored_axes :]
        with target.writing(shape, record):
            _move_slabs(source, method, workers, target, report)
        _log.info("wrote: %s, %s, float32", output, " × ".join(map(str, shape)))
    return record


def describe(scan: Scan) -> list[str]:
    views, rows, columns = scan.shape
    size = f"{views} views × {rows} rows × {columns} columns of {scan.dtype.name}"
    return [f"scan: {scan.format}, {size}", *scan.notes]


def _move_slabs(
    source: Source, method: Method, workers: ThisProcess | Cluster, target: Output, report: Progress
) -> None:
    first, total = target.done, source.slices
    if first:
        _log.info("resuming: %d of %d slices are done", first, total)
    if first == total:
        return
    step = slab_size(source, method.size, workers.threads)[0]
    if need := source.unpacked_bytes(first, step):
        target.require_space(need + 4 * (total - first) * method.size**2)
        source.unpack(first, target.partial / "scan", partial(report, "unpacking"))
    parts = [slice(start, min(start + step, total)) for start in range(first, total, step)]
    missing = 0

    def planning(done: float) -> None:
        report("planning", done)
        if done == 1:
            report("reconstructing", first / total)

    with ThreadPoolExecutor(2, thread_name_prefix="fastkr-files") as files:
        written: Future[None] | None = None
        slabs = _read_ahead(files, source, parts)
        with closing(workers.results(method, slabs, planning)) as results:
            for part, (slices, count) in zip(parts, results, strict=True):
                if written:
                    written.result()
                written = files.submit(target.append, slices)
                missing += count
                report("reconstructing", part.stop / total)
        if written:
            written.result()
    if missing:
        rays = (total - first) * source.views * source.width
        _log.info("missing: %d of %d rays, from bad pixels or NaN", missing, rays)


def _read_ahead(files: ThreadPoolExecutor, source: Source, parts: list[slice]) -> Iterator[Slab]:
    coming = files.submit(source.read, parts[0])
    for part in parts[1:]:
        slab, coming = coming.result(), files.submit(source.read, part)
        yield slab
    yield coming.result()
