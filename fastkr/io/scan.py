"""A scan in any format: its projections, flats, darks and angles."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import instance_of, require_memory, warn
from fastkr.geometry.angles import checked_angles
from fastkr.io.angles.lists import in_radians
from fastkr.io.angles.of_scan import check_count, reconciled, without_surplus
from fastkr.io.contents import AngleList, Contents, Later, now
from fastkr.io.frames import (
    ALL,
    LONGEST_SIDE,
    BadFileError,
    Flipped,
    Frames,
    Gathered,
    Narrowed,
    reading,
)
from fastkr.io.in_memory import NAME, contents_of, files_behind, frames_of, is_array
from fastkr.io.orientation import as_images, axes_for, axis_names, oriented
from fastkr.io.readers.archive import Archive
from fastkr.io.readers.table import angles_in, open_file
from fastkr.io.references import mean_frame
from fastkr.io.units import canonical, in_kev, in_metres
from fastkr.options import span_in

PathLike = str | os.PathLike[str]


class Scan:
    """An open scan, read a few rows at a time. Use it in a ``with`` block, or call `close`.

    Parameters
    ----------
    path : path or array
        An HDF5, NeXus, TIFF, MRC, FITS, EDF, ``.npy``, ``.npz`` or ``.mat`` file, or a folder of
        TIFF, FITS, EDF, PNG, BMP or JPEG files, or a Zarr store; or a laboratory scanner's folder
        or header. An array of NumPy, Dask, Zarr or h5py is read a part at a time, as a file is.
    dataset : str, optional
        The array, the NXtomo entry, or the channel (such as ``"C0"``), in a file that has several.
    axes : str, optional
        The order of the stored axes, such as ``"y:theta:x"`` for a stack of sinograms or
        ``"x:theta"`` for scikit-image's sinograms. By default the file's, or ``"theta:y:x"``
        unless only another axis is as long as the list of angles.
    angles : array_like of shape (views,), callable or path, optional
        Radians, or a function that gives them for a number of views; or a file of degrees, or the
        name of an array in the scan's file. They replace the scan's own.
    flats, darks : path or array, optional
        A file, a folder, the name of an array in the scan's file, or one frame or several. They
        replace the scan's own.
    raw : str, optional
        The shape, the type and any offset in bytes of files with no header, such as
        ``"360x512x640,uint16,1024"``, or ``"512x640,float32be"`` for big-endian images.
    columns : slice or str, optional
        Keep only these columns of the detector, such as ``"100:900"``. Centres then count from the
        first that is kept.

    Attributes
    ----------
    shape : tuple of int
        (views, rows, detector). A single sinogram has one row.
    dtype : numpy.dtype
        The stored type.
    format : str
        Such as ``"NXtomo"``.
    angles : ndarray of shape (views,), or None
        Radians.
    flat, dark : ndarray of shape (rows, detector), or None
        The means of the flats and of the darks, float32.
    pixel_size : float or None
        As the file states it, in `pixel_unit`.
    pixel_unit : str
        "m", "cm", "mm", "µm", "nm" or "Å". Empty if the file names none.
    distances : tuple of float, or None
        From a point source to the axis and to the detector, in `pixel_unit`, if the file has them.
    energy, propagation : float or None
        The photons' energy in keV, and the metres from object to detector, if the file has them.
    notes : list of str
        What was chosen or assumed in reading.
    """

    def __init__(
        self,
        path: PathLike | ArrayLike,
        *,
        dataset: str | None = None,
        axes: str | None = None,
        angles: ArrayLike | Callable[[int], ArrayLike] | PathLike | None = None,
        flats: PathLike | ArrayLike | None = None,
        darks: PathLike | ArrayLike | None = None,
        raw: str | None = None,
        columns: slice | str | None = None,
    ) -> None:
        self.is_array = is_array(path)
        if not self.is_array:
            instance_of(path, "path", (str, os.PathLike), "a path or an array")
        elif raw is not None:
            raise ValueError("raw describes a file with no header, and does not apply to an array")
        for name, text in (("dataset", dataset), ("axes", axes), ("raw", raw)):
            instance_of(text, name, (str, type(None)), "a string")
        self.path = Path(path if isinstance(path, str | os.PathLike) else NAME)
        given = {"dataset": dataset, "axes": axes, "flats": flats, "darks": darks, "raw": raw}
        # A folder whose angles or axes are given is described by its user, not by its scanner.
        self._open = partial(open_file, raw=raw, plain=angles is not None or axes is not None)
        # For a run's record. Angles are recorded anyway, so it says only that they were given.
        self.keywords: dict[str, str | bool] = {"angles": True} if angles is not None else {}
        self.keywords |= {name: _for_record(name, v) for name, v in given.items() if v is not None}
        self.inputs = [] if self.is_array else [self.path]  # which no output may replace
        with ExitStack() as self._resources:
            self._opened = (
                contents_of(path) if self.is_array else self._open(self.path, self._resources)
            )
            found = _contents(self._opened, dataset, self.path)
            self._found, self._dataset, self._place = found, dataset, self.path.absolute()
            self.format, self.notes = found.format, found.notes
            self.scanner, self.growing = found.scanner, found.growing
            self.angles_are_assumed = False
            self.series = found.data.series  # the views of each time, in an array of four axes
            if self.series:
                found.knows_axes = True
                self.notes.append(
                    f"series: {len(found.data) // self.series} times, one after another"
                )
            if axes and (self.scanner or (self.series and axis_names(axes)[0] != "theta")):
                raise ValueError(f"axes does not apply to {self.path}, which fixes their order")
            if self.format.startswith("JPEG"):
                warn(
                    f"{self.path} is JPEG, which has lost detail, and whose values may not be in "
                    "proportion to the light: save projections as TIFF or PNG if you can"
                )
            self._axes_are_guessed = axes is None and bool(found.axes) and not found.knows_axes
            self._orient(axes or found.axes)
            size = canonical(*found.pixel_size) if found.pixel_size else None
            self.pixel_size = size[0] if size else None
            self.pixel_unit = size[1] if size else ""
            self.energy = in_kev(*found.energy, self.notes) if found.energy else None
            self.propagation = in_metres(*found.propagation) if found.propagation else None
            self.distances: tuple[float, ...] | None = None
            if found.distances and found.pixel_size:
                unit = found.pixel_size[1]
                self.distances = tuple(canonical(own, unit)[0] for own in found.distances)
            self.angles = self._own_angles() if angles is None else self._given_angles(angles)
            self._refuse_one_pixel()
            if any(found.flipped):
                ways = compress(("up and down", "left and right"), found.flipped)
                self.notes.append(f"flipped {', and '.join(ways)}, as the file says")
            self.flat_frames = self._reference("flat", flats, found.flats)
            self.dark_frames = self._reference("dark", darks, found.darks)
            self._columns = None if columns is None else self._crop(columns)
            self.flat, self.dark = _mean(self.flat_frames), _mean(self.dark_frames)
            # For each flat frame, how many projections were taken before it, if the file tells.
            self.flat_places = self._flat_places(found) if flats is None else None
            self.inputs = list(dict.fromkeys(self.inputs + _files_of(self._opened)))
            self.references_given = flats is not None or darks is not None
            self._resources = self._resources.pop_all()

    def read(self, rows: slice = ALL, *, views: slice = ALL) -> np.ndarray:
        """Read some rows of the projections.

        Parameters
        ----------
        rows, views : slice, optional
            All by default.

        Returns
        -------
        ndarray, shape (views, rows, detector)
            The values as the file means them, before flats and darks.
        """
        counts = []
        for name, some, count in (("views", views, self.shape[0]), ("rows", rows, self.shape[1])):
            instance_of(some, name, slice, "a slice")
            if not (chosen := range(count)[some]) or chosen.step < 0:
                raise ValueError(
                    f"{name} must pick some of the {count} {name} in order, not {some}"
                )
            counts.append(len(chosen))
        need = counts[0] * counts[1] * self.shape[2] * self.dtype.itemsize
        require_memory(need, f"reading {counts[1]} rows of {self.path}", "read fewer at a time")
        return self.frames.read(views, rows)

    def reopening(self) -> Callable[[], AbstractContextManager[Frames]]:
        """Internal: a small picklable function, so that ``with function() as frames`` gives
        `frames` again in any process that sees the files. No flat, dark or angle is read.

        It raises OSError or ValueError if the files are not there, or have another shape.
        """
        if self.is_array:
            return _out_of_reach
        opening = self._place, self._dataset, self._axes, self._open, self._columns
        return partial(_reopened, *opening, self.shape, self.dtype)

    def close(self) -> None:
        """Close the files."""
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Scan {self.path}: {self.format}, {self.shape}, {self.dtype.name}>"

    def _orient(self, axes: str | None) -> None:
        self._axes, self.frames = axes, _views(self._found, axes)
        self.shape: tuple[int, ...] = self.frames.shape
        self.dtype = self.frames.dtype
        if max(self.shape) > LONGEST_SIDE:
            raise BadFileError(f"{self.frames.name} claims shape {self.shape}, which no scan has")

    def _crop(self, columns: slice | str) -> range:
        kept = _chosen_columns(columns, self.shape[2])
        self.keywords["columns"] = f"{kept.start}:{kept.stop}"
        self.notes.append(
            f"columns: {kept.start}:{kept.stop} of {self.shape[2]}, "
            f"so centres count from column {kept.start}"
        )
        self.frames = Narrowed(self.frames, kept)
        self.shape = self.frames.shape
        self.flat_frames, self.dark_frames = (
            frames and Narrowed(frames, kept) for frames in (self.flat_frames, self.dark_frames)
        )
        self.scanner = self.scanner and self.scanner.from_column(kept.start)
        return kept

    def _refuse_one_pixel(self) -> None:
        if self.shape[2] < 2:
            raise BadFileError(
                f"{self.frames.name} has shape {self.shape}: a detector of one pixel"
            )

    def _inner(self, name: PathLike) -> Archive | None:
        """The scan's own file, if `name` is an array in it and not a file."""
        if not Path(name).exists() and isinstance(self._opened, Archive):
            return self._opened if self._opened.holds(os.fspath(name)) else None
        self.inputs.append(Path(name))
        return None

    def _given_angles(self, angles: Any) -> np.ndarray:
        if not isinstance(angles, str | os.PathLike):
            given = angles(self.series or self.shape[0]) if callable(angles) else angles
            radians = checked_angles(self._of_all_times(given))
            return self._matched(radians, "angles", is_file=False)
        archive = self._inner(angles)
        if archive:
            with reading(self.path):
                stored = archive.angles(os.fspath(angles))
        else:
            stored = angles_in(Path(angles), (*self.shape, self.series or 0))
        return self._matched(self._radians(stored), stored.source)

    def _radians(self, stored: AngleList) -> np.ndarray:
        return in_radians(replace(stored, values=self._of_all_times(stored.values)))

    def _of_all_times(self, angles: Any) -> Any:
        """A series may have a row of angles for each time, or one that serves them all."""
        if not self.series:
            return angles
        table = len(self._found.data) // self.series, self.series
        if np.shape(angles) == table or np.size(angles) == self.series:
            return np.resize(angles, self.shape[0])
        return angles

    def _own_angles(self) -> np.ndarray | None:
        found, views = self._found, self.shape[0]
        with reading(self.path):
            stored = now(found.angles)
        if stored is None and found.frame_angles and np.ptp(found.frame_angles.values):
            stored = found.frame_angles
        if stored is None:
            if not found.assumes_half_turn:
                return None
            warn(f"{self.path} has no theta: assuming even steps from 0 to 180°, 180° left out")
            each, self.angles_are_assumed = self.series or views, True
            return np.arange(views) % each * np.pi / each
        radians, part = without_surplus(self._radians(stored), views, found)
        self.notes.append(f"angles: {stored.source.removeprefix(f'{self.path}:')}{part}")
        return self._matched(radians, stored.source)

    def _matched(self, radians: np.ndarray, source: str, is_file: bool = True) -> np.ndarray:
        """Turn the array if its shape asks for that, and check the angles against it."""
        found = self._found
        if self._axes_are_guessed and self.shape[0] != len(radians) == len(found.data):
            self._orient(None)
            self.notes.append("axes: each file is a projection after all, since it has an angle")
        if not (self._axes or found.knows_axes) and (axes := axes_for(found.data, len(radians))):
            self._orient(axes)
            self.notes.append(f"axes: taken as {axes}, since there are {len(radians)} angles")
        check_count(radians, source, self.frames, self.path)
        return reconciled(radians, source, found, is_file)

    def _flat_places(self, found: Contents) -> np.ndarray | None:
        if self.flat_frames is None or (places := now(found.flat_places)) is None:
            return None
        same_views = self._axes == found.axes or len(found.data) == self.shape[0]
        fits = same_views and len(places) == len(self.flat_frames)
        return places.astype(int) if fits else None

    def _reference(self, role: str, given: Any, own: Later[Frames]) -> Frames | None:
        """The flats or darks, as (frames, rows, columns)."""
        if given is None:
            with reading(self.path):
                frames = now(own)
        else:
            frames = self._open_reference(role, given)
        if frames is None:
            return None
        image = self.shape[1:]
        fitting = as_images(frames, self.frames, self._axes, follows_axes=given is None)
        if fitting is None:
            raise BadFileError(
                f"the {role}s in {frames.name} have shape {frames.shape[1:]}, "
                f"but the projections have {image}"
            )
        require_memory(48.0 * image[0] * image[1], f"the mean {role}", "crop the scan")
        self.notes.append(f"{role}s: {len(fitting)}")
        return _upright(fitting, self._found)

    def _open_reference(self, role: str, given: Any) -> Frames:
        if is_array(given):
            self.inputs += files_behind(given)
            return frames_of(given, f"the array of {role}s")
        if archive := self._inner(given):
            return archive.frames(os.fspath(given))
        opened = self._open(Path(given), self._resources, role)
        with reading(given):
            if isinstance(opened, Archive):
                frames = opened.references(role)
            else:
                frames = opened.references(role, self._found.chosen, Path(given))
        self.inputs += _files_of(opened)
        return frames


