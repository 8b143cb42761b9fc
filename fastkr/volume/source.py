"""A scan as slabs of line integrals."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fastkr import _checks as checks
from fastkr.backends.threads import parallel_slices
from fastkr.io import Scan
from fastkr.io.frames import ALL, BadFileError, Frames, unpacked
from fastkr.prep import bin_pixels, infer_values, remove_stripes, to_attenuation
from fastkr.prep.stripes import check_window
from fastkr.prep.values import VALUES

_SAMPLE_ROWS = 12
_MOST_DECODINGS = 2  # of a compressed chunk, before it pays to unpack the scan


@dataclass(frozen=True)
class Slab:
    """Rows as they are stored, with all that is needed to prepare them."""

    data: np.ndarray  # (views, rows, detector)
    flat: np.ndarray | None
    dark: np.ndarray | None
    values: str
    binning: int
    stripes: int | None

    def attenuation(self) -> np.ndarray:
        views, rows, columns = self.data.shape
        height = min(self.binning, rows)
        result = np.empty((views, rows // height, columns // self.binning), np.float32)

        def prepare(binned: slice) -> None:
            part = slice(binned.start * height, binned.stop * height)
            flat, dark = (None if f is None else f[part] for f in (self.flat, self.dark))
            stack = to_attenuation(self.data[:, part], self.values, flat=flat, dark=dark)
            stack = stack if self.binning == 1 else bin_pixels(stack, self.binning)
            result[:, binned] = remove_stripes(stack, self.stripes) if self.stripes else stack

        parallel_slices(prepare, result.shape[1], most=max(1, 500_000 // (views * columns)))
        return result


class Source:
    """The chosen rows of a scan. Slices are counted from the first of them, after binning."""

    def __init__(
        self, scan: Scan, values: str | None, rows: slice | None, binning: int, stripes: int | None
    ) -> None:
        self.scan, self.binning = scan, checks.positive_integer(binning, "binning")
        self.views, all_rows, columns = scan.shape
        self.width = columns // binning
        if self.width < 2:
            raise ValueError(f"binning by {binning} leaves under 2 of the {columns} columns")
        if stripes is not None:
            check_window(stripes, "the window for stripes", self.width)
        self.stripes, self.rows = stripes, _chosen_rows(rows, all_rows)
        self._height = min(binning, len(self.rows))
        self.slices = len(self.rows) // self._height
        self._frames: Frames = scan.frames
        self._first_stored = 0
        self.flat, self.dark = scan.flat, scan.dark
        self._asked = None if values is None else checks.one_of(values, "values", VALUES)
        if scan.references_given and values not in (None, "counts"):
            raise ValueError(f"flats and darks apply to counts, not to {values}")

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows spread over the whole scan, so that a run on some rows chooses as one on all."""
        height = min(self.binning, self.scan.shape[1])
        groups = self.scan.shape[1] // height
        step = -(-groups // _SAMPLE_ROWS)
        starts = range((groups - 1) % step // 2 * height, groups * height, step * height)
        parts = [slice(starts[0] + i, starts[-1] + i + 1, starts.step) for i in range(height)]
        data = np.stack([self.scan.read(part) for part in parts], axis=2)
        rows = np.add.outer(starts, np.arange(height)).ravel()
        return data.reshape(self.views, len(rows), -1), rows

    @property
    def sampled_whole(self) -> bool:
        return self.scan.shape[1] // min(self.binning, self.scan.shape[1]) <= _SAMPLE_ROWS

    def settle_values(self) -> str:
        """Decide what the values are, and say so in words."""
        ignored = self._drop_unusable_references()
        if self._asked is not None:
            self.values, reason = self._asked, "as given"
        elif self.flat is not None or self.dark is not None:
            self.values, reason = "counts", "since there are flats or darks"
        else:
            self.values, reason = infer_values(self._sample[0]), "by their look; see --values"
        if self.values != "counts" and (self.flat is not None or self.dark is not None):
            self.flat, self.dark, ignored = None, None, "; the flats and darks are not used"
        steps = {
            "counts": f"−log after dividing by {'the air' if self.flat is None else 'the flat'}",
            "transmission": "−log",
            "attenuation": "no logarithm",
        }
        return f"{self.values} ({reason}): {steps[self.values]}{ignored}"

    def _drop_unusable_references(self) -> str:
        """Writers fill in zeros and ones for darks and flats that were never taken."""
        if not self.scan.references_given:
            if self.dark is not None and not self.dark.any():
                self.dark = None
            if self.flat is not None and self.flat.max() in (0, 1) and not np.ptp(self.flat):
                self.flat = None
                return "; the file's flats are placeholders"
        if self.flat is not None and self._asked in (None, "counts"):
            lit = np.mean(self.flat > (0 if self.dark is None else self.dark))
            if lit < 0.05:
                raise BadFileError(
                    f"the flat is above the dark in only {lit:.0%} of its pixels: "
                    "are they swapped? See --flats and --darks"
                )
        return ""

    def _slab(self, data: np.ndarray, rows: slice | np.ndarray) -> Slab:
        flat, dark = (None if frame is None else frame[rows] for frame in (self.flat, self.dark))
        return Slab(data, flat, dark, self.values, self.binning, self.stripes)

    def sample(self) -> np.ndarray:
        """Line integrals of a few rows, from which to choose the centre and the kernel."""
        stack = self._slab(*self._sample).attenuation()
        if np.isnan(stack).all():
            raise BadFileError(
                f"{self._frames.name} has no usable ray: taken as {self.values}, every value is "
                "NaN, zero or under the dark"
            )
        return stack

    def digest(self) -> str:
        """Tells this scan from another, without reading all of it."""
        digest = hashlib.sha256(repr(self.scan.shape).encode())
        for array in (self._sample[0], self.scan.angles, self.flat, self.dark):
            digest.update(b"none" if array is None else np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()

    def read(self, slices: slice) -> Slab:
        rows = self.rows[slices.start * self._height : slices.stop * self._height]
        stored = slice(rows.start - self._first_stored, rows.stop - self._first_stored)
        return self._slab(self._frames.read(ALL, stored), slice(rows.start, rows.stop))

    def unpacked_bytes(self, first: int, slab: int) -> int:
        """The size of a plain copy from slice `first` on, or 0 if slabs read well without one."""
        rows = len(self.rows[first * self._height :])
        if min(self._frames.grain[1], rows) <= _MOST_DECODINGS * slab * self._height:
            return 0
        return self.views * rows * self.scan.shape[2] * self.scan.dtype.itemsize

    def unpack(self, first: int, path: Path, report: Callable[[float], object]) -> None:
        rows = self.rows[first * self._height :]
        self._frames, self._first_stored = unpacked(self._frames, rows, path, report), rows.start

    def slice_bytes(self, size: int) -> int:
        """The memory that one slice of a slab takes on its way."""
        stored = self.views * self._height * self.scan.shape[2] * self.scan.dtype.itemsize
        return stored + 4 * (self.views * self.width + size**2)


def _chosen_rows(rows: slice | None, count: int) -> range:
    if rows is None:
        return range(count)
    checks.instance_of(rows, "rows", slice, "a slice")
    ends = [checks.integer(end, "rows") for end in (rows.start, rows.stop) if end is not None]
    chosen = range(count)[rows]
    if chosen.step != 1 or not chosen or any(abs(end) > count for end in ends):
        given = ":".join("" if end is None else str(end) for end in (rows.start, rows.stop))
        raise ValueError(
            f"rows must be a run within the scan's 0:{count}, with no step, not {given}"
        )
    return chosen
