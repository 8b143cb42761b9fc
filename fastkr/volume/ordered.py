"""Slabs of a geometry whose planes are made many at a time, as a cone beam's are.

Rows are read when the planes' reader asks for them, and each slab leaves its last images for the
next. So slabs that come in order repeat no work.
"""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import numpy as np

from fastkr._inputs import missing_rays
from fastkr.backends.runtime.threads import Pool, active_threads
from fastkr.backends.runtime.workspace import recycling
from fastkr.geometry.base import places
from fastkr.geometry.line_integrals import PlaneReader, Rows
from fastkr.io.output.journal import Origin
from fastkr.prep.pipeline.passes import Slab
from fastkr.recipe.raw import RawRecipe
from fastkr.recipe.recipe import ThroughPlanes
from fastkr.volume.drafting import Drafting
from fastkr.volume.origins import origin_of
from fastkr.volume.slabs import Missing, reading

ReadStored = Callable[[range], Slab]


class SlabMaker:
    def __init__(
        self, recipe: RawRecipe, reconstructor: ThroughPlanes, reader: PlaneReader, stamp: str
    ) -> None:
        self._recipe, self._reconstructor, self._reader = recipe, reconstructor, reader
        self._stamp = stamp
        self._checksums: dict[int, int] = {}
        self._missing: Missing = {}
        self._last: tuple[range, np.ndarray] | None = None

    def _prepared(self, read: ReadStored, rows: range) -> Rows:
        preparation = self._recipe.preparation
        slab = read(preparation.stored_rows(rows))
        self._checksums.update(origin_of(slab, self._stamp).rows)
        stack = preparation.apply(slab, rows).transpose(1, 0, 2)
        self._missing.update(zip(rows, missing_rays(stack).tolist(), strict=True))
        return Rows(stack, None)

    def _images(self, planes: range, read: ReadStored) -> np.ndarray:
        recipe, last, pieces = self._recipe, self._last, []
        held = range(planes.start, planes.start)
        if last is not None and planes.start in last[0]:
            held = range(planes.start, last[0].stop)
            pieces.append(last[1][places(held, last[0])])
        if held.stop < planes.stop:
            count, block = recipe.geometry.plane_count(recipe.rows), recipe.prior.block
            lacking = range(held.stop, min(planes.stop + -planes.stop % block, count))
            needed = recipe.sinograms_needed(lacking)
            data = self._reader.read(needed, partial(self._prepared, read))
            pieces.append(self._reconstructor.of_planes.slab(data, needed, lacking))
            held = range(held.start, lacking.stop)
        images = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        self._last = held, images
        return images[: len(planes)]

    def make(self, part: slice, read: ReadStored) -> tuple[np.ndarray, Origin, Missing]:
        """A part of the run's slices."""
        recipe, slices = self._recipe, self._recipe.slices[part]
        planes = recipe.planes_needed(slices)[0]
        volume = self._reconstructor.slices_of(self._images(planes, read), planes, slices)
        checksums = [(row, self._checksums[row]) for row in recipe.stored_rows(part)]
        missing = {row: self._missing[row] for row in recipe.rows_needed(slices)}
        return volume, Origin(checksums, self._stamp), missing


class InOrder(Drafting):
    """All threads share each slab, while another writes the one before."""

    def make_slabs(self) -> Missing:
        recipe, folder = self.recipe, self.target.scratch.parent
        whole = reading(recipe, active_threads())
        assert whole is not None
        parts = self.draft.missing(whole.slices)
        own = reading(recipe, active_threads(), slice(parts[0].start, parts[-1].stop), folder)
        reader = (own or whole).reader
        if reader.scratch:
            shape = len(recipe.slices) - self.draft.done, *recipe.grid.shape[1:]
            self.target.require_space(reader.scratch + self.target.bytes_for(shape))
            logging.getLogger("fastkr").info("scratch: %.3g GB in %s", reader.scratch / 1e9, folder)
        self.unpack(parts, reader.rows_at_once)
        missing: Missing = {}
        written: Future[None] | None = None
        with recycling(), Pool(1, "fastkr-writing") as writer:
            maker = SlabMaker(recipe, self.built(), reader, self.stamp)
            for part in parts:
                slices, origin, lacking = maker.make(part, self.stored.read)
                if written:
                    written.result()
                written = writer.submit(self.write, part, slices, origin)
                missing.update(lacking)
                del slices
                self.report_slices()
            if written:
                written.result()
        self.report_slices()
        return missing
