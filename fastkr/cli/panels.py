"""Images side by side, on one grey scale."""

import io
from collections.abc import Mapping, Sequence

import numpy as np

from fastkr.io.optional import require

_DOTS_PER_INCH, _GAP, _LINE = 100, 6, 19  # the last two in dots


def side_by_side(
    columns: Mapping[str, Sequence[np.ndarray]],
    limits: tuple[float, float],
    width: int,
    greys: int = 256,
) -> bytes:
    """A PNG with a column of images under each title, each `width` dots wide."""
    figures, images = (require(name, "a picture") for name in ("matplotlib.figure", "PIL.Image"))
    heights = [round(width * len(cut) / cut.shape[1]) for cut in next(iter(columns.values()))]
    head = _LINE * max(title.count("\n") + 1 for title in columns) + _GAP
    whole = np.array(
        [len(columns) * (width + _GAP) + _GAP, head + sum(heights) + _GAP * len(heights)]
    )
    figure = figures.Figure(figsize=whole / _DOTS_PER_INCH, dpi=_DOTS_PER_INCH)
    for index, (title, cuts) in enumerate(columns.items()):
        left, bottom = _GAP + index * (width + _GAP), whole[1] - head
        figure.text(*(left + width / 2, whole[1] - _GAP) / whole, title, ha="center", va="top")
        for cut, height in zip(cuts, heights, strict=True):
            axes = figure.add_axes([left, bottom - height, width, height] / np.tile(whole, 2))
            axes.imshow(cut, cmap="gray", vmin=limits[0], vmax=limits[1], aspect="auto")
            axes.set_axis_off()
            bottom -= height + _GAP
    drawn, saved, step = io.BytesIO(), io.BytesIO(), 255 / (greys - 1)
    figure.savefig(drawn, format="png", dpi=_DOTS_PER_INCH)
    grey = images.open(drawn).convert("L").point(lambda level: round(round(level / step) * step))
    grey.save(saved, format="png", optimize=True)
    return saved.getvalue()
