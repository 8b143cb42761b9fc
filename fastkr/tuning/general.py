"""Choose a kernel and ν for any geometry, from the likelihood of small groups of rays.

The object is modelled as a sum of Gaussian processes of several widths. One width alone fits real
spectra so badly that its likelihood misleads; a sum fits them, and its posterior mean is then the
best linear estimate.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fastkr.backends.runtime import lapack, native
from fastkr.backends.runtime.threads import parallel_map
from fastkr.geometry.layout import Layout
from fastkr.geometry.rays import Rays
from fastkr.geometry.views import mesh_pitch
from fastkr.kernels import Gaussian, GaussianSum, Kernel
from fastkr.solvers.base import PSEUDO_INVERSE_CUTOFF
from fastkr.transforms.harmonics import ball_volume

# A constant with no derivation is empirical. These first ones bound the cost.
_GROUP_RAYS = 300  # each step of the search factorises a matrix of this size for each group
_MOST_PATCHES, _MOST_CLUSTERS, _MOST_GROUPS = 10, 4, 30
_MOST_COLUMNS = 400
_COMMON_LINES = 150
_NARROWEST_PIXELS = 0.8  # narrower terms gain a few percent, at the cube of the cost in 3-D
_NARROWEST_FOR_PLANES = 0.02  # the series for planes resolves no narrower kernel
_NARROWEST_FOR_FLATS = 0.25  # of the radius, for planes and up whose mesh has several dimensions
_LEAST_NOISE = 1e-3  # of the data's root mean square: a smaller ν only slows iteration

# Noise from common lines, measured in the top octave, where the signal is weakest.
_LINE_FREQUENCIES = np.linspace(0.5, 1, 6)  # over Nyquist
_INDEPENDENT_FREQUENCIES = 3  # about every other one, on a small mesh
_LEAST_MEASURED = 0.5  # the share of its rays that a view needs
_SMOOTH_POWER = 6  # of the chord's length: the shadow of a ball with no sharp rim
_LEAK_FACTOR = 10  # over that ball's disagreement, from which the measure is taken for noise

# The likelihood's search, in variances of data of size 1.
_NOISE_CEILINGS = (5, 10)  # on the noise's lower and upper bound, which they keep apart
_START_NOISE = 0.02
_START_DIVISOR = 3  # each term starts at its width over the widest's, over this
_LOG_VARIANCE_BOUNDS = (-25.0, 7.0)  # from nothing to a thousand times the data's
_SEARCH_OPTIONS = {"maxiter": 60, "ftol": 1e-6, "gtol": 1e-4}
_LEAST_FREEDOM = 1e-3  # of the largest term's: one that explains less still costs its Gram entries

# The grids on which one Gaussian is chosen.
_FREQUENCIES, _TOP_FREQUENCY = 200, 1.5  # the top is over Nyquist
_GAMMAS, _GAMMA_MARGIN = 60, 2  # the margin is a factor beyond each end of the sum's terms
_PENALTIES = np.geomspace(1e-9, 1e3, 100)


@dataclass(frozen=True)
class _Group:
    """Rays whose covariance is shared by several columns of data."""

    rays: Rays
    seen: np.ndarray  # (rays.count,) bool
    data: np.ndarray  # (seen rays, columns)


def _patches(points: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Halve the mesh along its longest side until the pieces are small."""
    if len(members) <= _GROUP_RAYS:
        return [members]
    own = points[members]
    order = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    return [patch for half in np.array_split(order, 2) for patch in _patches(points, half)]


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _by_pattern(rays: Rays, columns: np.ndarray, most: int) -> list[_Group]:
    """Groups for the rows of (columns, rays) data that miss the same rays, the fullest first."""
    columns = columns[_spread(len(columns), _MOST_COLUMNS)]
    patterns, owner, counts = np.unique(
        np.isfinite(columns), axis=0, return_inverse=True, return_counts=True
    )
    sizes = counts * patterns.sum(axis=1)
    return [
        _Group(rays, patterns[i], columns[owner.ravel() == i][:, patterns[i]].T)
        for i in np.argsort(-sizes, kind="stable")[:most]
        if sizes[i]
    ]


