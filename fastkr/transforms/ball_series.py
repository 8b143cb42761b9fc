"""X-rays and samples of a polynomial on the unit ball in 3-D, by its Zernike series.

The orthonormal Zernike function of degree n and harmonic Yₗₘ has a Fourier transform proportional
to jₙ₊₁(κ)/κ · Yₗₘ, whatever l is. So the terms of degree n make one function on the sphere, and
by the slice theorem a view sees only the great circle that is parallel to its detector. Each
Fourier order of that circle belongs to one orthogonal polynomial on the detector's disc.

A series is complex, of shape (l, m, level), with n = 2 level + l % 2 and `top` the highest n. Even
and odd degrees share a level, since their orders round a circle are even and odd too.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from fastkr.backends.runtime.threads import parallel_map, parallel_slices, split
from fastkr.transforms.great_circles import GreatCircles, doubled, even_rows, tap_count
from fastkr.transforms.harmonics import latitudes, zernike

_LEVELS_AT_ONCE = 8
_CHUNK_ENTRIES = 1 << 21


def disc_profiles(order: int, top: int, radii: np.ndarray) -> np.ndarray:
    """The X-rays that go with one order, for n = order, order + 2, ...: (degrees, radii)."""
    rows = zernike(2, order, top, radii, alpha=0.5)
    s = np.arange(len(rows))
    scales = np.sqrt(np.pi * (2 * order + 4 * s + 3)) * np.exp(gammaln(s + 1) - gammaln(s + 1.5))
    return scales[:, None] * rows * np.sqrt(np.maximum(1 - radii**2, 0))


def distinct_radii(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The radii that occur among planar points, and which is each point's."""
    radii = np.hypot(*points.T)
    _, first, owner = np.unique(np.round(radii, 14), return_index=True, return_inverse=True)
    return radii[first], owner


class PolarMesh:
    """Sums Fourier series (order, radius, real or imaginary, batch) at points of a plane."""

    def __init__(self, points: np.ndarray, scales: np.ndarray) -> None:
        self.radii, owner = distinct_radii(points)
        orders = np.arange(len(scales))
        phases = np.outer(np.arctan2(points[:, 1], points[:, 0]), orders)
        values = np.stack([np.cos(phases), -np.sin(phases)], axis=2) * scales[:, None]
        columns = 2 * (orders * len(self.radii) + owner[:, None])[:, :, None] + np.arange(2)
        # By columns, the large array is read or written once and in order.
        self.matrix = even_rows(values, columns, 2 * len(orders) * len(self.radii)).tocsc()


