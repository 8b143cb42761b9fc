"""Integrate voxels over any lines or planes through the unit ball, and the transpose."""

import itertools

import numpy as np
from scipy.sparse import coo_array

from fastkr.backends.runtime.threads import check_interrupt, split
from fastkr.geometry.rays import Rays

_SAMPLES_AT_ONCE = 1 << 18


class SectionProjector:
    """Each section is sampled a voxel apart, with linear interpolation along every axis."""

    def __init__(self, rays: Rays, side: int) -> None:
        self._rays, self._side = rays, side
        voxel, span = 2 / side, rays.section_dimension
        line = np.arange(-(side // 2) - 1, side // 2 + 2) * voxel
        steps = np.stack(np.meshgrid(*[line] * span), axis=-1).reshape(-1, span)
        squared = np.sum(rays.points**2, axis=1)[:, None] + np.sum(steps**2, axis=1)
        self._owners, along = np.nonzero(squared <= (1 + voxel) ** 2)
        self._samples = np.hstack([rays.points[self._owners], steps[along]]) / voxel
        self._measure = voxel**span

    def _matrix(self, view: int, some: slice) -> coo_array:
        """From an image's voxels to the view's rays, through some of their samples."""
        n, side = self._rays.dimension, self._side
        places = (self._samples[some] @ self._rays.rotations[view]).T
        places[1] *= -1  # y falls along its axis
        floors, parts = np.divmod(places + (side - 1) / 2, 1)
        nodes = floors.astype(int)[:, None] + [[0], [1]]
        shares = np.stack([1 - parts, parts], axis=1) * ((nodes >= 0) & (nodes < side))
        nodes = nodes.clip(0, side - 1) * (side ** np.arange(n))[:, None, None]
        corners = np.arange(n), np.array(list(itertools.product((0, 1), repeat=n)))
        entries = np.tile(self._owners[some], 2**n), nodes[corners].sum(axis=1).ravel()
        values = self._measure * shares[corners].prod(axis=1).ravel()
        return coo_array((values, entries), shape=(len(self._rays.points), side**n))

    def _parts(self) -> "itertools.product[tuple[int, slice]]":
        views = range(self._rays.shape[0])
        return itertools.product(views, split(len(self._samples), _SAMPLES_AT_ONCE))

    def project(self, images: np.ndarray) -> np.ndarray:
        """(slices, *image) to (views, slices, mesh)."""
        views, mesh = self._rays.shape
        voxels = np.ascontiguousarray(images.reshape(len(images), -1).T, float)
        stack = np.zeros((views, len(images), mesh))
        for view, some in self._parts():
            check_interrupt()
            stack[view] += (self._matrix(view, some) @ voxels).reshape(mesh, -1).T
        return stack

    def backproject(self, stack: np.ndarray) -> np.ndarray:
        shape = (self._side,) * self._rays.dimension
        voxels = np.zeros((np.prod(shape), stack.shape[1]))
        for view, some in self._parts():
            check_interrupt()
            voxels += (self._matrix(view, some).T @ stack[view].T).reshape(voxels.shape)
        return voxels.T.reshape(-1, *shape)
