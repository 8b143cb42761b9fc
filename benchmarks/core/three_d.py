"""A 3-D phantom from random orientations: untuned KR beside the best iterate of least squares.

Run `python -m benchmarks.core.three_d`; `--help` lists the options.
"""

import argparse
import resource
import sys
import time

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

import fastkr

# The Shepp–Logan head in 3-D, at high contrast: value, semi-axes, centre, degrees about z.
ELLIPSOIDS = [
    (1.0, (0.69, 0.92, 0.81), (0, 0, 0), 0),
    (-0.8, (0.6624, 0.874, 0.78), (0, -0.0184, 0), 0),
    (-0.2, (0.11, 0.31, 0.22), (0.22, 0, 0), -18),
    (-0.2, (0.16, 0.41, 0.28), (-0.22, 0, 0), 18),
    (0.1, (0.21, 0.25, 0.41), (0, 0.35, -0.15), 0),
    (0.1, (0.046, 0.046, 0.05), (0, 0.1, 0.25), 0),
    (0.1, (0.046, 0.046, 0.05), (0, -0.1, 0.25), 0),
    (0.1, (0.046, 0.023, 0.05), (-0.08, -0.605, 0), 0),
    (0.1, (0.023, 0.023, 0.02), (0, -0.606, 0), 0),
    (0.1, (0.023, 0.046, 0.02), (0.06, -0.605, 0), 0),
]


def unit_balls():
    """Each ellipsoid's value, centre and the matrix that takes rows of offsets to a unit ball."""
    for value, axes, centre, degrees in ELLIPSOIDS:
        yield value, centre, Rotation.from_euler("z", degrees, degrees=True).as_matrix() / axes


def voxel_centres(size):
    line = (np.arange(size) - (size - 1) / 2) * 2 / size
    z, y, x = np.meshgrid(line, -line, line, indexing="ij")
    return np.stack([x, y, z], axis=-1)


def phantom(size):
    """Each voxel's mean, from 27 samples."""
    total, centres = 0.0, voxel_centres(size)
    for offset in voxel_centres(3).reshape(-1, 3) / size:
        for value, centre, matrix in unit_balls():
            total += value * (np.sum(((centres + (offset - centre)) @ matrix) ** 2, axis=-1) <= 1)
    return total / 27


def exact_projections(views):
    total, feet = 0.0, views.points @ views.rotations[:, :2]
    for value, centre, matrix in unit_balls():
        start, along = (feet - centre) @ matrix, views.rotations[:, 2:] @ matrix
        a, b, c = np.vecdot(along, along), np.vecdot(start, along), np.vecdot(start, start) - 1
        total += 2 * value * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return total


def voxel_projector(views, size, inside):
    """Joseph's projector: bilinear samples on each voxel plane that a ray crosses."""
    blocks, planes = [], np.arange(size)
    for rotation in views.rotations:
        in_voxels = rotation[:, ::-1] * [1, -1, 1]
        feet, along = views.points @ in_voxels[:2] * size / 2 + (size - 1) / 2, in_voxels[2]
        main = np.abs(along).argmax()
        places = feet[:, None] + (planes - feet[:, main, None])[..., None] * along / along[main]
        places[..., main] = planes
        parts = []
        for corner in np.insert([[0, 0], [0, 1], [1, 0], [1, 1]], main, 0, axis=1):
            cells = np.floor(places).astype(np.int32) + corner
            shares = np.prod(1 - np.abs(places - cells), axis=-1) * 2 / (size * abs(along[main]))
            ray, plane = np.nonzero(((cells >= 0) & (cells < size)).all(axis=-1))
            voxels = np.ravel_multi_index(cells[ray, plane].T, inside.shape)
            parts.append((shares[ray, plane], ray.astype(np.int32), voxels.astype(np.int32)))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        block = scipy.sparse.csr_array((values, (rows, columns)), (len(feet), size**3))
        blocks.append(block[:, inside.ravel()])
    return scipy.sparse.vstack(blocks, format="csr")


def least_squares_iterates(matrix, data, count):
    """Conjugate gradients on the normal equations, from zero."""
    x, residual = np.zeros(matrix.shape[1]), data.ravel()
    direction = gradient = matrix.T @ residual
    for _ in range(count):
        projected, size = matrix @ direction, gradient @ gradient
        step = size / (projected @ projected)
        x, residual = x + step * direction, residual - step * projected
        gradient = matrix.T @ residual
        direction = gradient + gradient @ gradient / size * direction
        yield x


def timed(label, work):
    start = time.perf_counter()
    result = work()
    print(f"{label:<34}{time.perf_counter() - start:8.1f} s", flush=True)
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--views", type=int, default=60)
    parser.add_argument("--noise", type=float, default=0.02, help="as a share of the peak")
    options = parser.parse_args()
    size, rng = options.size, np.random.default_rng(0)
    rotations = fastkr.Views.random_rotations(options.views, seed=rng)
    views, _ = fastkr.Views.from_images(rotations, np.zeros((options.views, size, size)))
    clean, truth = exact_projections(views), phantom(size)
    data = clean + options.noise * clean.max() * rng.normal(size=clean.shape)
    inside = np.linalg.norm(voxel_centres(size), axis=-1) <= 1

    def rmse(values):
        return np.sqrt(np.mean((values - truth[inside]) ** 2))

    print(f"{size}³ voxels, {data.size} rays, {fastkr.get_num_threads()} threads")
    choice = timed("tune", lambda: fastkr.tune(data, views))
    plan = timed("plan", lambda: fastkr.Plan(views, choice.kernel, choice.nu))
    fit = timed(f"solve ({plan.solver})", lambda: plan.fit(data))
    volume = timed("image", fit.image)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{'peak memory':<34}{peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):8.2f} GB")
    print(f"{'RMSE of KR':<34}{rmse(volume[inside]):8.4f}")
    matrix = timed("least squares: matrix", lambda: voxel_projector(views, size, inside))
    errors = timed(
        "least squares: 40 iterations",
        lambda: [rmse(x) for x in least_squares_iterates(matrix, data, 40)],
    )
    print(f"{'RMSE of its best iterate':<34}{min(errors):8.4f} (number {np.argmin(errors) + 1})")


if __name__ == "__main__":
    main()
