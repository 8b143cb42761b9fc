"""The Gaussian's Gram entries and generators on either back end.

Lengths are in units of 1/√γ, so that the kernel is exp(−|z − z′|²).
"""

from typing import NamedTuple

import numpy as np

from fastkr.backends.loops.polynomials import ERFC_SERIES, EXP_SERIES
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.select import resolve_backend
from fastkr.backends.runtime.threads import active_threads, parallel_slices, split

CDF_METHODS = ("exact", "tsay-ke")  # in the order of the C enumeration
TILE = 32  # points that go through the direct sum together, as in the C loop
_SERIES = np.array(EXP_SERIES + ERFC_SERIES)
_ENTRIES_A_CALL = 1 << 22  # for each thread: Ctrl-C is heard between calls
# The closed form loses digits as 1/(sine × size). Below this, quadrature takes over.
_SHALLOW = 1e-2
_GRAM_LOOPS = ("gaussian", "gram_serial", "gram_parallel")
_SUM_LOOPS = ("gaussian", "sum_serial", "sum_parallel")


class Chords(NamedTuple):
    rotations: np.ndarray  # (views, n, n)
    mesh: np.ndarray  # (rays, n − 1)
    halves: np.ndarray  # (rays,)


def _pair_frames(
    first: Chords, second: Chords, views: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The half angle of each pair of views, and both meshes in the pair's own coordinates."""
    turns_a, turns_b = first.rotations[views[:, 0]], second.rotations[views[:, 1]]
    along_a, along_b = turns_a[:, -1], turns_b[:, -1]
    along_b = along_b * np.where(np.sum(along_a * along_b, axis=1) < 0, -1.0, 1.0)[:, None]
    # QR completes the frame, and keeps it orthogonal when the difference is rounding noise.
    frames, triangle = np.linalg.qr(
        np.stack([along_a + along_b, along_a - along_b], axis=2), mode="complete"
    )
    diagonal = triangle[:, [0, 1], [0, 1]]
    frames[:, :, :2] *= np.where(diagonal < 0, -1.0, 1.0)[:, None]
    cos, sin = np.abs(diagonal.T) / np.hypot(*diagonal.T)
    size = max(first.halves.max(), second.halves.max())
    # At wide angles quadrature is for small chords only, whose panels never move far.
    shallow = 2 * cos * sin * size * min(size, 1.0) < _SHALLOW
    return (
        np.stack([cos, sin, shallow], axis=1),
        first.mesh @ (turns_a[:, :-1] @ frames),
        second.mesh @ (turns_b[:, :-1] @ frames),
    )


def add_gram(
    out: np.ndarray, first: Chords, second: Chords, weight: float, cdf: str, backend: str
) -> None:
    """Add `weight` times the Gram matrix to `out`. If `second` is `first`, half is computed."""
    symmetric = second is first
    wanted = np.ones((len(first.rotations), len(second.rotations)), dtype=bool)
    pairs = np.argwhere(np.triu(wanted) if symmetric else wanted).astype(np.int64, order="C")
    rows, columns, n = len(first.mesh), len(second.mesh), first.rotations.shape[1]
    options = (float(weight), CDF_METHODS.index(cdf), int(symmetric))

    def add_blocks(views: np.ndarray) -> None:
        arrays = (views, *_pair_frames(first, second, views), first.halves, second.halves)
        if resolve_backend(backend, _GRAM_LOOPS) == "numba":
            from fastkr.backends.loops import gaussian as loops
            from fastkr.backends.runtime.jit import address_of, run_lanes

            names = ("normal_rule", "normal_rectangle", "shallow_crossing")
            addresses = np.array([address_of(name) for name in names], dtype=np.uintp)
            arguments = (*arrays, *options, addresses, out)
            run_lanes(loops.gram_serial, loops.gram_parallel, len(views), arguments)
        else:
            fixed = (*arrays, rows, columns, n, *options, out.shape[1], out)
            parallel_slices(
                lambda part: Loops("c").run("gaussian_gram", part.start, part.stop, *fixed),
                len(views),
                most=_ENTRIES_A_CALL // (16 * rows * columns),
            )

    cost = rows * columns + 8 * n * (rows + columns + n)
    for batch in split(len(pairs), active_threads() * max(1, _ENTRIES_A_CALL // cost)):
        add_blocks(pairs[batch])


def _tile_order(points: np.ndarray) -> np.ndarray:
    """An order in which each run of TILE points is compact: up and down narrow columns."""
    count, n = points.shape
    axes = np.ascontiguousarray(points.T)
    axes = axes - axes.min(axis=1, keepdims=True)
    axes /= max(axes.max(), 1e-300) * (1 + 1e-9)
    cells = max(1, round((count / TILE) ** (1 / n)))
    column = np.zeros(count, dtype=np.int64)
    for axis in axes[:-1]:
        cell = (axis * cells).astype(np.int64)
        column = column * cells + np.where(column & 1, cells - 1 - cell, cell)
    return np.argsort(column + np.where(column & 1, 1 - 1e-9 - axes[-1], axes[-1]), kind="stable")


def sum_generators(
    chords: Chords, coefficients: np.ndarray | None, points: np.ndarray, backend: str
) -> np.ndarray:
    """The direct sum over √π of (slices, views, rays) coefficients: (slices, count).

    With None for coefficients, each generator over √π: (views × rays, count).
    """
    (count, n), views, rays = points.shape, len(chords.rotations), len(chords.mesh)
    outputs = views * rays if coefficients is None else len(coefficients)
    if count == 0 or outputs == 0:
        return np.zeros((outputs, count))
    by_place = np.argsort(chords.mesh[:, 0], kind="stable")
    if coefficients is None:
        weights = np.empty((views * rays, 0))
    else:
        weights = coefficients[:, :, by_place].reshape(outputs, -1).T.astype(np.float64, order="C")
    order = _tile_order(points)
    padded = np.concatenate([order, np.full(-count % TILE, order[-1])])
    tiles = points.take(padded, axis=0).reshape(-1, TILE, n).transpose(0, 2, 1).copy()
    centres = (tiles.min(axis=2) + tiles.max(axis=2)) / 2
    radii = np.sqrt(np.sum((tiles - centres[:, :, None]) ** 2, axis=1).max(axis=1))
    bounds = np.column_stack([centres, radii])
    out = np.zeros((len(tiles), outputs, TILE))
    shared = (chords.rotations.copy(), chords.mesh[by_place], chords.halves[by_place], weights)
    tiles_a_call = max(1, _ENTRIES_A_CALL // (views * min(rays, 20 ** (n - 1))))
    if resolve_backend(backend, _SUM_LOOPS) == "numba":
        from fastkr.backends.loops import gaussian as loops
        from fastkr.backends.runtime.jit import run_lanes

        for part in split(len(tiles), active_threads() * tiles_a_call):
            arguments = (tiles[part], bounds[part], *shared, out[part])
            run_lanes(loops.sum_serial, loops.sum_parallel, part.stop - part.start, arguments)
    else:
        fixed = (tiles, bounds, *shared, n, views, rays, weights.shape[1], _SERIES)
        parallel_slices(
            lambda part: Loops("c").run(
                "gaussian_sum", part.start, part.stop, *fixed, np.empty(n * (TILE + 1)), out
            ),
            len(tiles),
            most=tiles_a_call,
        )
    place = np.empty(count, dtype=np.intp)
    place[order] = np.arange(count)
    values = out.transpose(1, 0, 2).reshape(outputs, -1).take(place, axis=1)
    if coefficients is None:
        return values.reshape(views, rays, count)[:, np.argsort(by_place)].reshape(outputs, count)
    return values
