"""A cone-beam scan's planes, against integrals of Gaussian blobs along the planes' own lines."""

import sys
from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy.special import erf

import fastkr
from fastkr.backends.runtime import select
from fastkr.backends.runtime.threads import parallel_map, thread_scope
from fastkr.geometry.base import clipped
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.line_integrals import Rows
from fastkr.geometry.planes import scratch, stack
from fastkr.geometry.solids import Solid
from fastkr.tuning.survey import InMemory

pytest.importorskip("numba")

DISTANCE, WIDTH = 150.0, 2.2
BLOBS = np.array([[14, -9, 20], [-18, 6, -15], [3, 19, 9], [-8, -15, -3], [-2, 1, -21], [19, 8, 0]])
TURN = 2 * np.pi * np.arange(96) / 96


def cone_of(angles=TURN, shape=(64, 64), distance=DISTANCE, **others):
    return ConeBeam(angles, shape, source_to_axis=distance, source_to_detector=distance, **others)


def scan_of(cone, blobs=BLOBS, width=WIDTH):
    vectors = cone.vectors
    rows, columns = np.indices(cone.detector_shape)[..., None]
    sources = vectors.sources[:, None, None, :3]
    rays = vectors.corners[:, None, None] - sources
    rays = (
        rays
        + rows * vectors.row_steps[:, None, None]
        + columns * vectors.column_steps[:, None, None]
    )
    rays /= np.linalg.norm(rays, axis=3, keepdims=True)
    misses = (np.sum((b - sources) ** 2, 3) - np.sum((b - sources) * rays, 3) ** 2 for b in blobs)
    return np.float32(np.sqrt(2 * np.pi) * width * sum(np.exp(-m / 2 / width**2) for m in misses))


def true_planes(cone, blobs=BLOBS, width=WIDTH):
    beam = cone.planes
    s = (np.arange(beam.n_detectors) - beam.center)[:, None]
    heights = (np.arange(cone.detector_shape[0]) - cone.center_row)[:, None, None]
    cos, sin = (f(beam.angles)[:, None, None, None] for f in (np.cos, np.sin))
    depths, weights = np.polynomial.hermite_e.hermegauss(3)
    total = 0
    for x, y, z in blobs:
        t = -x * sin + y * cos + width * depths
        rise = heights * np.sqrt(1 - (s**2 + t**2) / cone.focal_length**2) - z
        total += np.exp(-((s - x * cos - y * sin) ** 2 + rise**2) / 2 / width**2) @ weights
    return width * total


def planes_of(cone, data):
    whole = range(data.shape[1])
    return cone.to_planes(rows_of(data), whole, whole).stack.transpose(1, 0, 2)


def rows_of(data):
    return Rows(data.transpose(1, 0, 2), None)


def sample_of(cone, data, rows):
    return cone.as_planes(InMemory(*rows_of(data))).rows(rows).stack.transpose(1, 0, 2)


def offsets_of(cone):
    return np.arange(cone.planes.n_detectors) - cone.planes.center


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def reader(data):
    return lambda rows: data[:, rows.start : rows.stop]


@pytest.fixture(scope="module")
def usual():
    data = scan_of(cone_of())
    return data, cone_of(), planes_of(cone_of(), data)


JITTER = np.random.default_rng(0).uniform(-0.02, 0.02, 96)
# With the share of the cone's error that may remain. What is seen from one side only is less exact,
# since the transform reaches into the rays that were guessed.
SCANS = {
    "a turn": ({}, 0.1),
    "an odd count, backwards": ({"angles": 1 - 2 * np.pi * np.arange(97) / 97}, 0.1),
    "both ends, and twice": ({"angles": np.linspace(0, 4 * np.pi, 193)}, 0.1),
    "uneven angles": ({"angles": np.random.default_rng(1).permutation(TURN + JITTER)}, 0.1),
    "off centre": ({"center": 33.3, "center_row": 29.8, "shape": (66, 67)}, 0.1),
    "rolled": ({"roll": 0.06}, 0.1),
    "a short scan": ({"angles": TURN[:56]}, 0.3),
    "three quarters": ({"angles": np.linspace(2, 6.7, 70)}, 0.3),
    "offset to the left": ({"shape": (64, 42), "center": 9.7}, 0.3),
    "offset to the right": ({"shape": (64, 42), "center": 32.0}, 0.3),
}


