"""Projections at arbitrary orientations, in any dimension."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr._checks import finite_array, positive_integer, positive_number, read_only, real_array
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.grid import Grid
from fastkr.geometry.layout import Layout
from fastkr.geometry.rays import Rays
from fastkr.transforms.harmonics import ball_volume, polar

_TYPED_DIGITS = 1e-4  # matrices from text files or in float32 are rotations only so nearly


def _checked_rotations(rotations: Any) -> np.ndarray:
    given = rotations.as_matrix() if hasattr(rotations, "as_matrix") else rotations
    matrices = finite_array(given, "rotations")
    matrices = matrices[None] if matrices.ndim == 2 else matrices
    shape = matrices.shape
    if len(shape) != 3 or shape[0] == 0 or shape[1] != shape[2] or shape[1] < 2:
        raise ValueError(
            f"rotations must have shape (views, n, n) with n at least 2, not {np.shape(given)}"
        )
    defects = np.abs(matrices @ matrices.mT - np.eye(shape[1])).max(axis=(1, 2))
    if defects.max() > _TYPED_DIGITS:
        raise ValueError(f"rotations must be orthogonal, but index {defects.argmax()} is not")
    if (reflections := np.flatnonzero(np.linalg.det(matrices) < 0)).size:
        raise ValueError(
            f"rotations must have determinant 1, but index {reflections[0]} is a reflection"
        )
    inexact = defects > 1e-14
    left, _, right = np.linalg.svd(matrices[inexact])
    matrices[inexact] = left @ right
    return matrices


def _checked_points(points: ArrayLike, n: int) -> np.ndarray:
    mesh = finite_array(points, "points")
    mesh = mesh[:, None] if mesh.ndim == 1 else mesh
    if mesh.ndim != 2 or len(mesh) == 0 or not 1 <= mesh.shape[1] < n:
        raise ValueError(
            f"points must have shape (count, {n} - k), with k from 1 to {n - 1}, "
            f"not {np.shape(points)}"
        )
    lengths = np.linalg.norm(mesh, axis=1)
    if lengths.max() > 1 + 1e-6:
        raise ValueError(
            f"points must lie in the unit ball, but index {lengths.argmax()} is "
            f"{lengths.max():.4g} from its centre"
        )
    if lengths.min() >= 1:
        raise ValueError("points are all on the rim of the unit ball, where rays have no length")
    return mesh


class Views(RowGeometry):
    """Integrals over lines, or over planes of k dimensions, of an object in the unit ball.

    Datum ``[i, j]`` is the integral over t of ``f(rotations[i].T @ [*points[j], *t])``: a rotation
    takes the object's coordinates to the detector's, and its last k rows span the rays. Lengths are
    in ball radii. Images have n axes and cover [−1, 1]ⁿ, indexed ``[..., z, y, x]`` with y falling
    along its axis.

    Parameters
    ----------
    rotations : array_like, shape (views, n, n), or scipy.spatial.transform.Rotation
        Rotation matrices, n ≥ 2.
    points : array_like, shape (count, n - k)
        The detector's mesh, in the unit ball. n − 1 columns give the X-ray transform and one column
        the Radon transform.

    Attributes
    ----------
    rotations, points : numpy.ndarray
        The arguments, checked and read-only.
    shape : tuple of int
        ``(views, count)``, the shape of the data.
    """

    name = "Views"
    rotations: np.ndarray = read_only("_rotations")
    points: np.ndarray = read_only("_points")

    def __init__(self, rotations: Any, points: ArrayLike) -> None:
        self._rotations = _checked_rotations(rotations)
        self._points = _checked_points(points, self._rotations.shape[1])
        self._rotations.flags.writeable = self._points.flags.writeable = False

    @classmethod
    def from_images(
        cls, rotations: Any, images: ArrayLike, pixel_size: float = 1.0
    ) -> tuple["Views", np.ndarray]:
        """Turn square projection images of a 3-D object into a geometry and its data.

        The ball touches the images' sides, and pixels outside it are dropped. An image at the
        identity rotation is ``volume.sum(axis=0) * pixel_size``.

        Parameters
        ----------
        rotations : array_like, shape (views, 3, 3), or scipy.spatial.transform.Rotation
        images : array_like, shape (views, size, size) or (views, volumes, size, size)
            Line integrals, with lengths in the unit of `pixel_size`. NaN marks a missing pixel.
        pixel_size : float
            The images' pitch. The volume comes back per its unit of length.

        Returns
        -------
        views : Views
        data : numpy.ndarray, shape (views, count) or (views, volumes, count)
            float64, with lengths in ball radii.
        """
        matrices, stack = _checked_rotations(rotations), real_array(images, "images")
        if matrices.shape[1] != 3:
            raise ValueError(f"rotations of images must be 3 × 3, not {matrices.shape[1:]}")
        if stack.ndim not in (3, 4) or stack.shape[-1] != stack.shape[-2] or stack.size == 0:
            raise ValueError(f"images must have shape (views, size, size), not {stack.shape}")
        if len(stack) != len(matrices):
            raise ValueError(f"there are {len(stack)} images and {len(matrices)} rotations")
        size = stack.shape[-1]
        unit = positive_number(pixel_size, "pixel_size") * size / 2
        detector = Layout(Rays(np.eye(2)[None], np.zeros((1, 1)), 1.0), unit, 1.0)
        data = stack[..., detector.inside(size)].astype(np.float64) / unit
        return cls(matrices, detector.pixel_points(size)), data

    @staticmethod
    def euler_matrices(directions: ArrayLike) -> np.ndarray:
        """The paper's Euler matrices E(θ): rotations whose rays run along given directions.

        Parameters
        ----------
        directions : array_like, shape (..., n)
            Vectors of any length but 0.

        Returns
        -------
        numpy.ndarray, shape (..., n, n)
            Rotations whose last rows are the directions, normalised.
        """
        vectors = finite_array(directions, "directions")
        if vectors.ndim == 0 or vectors.shape[-1] < 2:
            raise ValueError(f"directions must have shape (..., n), n ≥ 2, not {vectors.shape}")
        if not vectors.any(axis=-1).all():
            raise ValueError("directions must not hold a zero vector")
        n = vectors.shape[-1]
        matrices = np.broadcast_to(np.eye(n), (*vectors.shape, n)).copy()
        gathered = vectors[..., 0]
        for axis in range(1, n):
            # Turn what the earlier axes hold onto this one.
            pair = np.stack([gathered, vectors[..., axis]], axis=-1)
            gathered, direction = polar(pair)
            sin, cos = direction[..., :1], direction[..., 1:]
            upper, lower = matrices[..., axis - 1, :].copy(), matrices[..., axis, :].copy()
            matrices[..., axis - 1, :] = cos * upper - sin * lower
            matrices[..., axis, :] = sin * upper + cos * lower
        return matrices

    @staticmethod
    def random_rotations(
        count: int, dimension: int = 3, seed: int | np.random.Generator | None = None
    ) -> np.ndarray:
        """Draw rotations uniformly, with their turns within the detector's plane.

        Parameters
        ----------
        count : int
        dimension : int
            n ≥ 2.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        numpy.ndarray, shape (count, dimension, dimension)
        """
        if positive_integer(dimension, "dimension") < 2:
            raise ValueError("dimension must be at least 2, not 1")
        shape = positive_integer(count, "count"), dimension, dimension
        matrices, triangles = np.linalg.qr(np.random.default_rng(seed).normal(size=shape))
        matrices *= np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
        matrices[:, 0] *= np.sign(np.linalg.det(matrices))[:, None]
        return matrices

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._rotations), len(self._points)

    def __repr__(self) -> str:
        views, n = self._rotations.shape[:2]
        return f"Views({views} rotations in {n}-D, points of shape {self._points.shape})"

    @property
    def default_size(self) -> int:
        return max(1, round(2 / mesh_pitch(self._points)))

    def grid(self, rows: int, side: int) -> Grid:
        return Grid.centred((rows, *[side] * self._rotations.shape[1]), 2 / side)

    def layout(self, widths: tuple[float, ...]) -> Layout:
        return Layout(Rays(self._rotations, self._points, 1.0), 1.0, 1.0)

    def rays_at(self, orientations: Any, radius: float) -> Rays:
        rotations, n = _checked_rotations(orientations), self._rotations.shape[1]
        if rotations.shape[1] != n:
            raise ValueError(f"rotations must be {n} × {n}, not {rotations.shape[1:]}")
        return Rays(rotations, self._points, radius)

    def record(self) -> dict[str, Any]:
        return {"type": self.name, "rotations": self._rotations, "points": self._points}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Views":
        return cls(record["rotations"], record["points"])


def mesh_pitch(points: np.ndarray) -> float:
    """The pitch of a square grid with as many points in the unit ball."""
    count, across = points.shape
    return float((ball_volume(across) / count) ** (1 / across))
