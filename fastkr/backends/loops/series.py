"""The two loops of planning by the Chebyshev series that are not matrix products."""

import math

from fastkr.backends.loops.intrinsics import Reals, clear, local
from fastkr.backends.runtime.jit import compiled

_TILE = 16


@compiled()
def signed_bessel(
    rho: Reals, scales: Reals, count: int, start: int, stop: int, degrees: int, table: Reals
) -> None:
    above = local(rho)
    here, total, gain, seeded = (
        above + _TILE,
        above + 2 * _TILE,
        above + 3 * _TILE,
        above + 4 * _TILE,
    )
    for first in range(start, stop, _TILE):
        width, top = min(stop - first, _TILE), 0
        clear(above, 5 * _TILE)
        for p in range(width):
            gain[p] = 2 / rho[first + p]
            seeded[p] = math.ceil(rho[first + p] + 12 * rho[first + p] ** (1 / 3) + 8)
            top = max(top, int(seeded[p]))
        for order in range(top, 0, -1):
            twice_if_even = 2.0 - 2 * (order & 1)
            for p in range(_TILE):
                value = 1e-100 if seeded[p] == order else here[p]
                total[p] += twice_if_even * value
                here[p] = order * gain[p] * value - above[p]
                above[p] = value
            for p in range(width if order <= degrees else 0):
                table[(order - 1) * count + first + p] = above[p]
        for p in range(width):
            gain[p] = scales[first + p] / (total[p] + here[p])
        for m in range(min(degrees, top)):
            for p in range(width):
                table[m * count + first + p] *= (1 - (m & 2)) * gain[p]


@compiled()
def signed_cholesky(matrix: Reals, signs: Reals, size: int) -> None:
    for i in range(size):
        row = matrix + i * size
        for k in range(i):
            earlier = matrix + k * size
            amount = signs[k] * earlier[i]
            for j in range(i, size):
                row[j] -= amount * earlier[j]
        scale = signs[i] / math.sqrt(signs[i] * row[i])
        for j in range(i, size):
            row[j] *= scale


@compiled(fastmath={"contract", "reassoc"})
def pivoted_basis(
    block: Reals, rows: int, columns: int, least: float, most: int, left: Reals, right: Reals,
    lengths: Reals,
) -> float:  # fmt: skip
    for i in range(rows):
        row, length = block + i * columns, 0.0
        for j in range(columns):
            length += row[j] * row[j]
        lengths[i] = length
    for rank in range(most):
        pivot = 0
        for i in range(1, rows):
            pivot = i if lengths[i] > lengths[pivot] else pivot
        if lengths[pivot] <= least:
            return float(rank)
        unit, scale = right + rank * columns, 1 / math.sqrt(lengths[pivot])
        for j in range(columns):
            unit[j] = block[pivot * columns + j] * scale
        for i in range(rows):
            row, along, length = block + i * columns, 0.0, 0.0
            for j in range(columns):
                along += row[j] * unit[j]
            for j in range(columns):
                value = row[j] = row[j] - along * unit[j]
                length += value * value
            left[rank * rows + i], lengths[i] = along, length
    return float(most)
