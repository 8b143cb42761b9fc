"""Three cuts that grow while a simulated camera delivers raw frames from its own thread."""

import threading
import time

import numpy as np

import fastkr

VIEWS, ROWS, COLUMNS, CENTER = 120, 32, 96, 49.2
# x, y and row, the radius in pixels, and the attenuation per pixel.
BALLS = [(0, 0, 16, 38, 0.01), (15, 8, 16, 9, 0.02), (-14, -10, 12, 6, -0.01)]
row, column = np.indices((ROWS, COLUMNS))
rng = np.random.default_rng(0)
gain = rng.normal(3000, 100, (ROWS, COLUMNS))
gain[16, 30] = 0  # a dead pixel


def expose(angle=None):
    """A frame, with zingers. With no angle, the object is out of the beam."""
    path = 0
    for x, y, z, radius, value in BALLS if angle is not None else ():
        across = column - CENTER - x * np.cos(angle) - y * np.sin(angle)
        path += 2 * value * np.sqrt(np.maximum(radius**2 - across**2 - (row - z) ** 2, 0))
    zingers = 20000 * (rng.random(gain.shape) < 2e-4)
    return (100 + rng.poisson(gain * np.exp(-path)) + zingers).astype(np.uint16)


planned = np.arange(VIEWS) * np.pi / VIEWS
flats, dark = [expose() for _ in range(20)], np.full((ROWS, COLUMNS), 100)
live = fastkr.Live(fastkr.ParallelBeam(planned, COLUMNS), flats, dark)


def acquire():
    for step in range(3 * VIEWS):  # the stage goes on past the planned half turn
        angle = step * np.pi / VIEWS + rng.normal(0, 1e-3)  # as the encoder reads it
        if rng.random() > 0.02:  # some frames are lost
            live.push(expose(angle), angle)
        time.sleep(0.002)


camera = threading.Thread(target=acquire)
camera.start()
while camera.is_alive():
    across, front, side = live.cuts(16, 40, 62)  # show them
    print(f"{live.views} views, centre {live.center:.2f}")
    time.sleep(0.1)

across = live.cuts(16, 40, 62)[0]
down, right = np.indices(across.shape) - (COLUMNS - 1) / 2
truth = sum(
    v * ((right - x) ** 2 + (down + y) ** 2 + (16 - z) ** 2 < r**2) for x, y, z, r, v in BALLS
)
error = np.linalg.norm(across - truth) / np.linalg.norm(truth)
print(f"relative error: {error:.3f}")
