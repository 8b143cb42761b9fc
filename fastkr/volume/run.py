"""A whole run: check, choose, and fill the output."""

import logging
import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastkr import _checks as checks
from fastkr._version import __version__
from fastkr.backends.runtime.select import backend_scope
from fastkr.backends.runtime.threads import thread_scope
from fastkr.io import Scan
from fastkr.io.output.target import Output
from fastkr.io.output.writers.base import DATA_CHECKSUM, Record
from fastkr.options import Values
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.table import checked_shape
from fastkr.recipe.raw import analyse_raw, as_json, file_options
from fastkr.volume.drafting import Drafting, Progress
from fastkr.volume.ordered import InOrder
from fastkr.volume.origins import (
    UNKNOWN_CHECKSUM,
    data_checksum,
    row_checksums,
    stamp_of,
    view_checksum,
)
from fastkr.volume.record import run_identity, run_record
from fastkr.volume.replay import Replay
from fastkr.volume.slabs import chosen_rows, reading, slice_bytes
from fastkr.volume.teams import InTeams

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
    sharpness: float = 0.0,
    gamma: float | None = None,
    nu: float | None = None,
    prior: str = "smooth",
    nonnegative: bool = False,
    strength: float | None = None,
    couple_rows: bool | None = None,
    solver: str = "auto",
    threads: int | None = None,
    backend: str = "auto",
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    recipe: dict[str, Any] | str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Reconstruct a scan from file to file, in memory that does not grow with its rows.

    This is ``fastkr reconstruct``. What it chooses goes to the logger ``"fastkr"``, at level INFO.

    Parameters
    ----------
    scan : fastkr.io.Scan or path
        Open a `Scan` to give angles, flats or darks. It is left open.
    output : path
        Ends in ``.tif``, ``.h5``, ``.mrc``, ``.npy`` or ``.ome.zarr``; with no suffix, a folder of
        TIFFs. It holds float32 of shape (rows, n, n), or (n, n) for a single sinogram, and appears
        when complete.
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
    support, sharpness, gamma, nu, prior, nonnegative, strength, solver
        As for `fastkr.reconstruct`.
    couple_rows : bool, optional
        As for `fastkr.reconstruct`. By default True for a scan of 16 rows or more, after binning,
        unless `gamma` or `nu` is given.
    threads : int, optional
        For this process. With a scheduler also for each task, where the default is 1.
    backend : {"auto", "numba", "c"}
        As for `fastkr.reconstruct`. It is not recorded, and may change when a run is resumed.
    scheduler : str or distributed.Client, optional
        The Dask cluster that reconstructs the slabs. Its scheduler and workers need this version
        of fastkr. Workers that cannot reach the files are sent the data.
    resume : bool
        Finish an interrupted run that had the same scan and arguments, if there is one.
    overwrite : bool
        Replace an existing output, once the new one is complete.
    progress : callable, optional
        Called in this thread with a stage ("unpacking", "planning", "reconstructing", or for
        OME-Zarr "pyramid") and its fraction done. Raise from it to stop.
    recipe : dict or path, optional
        The record of an earlier run, or its output. No option of the preparation, the model or
        the prior may be given with it. On that run's scan nothing is chosen anew. Another scan
        gets its own corrections and axis, and the recorded smoothing if that suits it. `rows`, and
        the keywords that a scan is opened with, are by default that run's.
    **options
        Those of the other preparation steps, geometries and priors: each flag of the command, with
        underscores for dashes. An unknown one is a TypeError.

    Returns
    -------
    dict
        What the output records: ``center``, ``pixel_size``, ``prior``, its ``gamma`` and ``nu`` or
        its ``penalty``, and more. Its ``recipe`` holds all that is needed to repeat the run.

    Examples
    --------
    >>> import numpy as np
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> np.save("scan.npy", head.sinogram(angles, 64, center=33))
    >>> with fastkr.io.Scan("scan.npy", angles=angles) as scan:
    ...     record = fastkr.volume.reconstruct_volume(scan, "slice.npy")
    >>> round(record["center"]), np.load("slice.npy").shape
    (33, (64, 64))
    """
    named = {"values": values, "binning": binning, "stripes": stripes, "center": center}
    named |= {"pixel_size": pixel_size, "size": size, "support": support, "gamma": gamma, "nu": nu}
    named |= {"prior": prior, "nonnegative": nonnegative, "strength": strength, "solver": solver}
    asked = file_options({**named, "sharpness": sharpness, "couple_rows": couple_rows, **options})
    replay = None if recipe is None else _replay_of(recipe, asked)
    checks.instance_of(output, "output", (str, os.PathLike), "a path")
    report = checks.progress_callback(progress)
    with ExitStack() as stack:
        stack.enter_context(thread_scope(threads))
        if not isinstance(scan, Scan):
            scan = stack.enter_context(Scan(scan, **(replay.keywords if replay else {})))
        elif replay:
            replay.check_opening(scan)
        source = Source.of(scan, replay.angles(scan) if replay else angles_of(scan))
        stored = source.stored
        chosen = chosen_rows(replay.rows if replay and rows is None else rows, scan.shape[1])
        expected = checked_shape((scan.shape[0], len(chosen), scan.shape[2]), asked)
        stack.enter_context(backend_scope(backend, math.prod(expected)))
        if scheduler is not None and backend != "auto":
            raise ValueError("backend cannot be given with a scheduler, whose workers choose")
        flags = checks.flag(resume, "resume"), checks.flag(overwrite, "overwrite")
        read = [Path(p) for p in (options.get("mask"), recipe) if isinstance(p, str | os.PathLike)]
        target = Output(output, [*scan.inputs, *read], *flags)
        side = asked["size"] or expected[2]
        slice_bytes(stored, expected, side)
        if not (target.can_resume or replay):
            target.require_space(target.bytes_for((expected[1], side, side)))
        drafting: Callable[..., Drafting] | None = None
        if scheduler is not None:
            from fastkr.volume.cluster import OnCluster
            from fastkr.volume.connection import connection_to

            connection = stack.enter_context(connection_to(scheduler))
            drafting = partial(OnCluster, connection=connection, threads=threads or 1)

        stamp, choices = stamp_of(scan.inputs), replay.record if replay else asked
        digest, view = stored.digest(), view_checksum(scan.frames, chosen)
        run = run_identity(digest, source.angles, chosen, {**choices, "view": view})
        earlier = target.earlier_record()
        if target.can_resume and (earlier or {}).get("run") != run:
            raise target.refusal(_differences(earlier or {}, replay, asked, chosen))
        if earlier:
            made = Replay(earlier).recipe(source)  # tuning again might round otherwise
        elif replay:
            made = replay.recipe(source) if replay.is_of(digest) else replay.carried_to(source)
        else:
            made = analyse_raw(source, asked)
        stored.forget()
        own = made.for_rows(chosen)
        for caution in own.geometry.cautions(own.slices, own.rows):
            checks.warn(caution)
        record = earlier or {
            **run_record(made, stored, chosen, run, digest),
            DATA_CHECKSUM: UNKNOWN_CHECKSUM,
        }
        for line in (*describe(scan), *made.describe(), f"solver: {record['solver']}"):
            _log.info("%s", line)

        if earlier and target.has_ended:
            checksums = row_checksums(stored.scan.frames, own.stored_rows())
            if data_checksum(checksums) != record[DATA_CHECKSUM]:
                raise target.refusal()
            target.clear_up()
            _log.info("%s is already complete", output)
            return record
        shape = (len(own.slices), *own.grid.shape[1:])[3 - scan.frames.stored_axes :]
        with target.drafting(shape, record) as draft:
            drafting = drafting or (InOrder if reading(own, 1) else InTeams)
            drafting(own, stored, stamp, target, draft, report).complete()
        _log.info("wrote: %s, %s, float32", output, " × ".join(map(str, shape)))
    return record


def _differences(earlier: Record, replay: Replay | None, asked: Values, rows: range) -> list[str]:
    """What this run is asked that an earlier one was not."""
    if earlier.get("fastkr_version") != __version__ or "recipe" not in earlier:
        return ["the version of fastkr"]
    recipe = earlier["recipe"]
    options = as_json(replay.record["options"] if replay else dict(asked))
    changed = [name for name, value in options.items() if recipe["options"].get(name) != value]
    changed += ["rows"] * (recipe["rows"] != [rows.start, rows.stop])
    return changed or ["its recipe or its data"] * bool(replay)


def _replay_of(recipe: dict[str, Any] | str | os.PathLike[str], asked: Values) -> Replay:
    if given := [name for name, default in file_options({}).items() if asked[name] != default]:
        raise ValueError(f"{given[0]} cannot be given with a recipe, which holds every choice")
    return Replay(recipe)


def angles_of(scan: Scan) -> np.ndarray:
    if scan.angles is None:
        raise ValueError(
            f"{scan.path} holds no angles for its {scan.shape[0]} projections: "
            "give --angles FILE or --angle-range FROM TO"
        )
    return scan.angles


def describe(scan: Scan) -> list[str]:
    views, rows, columns = scan.shape
    size = f"{views} views × {rows} rows × {columns} columns of {scan.dtype.name}"
    return [f"scan: {scan.format}, {size}", *scan.notes]
