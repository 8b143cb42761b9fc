"""The inverses of a run of circulant blocks, compressed, as plain arrays.

Mode i of a group has the inverse A + Σ signs[j] · updates[j] updates[j]ᵀ over j below used[i], or
over the last −used[i] if that is negative. An anchor in the middle of a run halves the updates.
Away from its diagonal the anchor A has low rank, so it is kept as a list of small products that
are halved again and again, down to dense squares.

The products act on `places` rows: `size` of input, as many of output, and then amounts on the way.
Each is (target, outputs, source, inputs, offset, down, across), and adds to row target + i the row
source + j times entries[offset + i · down + j · across]. Every dimension is a multiple of 4.
"""

from functools import lru_cache
from typing import TypedDict

import numpy as np

from fastkr.backends.runtime import lapack
from fastkr.backends.runtime.calls import Loops

_LARGEST_LEAF = 90  # ranks are near 16, so halving a smaller square hardly repays its planning
_LARGEST_PIVOTED = 300  # beyond it, a block leaves the cache, and probing it is quicker
_PIVOT_SHARE = 0.5  # of the tolerance: what may be left of any one row
_PROBES, _SPARE_PROBES = 40, 6  # random vectors that find a block's range, and their surplus
_SUBNORMAL_SHARE = 1e-15  # of the largest entry: smaller ones would slow every float32 product


Factors = tuple[np.ndarray, np.ndarray] | None


class Group(TypedDict):
    """Modes first, first + 2, ..., one for each of `used`."""

    first: int
    products: np.ndarray  # (count, 7)
    places: int
    entries: np.ndarray
    updates: np.ndarray  # (rank, size)
    signs: np.ndarray  # (rank,)
    used: np.ndarray  # (modes,)


def _padded(array: np.ndarray) -> np.ndarray:
    if not any(length % 4 for length in array.shape):
        return array
    padded = np.zeros([length + -length % 4 for length in array.shape], array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


@lru_cache(4)
def _noise(length: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(length, 4 * _PROBES))


def _by_pivoting(block: np.ndarray, tolerance: float, worthwhile: int, backend: str) -> Factors:
    (rows, columns), least = block.shape, (_PIVOT_SHARE * tolerance) ** 2
    left, right = np.zeros((worthwhile + 3, rows)), np.zeros((worthwhile + 3, columns))
    arguments = block.copy(), rows, columns, least, worthwhile, left, right, np.empty(rows)
    rank = int(Loops(backend).run("pivoted_basis", *arguments))
    return (left[:rank], right[:rank]) if (rank := rank + -rank % 4) < worthwhile else None


def _low_rank(block: np.ndarray, tolerance: float, backend: str) -> Factors:
    """Rows L and R with LᵀR within `tolerance` of the block, if they are fewer numbers than it."""
    worthwhile, probes = block.size // sum(block.shape), _PROBES
    if len(block) <= _LARGEST_PIVOTED:
        return _by_pivoting(block, tolerance, worthwhile, backend)
    noise = _noise(1 << block.shape[1].bit_length())
    while True:
        basis = np.linalg.qr(block @ noise[: block.shape[1], :probes])[0].T
        rows = basis @ block
        squares, turn = np.linalg.eigh(rows @ rows.T)
        rank = np.count_nonzero(squares > tolerance**2)
        if (rank := rank + -rank % 4) >= worthwhile:
            return None
        if rank <= len(basis) - _SPARE_PROBES or len(basis) == min(block.shape):
            kept = turn[:, len(turn) - rank :].T
            return kept @ basis, kept @ rows
        if (probes := 2 * probes) > noise.shape[1]:
            return None


class _Products:
    def __init__(self, anchor: np.ndarray, tolerance: float, backend: str) -> None:
        self._backend = backend
        self._anchor, self._size, self._tolerance = anchor, len(anchor), tolerance
        self.table: list[tuple[int, ...]] = []
        self.entries, self.places, self._stored = [np.empty(0, anchor.dtype)], 2 * len(anchor), 0
        if self._size:
            self._add_square(0, self._size)

    def _add(self, matrix: np.ndarray, *uses: tuple[int, int, bool]) -> None:
        """Store a matrix, and use it from a source to a target, transposed or not."""
        rows, columns = matrix.shape
        for target, source, transposed in uses:
            outputs, inputs = (columns, rows) if transposed else (rows, columns)
            strides = (1, columns) if transposed else (columns, 1)
            self.table.append((target, outputs, source, inputs, self._stored, *strides))
        self.entries.append(matrix.ravel())
        self._stored += matrix.size

    def _add_square(self, start: int, stop: int) -> None:
        out = self._size
        if stop - start <= _LARGEST_LEAF or not self._tolerance:
            square = lapack.symmetric(self._anchor[start:stop, start:stop])
            self._add(square, (out + start, start, False))
            return
        middle = start + (stop - start + 4) // 8 * 4
        self._add_square(start, middle)
        self._add_square(middle, stop)
        block = self._anchor[start:middle, middle:stop]
        if (factors := _low_rank(block, self._tolerance, self._backend)) is None:
            self._add(block, (out + start, middle, False), (out + middle, start, True))
        elif rank := len(factors[0]):
            of_left, of_right = self.places, self.places + rank
            self.places += 2 * rank
            self._add(factors[0], (of_left, start, False), (out + start, of_right, True))
            self._add(factors[1], (of_right, middle, False), (out + middle, of_left, True))
            self.table[-3], self.table[-2] = self.table[-2], self.table[-3]  # amounts come first


def make_group(
    first: int,
    anchor: np.ndarray | None,
    updates: np.ndarray,
    signs: np.ndarray,
    used: np.ndarray,
    dtype: np.dtype,
    tolerance: float = 0.0,
    middle: int = 0,
    backend: str = "auto",
) -> Group:
    """Mode i has the first used[i] updates, and the anchor has the first `middle` of them already.

    Only its upper triangle is read. It may err by `tolerance`, and is kept as it is if that is 0.
    """
    (rank, size), onward = updates.shape, len(updates) - middle
    stored = np.zeros((rank + -rank % 4, size + -size % 4), dtype)
    stored_signs, back = np.zeros(len(stored), dtype), len(stored) - middle
    stored[:onward, :size], stored_signs[:onward] = updates[middle:], signs[middle:]
    stored[back:, :size], stored_signs[back:] = updates[:middle], -signs[:middle]
    square = np.empty((0, 0)) if anchor is None else _padded(anchor)
    products = _Products(square, tolerance, backend)
    entries = np.concatenate(products.entries, dtype=dtype)
    if dtype == np.float32:
        for part in (entries, stored):
            sizes = np.abs(part)
            part *= sizes >= _SUBNORMAL_SHARE * sizes.max(initial=0)
    return Group(
        first=first,
        products=np.array(products.table, np.int64).reshape(-1, 7),
        places=max(products.places, 2 * stored.shape[1]),
        entries=entries,
        updates=stored,
        signs=stored_signs,
        used=np.array(used, np.int64) - middle,
    )


def update_ranges(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Where each mode's updates begin and end."""
    used, rank = group["used"], len(group["signs"])
    return np.where(used < 0, rank + used, 0), np.where(used < 0, rank, used)


def update_shares(group: Group, weights: np.ndarray) -> np.ndarray:
    """For weights (..., modes) of the modes' inverses, that of each update in their sum."""
    (first, last), index = update_ranges(group), np.arange(len(group["signs"]))
    return weights @ ((first[:, None] <= index) & (index < last[:, None])) * group["signs"]
