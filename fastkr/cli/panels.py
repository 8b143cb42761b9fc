"""Images side by side, on one grey scale."""

import io
from collections.abc import Mapping, Sequence

import numpy as np

from fastkr.io.optional import require

_DOTS_PER_INCH, _GAP, _LINE = 100, 6, 19  # the last two in dots
_SHEET_COLUMNS, _SHEET_DOTS, _LEAST_DOTS, _FRAME = 5, 2600, 220, "#d9730d"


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


def contact_sheet(
    images: np.ndarray,
    titles: Sequence[str],
    limits: tuple[float, float],
    framed: int | None,
    software: str,
) -> bytes:
    """A PNG of the images in rows, each under its title, and one of them framed."""
    columns = min(len(images), max(_SHEET_COLUMNS, round(len(images) ** 0.5)))
    rows, (height, width) = -(-len(images) // columns), images.shape[1:]
    wide = int(np.clip(width, _LEAST_DOTS, max(_SHEET_DOTS // columns, _LEAST_DOTS)))
    high = round(wide * np.clip(height / width, 0.2, 2))
    cell = np.array([wide + _GAP, high + _LINE + _GAP])
    whole = cell * (columns, rows) + _GAP
    figure = require("matplotlib.figure", "a picture").Figure(figsize=whole / _DOTS_PER_INCH)
    for index, (image, title) in enumerate(zip(images, titles, strict=True)):
        corner = cell * (index % columns, rows - 1 - index // columns) + _GAP
        axes = figure.add_axes([*corner, wide, high] / np.tile(whole, 2), xticks=[], yticks=[])
        axes.imshow(image, cmap="gray", vmin=limits[0], vmax=limits[1])
        axes.set_title(title, size=10, pad=3, color=_FRAME if index == framed else "black")
        axes.spines[:].set(color=_FRAME, linewidth=3, visible=index == framed)
    figure.savefig(png := io.BytesIO(), dpi=_DOTS_PER_INCH, metadata={"Software": software})
    return png.getvalue()