def _chosen_columns(columns: slice | str, count: int) -> range:
    instance_of(columns, "columns", (slice, str), "a slice")
    if isinstance(columns, str):
        if (span := span_in(columns)) is None or span.step is not None:
            raise ValueError(f"columns must be a range such as 100:900, not {columns!r}")
        columns = span
    kept, ends = range(count)[columns], (columns.start or 0, columns.stop or 0)
    if kept.step != 1 or len(kept) < 2 or max(map(abs, ends)) > count:
        raise ValueError(f"columns must be two or more neighbours within the detector's 0:{count}")
    return kept


def _contents(opened: Contents | Archive, dataset: str | None, path: Path) -> Contents:
    if isinstance(opened, Archive):
        with reading(path):
            return opened.contents(dataset)
    opened.choose(dataset, path)
    return opened


def _views(found: Contents, axes: str | None) -> Frames:
    if not found.has_views:
        raise BadFileError(f"{found.data.name} has no projections: no image_key is 0")
    return _upright(oriented(found.data, axes), found)


def _upright(frames: Frames, found: Contents) -> Frames:
    return Flipped(frames, *found.flipped) if any(found.flipped) else frames


def _files_of(opened: Contents | Archive) -> list[Path]:
    return opened.linked if isinstance(opened, Archive) else now(opened.files) or []


