"""Looks at a scan with its flat and dark, for the steps that come before the logarithm."""

from collections.abc import Iterator

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.prep.limits import RAYS_AT_ONCE
from fastkr.prep.pipeline.passes import Slab
from fastkr.prep.pipeline.source import Source
from fastkr.tuning.survey import rays_at_once, spread_rows

_DEEPEST_CHUNK = 16  # views: a projection of a file chunked by sinograms costs the whole file


def sampled_slabs(source: Source) -> list[Slab]:
    """Every view of each sampled row."""
    bands = [range(row, row + 1) for row in spread_rows(source.shape[1])]
    slabs = source.stored.sampled([source.preparation.stored_rows(band) for band in bands])
    return [source.preparation.piece(*pair) for pair in zip(slabs, bands, strict=True)]


def probed_slabs(source: Source) -> Iterator[Slab]:
    """Two whole projections in bands, for what lies between the sampled rows, if they are cheap."""
    views, rows, columns = source.shape
    if len(spread_rows(rows)) == rows or source.scan.frames.grain[0] > _DEEPEST_CHUNK:
        return
    picked = np.unique([views // 3, 2 * views // 3])
    height = max(1, rays_at_once(source.shape, RAYS_AT_ONCE) // (2 * columns))
    bands = [range(rows)[band] for band in split(rows, height)]
    stored = [source.preparation.stored_rows(band) for band in bands]
    for slab, band in zip(source.stored.projections(picked, stored), bands, strict=True):
        yield source.preparation.piece(slab, band)
