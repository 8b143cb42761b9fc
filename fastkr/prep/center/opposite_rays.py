"""How well a cone's rays agree with those that cross the object the other way.

Rebinned to look parallel from above, opposite views show a point at the same distance from the
axis. Only its height differs, by as much one way as the other over a turn. So the views' slopes
along the rows are mirror images about the axis, if the source is where it is said to be.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from fastkr.geometry.arcs import Arcs
from fastkr.geometry.base import binned, unbinned
from fastkr.prep.alignment.thumbnails import Thumbnails

_PAIRS, _BANDS = 24, 12  # of opposite views, and of rows whose errors count as independent
_TRIED_DIRECTIONS = 997  # a prime, so that they fall at all places between the views
_LEAST_OVERLAP = 8  # columns that a view shares with its mirror image
_ENERGY_FLOOR = 1e-4  # of the largest, so that an overlap of blank air is no match
_PARTING = 0.3  # rows by which opposite rays part for each row of height, in a wide cone
_ROUNDS, _SETTLED_PIXELS = 12, 0.01
_LEAST_SHARE = (
    0.2  # of the slopes that the two sides are taken to share: it bounds a step from afar
)


class Axis(NamedTuple):
    """In the scan's pixels."""

    center: float
    center_row: float
    roll: float


def paired_directions(arcs: Arcs, half_fan: float) -> np.ndarray:
    """Some parallel directions of which at least a part was seen from both sides."""
    directions = np.linspace(0, np.pi, _TRIED_DIRECTIONS, endpoint=False)
    depths = np.array([arcs.depth(directions), arcs.depth(directions + np.pi)])
    directions = directions[(depths.sum(axis=0) > -half_fan) & (depths.min(axis=0) > -half_fan / 2)]
    return directions[:: max(1, len(directions) // _PAIRS)]


class OppositeViews:
    """Blurred pairs of opposite views, with NaN for rays that were not measured.

    A negative `focal_length` stands for a turn the other way. `blur` is in the thumbnails' pixels.
    The whole scan's `arcs` and its nominal `half_fan` choose the pairs.
    """

    def __init__(
        self,
        small: Thumbnails,
        arcs: Arcs,
        half_fan: float,
        focal_length: float,
        center: float,
        blur: float,
    ) -> None:
        self._small, self._blur = small, blur
        directions, columns = paired_directions(arcs, half_fan), np.arange(small.data.shape[2])
        skews = np.arctan((small.column_in_scan(columns) - center) / focal_length)
        self._sides = [self._views(directions[:, None] + turn + skews, arcs) for turn in (0, np.pi)]

    def _views(self, sources: np.ndarray, arcs: Arcs) -> np.ndarray:
        """(rows, columns, pairs), from the (pairs, columns) angles of the source."""
        data, turned = self._small.data, self._small.angles % (2 * np.pi)
        order = np.argsort(turned)
        circle = np.r_[turned[order[-1]] - 2 * np.pi, turned[order], turned[order[0]] + 2 * np.pi]
        order = np.r_[order[-1], order, order[0]]
        places = np.interp(sources % (2 * np.pi), circle, np.arange(len(circle)))
        before = np.minimum(places.astype(int), len(order) - 2)
        low, high = (data[order[before + k], :, np.arange(data.shape[2])] for k in (0, 1))
        share = np.where(arcs.depth(sources) >= 0, places - before, np.nan).astype(np.float32)
        views = (low + share[..., None] * (high - low)).transpose(2, 1, 0)
        along = max(1, self._blur * min(1, self._small.width / self._small.height))
        views = ndimage.gaussian_filter1d(views, along, 0, mode="nearest", truncate=3)
        return np.ascontiguousarray(
            ndimage.gaussian_filter1d(views, self._blur, 1, 0, None, "constant", np.nan, 3)
        )

    def rough_center(self) -> float:
        """The column about which the views are most surely mirror images."""
        width = self._sides[0].shape[1]
        length = fft.next_fast_len(2 * width, real=True)
        slopes = [np.gradient(side, axis=1) for side in self._sides]
        known = [np.isfinite(side[:1]).astype(np.float32) for side in slopes]
        first, second = map(np.nan_to_num, slopes)

        def mirrored_sums(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            products = fft.rfft(a, length, 1) * fft.rfft(b, length, 1)
            return np.asarray(fft.irfft(products.sum((0, 2), complex), length)[: 2 * width - 1])

        energy = mirrored_sums(np.sum(first**2, 0, keepdims=True), known[1])
        energy += mirrored_sums(known[0], np.sum(second**2, 0, keepdims=True))
        floor = _ENERGY_FLOOR * energy.max() + np.finfo(float).tiny
        likeness = np.clip(-2 * mirrored_sums(first, second) / (np.abs(energy) + floor), 0, 0.999)
        overlap = mirrored_sums(*known) / max(first.shape[2], 1)
        evidence = -np.sqrt(np.maximum(overlap, 0)) * np.log1p(-likeness)
        evidence[:_LEAST_OVERLAP] = evidence[-_LEAST_OVERLAP:] = 0
        return float(self._small.column_in_scan(evidence.argmax() / 2))

    def _upright(self, axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both sides' slopes, turned and mirrored to be equal, and their rows' heights."""
        small, (rows, columns, _) = self._small, self._sides[0].shape
        heights = unbinned(np.arange(rows), small.height) - axis.center_row
        middle = small.column_here(axis.center)
        reach = math.floor(np.clip(min(middle, columns - 1 - middle), 1, columns))
        across, found = np.arange(-reach, reach + 1) * small.width, []
        cos, sin = math.cos(axis.roll), math.sin(axis.roll)
        for sign, side in zip((1, -1), self._sides, strict=True):
            x = middle + (sign * cos * across + sin * heights[:, None]) / small.width
            y = axis.center_row + cos * heights[:, None] - sign * sin * across
            views = _interpolated(side, binned(y, small.height), x)
            found.append(views[:, 1:] - views[:, :-1])
        lost = np.isnan(found[0] + found[1])
        counts = np.maximum(np.sum(~lost, axis=(1, 2), keepdims=True, dtype=np.float32), 1)
        for slopes in found:  # a beam that is brightest in its middle adds a slope to each row
            slopes[lost] = np.nan
            slopes -= np.nansum(slopes, axis=(1, 2), keepdims=True) / counts
        return found[0], found[1], heights

    def mismatches(self, axis: Axis, beside: "OppositeViews | None" = None) -> np.ndarray:
        """(bands, pairs). Their sum is 0 for equal views, and 1 for unrelated ones.

        Only the rays count that the views `beside` these have too.
        """
        first, second, heights = self._upright(axis)
        if beside is not None:
            lost = np.isnan(beside._upright(axis)[0])
            first[lost] = second[lost] = np.nan
        # Far from the plane of the source, opposite rays part by more than the blur.
        parting = heights * _PARTING / (self._blur * self._small.height)
        trust = 1 / (1 + parting[:, None] ** 2)
        energy = np.sum(trust * np.nansum(first**2 + second**2, axis=1, dtype=float))
        squares = _in_bands(trust * np.nansum((first - second) ** 2, axis=1, dtype=float))
        return squares / energy if energy else np.full(squares.shape, 1 / max(squares.size, 1))

    def refined(self, axis: Axis, free: np.ndarray) -> tuple[Axis, np.ndarray]:
        """With the `free` ones of the centre and the roll fitted, and their standard errors.

        Each side's noise is independent of the other's. So products of the two sides give Newton's
        steps, which noise neither biases nor shortens.
        """
        errors, small, width = np.full(2, np.inf), self._small, self._small.width
        for _ in range(_ROUNDS if free.any() else 0):
            first, second, heights = self._upright(axis)
            across = (np.arange(first.shape[1]) - (first.shape[1] - 1) / 2)[:, None] * width
            changes = []
            for side in first, second:
                by_column = np.gradient(side, width, axis=1)
                by_row = np.gradient(side, small.height, axis=0) if len(side) > 1 else 0
                turning = heights[:, None, None] * by_column - across * by_row
                changes.append(np.array([by_column, turning], np.float32)[free])
            known = np.isfinite(changes[0] + changes[1]).all(axis=0)
            gap, one, other = (np.where(known, part, 0) for part in (first - second, *changes))
            pulls = np.sum(gap * (one + other), axis=(2, 3), dtype=float)
            both, either = (part.reshape(len(one), -1) for part in (one + other, one - other))
            whole, noise = (part.astype(float) @ part.T for part in (both, either))
            if np.linalg.matrix_rank(whole) < len(whole):
                return axis, np.full(2, np.inf)
            shares, modes = linalg.eigh(whole - noise, whole)
            pulls, step = modes.T @ pulls, np.zeros(2)
            step[free] = -modes @ (pulls.sum(axis=1) / np.maximum(shares, _LEAST_SHARE))
            # A small share is itself uncertain. Its root keeps a round, noisy body's errors honest.
            parts = modes @ (pulls / np.maximum(shares, _LEAST_SHARE**4)[:, None] ** 1.5)
            errors[free] = np.linalg.norm(_in_bands(parts.T), axis=0)
            moved = np.abs(step[0] + step[1] * heights).max() / width
            step /= max(1, moved / (2 * self._blur))
            axis = axis._replace(center=axis.center + step[0], roll=axis.roll + step[1])
            if moved < _SETTLED_PIXELS * self._blur:
                break
        return axis, errors


def _in_bands(rows: np.ndarray) -> np.ndarray:
    return np.add.reduceat(rows, np.arange(0, len(rows), -(-len(rows) // _BANDS)))


def _interpolated(images: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Linearly, in (rows, columns, count). NaN past the columns, or half a row past the rows."""
    rows, columns, _ = images.shape
    outside = (np.abs(y - (rows - 1) / 2) > rows / 2) | (x < 0) | (x > columns - 1)
    y, x = np.clip(y, 0, rows - 1), np.clip(x, 0, columns - 1)
    top, left = y.astype(int), np.minimum(x.astype(int), columns - 2)
    down, right = ((t - whole).astype(np.float32)[..., None] for t, whole in ((y, top), (x, left)))
    right[outside], lines = np.nan, []
    for row in top, np.minimum(top + 1, rows - 1):
        near, far = images[row, left], images[row, left + 1]
        lines.append(near + right * (far - near))
    return np.asarray(lines[0] + down * (lines[1] - lines[0]))
