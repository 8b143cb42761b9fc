"""Fewer, larger pixels."""

from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import positive_integer
from fastkr.options import Option, Values
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.prep.pipeline.source import Source
from fastkr.prep.pipeline.stacks import float_stack, mean_of_known
from fastkr.prep.pipeline.step import Step


def bin_pixels(data: ArrayLike, factor: int) -> np.ndarray:
    """Average blocks of `factor` rows by `factor` columns, leaving missing rays out.

    Column c becomes column ``(c + 0.5) / factor - 0.5``, and pixels grow by `factor`.

    Parameters
    ----------
    data : array_like, shape (views, detector) or (views, rows, detector)
    factor : int
        Columns and rows that do not fill a last block are dropped. Fewer rows than `factor`
        become one.

    Returns
    -------
    ndarray, shape (views, detector // factor) or (views, rows // factor, detector // factor)
        float32, NaN where a whole block is missing.
    """
    stack, shape = float_stack(data)
    if positive_integer(factor, "factor") > (columns := stack.shape[2]):
        raise ValueError(f"factor must be at most the {columns} columns, not {factor}")
    binned = _binned(stack, min(factor, stack.shape[1]), factor)
    return binned if len(shape) == 3 else binned[:, 0]


def _binned(stack: np.ndarray, height: int, width: int) -> np.ndarray:
    views, rows, columns = len(stack), stack.shape[1] // height, stack.shape[2] // width
    blocks = stack[:, : rows * height, : columns * width]
    blocks = blocks.reshape(views, rows, height, columns * width)
    sums = blocks.sum(2).reshape(views, rows, columns, width)  # whole lines first, which vectorises
    means = reduce(np.add, np.moveaxis(sums, 3, 0)) / stack.dtype.type(height * width)
    if (holed := np.isnan(means)).any():
        blocks = blocks.reshape(views, rows, height, columns, width).swapaxes(2, 3)
        means[holed] = mean_of_known(blocks[holed], (1, 2))
    return np.asarray(means)


@dataclass(frozen=True)
class Binning(Step):
    name = "binning"
    options = (
        Option(
            "binning", "average blocks of N by N pixels", positive_integer, 1, int, "N", "--bin"
        ),
    )

    factor: int
    height: int  # of a block, which is less if the rows are fewer
    first_row: int = 0  # of the first block

    @classmethod
    def check(cls, shape: Shape, values: Values) -> Shape:
        factor = values["binning"]
        if shape[2] // factor < 2:
            raise ValueError(f"binning by {factor} leaves under 2 of the {shape[2]} columns")
        return cls(factor, min(factor, shape[1])).shape(shape)

    @classmethod
    def calibrate(cls, source: Source, values: Values) -> Self | None:
        factor = values["binning"]
        return cls(factor, min(factor, source.shape[1])) if factor > 1 else None

    @property
    def pixel_scale(self) -> int:  # type: ignore[override]
        return self.factor

    def shape(self, before: Shape) -> Shape:
        return before[0], (before[1] - self.first_row) // self.height, before[2] // self.factor

    def rows_needed(self, rows: range) -> range:
        return range(*(self.first_row + end * self.height for end in (rows.start, rows.stop)))

    def for_rows(self, rows: range) -> tuple[Self, range]:
        height = min(self.height, len(rows))
        first, offset = divmod(rows.start, height)
        return replace(self, height=height, first_row=offset), range(
            first, first + len(rows) // height
        )

    def apply(self, slab: Slab) -> Slab:
        data, first = (
            _binned(slab.data, self.height, self.factor),
            (slab.rows.start - self.first_row) // self.height,
        )
        return Slab(data, range(first, first + data.shape[1]), slab.views)

    def record(self) -> dict[str, Any]:
        return asdict(self)
