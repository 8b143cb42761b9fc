"""``fastkr compare``."""

import argparse
from pathlib import Path

import numpy as np

from fastkr.cli import page
from fastkr.cli.console import Console
from fastkr.cli.inputs import model_of, open_scan
from fastkr.cli.panels import side_by_side
from fastkr.cli.side_files import check_place, files_read
from fastkr.comparison.run import compare
from fastkr.comparison.table import Comparison
from fastkr.io.optional import require

_PANEL_DOTS, _ENLARGEMENT = 400, 4


def run(options: argparse.Namespace, console: Console) -> None:
    path, settings = Path(options.output), model_of(options)
    settings |= {"every": options.every, "rows": options.rows, "threads": options.threads}
    require("matplotlib.figure", "the comparison's picture")
    with open_scan(options) as scan:
        _check_picture(path, files_read(scan, options), options.overwrite)
        table = compare(
            scan,
            progress=lambda stage, done: console.progress(f"comparing: {stage}", done),
            **settings,
        )
    picture = _picture(table)
    with path.open("wb" if options.overwrite else "xb") as file:
        file.write(picture)
    console.say("\nTimes are for the views that are kept. Both errors include the others' noise.")
    console.say(f"wrote: {path}\n{table.verdict}")


def _check_picture(path: Path, inputs: list[Path], overwrite: bool) -> None:
    if path.suffix.lower() != ".png":
        raise ValueError(f"--output must end in .png, not {path}")
    check_place(path, "picture", inputs)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: give --overwrite to replace it")


def _picture(table: Comparison) -> bytes:
    """Ramp FBP, the best of the other filters and every prior, whole and enlarged."""
    ramp, *others = (row for row in table if row.setup is None)
    ours, images = [row for row in table if row.setup is not None], table.images
    detail = _busiest_square(images[ours[-1].method])
    columns = {
        f"{row.method}\nweighted error {row.weighted:#.4g}": (
            images[row.method],
            images[row.method][detail],
        )
        for row in (ramp, min(others, key=lambda row: row.weighted), *ours)
    }
    return side_by_side(columns, page.grey_range(images[ours[0].method]), _PANEL_DOTS)


def _busiest_square(image: np.ndarray) -> tuple[slice, slice]:
    side = max(len(image) // _ENLARGEMENT, 1)
    edges = np.hypot(*np.gradient(image))
    starts = range(0, len(image) - side + 1, max(side // 4, 1))
    squares = (np.s_[y : y + side, x : x + side] for y in starts for x in starts)
    return max(squares, key=lambda square: edges[square].sum())
