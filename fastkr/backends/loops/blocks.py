"""Multiply modes by the inverses of their blocks."""

from fastkr.backends.loops.intrinsics import Indices, Lanes, Reals, clear, fetch, lanes, load, store
from fastkr.backends.loops.vectors import lanes_to_rows, rows_to_lanes
from fastkr.backends.runtime.jit import compiled, inlined, subroutine

_TILE_VECTORS = 3
_INPUTS_IN_CACHE, _FETCHED_AT_ONCE = 96, 4
_PRODUCT_FIELDS, _GROUP_FIELDS = 7, 10

Tile = tuple[Lanes, Lanes, Lanes]


@inlined
def _load_tile(p: Reals) -> Tile:
    return load(p), load(p + lanes(p)), load(p + 2 * lanes(p))


@inlined
def _store_tile(p: Reals, tile: Tile) -> None:
    store(p, tile[0])
    store(p + lanes(p), tile[1])
    store(p + 2 * lanes(p), tile[2])


@inlined
def _added(sums: Tile, x: Tile, entry: float) -> Tile:
    return sums[0] + x[0] * entry, sums[1] + x[1] * entry, sums[2] + x[2] * entry


@subroutine
def _multiply(
    target: Reals, outputs: int, source: Reals, inputs: int, matrix: Reals, down: int, across: int,
    coming: Reals, count: int,
) -> int:  # fmt: skip
    tile, fetched = _TILE_VECTORS * lanes(target), 0
    for first in range(0, inputs, _INPUTS_IN_CACHE):
        for block in range(outputs >> 2):
            for _ in range(_FETCHED_AT_ONCE if fetched < count else 0):
                fetch(coming + fetched)
                fetched += lanes(target)
            own = target + 4 * block * tile
            a, b = _load_tile(own), _load_tile(own + tile)
            c, d = _load_tile(own + 2 * tile), _load_tile(own + 3 * tile)
            for j in range(first, min(first + _INPUTS_IN_CACHE, inputs)):
                x, entries = _load_tile(source + j * tile), matrix + (4 * block * down + j * across)
                a, b = _added(a, x, entries[0]), _added(b, x, entries[down])
                c, d = _added(c, x, entries[2 * down]), _added(d, x, entries[3 * down])
            _store_tile(own, a)
            _store_tile(own + tile, b)
            _store_tile(own + 2 * tile, c)
            _store_tile(own + 3 * tile, d)
    return fetched


@subroutine
def _add_updates(
    x: Reals, y: Reals, first: int, rows: int, rows_per_mode: int, size: int, updates: Reals,
    rank: int, signs: Reals, used: Indices, side: int, amounts: Reals,
) -> None:  # fmt: skip
    n, tile, most = lanes(x), _TILE_VECTORS * lanes(x), 0
    for mode in range(first // rows_per_mode, (first + rows - 1) // rows_per_mode + 1):
        most = max(most, (side * used[mode] + 3) & ~3)
    skipped = 0 if side > 0 else rank - most
    clear(amounts, most * tile)
    _multiply(amounts, most, x, size, updates + skipped * size, size, 1, x, 0)
    for r in range(rows):
        for j in range(max(side * used[(first + r) // rows_per_mode], 0), most):
            amounts[(j if side > 0 else most - 1 - j) * tile + r] = 0
    for j in range(most):
        for v in range(_TILE_VECTORS):
            own = amounts + (j * tile + v * n)
            store(own, load(own) * signs[skipped + j])
    _multiply(y, size, amounts, most, updates + skipped * size, 1, size, x, 0)


@subroutine
def _apply_group(
    start: int, stop: int, modes: Reals, stride: int, rows_per_mode: int, size: int,
    products: Indices, count: int, places: int, entries: Reals, updates: Reals, rank: int,
    signs: Reals, used: Indices, scratch: Reals,
) -> None:  # fmt: skip
    n, tile = lanes(modes), _TILE_VECTORS * lanes(modes)
    x, y, amounts = scratch, scratch + size * tile, scratch + places * tile
    for first in range(start, stop, tile):
        rows = min(tile, stop - first)
        for r in range(0, tile, n):
            rows_to_lanes(modes + (first + r) * stride, stride, rows - r, size, x + r, tile)
        clear(y, (places - size) * tile)
        coming, fetched = modes + (first + rows) * stride, 0
        for index in range(count):
            p = products + index * _PRODUCT_FIELDS
            fetched += _multiply(
                x + p[0] * tile, p[1], x + p[2] * tile, p[3], entries + p[4], p[5], p[6],
                coming + fetched, tile * stride - fetched,
            )  # fmt: skip
        for side in range(-1, 2, 2):
            _add_updates(
                x, y, first, rows, rows_per_mode, size, updates, rank, signs, used, side, amounts
            )
        for r in range(0, rows, n):
            lanes_to_rows(modes + (first + r) * stride, stride, rows - r, size, y + r, tile)


@compiled()
def apply_groups(
    start: int, stop: int, modes: Reals, stride: int, rows_per_mode: int, size: int,
    groups: Indices, products: Indices, entries: Reals, updates: Reals, signs: Reals,
    used: Indices, scratch: Reals,
) -> None:  # fmt: skip
    g, tile = groups, _TILE_VECTORS * lanes(modes)
    while stop > 0:
        rows = g[1] * rows_per_mode
        _apply_group(
            max(start, 0) * tile, min(stop * tile, rows), modes + g[0] * rows_per_mode * stride,
            stride, rows_per_mode, size, products + g[2], g[3], g[4], entries + g[6],
            updates + g[7], g[5], signs + g[8], used + g[9], scratch,
        )  # fmt: skip
        tiles = (rows + tile - 1) // tile
        g, start, stop = g + _GROUP_FIELDS, start - tiles, stop - tiles
