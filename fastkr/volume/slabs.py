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

_SLABS_IN_FLIGHT = 4  # for a team: being read, prepared, reconstructed and written
_SLICES_IN_LANES = 16  # fewer waste the widest vectors, and more for a thread gain nothing
_MOST_RAYS_AT_ONCE = 50_000_000  # beyond this the threads share one batch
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


def slice_bytes(stored: Stored, shape: Shape, side: int) -> int:
    """What a slice takes while it is in flight, for prepared data of `shape`. It must fit."""
    views, _, width = shape
    each = _SLABS_IN_FLIGHT * (
        stored.row_bytes * stored.shape[2] // width + 4 * (views * width + side**2)
    )
    checks.require_memory(each, f"a slice of {side} × {side}", "give --bin, or a smaller --size")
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
        whole = sharing(
            stored, replace(recipe, slices=range(recipe.slices[0], recipe.slices[-1] + 1)), threads
        )
        return whole._replace(
            slices=1
            if step > _WIDEST_SPANNED_STEP + 2 * recipe.prior.halo
            else max(1, whole.slices // step)
        )
    (views, _, width), count = recipe.preparation.shape, len(recipe.slices)
    each = slice_bytes(stored, recipe.preparation.shape, recipe.grid.side)
    places_tried = (recipe.slices[index:][:1] for index in (0, count // 2, -1))
    extra = max(len(recipe.rows_needed(one)) for one in places_tried) - recipe.prior.block
    spare = min(
        max(extra, 0) + 2 * sum(step.halo for step in recipe.preparation.steps), recipe.rows
    )
    if recipe.prior.block > 1:  # fewer slices would cost as much
        return Sharing(1, recipe.prior.block, (recipe.prior.block + spare) * each)
    batches = -(-count // _SLICES_IN_LANES)
    teams = int(
        np.clip(_MOST_RAYS_AT_ONCE // (_SLICES_IN_LANES * views * width), 1, min(threads, batches))
    )
    wanted = max(min(recipe.prior.halo, _MOST_BATCHES_FOR_HALO), spare // _SLICES_IN_LANES, 1)
    wanted = max(wanted, recipe.prior.least_slab // _SLICES_IN_LANES)
    rounds = max(-(-batches // (teams * wanted)), _LEAST_SLABS if teams == 1 else 1)
    slices = min(_SLICES_IN_LANES * -(-batches // (teams * rounds)), count)
    room = checks.free_memory() / 4 / each
    teams = int(np.clip(room // (slices + spare), 1, teams))
    slices = int(max(1, min(slices, max(room - spare, room / 2))))
    return Sharing(teams, slices, teams * (slices + spare) * each)


def made_from(
    slab: Slab, part: slice, recipe: RawRecipe, reconstructor: Reconstructor
) -> tuple[np.ndarray, Missing]:
    """A part of the run's slices, from the stored rows that it needs."""
    slices, (data, rows) = recipe.slices[part], recipe.prepared(slab, part)
    own = clipped(recipe.geometry.rows_needed(recipe.planes_needed(slices)[0]), recipe.rows)
    missing = missing_rays(data.stack[places(own, rows)]).tolist()
    return reconstructor.slab(data, rows, slices), dict(zip(own, missing, strict=True))
