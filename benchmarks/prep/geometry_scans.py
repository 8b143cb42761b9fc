"""Simulated scans of solid objects, with a tilted axis and shaken views if asked.

Projections are exact, and sampled where the moved detector's pixels really are.
"""

from dataclasses import dataclass, field

import numpy as np

KINDS = {
    # The object, the angles in degrees, and the axis's column as a share of the width.
    "half turn": ("grains", lambda n: np.arange(n) * 180 / n, 0.52),
    "full turn": ("grains", lambda n: np.arange(n) * 360 / n, 0.46),
    "golden angles": ("grains", lambda n: np.arange(n) * 111.246 % 180, 0.5),
    "few views": ("grains", lambda n: np.arange(n // 8) * 180 / (n // 8), 0.51),
    "tilt series": ("grains", lambda n: np.arange(-70, 71, 2.0), 0.5),
    "rods": ("rods", lambda n: np.linspace(0, 180, n), 0.49),
    "tube": ("tube", lambda n: np.arange(n) * 180 / n, 0.5),
    "small object": ("speck", lambda n: np.arange(n) * 180 / n, 0.53),
    "truncated": ("wide", lambda n: np.arange(n) * 180 / n, 0.52),
    "half-acquisition": ("wide", lambda n: np.arange(2 * n) * 180 / n, 0.15),
    "slab": ("slab", lambda n: np.arange(-60, 61, 3.0), 0.5),
}


def _scattered(rng, count, reach, height, sizes):
    """Rows of (x, y, z, radius, half height, value)."""
    turn, distance = rng.uniform(0, 2 * np.pi, count), reach * np.sqrt(rng.uniform(size=count))
    radius = rng.uniform(*sizes, count)
    x, y, z = distance * np.cos(turn), distance * np.sin(turn), rng.uniform(-height, height, count)
    return np.stack([x, y, z, radius, radius, rng.uniform(-0.5, 2, count)], axis=1)


def solid(name, rng, rows, width):
    """Spheroids, with lengths in pixels."""
    r, h, endless = width / 2, rows / 2, 1e6
    off = rng.uniform(-0.06, 0.06, 2) * r
    if name == "grains":
        body = [*off, 0, 0.7 * r, rng.choice([0.8 * h, 1.5 * h, endless]), 0.5]
        return np.vstack([body, _scattered(rng, 30, 0.5 * r, 0.8 * h, (0.03 * r, 0.14 * r))])
    if name == "rods":
        rods = _scattered(rng, 8, 0.5 * r, 0, (0.03 * r, 0.14 * r))
        rods[:, 4] = endless
        return np.vstack([[*off, 0, 0.75 * r, endless, 0.5], rods])
    if name == "tube":
        return np.array([[0, 0, 0, 0.7 * r, endless, 1], [0, 0, 0, 0.6 * r, endless, -1]])
    if name == "speck":  # most rows hold nothing
        parts = _scattered(rng, 6, 0.12 * r, 0.1 * h, (0.04 * r, 0.12 * r))
        return np.abs(parts) * [1, 1, 1, 1, 1, 3] + [0.2 * r, 0, 0.3 * h, 0, 0, 0]
    if name == "wide":
        grains = _scattered(rng, 90, 1.4 * r, 1.1 * h, (0.03 * r, 0.16 * r))
        return np.vstack([[*off, 0, 1.6 * r, endless, 0.3], grains])
    beads = _scattered(rng, 90, 1, 1.1 * h, (0.03 * r, 0.08 * r))
    beads[:, :2] = rng.uniform(-1, 1, (90, 2)) * [2 * r, 0.15 * r]
    return beads * [1, 1, 1, 1, 1, 3]


@dataclass
class Simulation:
    kind: str
    seed: int
    views: int = 120
    rows: int = 48
    width: int = 128
    noise: float = 0.01  # in line integrals, whose peak is near 1
    rng: np.random.Generator = field(init=False)

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.name, degrees, share = KINDS[self.kind]
        self.angles = np.radians(degrees(self.views))
        self.center = (self.width - 1) * share
        self.parts = solid(self.name, self.rng, self.rows, self.width)

    def stack(self, tilt=0.0, across=0.0, along=0.0):
        """Noisy line integrals, (views, rows, width). The tilt is in degrees."""
        count, cos, sin = len(self.angles), np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
        across, along = np.broadcast_to(across, count), np.broadcast_to(along, count)
        stack = np.zeros((count, self.rows, self.width), np.float32)
        lean = abs(sin) * self.rows
        for view, angle in enumerate(self.angles):
            right = (np.arange(2 * self.width) - 0.5) / 2 - self.center - across[view]
            down = np.arange(self.rows)[:, None] - (self.rows - 1) / 2 - along[view]
            t, z = np.float32(right * cos - down * sin), np.float32(right * sin + down * cos)
            fine = np.zeros_like(t)
            for x, y, level, radius, height, value in self.parts.tolist():
                middle = float(x * np.cos(angle) + y * np.sin(angle))
                near = np.flatnonzero(np.abs(t[len(t) // 2] - middle) < radius + lean)
                own = np.s_[:, near[0] : near[-1] + 1] if len(near) else np.s_[:, :0]
                inside = 1 - ((t[own] - middle) / radius) ** 2 - ((z[own] - level) / height) ** 2
                fine[own] += 2 * value * radius * np.sqrt(np.maximum(inside, 0))
            stack[view] = (fine[:, ::2] + fine[:, 1::2]) / self.width
            if self.name == "slab":
                stack[view] += 0.3 / np.cos(angle)
        return stack + self.noise * self.rng.standard_normal(stack.shape, np.float32)

    def truth(self, size):
        line = (np.arange(2 * size) - 0.5) / 2 - (size - 1) / 2
        volume = np.zeros((self.rows, size, size))
        for row in range(self.rows):
            fine = np.zeros((2 * size, 2 * size))
            for x, y, level, radius, height, value in self.parts:
                if (left := 1 - ((row - (self.rows - 1) / 2 - level) / height) ** 2) > 0:
                    fine += value * ((line - x) ** 2 + (line[:, None] + y) ** 2 < left * radius**2)
            volume[row] = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
        return volume * 2 / self.width
