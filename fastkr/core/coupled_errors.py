"""The error bars of an estimate whose rows are coupled.

The planar maps of uncertainty.py give their shape. The filter scales the part that is due to noise,
by a share that changes slowly with the radius, and tuning has found the scale of the rest.
"""

import numpy as np
from scipy.ndimage import correlate1d

from fastkr.core.engine import Engine, ModelData
from fastkr.core.uncertainty import ray_gains, residual_noise_power, unit_deviation
from fastkr.kernels.coupling import Coupling

_RADII = np.array([0.1, 0.35, 0.6, 0.8, 0.9, 0.98])  # of the field, where the share is worked out
_GOLDEN_ANGLE = 2.4  # radians from each of those points to the next


def _noise_shares(coupling: Coupling, gains: np.ndarray, rows: int) -> np.ndarray:
    """The variance from white noise over that of the planar solve alone: (rows, points).

    `gains` is (points, views, detector): what each ray adds to the planar estimate at a point.
    """
    taps = np.hstack([coupling.across[:, :0:-1], coupling.across])
    parts = np.array([gains, *(correlate1d(gains, own, axis=2) for own in taps)])
    of_columns = np.einsum("rpvj,spvj->prs", parts, parts)
    of_columns /= of_columns[:, :1, :1] + 1e-300
    shares, halo = np.empty((rows, len(gains))), coupling.halo
    sources = np.pad(np.arange(rows), halo, "symmetric")
    middle = np.eye(1, 2 * halo + 1, halo)
    sums = [coupling.along[:, ::-1], -2 * coupling.along.sum(axis=1, keepdims=True), coupling.along]
    vertical = np.vstack([middle, np.hstack(sums)])
    for row in range(rows):
        own = sources[row : row + 2 * halo + 1]
        # Near the ends a row is used twice, so less of its noise averages away.
        of_rows = vertical @ (own[:, None] == own) @ vertical.T
        shares[row] = np.sum(of_columns * of_rows, axis=(1, 2))
    return shares


def coupled_deviations(
    engine: Engine, given: ModelData, kind: str, sigma: float | None, out: np.ndarray
) -> None:
    """Write each slice's map, for noise of `sigma` in the solver's units, or that of the residuals.

    `given` holds the data before they were filtered.
    """
    layout, coupling, size = engine.problem.layout, engine.problem.kernel.coupling, out.shape[-1]
    assert coupling is not None
    radii = _RADII * layout.field_radius
    points = radii * np.exp(1j * _GOLDEN_ANGLE * np.arange(len(radii)))
    distances = np.hypot(*layout.pixel_axes(size))
    last = None
    for row in range(len(out)):
        weights = None if given.weights is None else given.weights[row]
        if row == 0 or not (weights is None or last is None or np.array_equal(weights, last)):
            sampling = unit_deviation(engine, weights, "sampling", size) ** 2
            bias = 0 * sampling
            if kind == "posterior":
                bias = np.maximum(unit_deviation(engine, weights, kind, size) ** 2 - sampling, 0)
            gains = ray_gains(engine, weights, np.column_stack([points.real, points.imag]))
            shares = _noise_shares(coupling, gains, len(out))
            power = residual_noise_power(engine, weights) if sigma is None else 0.0
        last = weights
        deviation = np.sqrt(
            sampling * np.interp(distances, radii, shares[row]) + coupling.bias * bias
        )
        if sigma is not None:
            out[row] = deviation * sigma
        elif power:
            # The planar kernel is sharper than one slice would have, so it leaves only noise.
            alpha = engine.solve(
                given.values[row][None], None if weights is None else weights[None]
            )
            squares = np.sum(alpha[0][:, layout.measured].astype(np.float64) ** 2)
            out[row] = deviation * np.sqrt(squares / power) * given.scales[row]
        else:  # no rays, so nothing is known
            out[row] = np.where(deviation > 0, np.inf, 0)