def _mean(frames: Frames | None) -> np.ndarray | None:
    if frames is None:
        return None
    step = frames.grain[0]
    return mean_frame(frames.read(slice(i, i + step)) for i in range(0, len(frames), step))


def _for_record(name: str, value: Any) -> str | bool:
    """A path must serve from any folder. The name of an array stays as it is."""
    if is_array(value):
        return True
    if value is True:
        raise ValueError(f"the recipe's {name} were an array: give them again, to fastkr.io.Scan")
    instance_of(value, name, (str, os.PathLike), "a path, an array or the name of one")
    is_path = name in ("flats", "darks") and os.path.exists(value)
    return os.path.abspath(value) if is_path else os.fspath(value)


def _out_of_reach() -> AbstractContextManager[Frames]:
    raise OSError("the scan is an array in another process")


@contextmanager
def _reopened(
    path: Path,
    dataset: str | None,
    axes: str | None,
    opening: Callable[[Path, ExitStack], Contents | Archive],
    columns: range | None,
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> Iterator[Frames]:
    with ExitStack() as resources:
        found = _contents(opening(path, resources), dataset, path)
        frames = _views(found, axes)
        if found.growing and len(frames) > shape[0]:
            frames = Gathered(frames.name, [(frames, view) for view in range(shape[0])])
        if columns and columns.stop <= frames.shape[2]:
            frames = Narrowed(frames, columns)
        if (frames.shape, frames.dtype) != (shape, dtype):
            raise BadFileError(
                f"{path} now holds {frames.shape} of {frames.dtype}, not {shape} of {dtype}"
            )
        yield frames
