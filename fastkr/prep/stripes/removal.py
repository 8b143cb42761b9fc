"""Stripes in a sinogram, which become rings in the image."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import integer
from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.missing import fill_missing
from fastkr.options import Option, Values
from fastkr.prep.detector.medians import running_median
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack
from fastkr.prep.pipeline.step import Step
from fastkr.prep.stripes import gains

_WIDEST_WINDOWS = 5  # the reach of the search for wide stripes
_MOST_RANKS = 64  # at which a column's response is sampled
# A median also shaves the peaks of what lies near the axis. So a column is changed by no more than
# some usual excesses, or some times what the ranks between these quantiles all show.
_USUAL_SIGMAS, _MOST_OVER_AGREED, _RANK_QUANTILES = 4, 2, (0.15, 0.85)


def remove_stripes(data: ArrayLike, window: int = 11) -> np.ndarray:
    """Even out the response of neighbouring pixels.

    What sets a pixel apart from those above and below it in all views goes first, so the rows of a
    stack must be neighbours on the detector. Then low, wide bands go. Last, each column's values
    are ranked, and brought into line with the values of the same rank in the columns around it.
    A thin ring that is really in the object, about the axis, goes as well.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray, and stays.
    window : int, optional
        An odd number of columns, at least 3. Stripes under half as wide go, and bands with
        sharp edges up to five times as wide.

    Returns
    -------
    ndarray
        float32, in the shape of `data`.
    """
    stack, shape = float_stack(data)
    check_window(window, "window", stack.shape[2])
    return _without_stripes(stack, slice(None), window).reshape(shape)


def _without_stripes(stack: np.ndarray, rows: slice, window: int) -> np.ndarray:
    """These rows. The others only serve for comparison."""
    means, own = gains.sector_means(stack), stack[:, rows]
    offsets, result = gains.offsets_by_rows(means, rows), np.empty(own.shape, np.float32)
    offsets += gains.wide_offsets(means[:, rows] - offsets, _WIDEST_WINDOWS * window)

    def even_out(row: int) -> None:
        sinogram = own[:, row] - offsets[row].astype(np.float32)
        np.subtract(sinogram, _excess(sinogram, window), out=result[:, row])

    parallel_map(even_out, range(own.shape[1]))
    return result


def check_window(window: int, name: str, columns: int) -> None:
    if not 3 <= integer(window, name) <= columns or window % 2 == 0:
        raise ValueError(f"{name} must be odd, from 3 to the {columns} columns, not {window}")


def _excess(sinogram: np.ndarray, window: int) -> np.ndarray:
    """Of each ray over those of the same rank in the columns around it."""
    missing = np.isnan(sinogram)
    values = fill_missing(sinogram[None], ~missing)[0] if missing.any() else sinogram
    columns = values.T.copy()
    order = _ascending(columns)
    step = -(-len(values) // _MOST_RANKS)
    ranked = columns.take(order[:, ::step].T)
    # On a slope a stripe shifts the median of every window that holds it, so narrow ones go first.
    narrow = running_median(ranked, min(window, 5))
    # A pixel's response changes slowly with the signal. What changes fast is the object.
    ranks = len(values) // step // 6 * 2 + 1
    parts = ranked - narrow, narrow - running_median(narrow, window)
    excess = np.sum([_stripe_like(part, running_median(part.T, ranks)) for part in parts], axis=0)
    columns.reshape(-1)[order] = excess.astype(np.float32).repeat(step, 1)[:, : len(values)]
    return columns.T.copy()


def _ascending(lines: np.ndarray) -> np.ndarray:
    """Flat indices that sort each line. Sorting integers that carry their places in the low bits
    is twice as quick as `argsort`, and tells values apart far better than their noise does."""
    count = lines.shape[1]
    bits, low = (count - 1).bit_length(), lines.min(axis=1, keepdims=True)
    span = np.maximum(lines.max(axis=1, keepdims=True) - low, np.finfo(np.float32).tiny)
    keys = ((lines - low) / span * np.float32(2 ** (30 - bits))).astype(np.int32)
    keys <<= bits
    keys |= np.arange(count, dtype=np.int32)
    keys.sort()
    keys &= 2**bits - 1
    return np.asarray(keys + np.arange(0, lines.size, count)[:, None])


def _stripe_like(raw: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """`smooth`, as (columns, ranks), cut down where it is large and the ranks disagree on it."""
    usual = _USUAL_SIGMAS * np.sqrt(np.median(np.mean(raw**2, axis=0)))
    low, high = np.quantile(np.sort(raw.T.copy()), _RANK_QUANTILES, axis=1)  # quicker once sorted
    agreed = np.maximum(np.maximum(low, -high), 0)
    limit = np.maximum(usual, _MOST_OVER_AGREED * agreed)[:, None]
    return np.clip(smooth, -limit, limit)


@dataclass(frozen=True)
class Stripes(Step):
    name = "stripes"
    options = (
        Option(
            "stripes",
            "suppress rings, over an odd number of columns (default: %(const)s)",
            integer,
            parse=int,
            metavar="WINDOW",
            flag="--remove-stripes",
            bare=11,
        ),
    )

    halo = gains.ROWS_AROUND

    window: int

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        if values["stripes"] is not None:
            check_window(values["stripes"], "the window for stripes", shape[2])
        return shape

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        return None if values["stripes"] is None else cls(values["stripes"])

    def apply(self, slab: Slab) -> Slab:
        return self.rows_of(slab, slab.rows)

    def rows_of(self, slab: Slab, rows: range) -> Slab:
        own = slab.places_of(rows)
        return replace(slab.cropped(rows), data=_without_stripes(slab.data, own, self.window))

    def describe(self) -> str:
        return f"stripes: removed, with a window of {self.window} columns"

    def record(self) -> dict[str, Any]:
        return asdict(self)
