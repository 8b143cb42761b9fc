"""The transposes of `Layout.to_model`: from the model's rays back to the scan's."""

from collections.abc import Callable
from functools import singledispatch

import numpy as np
from scipy.sparse import csr_array

from fastkr.geometry.layout import Layout
from fastkr.geometry.planar import PlanarLayout
from fastkr.geometry.rebinning import Rebinning
from fastkr.geometry.regridding import Regridding

Map = Callable[[np.ndarray], np.ndarray]  # of one slice's (views, columns) rays, in float64


def _gathering(shares: np.ndarray, sources: np.ndarray, count: int) -> csr_array:
    """The matrix whose rows sum their shares of `count` sources."""
    starts = np.arange(0, shares.size + 1, shares.shape[-1])
    parts = shares.astype(float).ravel(), sources.ravel(), starts
    return csr_array(parts, shape=(len(starts) - 1, count))


def _from_circle(regridding: Regridding) -> Map:
    mixing = _gathering(regridding.shares, regridding.sources, 2 * len(regridding.given))

    def adjoint(views: np.ndarray) -> np.ndarray:
        both_ways = mixing.T @ views
        return np.asarray(both_ways[::2] + both_ways[1::2, ::-1])

    return adjoint


def _from_parallel_rays(rebinning: Rebinning, width: int) -> Map:
    taps, views = rebinning.taps, len(rebinning.given)
    across = _gathering(taps, rebinning.firsts[:, None] + np.arange(taps.shape[1]), width)
    around = _gathering(rebinning.table.shares, rebinning.table.sources, views * len(taps))
    return lambda rays: np.asarray((around.T @ rays.ravel()).reshape(views, -1) @ across)


@singledispatch
def stages_back(layout: Layout, width: int, backend: str) -> list[Map]:
    """In the order to apply them, for a detector of that width with no ray missing."""
    return []


@stages_back.register
def _planar_stages(layout: PlanarLayout, width: int, backend: str) -> list[Map]:
    # Every view is carried onto the mesh alike, so the matrix is what becomes of unit vectors.
    units = np.pad(np.eye(layout.columns), ((0, 0), layout.margins))
    matrix = layout.carried_to_mesh(units[None], backend)[0].T
    matrix = matrix.copy() if layout.shift else csr_array(matrix)
    stages = [_from_circle(layout.regridding)] if layout.regridding else []
    stages.append(lambda views: np.asarray(views @ matrix))
    return stages + ([_from_parallel_rays(layout.rebinning, width)] if layout.rebinning else [])
