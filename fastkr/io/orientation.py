"""Which stored axis is which."""

import re

import numpy as np

from fastkr.io.frames import BadFileError, Frames, Reordered

_AXES = ("theta", "y", "x")
_SAMPLED_VIEWS, _SAMPLED_PIXELS = 8, 256
_CLEARLY_STEADIER = 0.5  # at most this share of the other axis's change from view to view


def axis_names(axes: str) -> list[str]:
    return re.split(r"[:,\s]+", axes.strip().lower())


def oriented(frames: Frames, axes: str | None) -> Frames:
    """As (views, rows, detector)."""
    if frames.stored_axes == 1:
        raise BadFileError(f"{frames.name} has one axis; a sinogram has two and a stack three")
    default = "theta:x" if frames.stored_axes == 2 else "theta:y:x"
    names = axis_names(axes or default)
    if frames.stored_axes == 2:
        names = ["y", *(name for name in names if name != "y")]
    if sorted(names) != sorted(_AXES):
        raise ValueError(f"axes must be {default!r} in some order for {frames.name}, not {axes!r}")
    order = tuple(names.index(name) for name in _AXES)
    return frames if order == (0, 1, 2) else Reordered(frames, order)


def axes_for(stored: Frames, views: int) -> str | None:
    """The order of the stored axes, if only one has `views` entries and the rest is clear."""
    sizes = stored.shape[3 - stored.stored_axes :]
    if sizes.count(views) != 1 or sizes[0] == views:
        return None
    if len(sizes) == 2:
        return "x:theta"
    orders = ("y:theta:x", "x:theta:y") if sizes[1] == views else ("y:x:theta", "x:y:theta")
    frames = oriented(stored, orders[0])
    if 1 in frames.shape[1:]:
        return orders[frames.shape[2] == 1]
    # Turning moves matter along the detector, and keeps the sum of each row.
    counts = (_SAMPLED_VIEWS, _SAMPLED_PIXELS, _SAMPLED_PIXELS)
    steps = (-(-size // count) for size, count in zip(frames.shape, counts, strict=True))
    sample = frames.read(*(slice(None, None, step) for step in steps)).astype(np.float64)
    sample = np.nan_to_num(sample, posinf=0, neginf=0)
    sample -= sample.mean(axis=(1, 2), keepdims=True)
    rows, columns = (sample.mean(axis=axis).std(axis=0).mean() for axis in (2, 1))
    if min(rows, columns) > _CLEARLY_STEADIER * max(rows, columns):
        return None
    return orders[bool(columns < rows)]


def as_images(frames: Frames, views: Frames, axes: str | None, follows_axes: bool) -> Frames | None:
    """Flats or darks as (frames, rows, columns), if some layout of them fits the `views`.

    With `follows_axes`, the projections' order of axes is tried first.
    """
    layouts = [frames, Reordered(frames, (1, 0, 2))]  # as stored, or as sinograms are
    if axes and frames.stored_axes == views.stored_axes:
        layouts.insert(0 if follows_axes else 1, oriented(frames, axes))
    elif axes and [name for name in axis_names(axes) if name != "theta"] == ["x", "y"]:
        layouts.insert(0 if follows_axes else 1, Reordered(frames, (0, 2, 1)))
    return next((layout for layout in layouts if layout.shape[1:] == views.shape[1:]), None)
