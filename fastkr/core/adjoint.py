"""The transpose of a reconstruction: each of the engine's stages, backwards."""

from functools import lru_cache

import numpy as np

from fastkr.backends.runtime.threads import split
from fastkr.core.engine import Engine
from fastkr.geometry.adjoint import stages_back
from fastkr.imaging.adjoint import adjoint_of

_SLICES_AT_ONCE = 16


class Adjoint:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        problem, shape = engine.problem, engine.geometry.shape
        self._stages = stages_back(problem.layout, shape[1], problem.backend)
        # A model may have rays that the scan never measures.
        weights = engine.to_model(np.ones((1, *shape)), None).weights
        self._weights = None if weights is None else weights.copy()
        self._for_size = lru_cache(2)(lambda n: adjoint_of(engine.imager(n), problem))

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """From finite (slices, *image) to (slices, views, detector)."""
        engine = self._engine
        stack = np.empty((len(images), *engine.geometry.shape))
        # Gradients may be of any size, and their squares must stay within float32.
        peaks = np.abs(images).max(axis=tuple(range(1, images.ndim)), keepdims=True)
        bits = np.frexp(peaks.astype(float))[1]
        for some in split(len(images), _SLICES_AT_ONCE):
            sums = self._for_size(images.shape[-1])(
                np.ldexp(images[some], -bits[some], dtype=float)
            )
            sums = sums.astype(engine.problem.working_dtype)
            weights = None if self._weights is None else self._weights.repeat(len(sums), axis=0)
            # The solve is its own transpose, and so is the filter that couples the rows.
            for out, rays in zip(stack[some], engine.solve(sums, weights), strict=True):
                for stage in self._stages:
                    rays = stage(rays)
                np.divide(rays, engine.problem.layout.unit, out=out)
        np.ldexp(stack, bits.reshape(-1, 1, 1), out=stack)
        return engine.coupled(stack, None, range(len(stack)))