def _groups(data: np.ndarray, rays: Rays) -> list[list[_Group]]:
    """Patches of single views, then clusters of near views, whose overlap tells noise apart."""
    views, mesh = rays.shape
    every_view = data.reshape(-1, mesh)
    every_view = every_view[np.isfinite(every_view).any(axis=1)]
    patches = _patches(rays.points, np.flatnonzero(np.isfinite(every_view).any(axis=0)))
    sets = [
        (
            replace(rays.of_views(slice(1)), points=rays.points[patches[i]]),
            every_view[:, patches[i]],
        )
        for i in _spread(len(patches), _MOST_PATCHES)
    ]
    if (together := min(views, _GROUP_RAYS // mesh)) > 1:
        across = rays.rotations[:, : rays.points.shape[1]]
        for seed in _spread(views, min(_MOST_CLUSTERS, -(-views // together))):
            near = np.argsort(-np.sum((across @ across[seed].T) ** 2, axis=(1, 2)))[:together]
            sets.append((rays.of_views(near), data[:, near].reshape(len(data), -1)))
    found = [_by_pattern(own, columns, _MOST_GROUPS // len(sets)) for own, columns in sets]
    return [groups for groups in found if groups]


def _filled(view: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A view with each missing ray taken from the nearest that is known."""
    from scipy.spatial import KDTree

    known = np.isfinite(view)
    return view if known.all() else view[known][KDTree(points[known]).query(points)[1]]


def _disagreement(data: np.ndarray, rays: Rays) -> tuple[float, float]:
    """The noise's variance and relative standard error, from lines that views' spectra share.

    In one view, detail as fine as the mesh looks like noise. Along a common line it cancels.
    """
    rng, points = np.random.default_rng(0), rays.points
    shares = np.isfinite(data).mean(axis=2)
    usable = shares >= max(_LEAST_MEASURED, np.median(shares))
    slices = np.flatnonzero(usable.sum(axis=1) > 1)
    if 2 * points.shape[1] <= rays.dimension or not len(slices):
        return math.inf, 0.0
    frequencies = _LINE_FREQUENCIES[:, None] * np.pi / mesh_pitch(points)
    gaps = {}
    for index in rng.choice(slices, _COMMON_LINES):
        pair = rng.choice(np.flatnonzero(usable[index]), 2, replace=False)
        first, second = rays.rotations[pair, : points.shape[1]]
        left, _, right = np.linalg.svd(first @ second.T)
        a, b = (
            np.exp(1j * frequencies * (points @ line)) @ _filled(data[index, view], points)
            for view, line in zip(pair, (left[:, 0], right[0]), strict=True)
        )
        gaps[index, *sorted(pair)] = np.abs(a - b) ** 2
    variance = float(np.mean(list(gaps.values())) / (2 * len(points)))
    return variance, (_INDEPENDENT_FREQUENCIES * len(gaps)) ** -0.5


def _noise_range(data: np.ndarray, rays: Rays) -> np.ndarray:
    """The least and the most that the noise's variance can be, for data of size 1."""
    measured, relative_error = _disagreement(data, rays)
    # With gaps or an uneven mesh even a smooth ball's views disagree: then this is only a bound.
    smooth = rays.half_lengths**_SMOOTH_POWER
    smooth = smooth / np.sqrt(np.mean(rays.half_lengths ** (2 * _SMOOTH_POWER)))
    leak, _ = _disagreement(np.where(np.isfinite(data), smooth, np.nan), rays)
    least = (1 - relative_error) * measured if _LEAK_FACTOR * leak < measured < math.inf else 0.0
    most = (1 + relative_error) * measured
    return np.clip([least, most], _LEAST_NOISE**2 * np.array([1, 2]), _NOISE_CEILINGS)


def _fit_variances(sets: list[list[_Group]], gammas: np.ndarray, noises: np.ndarray) -> np.ndarray:
    """The likeliest weight of each Gaussian, then the noise's variance, for data of size 1."""
    from scipy.optimize import minimize

    backend = "c" if native.is_built() else "numba"
    kernels, tasks = [Gaussian(gamma) for gamma in gammas], []
    for groups in sets:
        # The C loops are as quick as Numba's, and need no compiling.
        parts = [kernel.gram(groups[0].rays, backend) for kernel in kernels]
        stack = np.stack([*parts, np.eye(len(parts[0]))])
        tasks += [(stack[:, g.seen][:, :, g.seen].copy(), g.data) for g in groups]
    count = sum(data.size for _, data in tasks)
    sizes = sum(np.einsum("kii->k", parts) * data.shape[1] for parts, data in tasks) / count

    def one(task: tuple[np.ndarray, np.ndarray], variances: np.ndarray) -> np.ndarray:
        """Twice the negative log likelihood, its gradient, and each part's degrees of freedom."""
        parts, data = task
        matrix = np.tensordot(variances, parts, 1)
        lapack.factor(matrix)
        log_det = 2 * np.log(np.diag(matrix)).sum()
        inverse = lapack.invert(matrix)
        alpha, flat = inverse @ data, parts.reshape(len(parts), -1)
        freedom = data.shape[1] * variances * (flat @ inverse.ravel())
        gradient = freedom - variances * (flat @ (alpha @ alpha.T).ravel())
        return np.hstack([data.shape[1] * log_det + np.vdot(alpha, data), gradient, freedom])

    def total(logs: np.ndarray) -> list[np.ndarray]:
        results = parallel_map(lambda task: one(task, np.exp(logs) / sizes), tasks)
        return np.split(np.sum(results, axis=0) / count, [1, len(logs) + 1])

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = total(logs)
        return value[0], gradient

    start = np.log(
        [*np.sqrt(gammas.min() / gammas) / _START_DIVISOR, np.clip(_START_NOISE, *noises)]
    )
    bounds = [_LOG_VARIANCE_BOUNDS] * len(gammas) + [tuple(np.log(noises))]
    fit = minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options=_SEARCH_OPTIONS)
    freedom = total(fit.x)[2][:-1]
    return np.exp(fit.x) / sizes * np.append(freedom >= _LEAST_FREEDOM * freedom.max(), True)


def _best_gaussian(
    rays: Rays, prior: GaussianSum, variance: float, gammas: np.ndarray, nus: np.ndarray
) -> tuple[float, float]:
    """The γ and ν of least expected error under `prior`, taking the views as evenly spread."""
    (views, mesh), n, k = rays.shape, rays.dimension, rays.section_dimension
    frequencies = np.geomspace(1, _TOP_FREQUENCY * np.pi / mesh_pitch(rays.points), _FREQUENCIES)

    def spectrum(gamma: np.ndarray | float) -> np.ndarray:
        return np.asarray((np.pi / gamma) ** (n / 2) * np.exp(-(frequencies**2) / (4 * gamma)))

    # How strongly one view measures a wave that it sees, and how many views see each wave.
    across = ball_volume(n - k)
    one_view = mesh * ball_volume(n) / across**2
    mean = views * mesh * (n - k) / (n * ball_volume(n)) * (2 * np.pi / frequencies) ** k
    seen_by = np.minimum(views, mean / one_view)
    gain = one_view * np.maximum(seen_by, 1)
    signal = sum(weight * spectrum(gamma) for weight, gamma in prior.terms)
    strength = gain * spectrum(gammas[:, None, None])
    # With ν = 0 the pseudo-inverse's cut-off stands in for a penalty.
    penalties = np.maximum(nus[:, None], PSEUDO_INVERSE_CUTOFF * strength[..., :1])
    passed = strength / (strength + penalties)
    errors = (1 - passed) ** 2 * signal + passed**2 * variance / gain
    risks = errors @ (np.minimum(seen_by, 1) * frequencies**n)
    i, j = np.unravel_index(risks.argmin(), risks.shape)
    return float(gammas[i]), float(nus[j])


def tune_general(
    data: np.ndarray, layout: Layout, gamma: float | None, nu: float | None
) -> tuple[Kernel, float, float]:
    """The kernel, ν and the noise for (slices, views, mesh) data, in which NaN is missing.

    With neither `gamma` nor `nu` given the kernel is a sum of Gaussians, and otherwise one.
    """
    rays = layout.rays
    narrowest = _NARROWEST_PIXELS * mesh_pitch(rays.points)
    if rays.section_dimension > 1:
        least = _NARROWEST_FOR_PLANES if rays.points.shape[1] == 1 else _NARROWEST_FOR_FLATS
        narrowest = max(narrowest, least)
    # One Gaussian an octave, up to the ball's radius.
    widths = narrowest * 2.0 ** np.arange(max(1, math.ceil(-math.log2(narrowest))))
    gammas = 1 / (2 * widths**2)
    known = np.isfinite(data) & (rays.half_lengths > 0)
    if not known.any():
        raise ValueError("every ray of the sinogram is missing, which leaves no data")
    peak = np.abs(data[known]).max()
    if peak == 0:
        return Gaussian(gamma or gammas[0]), 1.0 if nu is None else nu, 0.0
    size = peak * math.sqrt(np.mean((data[known] / peak) ** 2))
    data = np.where(known, data / size, np.nan)
    *weights, variance = _fit_variances(_groups(data, rays), gammas, _noise_range(data, rays))
    kept, total = np.flatnonzero(weights), sum(weights)
    noise = size * math.sqrt(variance)
    prior = GaussianSum(gammas[kept], np.array(weights)[kept] / total)
    if gamma is None and nu is None:
        return prior, float(variance / total), float(noise)
    tried = np.geomspace(gammas[-1] / _GAMMA_MARGIN, gammas[0] * _GAMMA_MARGIN, _GAMMAS)
    gammas = tried if gamma is None else np.array([gamma])
    nus = _PENALTIES if nu is None else np.array([nu])
    gamma, nu = _best_gaussian(rays, prior, variance / total, gammas, nus)
    return Gaussian(gamma), nu, float(noise)
