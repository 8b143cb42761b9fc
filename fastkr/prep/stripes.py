"""Stripes in a sinogram, which become rings in the image."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from fastkr._checks import integer
from fastkr.backends.threads import parallel_map
from fastkr.geometry.planar import fill_missing
from fastkr.options import Option, Values
from fastkr.prep.source import Source
from fastkr.prep.stacks import float_stack
from fastkr.prep.step import Shape, Slab, Step

_MOST_RANKS = 64  # at which a column's response is sampled


def remove_stripes(data: ArrayLike, window: int = 11) -> np.ndarray:
    """Even out the response of neighbouring columns.

    Each column's values are ranked, and brought into line with the values of the same rank in the
    columns around it. A thin ring that is really in the object, about the axis, goes as well.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
        Line integrals. NaN marks a missing ray, and stays.
    window : int, optional
        An odd number of columns, at least 3. Stripes under half as wide go.

    Returns
    -------
    ndarray
        float32, in the shape of `data`.
    """
    stack, shape = float_stack(data)
    check_window(window, "window", stack.shape[2])
    parallel_map(lambda row: _even_out(stack[:, row], window), range(stack.shape[1]))
    return stack.reshape(shape)


def check_window(window: int, name: str, columns: int) -> None:
    if not 3 <= integer(window, name) <= columns or window % 2 == 0:
        raise ValueError(f"{name} must be odd, from 3 to the {columns} columns, not {window}")


def _even_out(sinogram: np.ndarray, window: int) -> None:
    missing = np.isnan(sinogram)
    values = fill_missing(sinogram[None], ~missing)[0]
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, 0)
    # On a slope a stripe shifts the median of every window that holds it, so narrow ones go first.
    excess = ranked - _running_median(_running_median(ranked, min(window, 5)), window)
    # A pixel's response changes slowly with the signal. What changes fast is the object.
    step = -(-len(values) // _MOST_RANKS)
    excess = _running_median(excess[::step].T, len(values) // step // 6 * 2 + 1).T
    excess = excess[np.arange(len(values)) // step]
    np.put_along_axis(sinogram, order, ranked - excess, 0)
    sinogram[missing] = np.nan


def _running_median(lines: np.ndarray, window: int) -> np.ndarray:
    """Along each line. SciPy's median is several times faster on one axis than on two."""
    reach = window // 2
    padded = np.pad(lines, ((0, 0), (reach, reach)), "symmetric")
    medians = ndimage.median_filter(padded.ravel(), window).reshape(padded.shape)
    return medians[:, reach : reach + lines.shape[1]]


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
        return replace(slab, data=remove_stripes(slab.data, self.window))

    def record(self) -> dict[str, Any]:
        return asdict(self)
