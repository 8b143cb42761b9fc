"""Slow, obvious integrals along chords, to hold the kernels against."""

from functools import cache

import numpy as np
from scipy.stats import special_ortho_group

from fastkr.geometry.rays import Rays

legendre = cache(np.polynomial.legendre.leggauss)


def gaussian(gamma):
    return lambda x, y: np.exp(
        -gamma * sum((x[..., i] - y[..., i]) ** 2 for i in range(x.shape[-1]))
    )


def chord_nodes(rays, order):
    """Gauss–Legendre points (rays, order, n) and weights (rays, order)."""
    t, weights = legendre(order)
    half = np.tile(rays.half_lengths, len(rays.rotations))[:, None]
    feet = (rays.points @ rays.rotations[:, :-1]).reshape(rays.count, 1, -1)
    along = np.repeat(rays.rotations[:, -1], len(rays.points), axis=0)[:, None]
    return feet + (half * t)[..., None] * along, half * weights


def slow_generators(function, rays, points, order=120):
    nodes, weights = chord_nodes(rays, order)
    return np.sum(function(points[:, None, None], nodes[None]) * weights, axis=-1)


def slow_gram(function, first, second, order=120):
    pairs = zip(*chord_nodes(first, order), strict=True)
    return np.array([w @ slow_generators(function, second, z, order) for z, w in pairs])


def ball_points(rng, count, n, radius=1.0):
    points = rng.normal(size=(count, n))
    lengths = radius * rng.random((count, 1)) ** (1 / n)
    return points * lengths / np.linalg.norm(points, axis=1, keepdims=True)


def random_rays(rng, n, views, mesh, radius=1.0, k=1):
    rotations = special_ortho_group.rvs(n, size=views, random_state=rng).reshape(views, n, n)
    return Rays(rotations, ball_points(rng, mesh, n - k, radius), radius)


def turn(n, i, j, angle):
    matrix = np.eye(n)
    matrix[[i, i, j, j], [i, j, i, j]] = np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
    return matrix


def error(found, expected):
    """The largest difference, as a share of the largest entry."""
    assert found.shape == expected.shape
    return np.abs(found - expected).max() / np.abs(expected).max()
