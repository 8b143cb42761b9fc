"""Three orthogonal cuts of the volume, its histogram, and its resolution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkr.cli import page
from fastkr.cli.reporting.coverage import unseen
from fastkr.cli.viewer import Pane, Scale, viewer
from fastkr.recipe.raw import RawRecipe
from fastkr.tuning.survey import spread_rows

_OBJECT_LEVEL = 0.2  # of a slice's peak: the vertical cuts cross the middle of what is brighter
_HISTOGRAM_VOXELS = 2_000_000


class Cuts(NamedTuple):
    place: tuple[int, int, int]  # the voxel where they meet
    images: tuple[np.ndarray, np.ndarray, np.ndarray]  # volume[k], volume[:, y], volume[:, :, x]
    voxels: np.ndarray  # a sample of the whole volume's


def cuts_of(read: Callable[[int], np.ndarray], count: int, say: Callable[[str], None]) -> Cuts:
    """Through the object, in a slice near the middle that has much in it."""
    content = {index: float(np.abs(read(index)).sum()) for index in spread_rows(count)}
    full = [index for index, amount in content.items() if amount >= max(content.values()) / 2]
    chosen = min(full, key=lambda index: abs(index - count // 2), default=count // 2)
    image = read(chosen)
    bright = np.argwhere(image > _OBJECT_LEVEL * image.max())
    y, x = np.rint(bright.mean(axis=0)).astype(int) if len(bright) else np.array(image.shape) // 2
    front, side = (np.empty((count, length), np.float32) for length in image.shape[::-1])
    random, share, voxels = np.random.default_rng(0), -(-_HISTOGRAM_VOXELS // count), []
    for index in range(count):
        say(f"reading slice {index + 1} of {count}")
        plane = read(index)
        front[index], side[index] = plane[y], plane[:, x]
        some = slice(None) if plane.size <= share else random.integers(plane.size, size=share)
        voxels.append(plane.ravel()[some])
    return Cuts((chosen, int(y), int(x)), (image, front, side), np.concatenate(voxels))


def scale_of(record: dict[str, Any]) -> Scale:
    names = {"pixel": "detector pixels", "": "in the unit of --pixel-size"}
    return Scale(record["pixel_size"], names.get(record["pixel_unit"], record["pixel_unit"]))


def _facts(shape: tuple[int, ...], record: dict[str, Any]) -> dict[str, str]:
    size, unit = scale_of(record)
    plain = size == 1 and record["pixel_unit"] == "pixel"
    side = "a detector pixel" if plain else f"{size:.4g} {unit}"

    def length(voxels: float) -> str:
        return f"{voxels:.3g} voxels" + ("" if plain else f", or {voxels * size:.3g} {unit}")

    facts = {
        "Size": f"{' × '.join(map(str, shape))} voxels, with a side of {side}",
        "Values": f"attenuation per {record['attenuation_per']}",
    }
    for key, name, words in (
        ("fwhm_in_plane", "Resolution in a slice (FWHM)", length),
        ("fwhm_along_axis", "Resolution along the axis (FWHM)", length),
        ("image_noise", "Noise in the image (standard deviation)", "{:.2g}".format),
    ):
        if record.get(key) is not None:
            facts[name] = words(record[key])
    return facts


def volume_section(cuts: Cuts, recipe: RawRecipe, record: dict[str, Any]) -> str:
    (index, y, x), (across, front, side), step = cuts.place, cuts.images, recipe.slices.step
    marks = unseen(recipe.geometry, recipe.grid, recipe.slices, cuts.place)
    along = "Along the axis, through each slice's"
    panes = [
        Pane(across, f"Slice {index}.", ("row", "column"), marked=marks[0]),
        Pane(front, f"{along} row {y}.", ("slice", "column"), stretch=step, marked=marks[1]),
        Pane(side, f"{along} column {x}.", ("slice", "row"), stretch=step, marked=marks[2]),
    ]
    notes = [
        "The histogram is of the whole volume, on a logarithmic scale, without the voxels that are "
        "exactly 0. Drag a picture to move it. To zoom at a point, double-click it, or turn the "
        "wheel with Ctrl held. A very flat or tall cut is stretched, so its bar is for widths."
    ]
    if any(marked is not None and marked.any() for marked in marks):
        notes.insert(0, "Blue voxels fall above or below the detector in some views.")
    return (
        viewer(panes, scale_of(record), cuts.voxels[cuts.voxels != 0])
        + page.note(" ".join(notes))
        + page.table(_facts((len(front), *across.shape), record))
    )
