"""Fewer, larger pixels."""

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import positive_integer
from fastkr.prep.stacks import float_stack, mean_of_known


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
    views, rows, columns = stack.shape
    if positive_integer(factor, "factor") > columns:
        raise ValueError(f"factor must be at most the {columns} columns, not {factor}")
    height = min(factor, rows)
    rows, columns = rows // height, columns // factor
    blocks = stack[:, : rows * height, : columns * factor]
    binned = mean_of_known(blocks.reshape(views, rows, height, columns, factor), (2, 4))
    return binned if len(shape) == 3 else binned[:, 0]
