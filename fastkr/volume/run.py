"""A whole run from file to file, and the checks of its arguments."""

import os
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr.backends.runtime.select import backend_scope
from fastkr.backends.runtime.threads import thread_scope
from fastkr.io import Scan
from fastkr.io.optional import require
from fastkr.io.output.memory import ArrayOutput
from fastkr.io.output.target import Output
from fastkr.io.output.writers import writer_for
from fastkr.options import Values
from fastkr.recipe.raw import file_options
from fastkr.volume.drafting import Progress
from fastkr.volume.options import OUTPUT_OPTIONS, output_options
from fastkr.volume.replay import Replay
from fastkr.volume.run_steps import Run
from fastkr.volume.series import Series
from fastkr.volume.slabs import chosen_rows


def reconstruct_volume(
    scan: Scan | str | os.PathLike[str] | ArrayLike,
    output: str | os.PathLike[str] | None = None,
    *,
    angles: Any = None,
    flats: Any = None,
    darks: Any = None,
    values: str | None = None,
    rows: slice | None = None,
    binning: int = 1,
    stripes: int | None = None,
    center: ArrayLike | str = "auto",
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
    recipe: dict[str, Any] | str | os.PathLike[str] | Replay | None = None,
    **options: Any,
) -> Any:
    """Prepare and reconstruct a raw scan, in memory that does not grow with its rows.

    This is ``fastkr reconstruct``. What it chooses goes to the logger ``"fastkr"``, at level INFO.

    Parameters
    ----------
    scan : fastkr.io.Scan, path or array
        A `Scan` is left open. An array, which may be lazy, is (views, rows, detector).
    output : path, optional
        Ends in ``.tif``, ``.h5``, ``.mrc``, ``.npy`` or ``.ome.zarr``; with no suffix, a folder of
        TIFFs. It has the shape (rows, n, n), or (n, n) for one sinogram, or (times, rows, n, n) for
        a series, and appears when complete. With none, the volume is returned.
    angles, flats, darks : optional
        For a path or an array, as for `fastkr.io.Scan`.
    values : {"counts", "transmission", "attenuation"}, optional
        What the scan holds. By default it is inferred.
    rows : slice, optional
        Detector rows, with any step. All by default.
    binning : int
        Average blocks of this many rows and columns.
    stripes : int, optional
        Remove stripes with a window of this many binned columns; see `fastkr.prep.remove_stripes`.
    center : float, "auto" or array_like
        The column of the rotation axis, before binning, or one for each of the scan's rows.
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
        The record of an earlier run, or its output. On that run's scan nothing is chosen anew.
        Another scan of that width gets its own corrections, angles and axis, and the recorded
        smoothing if that suits it. Options that are not at their defaults override it. `rows`, the
        form of the output, and the keywords that a scan is opened with are by default that run's.
    **options
        Each other flag of the command, with underscores for dashes, such as ``dtype="uint16"``,
        ``region=np.s_[100:300, 250:500]`` or ``series=360``. An unknown one is a TypeError.

    Returns
    -------
    dict or ndarray
        The volume, if there is no output. Otherwise what the output records: ``center``,
        ``pixel_size``, ``prior``, its ``gamma`` and ``nu`` or its ``penalty``, and more. Its
        ``recipe`` holds all that is needed to repeat the run.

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
    given = {**named, "sharpness": sharpness, "couple_rows": couple_rows, **options}
    wanted = {
        option.name: given.pop(option.name) for option in OUTPUT_OPTIONS if option.name in given
    }
    asked = file_options(given)
    replay = recipe if recipe is None or isinstance(recipe, Replay) else Replay(recipe)
    if replay:
        defaults = file_options({})
        replay.override({name: value for name, value in asked.items() if value != defaults[name]})
        asked, rows = replay.options, replay.rows if rows is None else rows
    checks.instance_of(output, "output", (str, os.PathLike, type(None)), "a path")
    report = checks.progress_callback(progress)
    flags = checks.flag(resume, "resume"), checks.flag(overwrite, "overwrite")
    if output is None and (any(flags) or scheduler is not None or wanted.get("compress")):
        raise ValueError("resume, overwrite, scheduler and compress need an output file")
    opening = {"angles": angles, "flats": flats, "darks": darks}
    opening = {name: value for name, value in opening.items() if value is not None}
    with ExitStack() as stack:
        stack.enter_context(thread_scope(threads))
        if not isinstance(scan, Scan):
            scan = stack.enter_context(Scan(scan, **(replay.keywords if replay else {}) | opening))
        elif opening:
            raise ValueError(f"the scan is open already: give its {next(iter(opening))} to Scan")
        elif replay:
            replay.check_opening(scan)
        if resume and scan.is_array:
            raise ValueError("resume needs the scan in files, which tell whether it has changed")
        wanted = _output_options(wanted, replay, scan, "array.npy" if output is None else output)
        read = [Path(mask)] if isinstance(mask := options.get("mask"), str | os.PathLike) else []
        inputs = *scan.inputs, *read, *(replay.files if replay else ())
        if output is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fastkr-"))
            if wanted["dtype"] != "float32":
                raise ValueError("dtype needs an output file, whose record holds the window")
            in_memory = ArrayOutput(Path(folder))
        target = in_memory if output is None else Output(output, inputs, *flags, wanted["dtype"])
        series = Series(scan, replay.angles(scan) if replay else angles_of(scan), wanted["series"])
        run = Run(scan, series, chosen_rows(rows, scan.shape[1]), wanted, target, report)
        run.check(asked)
        stack.enter_context(backend_scope(backend, run.rays))
        if scheduler is not None:
            from fastkr.volume.cluster import OnCluster
            from fastkr.volume.connection import connection_to

            connection = stack.enter_context(connection_to(scheduler))
            run.elsewhere = partial(OnCluster, connection=connection, threads=threads or 1)
        record = run.complete(*run.analysed(asked, replay))
        return in_memory.volume if output is None else record


def _output_options(
    given: Values, replay: Replay | None, scan: Scan, output: str | os.PathLike[str]
) -> dict[str, Any]:
    """Those of a recipe's run stand in, where they can apply."""
    recorded, kind = dict(replay.output if replay else {}), writer_for(output)
    if given.get("dtype", recorded.get("dtype")) != recorded.get("dtype"):
        recorded.pop("window", None)
    if not kind.compresses:
        recorded.pop("compress", None)
    if scan.shape[0] < 2 * (recorded.get("series") or 0):
        del recorded["series"]
    values = output_options({**recorded, **given})
    if values["compress"]:
        if not kind.compresses:
            raise ValueError(f"compress is for OME-Zarr: end the output in .ome.zarr, not {output}")
        require("numcodecs", "compress")
    if (values["series"] or scan.series) and not kind.holds_series:
        raise ValueError(f"{output} cannot hold a series: end it in .h5, .tif, .npy or .ome.zarr")
    return values


def angles_of(scan: Scan) -> np.ndarray:
    if scan.angles is None:
        how = "its angles" if scan.is_array else "--angles FILE or --angle-range FROM TO"
        raise ValueError(
            f"{scan.path} holds no angles for its {scan.shape[0]} projections: give {how}"
        )
    return scan.angles