class XRayTransform:
    """Between series and data (views, mesh). `tolerances` are relative, one for each level."""

    def __init__(self, rotations: np.ndarray, mesh: np.ndarray, tolerances: np.ndarray) -> None:
        self.top = top = 2 * len(tolerances) - 1
        self._views = len(rotations)
        self._mesh = PolarMesh(mesh, doubled(top))
        self._profiles = [disc_profiles(order, top, self._mesh.radii) for order in range(top + 1)]
        self._bands = parallel_map(
            lambda part: (part, GreatCircles(rotations, 2 * part.stop - 1, tolerances[part].min())),
            split(len(tolerances), _LEVELS_AT_ONCE)[::-1],
        )

    @staticmethod
    def memory(views: int, mesh: int, tolerances: np.ndarray) -> float:
        """Bytes kept, and bytes for one product."""
        size = 2 * len(tolerances)
        bands = split(len(tolerances), _LEVELS_AT_ONCE)
        readers = sum(48 * views * b.stop * tap_count(tolerances[b].min()) ** 2 for b in bands)
        tables = sum(7 * (2 * b.stop) ** 3 for b in bands) + 2 * mesh * size**2
        return readers + tables + 100.0 * mesh * size + 16.0 * size**2 * (size + views) + 1e8

    def _each_chunk_of_views(self, work: Callable[[slice], None]) -> None:
        most = max(4, _CHUNK_ENTRIES // self._mesh.matrix.shape[1])
        parallel_slices(work, self._views, most)

    def forward(self, series: np.ndarray) -> np.ndarray:
        circles = np.zeros((self.top + 1, series.shape[2], 2, self._views))

        def round_circles(band: tuple[slice, GreatCircles]) -> None:
            levels, size = band[0], 2 * band[0].stop
            orders = band[1].forward(series[:size, :size, levels]).transpose(1, 2, 0)
            circles[:size, levels, 0], circles[:size, levels, 1] = orders.real, orders.imag

        def on_detector(views: slice) -> None:
            count = views.stop - views.start
            by_radius = np.empty((self.top + 1, len(self._mesh.radii), 2 * count))
            for order, profiles in enumerate(self._profiles):
                own = circles[order, order // 2 :, :, views].reshape(len(profiles), -1)
                np.matmul(profiles.T, own, out=by_radius[order])
            data[views] = (self._mesh.matrix @ by_radius.reshape(-1, count)).T

        data = np.empty((self._views, self._mesh.matrix.shape[0]))
        parallel_map(round_circles, self._bands)
        self._each_chunk_of_views(on_detector)
        return data

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        circles = np.zeros((self.top + 1, (self.top + 1) // 2, 2, self._views))
        series = np.zeros((self.top + 1, *circles.shape[:2]), complex)

        def from_detector(views: slice) -> None:
            count = views.stop - views.start
            by_radius = (self._mesh.matrix.T @ data[views].T).reshape(self.top + 1, -1, 2 * count)
            for order, profiles in enumerate(self._profiles):
                circles[order, order // 2 :, :, views] = (profiles @ by_radius[order]).reshape(
                    -1, 2, count
                )

        def from_circles(band: tuple[slice, GreatCircles]) -> None:
            levels, size = band[0], 2 * band[0].stop
            orders = circles[:size, levels, 0] + 1j * circles[:size, levels, 1]
            band[1].adjoint(orders.transpose(2, 0, 1), series[:size, :size, levels])

        self._each_chunk_of_views(from_detector)
        parallel_map(from_circles, self._bands)
        for degree in range(2, self.top + 1):
            series[degree, : degree + 1, : degree // 2] = 0  # no Zernike function has n < l
        return series


def sample_planes(series: np.ndarray, mesh: PolarMesh, heights: np.ndarray) -> np.ndarray:
    """A series at the mesh's points at each height, and at its negative: (2, heights, points).

    Points outside the ball give 0. The mesh's scales must be `sampling_scales`.
    """
    top = len(series) - 1
    squared = heights[:, None] ** 2 + mesh.radii**2
    plane, shell = np.nonzero(squared <= 1 + 1e-11)
    radii = np.sqrt(squared[plane, shell])
    polar_angles = np.arctan2(mesh.radii[shell], heights[plane])
    sums = np.zeros((2, top + 1, 2, len(radii)))  # the even degrees and the odd
    for degree, rows in enumerate(latitudes(3, top, np.cos(polar_angles), np.sin(polar_angles))):
        own = series[degree, : degree + 1, degree // 2 :]
        own = own * np.sqrt(2 * np.arange(degree, top + 1, 2) + 3)
        parts = np.stack([own.real, own.imag], axis=1).reshape(2 * degree + 2, -1)
        radial = (parts @ zernike(3, degree, top, radii)).reshape(degree + 1, 2, -1)
        radial *= rows[:, None]
        sums[degree % 2, : degree + 1] += radial
    signs = (-1.0) ** np.arange(top + 1)[:, None, None]
    orders = np.zeros((top + 1, len(mesh.radii), 2, 2, len(heights)))
    for side, values in enumerate((sums[0] + sums[1], signs * (sums[0] - sums[1]))):
        orders[:, shell, :, side, plane] = values.transpose(2, 0, 1)
    return (mesh.matrix @ orders.reshape(-1, 2 * len(heights))).T.reshape(2, len(heights), -1)


def sampling_scales(top: int) -> np.ndarray:
    return np.sqrt(doubled(top) / (4 * math.pi))