@pytest.mark.parametrize("name", SCANS)
def test_planes_are_parallel_scans_of_their_surfaces(name):
    cone = cone_of(**SCANS[name][0])
    data = scan_of(cone)
    data.flags.writeable = False
    planes = planes_of(cone, data)
    sample = sample_of(cone, data, range(data.shape[1]))
    # With half of the ramp filter, the norm is that of the image.
    found, unlevelled, truth = (
        np.fft.rfft(each, 128) * np.sqrt(np.arange(65))
        for each in (planes, sample, true_planes(cone))
    )
    assert error(found, truth) < SCANS[name][1] * error(unlevelled, truth) < 0.1


def test_sample_is_the_middle_plane_there_and_has_white_noise():
    cone = cone_of(shape=(65, 64))
    middle = sample_of(cone, scan_of(cone), range(32, 33))
    assert error(middle, true_planes(cone)[:, 32:33]) < 0.005
    noise = np.random.default_rng(0).normal(size=(96, 65, 64))
    power = np.abs(np.fft.rfftn(sample_of(cone, noise, range(8, 56)), norm="ortho")) ** 2
    # Two sides are averaged. Interpolation loses a part of the upper half of the frequencies.
    octants = power[:24, :12, :16].reshape(2, 12, 2, 6, 2, 8).mean(axis=(1, 3, 5))
    assert octants == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("name", ["rolled", "offset to the left", "a short scan"])
def test_look_at_every_row_reads_few_views_and_shows_the_shadow(name):
    cone, views = cone_of(**SCANS[name][0]), np.array([0, 11, 30, 47])
    data = scan_of(cone, np.array([[9, -6, 2]]), 6.0)
    scan, asked = InMemory(*rows_of(data)), []
    scan.projections = lambda own, bands, read=scan.projections: (
        asked.extend(own) or read(own, bands)
    )
    bands = cone.as_planes(scan).projections(views, [range(20), range(20, 64)])
    found = np.concatenate([band.stack for band in bands]).transpose(1, 0, 2)
    assert len(asked) <= 2 * len(views)
    # A view is turned from its direction by the fan's angle, which moves the shadow by a column.
    assert error(found, true_planes(cone, [[9, -6, 2]], 6.0)[views]) < 0.15


def test_blur_of_a_wide_and_tall_cone_is_told():
    cone = cone_of(shape=(2001, 64), distance=100)
    s, t = np.meshgrid(*[np.linspace(0, offsets_of(cone)[-1] + 0.5, 200)] * 2)
    inside = np.hypot(s, t) <= s.max()
    # The heights of rays, beside that of the surface that they are taken to climb through.
    heights = (1 + t / np.sqrt(100**2 - s**2)) * np.sqrt(1 - s**2 / 100**2)
    taken = np.sqrt(1 - (s**2 + t**2) / 100**2) * np.exp(
        t / 100 * (1 + 0.227 * (s.max() / 100) ** 2)
    )
    (caution,) = cone.cautions(range(2001), 2001)
    assert f"up to {1000 * np.abs(heights / taken - 1)[inside].max():.1f} slices" in caution
    assert not cone.cautions(range(800, 1200), 2001)


