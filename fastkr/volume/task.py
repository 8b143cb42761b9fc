"""One run's work: a recipe, the slices to make with it, and its record."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastkr import _checks as checks
from fastkr._version import __version__
from fastkr.backends.runtime.select import resolve_backend
from fastkr.options import Values
from fastkr.prep.alignment.step import Alignment
from fastkr.prep.pipeline.source import Transposing
from fastkr.prep.pipeline.step import Shape, Slab
from fastkr.prep.pipeline.stored import Stored
from fastkr.priors.base import Reconstructor
from fastkr.recipe.recipe import Recipe, as_json

_SLABS_IN_FLIGHT = 4  # one being read, one written, and one on each side of the reconstruction
_SLICES_IN_LANES = 16  # fewer waste the widest vectors, and more for a thread gain nothing
_MOST_RAYS_IN_SLAB = 50_000_000  # beyond this the threads share one batch
# A halo is read and prepared twice, so its slabs are taller while a run still has this many.
_MOST_BATCHES_FOR_HALO, _LEAST_SLABS = 3, 4


def chosen_rows(rows: slice | None, count: int) -> range:
    if rows is None:
        return range(count)
    checks.instance_of(rows, "rows", slice, "a slice")
    ends = [checks.integer(end, "rows") for end in (rows.start, rows.stop) if end is not None]
    chosen = range(count)[rows]
    if chosen.step != 1 or not chosen or any(abs(end) > count for end in ends):
        given = ":".join("" if end is None else str(end) for end in (rows.start, rows.stop))
        raise ValueError(
            f"rows must be a run within the scan's 0:{count}, with no step, not {given}"
        )
    return chosen


def _rows_along_x(rows: range, shape: Shape) -> range:
    """Those chosen before the axis was known to lie along X, for a scan that is now `shape`."""
    if len(rows) == shape[2]:
        return range(shape[1])
    if shape[1] != shape[2]:
        raise ValueError(
            "rows were chosen across the axis, which lies along X: to choose slices along it, "
            "exchange y and x in --axes, as in theta:x:y"
        )
    return rows


def _batches(shape: Shape, threads: int) -> int:
    """How many the threads work on at once."""
    return int(np.clip(_MOST_RAYS_IN_SLAB // (_SLICES_IN_LANES * shape[0] * shape[2]), 1, threads))


def slab_size(
    stored: Stored, shape: Shape, size: int, threads: int, recipe: Recipe | None = None
) -> tuple[int, int]:
    """For prepared data of `shape`: the slices in a slab, and the bytes of all slabs in flight.

    Neither grows with the scan. A `recipe` brings its halos and blocks.
    """
    views, slices, width = shape
    raw = stored.row_bytes * stored.shape[2] // width
    each = _SLABS_IN_FLIGHT * (raw + 4 * (views * width + size**2))
    checks.require_memory(each, f"a slice of {size} × {size}", "give --bin, or a smaller --size")
    batches = _batches(shape, threads)
    halo = recipe.prior.halo if recipe else 0
    both = halo + (sum(step.halo for step in recipe.preparation.steps) if recipe else 0)
    for_halo = max(min(halo, _MOST_BATCHES_FOR_HALO), 2 * both // _SLICES_IN_LANES)
    batches = max(batches, min(for_halo, slices // (_LEAST_SLABS * _SLICES_IN_LANES)))
    spare = min(2 * both, recipe.preparation.shape[1] if recipe else 0)
    room = checks.free_memory() / 4 / each
    slices = int(max(1, min(_SLICES_IN_LANES * batches, slices, max(room - spare, room / 2))))
    if recipe and (block := recipe.prior.block) > 1:
        slices = block  # fewer would cost as much
    return slices, (slices + spare) * each


def run_identity(digest: str, angles: np.ndarray, rows: range, asked: Values) -> str:
    """Equal for runs that were asked the same of the same scan, however tuning rounds."""
    text = json.dumps(as_json([__version__, dict(asked), rows.start, rows.stop, digest, angles]))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Task:
    """Small enough to send to a worker."""

    recipe: Recipe
    slices: range  # rows of the prepared detector

    @classmethod
    def of(cls, recipe: Recipe, rows: range) -> "Task":
        """For these stored rows. All of them stand for all, even if the scan is read transposed."""
        steps, shape = recipe.preparation.steps, recipe.preparation.stored_shape
        if any(isinstance(step, Transposing) for step in steps):
            rows = _rows_along_x(rows, shape)
        height = min(recipe.preparation.pixel_scale, shape[1])
        if len(rows) < height and any(isinstance(step, Alignment) for step in steps):
            first = min(rows.start, shape[1] - height)  # its lengths are in whole bins
            rows = range(first, first + height)
        preparation, slices = recipe.preparation.for_rows(rows)
        return cls(replace(recipe, preparation=preparation), slices)

    @property
    def shape(self) -> Shape:
        views, _, width = self.recipe.preparation.shape
        return views, len(self.slices), width

    @property
    def solver(self) -> str:
        return self.recipe.prior.estimate(self.recipe.job(len(self.slices))).solver

    @property
    def backend(self) -> str:
        """The one that `build` would take in this process."""
        return resolve_backend(self.recipe.job(len(self.slices)).backend)

    def build(self, progress: Callable[[float], object] | None = None) -> Reconstructor:
        return self.recipe.build(len(self.slices), progress)

    def stored_rows(self, part: slice) -> range:
        """Those that a slab must hold for a part of the volume."""
        return self.recipe.stored_rows(self.slices[part])

    def apply(
        self, reconstructor: Reconstructor, slab: Slab, part: slice
    ) -> tuple[np.ndarray, int]:
        """That part, and how many of its rays were missing."""
        slices = self.slices[part]
        return self.recipe.images(reconstructor, self.recipe.prepared(slab, slices), slices)

    def sharing(self, threads: int, slab: int) -> tuple[int, int]:
        """For slabs of so many slices: how many pieces to make at once, and the slices in each."""
        if not self.recipe.prior.in_pieces:
            return 1, slab
        at_once = min(_batches(self.shape, threads), slab // _SLICES_IN_LANES)
        return max(1, at_once), _SLICES_IN_LANES


def run_record(
    recipe: Recipe, stored: Stored, rows: range, run: str, digest: str
) -> dict[str, Any]:
    """What goes into the output: a summary to read, and under "recipe" all that repeats the run."""
    scan, given, task = stored.scan, recipe.options["pixel_size"], Task.of(recipe, rows)
    stated = (scan.pixel_size, scan.pixel_unit) if scan.pixel_size else (1.0, "pixel")
    own = scan.distances is not None and given == scan.pixel_size  # it came with the distances
    pixel_size, unit = (given, "") if given and not own else stated
    record = {
        "fastkr_version": __version__,
        **recipe.summary(),
        "pixel_size": pixel_size * recipe.preparation.pixel_scale / recipe.geometry.magnification,
        "pixel_unit": unit,
        "attenuation_per": "unit of pixel_size" if given else "detector pixel",
        "first_row": rows.start,
        "slices": len(task.slices),
        "solver": task.solver,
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
