"""The paper's measures of a fit and of a design. All are in the paper's units.

In those units lengths are half detector widths, so data are divided by ``pixel_size · M/2``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastkr import _checks as checks
from fastkr._inputs import as_sinogram, check_views
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.fit import Fit
from fastkr.core.plan import Plan
from fastkr.geometry.base import RowGeometry
from fastkr.geometry.parallel import ParallelBeam
from fastkr.imaging.projection import project
from fastkr.kernels.base import Kernel
from fastkr.solvers.base import PSEUDO_INVERSE_CUTOFF
from fastkr.solvers.cg import dots
from fastkr.solvers.dense import system_size, to_parts, upper_triangles


class MseSplit(NamedTuple):
    """The parts of the mean squared error in the kernel's norm."""

    bias: float
    variance: float
    unseen: float
    total: float


def _data_and_predictions(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """y and Wα."""
    checks.instance_of(fit, "fit", Fit, "a Fit")
    problem = fit._engine.problem
    with thread_scope(fit._threads):
        predicted = project(problem, fit._alpha, problem.layout.rays)
    return fit._data.values * fit._data.scales[:, None, None], predicted


def rkhs_norm(fit: Fit) -> float | np.ndarray:
    """Measure the estimate in the kernel's own norm, √(αᵀWα).

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    float, or ndarray of shape (rows,) for a stack
    """
    _, predicted = _data_and_predictions(fit)
    return fit._shaped(np.sqrt(np.maximum(dots(fit._alpha, predicted), 0)))


def minimal_risk(fit: Fit) -> float | np.ndarray:
    """Give the penalised loss at its minimum, Σ weight · (y − Wα)² + ν αᵀWα.

    For ν above 0 and even weights this is ν yᵀ(W + νI)⁻¹y.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    float, or ndarray of shape (rows,) for a stack
    """
    data, predicted = _data_and_predictions(fit)
    residual, weights = data - predicted, 1 if fit._data.weights is None else fit._data.weights
    return fit._shaped(
        dots(weights * residual, residual) + fit._engine.problem.nu * dots(fit._alpha, predicted)
    )


def minimum_norm_fit(sinogram: ArrayLike, geometry: RowGeometry, kernel: Kernel) -> Fit:
    """Fit with ν = 0: of all least-squares solutions, the one of least norm.

    Eigenvalues of W under 1e-11 of the largest count as 0. Noise is not damped at all.

    Parameters
    ----------
    sinogram : array_like, shape (views, detector) or (views, rows, detector)
    geometry : ParallelBeam, FanBeam or Views
    kernel : Gaussian, or another kernel from `fastkr.kernels`

    Returns
    -------
    Fit
    """
    return Plan(geometry, kernel, 0.0, dtype="float64").fit(sinogram)


def _eigenpairs(plan: Plan) -> list[tuple[np.ndarray, np.ndarray]]:
    """The eigenvalues of W that are not 0, with their vectors, for each part of W."""
    problem = plan.engine.problem
    checks.require_memory(
        56.0 * system_size(problem) ** 2, "the eigenvalues of W", "use fewer rays"
    )
    with thread_scope(plan.threads):
        pairs = [np.linalg.eigh(part, "U") for part in upper_triangles(problem, lambda _: None)]
    cutoff = PSEUDO_INVERSE_CUTOFF * max(values[-1] for values, _ in pairs)
    return [(values[values > cutoff], vectors[:, values > cutoff]) for values, vectors in pairs]


def mse_split(plan: Plan, clean: ArrayLike, noise: float, norm: float | None = None) -> MseSplit:
    """Split the expected squared error, in the kernel's norm, for a known object.

    It takes the eigenvectors of the dense W, so it is for scans of up to about 10,000 rays.

    Parameters
    ----------
    plan : Plan
    clean : array_like, shape (views, detector)
        The object's sinogram without noise.
    noise : float
        The standard deviation of a ray, in the data's unit.
    norm : float, optional
        The object's norm. Without it, the part of the object that no ray sees is left out.

    Returns
    -------
    named tuple
        `bias` (squared, from the penalty), `variance` (from the noise), `unseen` and `total`.
    """
    checks.instance_of(plan, "plan", Plan, "a Plan")
    stack, _, single = plan._checked(checks.finite_array(clean, "clean"), None)
    if not single:
        raise ValueError("clean must be one sinogram, not a stack")
    layout, nu = plan.engine.problem.layout, plan.engine.problem.nu
    sigma = checks.nonnegative_number(noise, "noise") / layout.noise_unit
    squared_norm = None if norm is None else checks.nonnegative_number(norm, "norm") ** 2
    pairs = _eigenpairs(plan)
    padded = np.pad(stack / layout.unit, ((0, 0), (0, 0), layout.margins))
    parts = to_parts(layout.to_model(padded, None, plan.backend)[0], len(pairs))
    values = np.concatenate([values for values, _ in pairs])
    seen = (
        np.concatenate([part[0] @ vectors for part, (_, vectors) in zip(parts, pairs, strict=True)])
        ** 2
        / values
    )
    bias = float(np.sum(seen * (nu / (values + nu)) ** 2))
    variance = float(sigma**2 * np.sum(values / (values + nu) ** 2))
    unseen = 0.0 if squared_norm is None else max(squared_norm - float(seen.sum()), 0.0)
    return MseSplit(bias, variance, unseen, bias + variance + unseen)


def stability_bound(plan: Plan, norm: float, error: float) -> float:
    """Bound the squared error in the kernel's norm by ρ² + ε²/(d + 2ν), whatever the object.

    d is W's least eigenvalue that is not 0. The bound is reached only if ρ ≥ νε/(√d (d + 2ν)).
    Like `mse_split`, it is for small scans.

    Parameters
    ----------
    plan : Plan
    norm : float
        ρ, a bound on the object's norm.
    error : float
        ε, a bound on the root of the data's summed squared errors, in the data's unit.

    Returns
    -------
    float
    """
    checks.instance_of(plan, "plan", Plan, "a Plan")
    rho = checks.nonnegative_number(norm, "norm")
    epsilon = checks.nonnegative_number(error, "error") / plan.engine.problem.layout.noise_unit
    least = min(values.min(initial=np.inf) for values, _ in _eigenpairs(plan))
    return float(rho**2 + epsilon**2 / (least + 2 * plan.engine.problem.nu))


def moment_misfit(
    sinogram: ArrayLike, angles: ArrayLike, degree: int = 4, *, center: float | None = None
) -> np.ndarray:
    """Check the Helgason–Ludwig conditions: moment l must be a homogeneous polynomial of degree l
    in the cosine and sine of the angle.

    Motion, truncation, drift and wrong angles all break them.

    Parameters
    ----------
    sinogram : array_like, shape (views, detector) or (views, rows, detector)
    angles : array_like, shape (views,)
        Radians.
    degree : int
        The highest moment.
    center : float, optional
        The column of the rotation axis. By default the middle.

    Returns
    -------
    ndarray, shape (degree + 1,) or (rows, degree + 1)
        For each moment, what the best polynomial leaves, over the same moment of absolute values.
        It is 0 for a consistent sinogram.
    """
    data = as_sinogram(checks.finite_array(sinogram, "sinogram"))
    geometry = ParallelBeam(angles, data.shape[-1], center)
    check_views(data, len(geometry.angles))
    if not 0 <= checks.integer(degree, "degree") < len(data) - 1:
        raise ValueError(
            f"degree must be from 0 to {len(data) - 2} for {len(data)} views, not {degree}"
        )
    misfits = []
    for order in range(degree + 1):
        phases = np.outer(geometry.angles, np.arange(order % 2, order + 1, 2))
        design, powers = np.hstack([np.cos(phases), np.sin(phases)]), geometry.mesh**order
        moments = data @ powers
        residual = moments - design @ np.linalg.lstsq(design, moments)[0]
        size = np.linalg.norm(np.abs(data) @ np.abs(powers), axis=0)
        misfits.append(np.linalg.norm(residual, axis=0) / np.where(size > 0, size, 1))
    return np.stack(misfits, axis=-1)