def test_object_that_is_wider_and_taller_than_the_field_keeps_its_values():
    """Its rays are longer by the secant of their slope, and it is the same at every height."""
    cone = cone_of()
    u, v = np.arange(64) - 31.5, np.arange(64)[:, None] - 31.5
    chords = np.sqrt(50**2 - (DISTANCE * u) ** 2 / (DISTANCE**2 + u**2))
    data = chords * np.hypot(1, v / np.hypot(DISTANCE, u))
    planes = planes_of(cone, np.broadcast_to(data, (96, 64, 64)))
    assert np.abs(planes / np.sqrt(50**2 - offsets_of(cone) ** 2) - 1).max() < 2e-3


def test_unseen_frequencies_of_a_thin_disc_are_predicted():
    """Most of its spectrum lies near the vertical. Its mean has no frequency that any ray sees."""
    cone, radius = cone_of(), 14.0
    x, y = np.mgrid[-12:13:3, -12:13:3].reshape(2, -1)
    blobs = np.column_stack([x, y, 0 * x + 20])[np.hypot(x, y) < radius]
    planes = planes_of(cone, scan_of(cone.changed(angles=TURN[:1]), blobs).repeat(96, 0))
    truth = true_planes(cone, blobs)
    assert error(planes.sum(axis=(0, 2)), truth.sum(axis=(0, 2))) < 0.05


@pytest.mark.parametrize("height", [0.62, 0.72, 0.85, 1.3])
def test_no_seam_shows_where_two_bands_of_a_wide_cone_meet(height):
    """They meet 40 planes from the middle."""
    cone = cone_of(TURN[::12], (160, 160), 246.0)
    frame = Solid([[1, 0.78, 0.78, height, 0, 0, 0, 0]]).scan(cone.changed(angles=[0.0]), 3)
    planes = planes_of(cone, frame.repeat(8, 0))[:1, 112:124].repeat(48, 0)
    images = fastkr.fbp(planes, TURN[:48], size=40)
    assert np.abs(images[:, 8:32, 8:32].mean(axis=(1, 2)) - 1).max() < 0.015


def test_lines_that_no_view_has_are_missing():
    cone = cone_of(TURN[:36])
    planes = planes_of(cone, scan_of(cone))
    angles, skews = cone.planes.angles[:, None], np.arcsin(offsets_of(cone) / DISTANCE)
    sources = np.stack([angles + skews, angles + np.pi - skews]) - TURN[35] / 2
    depth = TURN[35] / 2 - np.abs(np.angle(np.exp(1j * sources))).min(axis=0)
    missing = np.isnan(planes[:, 32])
    assert (np.isnan(planes) == missing[:, None]).all() and len(planes) < 48
    assert missing[depth < -TURN[1]].all() and not missing[depth > 0].any() and missing.any()


def test_missing_rays_are_bridged(usual):
    data, cone, planes = usual
    holed = np.where(np.random.default_rng(0).random(data.shape) < 0.02, np.nan, data)
    holed[:, :, 20], holed[7], holed[:, 41], holed[50, 30, 30] = np.nan, np.nan, np.nan, np.inf
    before = holed.copy()
    assert error(planes_of(cone, holed), planes) < 0.03
    np.testing.assert_array_equal(holed, before)
    assert not planes_of(cone, np.full(data.shape, np.nan)).any()


def test_views_that_have_no_ray_are_taken_from_the_other_side(usual):
    data, cone, _ = usual
    holed = data.copy()
    holed[30:50] = np.nan
    part = cone.surveyed(lambda: rows_of(holed[:, ::9]))
    assert ConeBeam.from_record(part.record()).dropped == tuple(range(30, 50)) and not cone.dropped
    bridged = error(planes_of(cone, holed), true_planes(cone))
    assert error(planes_of(part, holed), true_planes(part)) < bridged / 4


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_planes_scale_with_the_data(usual, scale):
    data, cone, planes = usual
    assert error(planes_of(cone, data * np.float64(scale)) / np.float64(scale), planes) < 1e-5


