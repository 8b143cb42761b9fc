"""Make the planes of some neighbouring bands from the detector's rows."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import active_threads, parallel_map, split
from fastkr.geometry.base import places
from fastkr.geometry.line_integrals import ReadRows
from fastkr.geometry.planes.bands import Band
from fastkr.geometry.planes.scratch import ScratchArray
from fastkr.geometry.planes.turn import Turn, with_missing
from fastkr.transforms.untilting import Untilting

Store = np.ndarray | ScratchArray
Allocate = Callable[[tuple[int, ...]], Store]

_READ_BYTES = 1 << 27  # of rows that are asked for at once


def in_memory(shape: tuple[int, ...]) -> np.ndarray:
    return np.empty(shape, np.float32)


def hull(ranges: Sequence[range]) -> range:
    return range(min(each.start for each in ranges), max(each.stop for each in ranges))


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def rows_at_once(turn: Turn) -> int:
    return max(active_threads(), _READ_BYTES // turn.row_bytes)


def _fill(loops: Loops, turn: Turn, read: ReadRows, rows: range, meshes: Store) -> np.ndarray:
    """Returns which rows have any ray."""

    def carry(data: np.ndarray, first: int, index: int) -> bool:
        mesh = turn.to_mesh(loops, data[index], rows[first + index])
        meshes[:, first + index] = np.zeros((), np.float32) if mesh is None else mesh
        return mesh is not None

    sound: list[bool] = []
    for some in split(len(rows), rows_at_once(turn)):
        data = with_missing(read(rows[some]))
        sound += parallel_map(partial(carry, data, some.start), range(len(data)))
        del data
    return np.array(sound)


def _bridged(mesh: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """With a straight line across the rows that have no ray."""
    if sound.all() or not sound.any():
        return mesh
    mesh, good = mesh.copy(), np.flatnonzero(sound)
    for row in np.flatnonzero(~sound):
        place = float(np.interp(row, good, np.arange(len(good))))
        below, above = mesh[good[int(place)]], mesh[good[min(int(place) + 1, len(good) - 1)]]
        mesh[row] = below + (above - below) * np.float32(place % 1)
    return mesh


def sizes(turn: Turn, bands: Sequence[Band]) -> tuple[int, int, int]:
    """The bytes that `levelled` allocates for its work, for its result, and in a thread."""
    lanes, columns = Loops("numba", np.float32).lanes, len(turn.offsets)
    rows, planes = hull([band.rows for band in bands]), hull([band.planes for band in bands])
    line, height = 8 * lanes * columns, max(len(rows), len(planes))
    waves = max(2 * band.heights.highest + 1 for band in bands)
    work = -(-turn.modes // lanes) * height * line
    return work, 4 * len(turn.angles) * len(planes) * columns, (2 * height + waves) * line


def levelled(turn: Turn, bands: Sequence[Band], read: ReadRows, allocate: Allocate) -> Store:
    """The bands' shares of their planes, as (planes, directions, offsets)."""
    loops = Loops("numba", np.float32)
    rows, planes = hull([band.rows for band in bands]), hull([band.planes for band in bands])
    groups, line = -(-turn.modes // loops.lanes), (len(turn.offsets), 2, loops.lanes)
    meshes = allocate((groups, max(len(rows), len(planes)), *line))
    sound = _fill(loops, turn, read, rows, meshes)

    def part(mesh: np.ndarray, band: Band) -> np.ndarray:
        own = places(band.rows, rows)
        return _bridged(mesh[own], sound[own])

    first = meshes[0, : len(rows)]
    steps = parallel_map(lambda band: Untilting(loops, band.heights, part(first, band)), bands)

    def level(group: int) -> None:
        mesh, out = meshes[group, : len(rows)], loops.empty(len(planes), *line)
        out[:] = 0
        for band, step in zip(bands, steps, strict=True):
            step.add(part(mesh, band), group * loops.lanes, out[places(band.planes, planes)])
        meshes[group, : len(planes)] = out

    parallel_map(level, range(groups))
    stack = allocate((len(planes), len(turn.angles), len(turn.offsets)))

    def finish(plane: int) -> None:
        stack[plane, :] = turn.to_sinogram(loops, np.ascontiguousarray(meshes[:, plane]))

    parallel_map(finish, range(len(planes)))
    return stack
