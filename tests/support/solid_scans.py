"""Exact projections of balls, seen by a detector that may be turned and shaken.

Their density falls to 0 at the surface, so that rows sampled at other heights can be compared.
"""

import numpy as np

ROWS, WIDTH, CENTER = 32, 64, 32.3
HALF_TURN = np.arange(60) * np.pi / 60


def balls(seed=0, reach=14, count=14, body=21):
    """Rows of (x, y, z, radius, value): small balls in a large one."""
    rng = np.random.default_rng(seed)
    turn, distance = rng.uniform(0, 2 * np.pi, count), reach * np.sqrt(rng.uniform(size=count))
    small = distance * np.cos(turn), distance * np.sin(turn), rng.uniform(-12, 12, count)
    small += rng.uniform(2.5, 5, count), rng.uniform(0.01, 0.04, count)
    return np.vstack([[1.5, -1, 2, body, 0.01], np.transpose(small)])


def views_of(parts, angles=HALF_TURN, tilt=0, across=0, along=0, center=CENTER, noise=0.001):
    """(views, rows, detector), with the tilt in degrees."""
    cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    right = (np.arange(2 * WIDTH) - 0.5) / 2 - center - np.reshape(across, (-1, 1, 1))
    down = np.arange(ROWS)[:, None] - (ROWS - 1) / 2 - np.reshape(along, (-1, 1, 1))
    t, height = np.float32(right * cos - down * sin), np.float32(right * sin + down * cos)
    fine = 0
    for x, y, z, radius, value in parts.astype(np.float32):
        middle = np.float32(x * np.cos(angles) + y * np.sin(angles))[:, None, None]
        inside = np.maximum(1 - ((t - middle) ** 2 + (height - z) ** 2) / radius**2, 0)
        fine += value * radius * inside * np.sqrt(inside)
    stack = fine[..., ::2] + fine[..., 1::2]
    return stack + noise * np.random.default_rng(1).standard_normal(stack.shape, np.float32)


def jitter(size, count=60):
    """Shifts across and along the axis, with no part that only moves the object or the axis."""
    across, along = np.random.default_rng(2).normal(0, size, (2, count))
    angles = np.arange(count) * np.pi / count
    paths = np.stack([angles**0, np.cos(angles), np.sin(angles)], axis=1)
    return across - paths @ np.linalg.lstsq(paths, across)[0], along - along.mean()


def saved(path, stack, angles=HALF_TURN):
    np.savez(path, data=stack, theta=np.degrees(angles))
    return path
