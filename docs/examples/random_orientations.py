"""A knot of beads from 30 random orientations. Writes orientations.png to the current folder."""

import matplotlib.pyplot as plt
import numpy as np

import fastkr

SIZE, VIEWS, BEAD = 32, 30, 0.13
t = np.linspace(0, 2 * np.pi, 24, endpoint=False)
centres = 0.25 * np.stack(
    [np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)], axis=1
)
line = (np.arange(SIZE) - (SIZE - 1) / 2) * 2 / SIZE
z, y, x = np.meshgrid(line, -line, line, indexing="ij")
truth = sum((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 <= BEAD**2 for a, b, c in centres)


def project(rotation):
    """Exact line integrals, with lengths in pixels."""
    squared = [(x[0] - a) ** 2 + (y[0] - b) ** 2 for a, b, _ in centres @ rotation.T]
    return SIZE * np.sqrt(np.maximum(BEAD**2 - np.array(squared), 0)).sum(axis=0)


rng = np.random.default_rng(0)
rotations = fastkr.Views.random_rotations(VIEWS, seed=rng)
images = np.array([project(rotation) for rotation in rotations])
images += 0.05 * images.max() * rng.normal(size=images.shape)

views, data = fastkr.Views.from_images(rotations, images)
choice = fastkr.tune(data, views)
volume = fastkr.Plan(views, choice.kernel, choice.nu).reconstruct(data)

panels = {
    "Two of the 30 images": np.hstack(images[:2]),
    "Truth: planes 12 and 19": np.hstack(truth[[12, 19]]),
    "Reconstruction": np.hstack(volume[[12, 19]]),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 1.9), layout="constrained")
for index, (panel, (name, image)) in enumerate(zip(axes, panels.items(), strict=True)):
    panel.imshow(image, cmap="gray", vmin=0, vmax=1.2 if index else None, interpolation="nearest")
    panel.set_title(name, fontsize=9)
    panel.set_axis_off()
figure.savefig("orientations.png", dpi=90)
