"""A projection, a sinogram, and what the volume leaves unexplained of that."""

import numpy as np

from fastkr.backends.runtime.select import backend_for
from fastkr.cli import page
from fastkr.cli.viewer import Pane, viewer
from fastkr.geometry.beam import Beam, checked_beam
from fastkr.operators.projector import projections
from fastkr.prep.alignment.thumbnails import binned_views
from fastkr.prep.pipeline.source import Source
from fastkr.recipe.raw import RawRecipe

_SHEET = 0.75  # the height of a sinogram's picture over its width


def sinogram_of(source: Source, recipe: RawRecipe, index: int) -> np.ndarray:
    """That of the plane nearest to one of the run's slices."""
    planes = recipe.planes_needed(recipe.slices[index:][:1])[0]
    return np.asarray(recipe.geometry.as_planes(source).rows([planes[len(planes) // 2]]).stack[0])


def residual(sinogram: np.ndarray, image: np.ndarray, beam: Beam) -> tuple[np.ndarray, np.ndarray]:
    """The views in order of angle, binned, and what the image's projections leave of them."""
    left = sinogram - projections(image[None], beam, backend_for(sinogram.size))[0]
    order = np.argsort(beam.angles, kind="stable")
    return page.shrunk(sinogram[order]), page.shrunk(left[order])


def data_section(source: Source, recipe: RawRecipe, index: int, image: np.ndarray) -> str:
    view = int(np.argmin(np.abs(source.angles - np.median(source.angles))))
    beam, sinogram = (
        checked_beam(recipe.prior.geometry, "a report"),
        sinogram_of(source, recipe, index),
    )
    projection = binned_views(source, np.array([view]), *source.shape[1:])[0][0]
    panes = [
        Pane(
            projection,
            f"The projection at {np.degrees(source.angles[view]):.4g}°, after every correction.",
            ("detector row", "detector column"),
        ),
        Pane(
            sinogram[np.argsort(beam.angles, kind="stable")],
            f"The sinogram of slice {index}, with the angle rising downwards. Red is missing.",
            ("view", "column"),
            _SHEET,
        ),
    ]
    if image.shape != (recipe.grid.side,) * 2:
        return viewer(panes) + page.note(
            "A region has no residual: the rest of the slice is lacking."
        )
    measured, left = residual(sinogram, image, beam)
    share = np.sqrt(np.nansum(left**2) / (np.nansum(measured**2) or 1))
    caption = (
        f"The residual, {share:.1%} of that sinogram: what the slice's own projections leave. "
        "It should show only noise, sharp edges, and what lies outside the slice."
    )
    if recipe.geometry.planes is not recipe.geometry:
        caption += " This scanner's rays cross slices, so changes along the axis show too."
    reach = page.grey_range(np.abs(left))[1]
    axes = ("view", "column") if left.shape == sinogram.shape else ("binned view", "binned column")
    return viewer([*panes, Pane(left, caption, axes, _SHEET, limits=(-reach, reach))])
