"""What an output says of the run that made it."""

import hashlib
import json
from typing import Any

import numpy as np

from fastkr._version import __version__
from fastkr.backends.runtime.select import resolve_backend
from fastkr.options import Values
from fastkr.prep.scanner import pixel_of
from fastkr.recipe.raw import RawRecipe, as_json
from fastkr.volume.series import Series


def run_identity(digest: str, angles: np.ndarray, rows: range, asked: Values) -> str:
    """Equal for runs that were asked the same of the same scan, however tuning rounds."""
    text = json.dumps(
        as_json([__version__, dict(asked), rows.start, rows.stop, rows.step, digest, angles])
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def run_record(
    recipe: RawRecipe, series: Series, rows: range, output: Values, run: str, digest: str
) -> dict[str, Any]:
    """What goes into the output: a summary to read, and under "recipe" all that repeats the run."""
    stored, own = series.first.stored, recipe.for_rows(rows, output["region"])
    scan, given, slices = stored.scan, recipe.options["pixel_size"], own.slices
    corner = np.rint(np.subtract(own.grid.origin, recipe.grid.origin)[1:]).astype(int)
    angles = (
        None if np.array_equal(series.angles, recipe.geometry.record()["angles"]) else series.angles
    )
    pixel_size, unit = pixel_of(recipe.options, scan)
    record = {
        "fastkr_version": __version__,
        **recipe.summary(),
        "pixel_size": pixel_size * recipe.preparation.pixel_scale / recipe.geometry.magnification,
        "pixel_unit": unit,
        "attenuation_per": "unit of pixel_size" if given else "detector pixel",
        "first_row": rows.start,
        "slices": len(slices),
        "slice_step": slices.step,
        **output,
        "region": output["region"] and np.column_stack([corner, corner + own.grid.shape[1:]]),
        "series": series.views,
        "solver": recipe.prior.estimate(recipe.job(len(slices))).solver,
        "backend": resolve_backend(recipe.job(len(slices)).backend),
        "source": scan.path.name,
        "run": run,
        "recipe": {
            **recipe.record(),
            "scan": scan.keywords,
            "digest": digest,
            "shape": stored.opened_shape,
            "rows": [rows.start, rows.stop, *[rows.step] * (rows.step > 1)],
            "output": dict(output),
            "angles": angles,  # the scan's, unless they are those of the geometry
        },
    }
    return dict(as_json(record))
