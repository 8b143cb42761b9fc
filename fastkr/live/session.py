"""``fastkr.Live``."""

import os
import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import require_numba
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.base import Geometry
from fastkr.live import findings
from fastkr.live.counts import References
from fastkr.live.filtering import Filter
from fastkr.live.kept import Arrival, Kept
from fastkr.live.scanner import Slots, scanner_of
from fastkr.live.sums import Sums
from fastkr.tuning.choice import Choice
from fastkr.tuning.sharpness import checked_sharpness

_BYTES_PER_RAY = 12  # raw, as a line integral, and filtered
_SEARCHES_IN_A_TURN = 8  # for the centre, since a scan may stop short of its plan


class Live:
    """Takes raw frames as the stage turns, and gives three orthogonal cuts of the volume.

    The cuts are filtered backprojections whose filter is the tuned estimate's response, so they
    come close to those of `reconstruct` with `couple_rows`. Every method may be called from any
    thread, and only `cuts` takes long. It needs Numba.

    Parameters
    ----------
    geometry : ParallelBeam or ConeBeam
        Its angles are the planned views. A centre other than the detector's middle counts as given.
    flat, dark : array_like, shape (rows, columns) or (frames, rows, columns)
        Counts with no object, and with no beam.
    center : float, optional
        The axis's column. By default the geometry's or the recipe's, or else it is found as soon
        as the frames show it.
    sharpness : float, optional
        As for `reconstruct`. By default 0, or the recipe's.
    recipe : dict or path, optional
        The record of a run of the smooth prior, or its output. Its smoothing and its centre are
        used, and nothing is tuned.
    threads : int, optional
        For `cuts`. By default `fastkr.get_num_threads()`.

    Examples
    --------
    >>> import numpy as np
    >>> import fastkr
    >>> angles, head = fastkr.phantoms.even_angles(60), fastkr.phantoms.shepp_logan()
    >>> flat = np.full((4, 64), 5000)
    >>> live = fastkr.Live(fastkr.ParallelBeam(angles, 64), flat)
    >>> for angle, rays in zip(angles, head.sinogram(angles, 64, center=33)):
    ...     live.push(flat * np.exp(-rays / 10), angle)
    >>> [cut.shape for cut in live.cuts(2, 32, 32)], round(live.center)
    ([(64, 64), (4, 64), (4, 64)], 33)
    """

    def __init__(
        self,
        geometry: Geometry,
        flat: ArrayLike,
        dark: ArrayLike | None = None,
        *,
        center: float | None = None,
        sharpness: float | None = None,
        recipe: dict[str, Any] | str | os.PathLike[str] | None = None,
        threads: int | None = None,
    ) -> None:
        references = References.of(flat, dark)
        self._scanner = scanner = scanner_of(geometry, references.unobstructed.shape)
        self._references = self._fitting(references)
        self._threads = None if threads is None else checks.positive_integer(threads, "threads")
        self._loops, self._slots = Loops(require_numba("Live"), np.float32), Slots(scanner)
        need = _BYTES_PER_RAY * len(self._slots) * references.unobstructed.size
        checks.require_memory(
            need, "keeping a turn of frames", "plan fewer views, or bin the frames"
        )
        self._recorded: Choice | None
        self._recorded, known = (
            (None, None) if recipe is None else findings.recorded(recipe, scanner.shape)
        )
        self._middle = (scanner.shape[1] - 1) / 2
        if scanner.plane.center != self._middle:
            known = scanner.plane.center
        self.center = known if center is None else center
        usual = self._recorded.sharpness if self._recorded else 0.0
        self.sharpness = usual if sharpness is None else sharpness
        self._arriving = threading.Lock()  # held only for moments
        self._working = threading.Lock()
        self._has_warned = False
        self._start()

    def _start(self) -> None:
        self._arrivals: dict[int, Arrival] = {}
        self._pushed, self._has_turned = np.zeros(len(self._slots), bool), False
        self._kept = Kept(self._slots.angles, self._scanner.shape)
        self._sought_at: tuple[findings.Stage | None, int] | None = None
        self._tuned_at: findings.Stage | None = None
        self._choice, self._found = self._recorded, self._middle
        self._sums: Sums | None = None
        self._settings: tuple[Choice | None, float, float] | None = None  # those of the sums

    def _fitting(self, references: References) -> References:
        if references.unobstructed.shape != self._scanner.shape:
            raise ValueError(
                f"flat has frames of {references.unobstructed.shape}, but the detector is "
                f"{self._scanner.shape}"
            )
        return references

    @property
    def center(self) -> float:
        """The axis's column in use. Set it to a number to fix it, or to None to have it found."""
        given = self._given
        return self._found if given is None else given

    @center.setter
    def center(self, column: float | None) -> None:
        last = self._scanner.shape[1] - 1
        if column is not None and not 0 <= checks.real_number(column, "center") <= last:
            raise ValueError(f"center must be in the columns 0 to {last}, not {column:g}")
        self._given = None if column is None else float(column)

    @property
    def sharpness(self) -> float:
        """As for `reconstruct`. It may be set at any time."""
        return self._sharpness

    @sharpness.setter
    def sharpness(self, steps: float) -> None:
        self._sharpness = checked_sharpness(steps)

    @property
    def views(self) -> int:
        """How many of the planned views hold a frame."""
        return int(self._pushed.sum())

    def set_flat(self, flat: ArrayLike, dark: ArrayLike | None = None) -> None:
        """Use new references for the frames that are pushed from now on.

        Parameters
        ----------
        flat, dark : array_like, shape (rows, columns) or (frames, rows, columns)
            With no dark, the present one stays.
        """
        own = References.of(flat, self._references.dark if dark is None else dark)
        self._references = self._fitting(own)

    def push(self, frame: ArrayLike, angle: float) -> None:
        """Copy in a frame, in place of the last one that fell nearest to the same planned view.

        One that is taken behind a closed shutter, or outside the planned arc, is left out.

        Parameters
        ----------
        frame : array_like, shape (rows, columns)
            Raw counts.
        angle : float
            The frame's own, in radians. It may grow from turn to turn.
        """
        counts, angle = checks.real_array(frame, "frame"), checks.real_number(angle, "angle")
        if counts.shape != self._scanner.shape:
            raise ValueError(f"frame must have shape {self._scanner.shape}, not {counts.shape}")
        slot, references = self._slots.nearest(angle), self._references
        if slot is None and not self._has_warned:
            self._has_warned = True
            checks.warn(
                f"the angle {angle:g} is outside the geometry's arc, so such frames are left out. "
                "Angles are in radians"
            )
        if slot is None or not references.is_lit(counts):
            return
        copy = counts.astype(counts.dtype if counts.itemsize <= 4 else np.float32)
        with self._arriving:
            self._arrivals[slot] = Arrival(copy, angle % (2 * np.pi), references)
            self._has_turned |= bool(self._pushed[slot])
            self._pushed[slot] = True

    def clear(self) -> None:
        """Forget the frames and all that was found from them, as for a new object."""
        with self._working, self._arriving:
            self._start()

    def cuts(self, row: int, y: int, x: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give three cuts through one voxel, from every frame that was pushed before the call.

        Parameters
        ----------
        row, y, x : int
            The voxel's indices in the volume of shape (rows, columns, columns).

        Returns
        -------
        across, front, side : ndarray of float32
            ``volume[row]``, ``volume[:, y]`` and ``volume[:, :, x]``, in attenuation per unit of
            the geometry's `pixel_size`. All 0 before the first push.
        """
        given, wanted = {"row": row, "y": y, "x": x}, []
        for axis, (name, index) in enumerate(given.items()):
            count = self._scanner.grid.shape[axis]
            if not -count <= checks.integer(index, name) < count:
                raise ValueError(f"{name} must be from 0 to {count - 1}, not {index}")
            wanted.append((axis, int(index) % count))
        with self._working, thread_scope(self._threads):
            self._catch_up()
            across, front, side = self._current_sums().cuts(self._kept, wanted)
        return across, front, side

    def _catch_up(self) -> None:
        with self._arriving:
            arrivals, has_turned = dict(self._arrivals), self._has_turned
        self._kept.take(arrivals)
        with self._arriving:
            self._arrivals = {
                slot: own for slot, own in self._arrivals.items() if own is not arrivals.get(slot)
            }
        stage = findings.stage_of(self._kept, self._slots.angles, has_turned)
        progress = stage, _SEARCHES_IN_A_TURN * self._kept.shape[0] // len(self._slots)
        if stage and stage.has_opposites and self._given is None and progress != self._sought_at:
            found = findings.found_center(self._scanner, self._kept, self._found)
            self._found, self._sought_at = self._found if found is None else found, progress
        if stage and stage != self._tuned_at and not self._recorded:
            self._choice = findings.tuned(self._scanner, self._kept, self.center)
            self._tuned_at = stage

    def _current_sums(self) -> Sums:
        choice, center, sharpness = settings = self._choice, self.center, self._sharpness
        if self._sums is None or settings != self._settings:
            self._sums = None  # its frames are freed first
            own = Filter(
                self._loops, self._scanner, center, choice and choice.with_sharpness(sharpness)
            )
            self._kept.changed |= self._kept.present
            self._settings = settings
            self._sums = Sums(self._loops, self._scanner, self._slots.angles, own)
        return self._sums
