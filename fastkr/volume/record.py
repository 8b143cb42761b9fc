"""What an output says of the run that made it."""

import hashlib
import json
from typing import Any

import numpy as np

from fastkr._version import __version__
from fastkr.options import Values
from fastkr.prep.pipeline.stored import Stored
from fastkr.prep.scanner import pixel_of
from fastkr.recipe.raw import RawRecipe, as_json


def run_identity(digest: str, angles: np.ndarray, rows: range, asked: Values) -> str:
    """Equal for runs that were asked the same of the same scan, however tuning rounds."""
    text = json.dumps(as_json([__version__, dict(asked), rows.start, rows.stop, digest, angles]))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def run_record(
    recipe: RawRecipe, stored: Stored, rows: range, run: str, digest: str
) -> dict[str, Any]:
    """What goes into the output: a summary to read, and under "recipe" all that repeats the run."""
    scan, given, slices = stored.scan, recipe.options["pixel_size"], recipe.for_rows(rows).slices
    pixel_size, unit = pixel_of(recipe.options, scan)
    record = {
        "fastkr_version": __version__,
        **recipe.summary(),
        "pixel_size": pixel_size * recipe.preparation.pixel_scale / recipe.geometry.magnification,
        "pixel_unit": unit,
        "attenuation_per": "unit of pixel_size" if given else "detector pixel",
        "first_row": rows.start,
        "slices": len(slices),
        "solver": recipe.prior.estimate(recipe.job(len(slices))).solver,
        "source": scan.path.name,
        "run": run,
        "recipe": {
            **recipe.record(),
            "scan": scan.keywords,
            "digest": digest,
            "shape": stored.opened_shape,
            "rows": [rows.start, rows.stop],
        },
    }
    return dict(as_json(record))
