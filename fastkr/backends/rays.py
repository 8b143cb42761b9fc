"""The passes over every ray of a raw scan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import backend_for


class Tally(NamedTuple):
    """What the pass saw, from which whole pixels and views are judged."""

    still: np.ndarray  # (rows, detector): whether a pixel read the same in every view
    dead: np.ndarray  # (rows, detector): in how many views it gave NaN
    light: np.ndarray  # (views, rows): the sum of the other rays, over the dark


def _loops() -> Loops:
    return Loops(backend_for(0), np.float32)


def _span(stack: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The memory that some rows of a stack lie in, and their strides in items."""
    view, row = (stride // stack.itemsize for stride in stack.strides[:2])
    length = (len(stack) - 1) * view + (stack.shape[1] - 1) * row + stack.shape[2]
    return as_strided(stack, (length,), (stack.itemsize,)), view, row


def _readable(rays: np.ndarray) -> np.ndarray:
    """As uint16 or float32 with whole lines, and not copied if they are."""
    dtype = np.uint16 if np.can_cast(rays.dtype, np.uint16) else np.float32
    in_lines = rays.strides[2] == rays.itemsize and min(rays.strides) >= 0
    if rays.dtype == dtype and in_lines and rays.flags.aligned:
        return rays
    with np.errstate(over="ignore"):
        return rays.astype(dtype, order="C")


def attenuate(
    rays: np.ndarray,
    ceiling: float,
    dark: np.ndarray | float,
    beam: np.ndarray | float | None,
    levels: np.ndarray,
    out: np.ndarray,
) -> Tally:
    """Write log(beam / (rays − dark)) − levels, or with no beam just rays − dark.

    A ray that is not above the dark and under the ceiling gives NaN. `beam` is one frame or one for
    each view, and `levels` has a number for each. `out` is a run of the rows of a float32 stack.
    """
    loops, rays = _loops(), _readable(rays)
    views, rows, width = rays.shape
    if out.shape != rays.shape or levels.shape != (views,) or not out[0].flags.c_contiguous:
        raise ValueError(f"the result or the levels do not fit rays of shape {rays.shape}")
    padded = -(-width // loops.lanes) * loops.lanes

    def frames(values: np.ndarray | float, count: int = 1) -> np.ndarray:
        result = loops.empty(count, rows, padded)
        result[..., :width], result[..., width:] = values, np.inf
        return result

    span, view_stride, row_stride = _span(rays)
    integers = rays.dtype == np.uint16
    beams = views if isinstance(beam, np.ndarray) and beam.ndim == 3 else 1
    counts, floats = (span, loops.empty(0)) if integers else (np.empty(0, np.uint16), span)
    changed, dead, light = frames(0), frames(0), loops.empty(views, rows)
    loops.run(
        "attenuate", counts, floats, integers, views, view_stride, rows, row_stride, width, padded,
        ceiling, frames(dark), frames(1 if beam is None else beam, beams),
        rows * padded * (beams > 1), levels.astype(np.float32), beam is not None, frames(rays[0]),
        changed, dead, light, *_span(out)[:2],
    )  # fmt: skip
    return Tally(changed[0, :, :width] == 0, dead[0, :, :width], light)


def find_pits(rays: np.ndarray, levels: Sequence[float], depths: Sequence[float]) -> np.ndarray:
    """Flat indices of known rays that are under the mean of those two columns away, or have none.

    A pit must be deeper than `depths`, interpolated at the ray's value between ascending `levels`.
    """
    if rays.shape[-1] < 4 or not 0 < len(levels) == len(depths):
        raise ValueError("pits need four columns, and a depth for each level")
    lines = np.ascontiguousarray(rays, np.float32).reshape(-1, rays.shape[-1])
    found, tally = np.empty(lines.size, np.int64), np.zeros(1, np.int64)
    table = np.array(levels, float), np.array(depths, float), len(levels), min(depths)
    _loops().run("find_pits", lines, *lines.shape, *table, found, tally)
    return found[: tally[0]].copy()
