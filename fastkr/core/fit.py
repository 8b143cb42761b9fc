"""The estimate as a function."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import new_images
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.coupled_errors import coupled_deviations
from fastkr.core.engine import Engine, ModelData
from fastkr.core.uncertainty import residual_freedom, unit_deviation
from fastkr.imaging.direct import evaluate
from fastkr.imaging.projection import project


class Fit:
    """The estimate f = Σ αₐ gₐ, to be sampled anywhere. `Plan.fit` makes it.

    The fit of a stack adds a rows axis to every result: first in images and values, and second in
    coefficients and projections.

    Attributes
    ----------
    coefficients : ndarray, shape (views, mesh)
        α in the paper's units, as float64, for the rays of `fastkr.gram`. With ``support=None``
        the mesh may be wider than the detector.
    """

    def __init__(
        self,
        engine: Engine,
        data: ModelData,
        coefficients: np.ndarray,
        single: bool,
        threads: int | None,
        given: ModelData,
    ) -> None:
        self._engine, self._data, self._scaled = engine, data, coefficients
        self._single, self._threads = single, threads
        self._given = given  # the data before any coupling of their rows

    @property
    def _alpha(self) -> np.ndarray:
        return self._scaled * self._data.scales[:, None, None]

    def _shaped(self, stack: np.ndarray, rows_axis: int = 0) -> np.ndarray:
        return stack[0] if self._single else np.moveaxis(stack, 0, rows_axis)

    @property
    def coefficients(self) -> np.ndarray:
        return self._shaped(self._alpha, rows_axis=1)

    def image(self, size: int | None = None) -> np.ndarray:
        """Sample the estimate on pixels.

        Parameters
        ----------
        size : int, optional
            The side n. By default the detector's width. With a parallel or a fan beam, pixels keep
            their pitch; with `Views` they span the ball.

        Returns
        -------
        ndarray, shape (n, n)
            Attenuation per unit of `pixel_size`. `Views` give one axis for each dimension.
        """
        out = new_images(
            (len(self._scaled), *self._engine.image_shape(size)), self._engine.problem.dtype
        )
        with thread_scope(self._threads):
            self._engine.render(self._scaled, self._data.scales, out)
        return self._shaped(out)

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Sum the generators at any points, exactly.

        Parameters
        ----------
        points : array_like, shape (..., dimensions)
            In the paper's coordinates: (x, y) is x half detector widths right of the axis and y
            above it.

        Returns
        -------
        ndarray, shape (...)
            As float64, and 0 outside the ball.
        """
        rays = self._engine.problem.layout.rays
        array = checks.finite_array(points, "points")
        if array.ndim == 0 or array.shape[-1] != rays.dimension:
            raise ValueError(f"points must have shape (..., {rays.dimension}), not {array.shape}")
        inside = np.linalg.norm(array, axis=-1) <= rays.radius * (1 + 1e-12)
        values = np.zeros((len(self._scaled), *inside.shape))
        with thread_scope(self._threads):
            values[:, inside] = evaluate(self._engine.problem, self._alpha, array[inside])
        return self._shaped(values)

    def project(self, angles: Any) -> np.ndarray:
        """Integrate the estimate along the detector's rays at any angles, exactly.

        Parameters
        ----------
        angles : array_like, shape (count,)
            Radians. For `Views`, rotations.

        Returns
        -------
        ndarray, shape (count, detector)
            Line integrals in the data's unit, as float64.
        """
        problem = self._engine.problem
        targets = self._engine.geometry.rays_at(angles, problem.layout.rays.radius)
        with thread_scope(self._threads):
            return self._shaped(
                project(problem, self._alpha, targets) * problem.layout.unit, rows_axis=1
            )

    def std(
        self, noise: float | None = None, *, kind: str = "posterior", size: int | None = None
    ) -> np.ndarray:
        """Map the standard deviation of the image.

        Small images get every pixel exactly; large ones are interpolated from a coarser grid.
        Where rows are coupled, the map counts what each slice gains from its neighbours.

        Parameters
        ----------
        noise : float, optional
            The standard deviation of a ray of weight 1, in the data's unit. By default it is
            estimated from the fit's residuals.
        kind : {"posterior", "sampling"}
            "posterior" treats the object as drawn from the kernel's Gaussian process, so it counts
            what the rays leave unknown. "sampling" is the paper's: the effect of the noise alone.
        size : int, optional
            As for `image`.

        Returns
        -------
        ndarray
            Of the image's shape and unit.
        """
        engine, weights = self._engine, self._data.weights
        layout, nu = engine.problem.layout, engine.problem.nu
        checks.one_of(kind, "kind", ("posterior", "sampling"))
        sigma = (
            None if noise is None else checks.nonnegative_number(noise, "noise") / layout.noise_unit
        )
        if not nu and (kind == "posterior" or noise is None):
            raise ValueError(
                "with nu=0 there is no posterior and no residual: give noise and kind='sampling'"
            )
        out = new_images((len(self._scaled), *engine.image_shape(size)), engine.problem.dtype)
        with thread_scope(self._threads):
            if engine.problem.kernel.coupling:
                coupled_deviations(engine, self._given, kind, sigma, out)
                return self._shaped(out)
            for index, alpha in enumerate(self._alpha):
                own = None if weights is None else weights[index]
                if index == 0 or (
                    weights is not None and not np.array_equal(weights[index], weights[index - 1])
                ):
                    deviation = unit_deviation(engine, own, kind, out.shape[-1])
                    freedom = residual_freedom(engine, own) if sigma is None else 0.0
                if sigma is not None:
                    out[index] = deviation * sigma
                elif freedom:
                    out[index] = deviation * np.sqrt(
                        nu * np.sum(alpha[:, layout.measured] ** 2) / freedom
                    )
                else:  # no rays, so nothing is known
                    out[index] = np.where(deviation > 0, np.inf, 0)
        return self._shaped(out)
