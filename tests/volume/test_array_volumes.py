"""Arrays to and from `reconstruct_volume`, a centre for each row, and previews."""

import dask.array
import h5py
import numpy as np
import pytest
from reference import relative_error

import fastkr
from fastkr import phantoms
from fastkr.volume import Preview, reconstruct_volume

ANGLES, WIDTH, ROWS = phantoms.even_angles(36), 40, 40
HEAD = phantoms.shepp_logan()
RNG = np.random.default_rng(0)
FLATS, DARKS = (RNG.poisson(level, (4, ROWS, WIDTH)).astype("u2") for level in (9100, 100))
LINES = np.pad(HEAD.sinogram(ANGLES, 32, center=16.2), ((0, 0), (4, 4)))[:, None]
COUNTS = RNG.poisson(100 + 9000 * np.exp(-LINES * np.linspace(0.05, 0.1, ROWS)[:, None])).astype(
    "u2"
)
GIVEN = {"angles": ANGLES, "flats": FLATS, "darks": DARKS}


@pytest.fixture(scope="module")
def from_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("file")
    np.savez(folder / "scan.npz", data=COUNTS, flats=FLATS, darks=DARKS)
    with fastkr.io.Scan(folder / "scan.npz", angles=ANGLES) as scan:
        reconstruct_volume(scan, folder / "volume.npy")
    return np.load(folder / "volume.npy")


def test_an_array_and_its_file_give_the_same_volume(from_file):
    kept = COUNTS.copy()
    assert np.array_equal(reconstruct_volume(COUNTS, **GIVEN), from_file)
    assert np.array_equal(COUNTS, kept)
    lazy = dask.array.from_array(COUNTS, (12, -1, -1))
    assert (
        relative_error(reconstruct_volume(lazy, **GIVEN, rows=slice(3, 7)), from_file[3:7]) < 1e-4
    )


def test_a_lazy_array_is_read_slab_by_slab():
    class Watched:
        shape, dtype = (36, 400, WIDTH), COUNTS.dtype

        def __getitem__(self, key):
            sizes.append((block := np.broadcast_to(COUNTS[:, :1], self.shape)[key]).size)
            return block

    sizes, flat = [], np.full((400, WIDTH), 9100)
    volume = reconstruct_volume(Watched(), angles=ANGLES, flats=flat, couple_rows=False)
    assert volume.shape == (400, WIDTH, WIDTH)
    assert max(sizes) < np.prod(Watched.shape) / 2


def test_the_file_behind_an_array_is_never_replaced(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file, pytest.raises(ValueError, match="input"):
        array = file.create_dataset("a", data=COUNTS)
        reconstruct_volume(array, tmp_path / "a.h5", **GIVEN, overwrite=True)


def test_a_centre_for_each_row_is_recorded_and_replayed(tmp_path):
    centers, line = np.array([17.2, 22.9, 19.5, 18.4]), np.arange(WIDTH) - 19.5
    away = np.arange(WIDTH) - centers[:, None] - 5 * np.cos(ANGLES)[:, None, None]
    stack = np.sqrt(8 * np.pi) * np.exp(-(away**2) / 8)
    blob = np.exp(-((line - 5) ** 2 + line[:, None] ** 2) / 8)
    record = reconstruct_volume(
        stack, tmp_path / "a.npy", angles=ANGLES, values="attenuation", center=centers
    )
    volume = np.load(tmp_path / "a.npy")
    assert max(relative_error(image, blob) for image in volume) < 0.02
    again = reconstruct_volume(stack, recipe=record, rows=slice(1, 3))
    assert relative_error(again, volume[1:3]) < 1e-4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"angles": None}, "give its angles"),
        ({"overwrite": True}, "need an output file"),
        ({"dtype": "uint8"}, "needs an output file"),
        ({"output": "a.npy", "resume": True}, "needs the scan in files"),
        ({"center": [19, 20]}, "one for each of the 40 rows"),
        ({"center": [50] * ROWS}, "columns 0 to 39"),
        ({"scan": fastkr.io.Scan(COUNTS)}, "open already"),
    ],
)
def test_refusals(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        reconstruct_volume(**{"scan": COUNTS, **GIVEN, **options})
    assert not list(tmp_path.iterdir())


def test_a_preview_shows_what_a_run_would_give(from_file):
    preview, done = Preview(fastkr.io.Scan(COUNTS, **GIVEN)), []
    assert preview.shape == from_file.shape
    assert preview.center == pytest.approx(20.2, abs=0.2)
    assert any(line.startswith("centre: 20") for line in preview.findings)
    assert relative_error(preview.reconstruct(3), from_file[3]) < 1e-3
    preview.preload([0, 2], done.append)
    assert (done[-1], sorted(done)) == (1, done)
    assert relative_error(preview.reconstruct(39), from_file[39]) < 1e-3
    sharper = reconstruct_volume(COUNTS, **GIVEN, sharpness=2, rows=slice(20, 21))[0]
    assert relative_error(preview.reconstruct(20, sharpness=2), sharper) < 1e-3
    lines = fastkr.prep.to_attenuation(COUNTS, flat=FLATS, dark=DARKS)[:, 20]
    expected = fastkr.fbp(lines, ANGLES, center=preview.center)
    assert relative_error(preview.fbp(20), expected) < 0.02
    with pytest.raises(ValueError, match="row must be from 0 to 39"):
        preview.fbp(40)


def test_a_preview_mends_a_wrong_centre(from_file):
    scan = fastkr.io.Scan(COUNTS, **GIVEN)
    preview = Preview(scan, center=17.5)
    wrong, mended = (preview.reconstruct(20, center) for center in (None, 20.2))
    assert relative_error(mended, from_file[20]) < relative_error(wrong, from_file[20]) / 3


def test_a_preview_of_a_cone():
    pytest.importorskip("numba")
    distances = {"source_to_axis": 80, "source_to_detector": 120}
    cone = fastkr.ConeBeam(2 * ANGLES, (16, 32), **distances)
    stack = phantoms.gaussian_noise(phantoms.solid("rod").scan(cone), 0.05, seed=0)
    scan = fastkr.io.Scan(stack, angles=cone.angles)
    options = {"cone": True, "center": 15.5, "values": "attenuation", **distances}
    preview, volume = Preview(scan, **options), reconstruct_volume(scan, **options)
    assert relative_error(preview.reconstruct(10), volume[10]) < 0.01
    assert relative_error(preview.fbp(10), volume[10]) < 0.3
