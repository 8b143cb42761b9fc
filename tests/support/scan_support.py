"""Small scans with known answers, for the tests of files, preparation and the command."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile


def real_file(name):
    folder = os.environ.get("FASTKR_TEST_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip("set FASTKR_TEST_DATA to the folder of real scans")
    return Path(folder) / name


def random_discs(rng, radius, count=12):
    """Rows of (x, y, radius, value) in pixels: one large disc with small ones inside."""
    turn, distance = rng.uniform(0, 2 * np.pi, count), radius * rng.uniform(0.1, 0.65, count)
    sizes, values = radius * rng.uniform(0.04, 0.2, count), rng.uniform(-0.4, 1.2, count)
    small = np.stack([distance * np.cos(turn), distance * np.sin(turn), sizes, values], axis=1)
    return np.vstack([[*(radius * rng.uniform(-0.06, 0.06, 2)), 0.9 * radius, 0.6], small])


def project(discs, angles, width, center):
    """Exact line integrals, averaged over each column."""
    x, y, radius, value = (column[:, None, None] for column in np.transpose(discs))
    middle = center + x * np.cos(angles)[:, None] + y * np.sin(angles)[:, None]
    t = np.clip((np.arange(width + 1) - 0.5 - middle) / radius, -1, 1)
    return np.diff(np.sum(value * radius**2 * (t * np.sqrt(1 - t**2) + np.arcsin(t)), axis=0))


DARK, BEAM = 100, 20_000


@dataclass
class SmallScan:
    """Discs whose contrast grows from row to row, as a camera would count them."""

    views: int = 48
    rows: int = 5
    width: int = 40
    center: float = 20.75

    def __post_init__(self):
        rng = np.random.default_rng(6)
        self.degrees = np.arange(self.views) * 180 / self.views
        self.angles = np.radians(self.degrees)
        self.discs = random_discs(rng, 0.4 * self.width, 4) * [1, 1, 1, 2 / self.width]
        self.gains = np.linspace(1, 1.5, self.rows)
        sinogram = project(self.discs, self.angles, self.width, self.center)
        self.attenuation = sinogram[:, None] * self.gains[:, None]
        beam = np.round(BEAM * rng.uniform(0.8, 1.2, (self.rows, self.width)))
        self.darks = np.stack([np.full_like(beam, DARK + step) for step in (-2, 2)]).astype("u2")
        self.flats = np.stack([DARK + beam + step for step in (-9, 9)]).astype("u2")
        self.counts = (DARK + rng.poisson(beam * np.exp(-self.attenuation))).astype("u2")

    def truth(self, size=None):
        line = np.arange(size or self.width) - ((size or self.width) - 1) / 2
        image = sum(
            value * np.clip(radius - np.hypot(line - x, -line[:, None] - y) + 0.5, 0, 1)
            for x, y, radius, value in self.discs
        )
        return self.gains[:, None, None] * image


def write_exchange(path, scan, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=scan.counts, **storage)
        file["exchange/data_white"], file["exchange/data_dark"] = scan.flats, scan.darks
        file["exchange/theta"] = scan.degrees
    return path


OUTPUTS = ["v.tif", "v.h5", "v.mrc", "v.npy", "slices", "v.ome.zarr"]


def stop_at(fraction, stage="reconstructing"):
    """A progress callback that presses Ctrl-C."""

    def progress(now, done):
        if now == stage and done > fraction:
            raise KeyboardInterrupt

    return progress


def contents(folder):
    """The bytes of every file in it."""
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def names_in(folder):
    return sorted(file.name for file in folder.iterdir())


def read_volume(path):
    """The array and the record, by the libraries that users would open them with."""
    if path.suffix == ".zarr":
        import zarr

        group = zarr.open_group(path, mode="r")
        return group["0"][...], group.attrs["fastkr"]
    if path.is_dir():
        slices = [read_volume(file) for file in sorted(path.iterdir())]
        return np.stack([image for image, _ in slices]), slices[0][1]
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            pages = np.stack([page.asarray() for page in file.pages])  # as other programs read it
            return pages.reshape(file.series[0].shape), file.shaped_metadata[0]
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["volume"][()], dict(file.attrs)
    if path.suffix == ".mrc":
        with mrcfile.open(path) as file:
            pairs = [label.split("=") for label in file.get_labels()[1:]]
            record = {key: float(value) for key, value in pairs}
            return file.data.copy(), {"fastkr_version": file.get_labels()[0].split()[1], **record}
    return np.load(path), json.loads(path.with_name(path.name + ".json").read_text())


def relative_error(image, reference):
    return np.linalg.norm(image - reference) / np.linalg.norm(reference)
