"""Small copies of projections: all that the scan's geometry is judged from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fastkr.geometry.base import binned, unbinned
from fastkr.geometry.line_integrals import LineIntegrals
from fastkr.geometry.missing import fill_missing
from fastkr.prep.limits import CERTAIN_SIGMAS, FAINT, LEAST_MEASURED, RAYS_AT_ONCE, SIGMAS
from fastkr.prep.pipeline.stacks import block_means, checked_angles, float_stack, mean_of_known
from fastkr.tuning.survey import InMemory, rays_at_once

_VIEWS_AT_ONCE = 64
_FOURTH_DIFFERENCE_GAIN = 70  # on the variance of white noise
_STRIPS_ACROSS = 64  # an edge strip is this many times narrower than the detector
_STEADY_MASS = 0.1  # a mass that varies by more than this share has no useful centroid
_ONE_SIGNED = 0.5  # nor has one under this share of the absolute values' sum


def checked_stack(stack: ArrayLike, angles: ArrayLike) -> tuple[InMemory, np.ndarray]:
    """A user's array, to be read as a scan is, and its angles."""
    data = float_stack(stack)[0]
    return InMemory(data.transpose(1, 0, 2), None), checked_angles(angles, len(data))


def pixel_means(stack: np.ndarray, height: int, width: int) -> np.ndarray:
    """Of the known rays. Rows and columns that fill no block are dropped."""
    rows = stack.shape[1] // height
    blocks = block_means(stack[:, : rows * height], width)
    return mean_of_known(blocks.reshape(len(stack), rows, height, -1), 2)


def binned_views(
    scan: LineIntegrals, views: np.ndarray, rows: int, columns: int
) -> tuple[np.ndarray, int, int]:
    """Ascending views with at most `rows` by `columns`, and the height and width of their pixels.

    The memory does not grow with the scan's rows.
    """
    height, width = -(-scan.shape[1] // rows), -(-scan.shape[2] // columns)
    end, parts = scan.shape[1] // height * height, []
    strips = max(1, rays_at_once(scan.shape, RAYS_AT_ONCE) // (height * scan.shape[2]))
    for some in np.array_split(views, -(-len(views) // min(_VIEWS_AT_ONCE, strips))):
        step = height * (strips // len(some))
        bands = [range(start, min(start + step, end)) for start in range(0, end, step)]
        read = (band.stack.transpose(1, 0, 2) for band in scan.projections(some, bands))
        parts.append(np.concatenate([pixel_means(band, height, width) for band in read], axis=1))
    return np.concatenate(parts), height, width


def spread_views(angles: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` views over all the angles, at steps too uneven to hide a periodic fault."""
    order = np.argsort(angles, kind="stable")
    if len(order) <= count:
        return order
    edges = np.linspace(0, len(order), count + 1).astype(int)
    picks = edges[:-1] + (np.arange(count) * 0.618 % 1 * np.diff(edges)).astype(int)
    picks[[0, -1]] = 0, len(order) - 1
    return order[picks]


@dataclass(frozen=True)
class Thumbnails:
    data: np.ndarray  # (views, rows, columns), finite, with a peak of 1
    views: np.ndarray  # the index of each in the scan
    angles: np.ndarray
    height: int  # of a pixel, in the scan's
    width: int

    @classmethod
    def read(
        cls, scan: LineIntegrals, angles: np.ndarray, views: np.ndarray, rows: int, columns: int
    ) -> Self:
        views = np.sort(views)
        data, height, width = binned_views(scan, views, rows, columns)
        return cls.of(data, views, angles, height, width)

    @classmethod
    def of(
        cls, data: np.ndarray, views: np.ndarray, angles: np.ndarray, height: int, width: int
    ) -> Self:
        known = np.isfinite(data)
        if not known.all():
            share = known.mean(axis=(1, 2))
            kept = share > LEAST_MEASURED * share.max()
            data, views = fill_missing(data[kept], known[kept]), views[kept]
        data = (data / (np.abs(data).max(initial=0) or 1)).astype(np.float32)
        return cls(data, views, angles[views], height, width)

    def with_data(self, data: np.ndarray) -> Self:
        return replace(self, data=data)

    def column_in_scan(self, column: float | np.ndarray) -> np.ndarray:
        return np.asarray(unbinned(np.asarray(column), self.width))

    def column_here(self, column: float) -> float:
        return binned(column, self.width)

    @cached_property
    def noise(self) -> float:
        """A pixel's deviation. Detail too fine for these pixels counts, and stripes do not."""
        some = self.data[:: -(-len(self.data) // _VIEWS_AT_ONCE)]
        finest = np.diff(some - some.mean(axis=0), 4)
        gain = _FOURTH_DIFFERENCE_GAIN * (1 - 1 / max(len(some), 2))
        return float(np.sqrt(np.mean(finest**2) / gain))

    @cached_property
    def shadows(self) -> np.ndarray | None:
        """The data less the air's level, if the object stays on the detector."""
        data, strip = self.data, max(1, self.data.shape[2] // _STRIPS_ACROSS)
        ends = np.concatenate([data[..., : 2 * strip], data[..., -2 * strip :]], axis=2)
        ends = ends.reshape(*data.shape[:2], 4, strip).mean(axis=3)
        level = ends[..., ::3].mean(axis=(1, 2))[:, None, None]
        error = self.noise / np.sqrt(strip)
        if level.std() < SIGMAS * error / np.sqrt(2 * data.shape[1]):  # mostly noise
            level = level.mean()
        shadows = data - level
        tolerance = FAINT * np.ptp(shadows.mean(axis=0))
        # A shadow that only grazes an edge shows as a slope in the mean of the views.
        spreads = ends.var(axis=2, ddof=1).mean(axis=0) - error**2
        slopes = (ends[..., 1:3] - ends[..., ::3]).mean(axis=0)
        for rows in (1, data.shape[1]):  # each by itself, and all together
            chance = SIGMAS * np.sqrt(2 / (len(data) * rows))
            spread = spreads.reshape(-1, rows).mean(axis=1).max()
            slope = np.abs(slopes.reshape(-1, rows, 2).mean(axis=1)).max()
            if spread > tolerance**2 + chance * error**2 or slope > tolerance + chance * error:
                return None
        return shadows

    @cached_property
    def centroids(self) -> tuple[np.ndarray, float] | None:
        """The column of each view's centre of mass, and the object's radius about it.

        None if the object leaves the detector, or has no steady mass.
        """
        if self.shadows is None:
            return None
        profiles, columns = self.shadows.mean(axis=1, dtype=float), np.arange(self.data.shape[2])
        profiles *= np.sign(profiles.sum())
        noise = self.noise / np.sqrt(self.data.shape[1])
        lit = np.abs(profiles) > max(FAINT * profiles.max(), CERTAIN_SIGMAS * noise)
        if not lit.any(axis=1).all():
            return None
        first, last = lit.argmax(axis=1), columns[-1] - lit[:, ::-1].argmax(axis=1)
        # Air far from the shadow has no mass, and much leverage.
        margin = 2 + (last - first).max() // 8
        profiles *= (columns >= first[:, None] - margin) & (columns <= last[:, None] + margin)
        mass = profiles.sum(axis=1)
        if (
            mass.min() <= 0
            or mass.std() > _STEADY_MASS * mass.mean()
            or mass.sum() < _ONE_SIGNED * np.abs(profiles).sum()
        ):
            return None
        centroids = profiles @ columns / mass
        return centroids, float(max((centroids - first).max(), (last - centroids).max()) + 2)
