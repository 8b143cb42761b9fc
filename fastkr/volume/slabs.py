"""Which slices a run makes, and how many at a time."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastkr import _checks as checks
from fastkr._inputs import missing_rays
from fastkr.geometry.base import clipped, places
from fastkr.geometry.line_integrals import PlaneReader
from fastkr.prep.pipeline.passes import Shape, Slab
from fastkr.prep.pipeline.stored import Stored
from fastkr.priors.base import Reconstructor
from fastkr.recipe.raw import RawRecipe

_SLICES_IN_LANES = 16  # fewer waste the widest vectors, and more for a thread gain nothing
_BYTES_PER_THREAD = 8e8  # beyond this threads join in teams, which share a slab
_FREE_SHARE = 0.4  # of memory, for slabs: the plan needs some, and the pool keeps idle blocks
_MOST_BATCHES_FOR_HALO = 3  # a halo is read and prepared twice, so its slabs are taller
_IMAGES_IN_FLIGHT = 4  # of a slice made in order: its plane's, kept, restacked and being written
_READER_SHARE = 0.75  # of the memory that slabs leave, beyond which a reader of planes takes files
_WIDEST_SPANNED_STEP = 3  # a slice by itself costs about as many of a batch
_LEAST_SLABS = 4  # for a lone team, so that reading and writing overlap its work


Missing = dict[int, int]  # how many rays each prepared row lacks


class Sharing(NamedTuple):
    teams: int  # of threads, each with a slab of its own
    slices: int  # in a slab
    memory: int  # bytes of all slabs in flight
    scratch: int = 0  # bytes of files


class Reading(NamedTuple):
    """For a geometry whose planes are made many at a time."""

    reader: PlaneReader
    slices: int  # in a slab
    memory: int  # bytes of the slabs and the reader


def chosen_rows(rows: slice | None, count: int) -> range:
    if rows is None:
        return range(count)
    checks.instance_of(rows, "rows", slice, "a slice")
    ends = [checks.integer(end, "rows") for end in (rows.start, rows.stop) if end is not None]
    step = 1 if rows.step is None else checks.integer(rows.step, "rows")
    chosen = range(count)[rows] if step > 0 else range(0)
    if not chosen or any(abs(end) > count for end in ends):
        given = ":".join("" if end is None else str(end) for end in (rows.start, rows.stop))
        raise ValueError(
            f"rows must be a run within the scan's 0:{count}, with any step above 0, not {given}"
        )
    return chosen


class _Bytes(NamedTuple):
    """What a team holds."""

    row: int  # as it is stored, in this slab and the next, and prepared
    image: int  # in this slab and the one being written
    lane: int  # the engine's copies of a sinogram and of its image, for each slice of a batch

    def of_slab(self, slices: int, halo: int) -> int:
        return (
            (slices + halo) * self.row
            + slices * self.image
            + min(slices, _SLICES_IN_LANES) * self.lane
        )


def slice_bytes(stored: Stored, shape: Shape, side: int) -> _Bytes:
    """For prepared data of `shape`. One slice must fit."""
    sinogram, image = 4 * shape[0] * shape[2], 4 * side**2
    raw = stored.row_bytes * stored.shape[2] // shape[2]
    each = _Bytes(2 * raw + sinogram, 2 * image, 3 * (sinogram + image))
    checks.require_memory(
        sum(each), f"a slice of {side} × {side}", "give --bin, or a smaller --size"
    )
    return each


def reading(
    recipe: RawRecipe,
    threads: int,
    part: slice = slice(None),
    folder: Path | None = None,
    sharers: int = 0,
) -> Reading | None:
    """For this part of the slices, in order, or else for so many `sharers` that take any slabs."""
    prior, free, teams = recipe.prior, checks.free_memory(), max(sharers, 1)
    each = 4 * (math.prod(prior.geometry.shape) + _IMAGES_IN_FLIGHT * recipe.grid.side**2)
    ends = recipe.slices[:1], recipe.slices[-1:]
    spare = max(len(recipe.planes_needed(end)[1]) for end in ends)
    batches = max(threads, min(prior.halo, _MOST_BATCHES_FOR_HALO))
    slices = int(np.clip(free / 4 / each / teams - spare, 1, _SLICES_IN_LANES * batches))
    slices = slices - slices % _SLICES_IN_LANES or slices
    slices = min(max(slices, prior.block), len(recipe.slices))
    slabs, planes = teams * (slices + spare) * each, recipe.planes_needed(recipe.slices[part])[1]
    memory = _READER_SHARE * (free - slabs)
    reader = recipe.geometry.plane_reader(planes, memory, folder, in_order=not sharers)
    slices = max(1, slices // recipe.slices.step)
    return None if reader is None else Reading(reader, slices, slabs + reader.memory)


def sharing(stored: Stored, recipe: RawRecipe, threads: int) -> Sharing:
    """Unless the geometry has a reader of planes, nothing in it grows with the scan's rows."""
    if own := reading(recipe, threads):
        return Sharing(1, own.slices, own.memory, own.reader.scratch)
    if (step := recipe.slices.step) > 1:  # the slices between a slab's own are made too
        between = range(recipe.slices[0], recipe.slices[-1] + 1)
        whole = sharing(stored, replace(recipe, slices=between), threads)
        apart = step > _WIDEST_SPANNED_STEP + 2 * recipe.prior.halo
        return whole._replace(slices=1 if apart else max(1, whole.slices // step))
    each, count = (
        slice_bytes(stored, recipe.preparation.shape, recipe.grid.side),
        len(recipe.slices),
    )
    # A cone's outermost slices need the most rows.
    block, tried = recipe.prior.block, (recipe.slices[at:][:1] for at in (0, count // 2, -1))
    halo = max(max(len(recipe.rows_needed(one)) for one in tried) - block, 0)
    halo = min(halo + 2 * sum(step.halo for step in recipe.preparation.steps), recipe.rows)
    if block > 1:  # fewer slices would cost as much
        return Sharing(1, block, each.of_slab(block, halo))
    batches, free = -(-count // _SLICES_IN_LANES), _FREE_SHARE * checks.free_memory()
    wanted = max(min(recipe.prior.halo, _MOST_BATCHES_FOR_HALO), halo // _SLICES_IN_LANES, 1)
    wanted = max(wanted, recipe.prior.least_slab // _SLICES_IN_LANES)
    least = each.of_slab(min(wanted, 2) * _SLICES_IN_LANES, halo)
    most = min(threads, batches, min(free, threads * _BYTES_PER_THREAD) // least)
    size = -(-threads // int(max(most, 1)))
    teams = threads // size if most < min(threads, batches) else int(most)
    room = min(
        free, max(threads * _BYTES_PER_THREAD, each.of_slab(wanted * _SLICES_IN_LANES, halo))
    )
    rounds = max(-(-batches // (teams * wanted)), _LEAST_SLABS if teams == 1 else 1)
    slices = min(_SLICES_IN_LANES * -(-batches // (teams * rounds)), count)
    while slices > 1 and teams * each.of_slab(slices, halo) > room:
        slices -= _SLICES_IN_LANES if slices >= 2 * _SLICES_IN_LANES else 1
    return Sharing(teams, slices, teams * each.of_slab(slices, halo))


def made_from(
    slab: Slab, part: slice, recipe: RawRecipe, reconstructor: Reconstructor
) -> tuple[np.ndarray, Missing]:
    """A part of the run's slices, from the stored rows that it needs."""
    slices, (data, rows) = recipe.slices[part], recipe.prepared(slab, part)
    own = clipped(recipe.geometry.rows_needed(recipe.planes_needed(slices)[0]), recipe.rows)
    missing = missing_rays(data.stack[places(own, rows)]).tolist()
    return reconstructor.slab(data, rows, slices), dict(zip(own, missing, strict=True))