@pytest.mark.parametrize("planes", [range(1), range(14, 19), range(32, 33), range(50, 64)])
def test_planes_do_not_depend_on_which_are_made_together(usual, planes):
    data, cone, whole = usual
    rows = cone.rows_needed(planes)
    assert len(rows) < 64
    with thread_scope(3):
        part = cone.to_planes(rows_of(reader(data)(rows)), rows, planes).stack.transpose(1, 0, 2)
    np.testing.assert_allclose(part, whole[:, planes.start : planes.stop], atol=1e-5 * whole.max())


@pytest.mark.parametrize(("memory", "joined"), [(1e9, 1e9), (1e9, 0), (0, 0)])
def test_stack_gives_the_same_planes_in_any_memory(usual, memory, joined, monkeypatch, tmp_path):
    (data, cone, whole), reads = usual, Counter()
    monkeypatch.setattr(stack, "_MOST_JOINED_BYTES", joined)

    def read(rows):
        reads.update(rows)
        return rows_of(reader(data)(rows))

    planes = cone.plane_reader(range(64), memory, tmp_path)
    assert bool(planes.scratch) == (memory == 0)
    slabs = [range(max(first - 2, 0), min(first + 6, 64)) for first in range(0, 64, 4)]
    for slab in slabs:
        for own in parallel_map(partial(planes.read, read=read), [slab, slab]):
            np.testing.assert_allclose(
                own.stack, rows_of(reader(whole)(slab)).stack, atol=1e-5 * whole.max()
            )
    once = [band.rows for band in cone._bands_for(range(64))] if not joined else [range(64)]
    assert reads == sum(map(Counter, once), Counter())
    assert not list(tmp_path.iterdir())


def test_scratch_file_that_does_not_fit_is_refused(tmp_path):
    with pytest.raises(OSError, match=r"scratch file of .* free"):
        scratch.ScratchArray((10**6, 10**6, 10**4), tmp_path)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("side", [3, 37])
def test_slices_are_read_from_the_planes_at_their_heights(side, dtype):
    cone, line = (
        cone_of(distance=70, center_row=20.3),
        np.arange(side) - (side - 1) / 2,
    )
    shrink = np.sqrt(1 - (line[:, None] ** 2 + line**2) / 70**2)
    heights = np.arange(64)[:, None, None] - 20.3

    def body(z):
        return (np.sin(1.2 * z + line) + erf(z / 9) * line[:, None] / side).astype(dtype)

    images, truth = body(heights * shrink), body(heights)
    volume = cone.to_slices(images, range(64), range(64))
    assert volume.dtype == dtype and np.abs(volume - truth)[6:56].max() < 0.012
    for slices in range(3), range(20, 21), range(40, 50), range(63, 64):
        planes = clipped(cone.planes_needed(slices), 64)
        part = cone.to_slices(images[planes.start : planes.stop], planes, slices)
        np.testing.assert_allclose(part, volume[slices.start : slices.stop], atol=1e-4)


@pytest.mark.parametrize("seed", range(25))
def test_any_small_scan_gives_finite_planes(seed):
    rng = np.random.default_rng(seed)
    views, rows, columns = (int(rng.choice([1, 2, 3, 5, 8, 17, 40][i:])) for i in (2, 0, 0))
    cone = cone_of(
        2 * np.pi * np.arange(views) / views,
        (rows, columns),
        columns * rng.choice([0.7, 3, 1e5]),
        center=rng.uniform(-0.5, columns - 0.5),
        center_row=rng.uniform(-2, 3) * rows,
        roll=rng.choice([0, 0.7]),
    )
    planes = planes_of(cone, rng.random((views, rows, columns)))
    assert planes.shape == (len(cone.planes.angles), rows, cone.planes.n_detectors)
    assert np.abs(planes).max() < 5 and np.isfinite(planes).all()


def test_without_numba_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(select, "_numba_failure", None)
    with pytest.raises(ValueError, match="a cone beam needs Numba"):
        cone_of().plane_reader(range(64), 1e9)
