"""A cone beam's conventions, and the exact scans of solids."""

import json

import numpy as np
import pytest

from fastkr import phantoms
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.solids import Solid, solid
from fastkr.geometry.vectors import ViewVectors

ANGLES = np.array([0.0, 0.7, 2.0, 4.1])
SCANNER = {"source_to_axis": 12.0, "source_to_detector": 30.0, "pixel_size": 0.5}
POINTS = np.random.default_rng(0).uniform(-9, 9, (5, 3))


def cone(shape=(20, 24), **more):
    return ConeBeam(ANGLES, shape, **{**SCANNER, **more})


def across_and_ahead():
    (x, y, _), cos, sin = POINTS.T, np.cos(ANGLES)[:, None], np.sin(ANGLES)[:, None]
    return x * cos + y * sin, y * cos - x * sin


def test_points_fall_where_the_conventions_say():
    across, ahead = across_and_ahead()
    u, v = across / (1 + ahead / 60), POINTS[:, 2] / (1 + ahead / 60)
    rows, columns = cone(center=10.2, center_row=-3, roll=0.1).vectors.shadows(POINTS)
    np.testing.assert_allclose(columns, 10.2 + u * np.cos(0.1) + v * np.sin(0.1), atol=1e-10)
    np.testing.assert_allclose(rows, -3 + v * np.cos(0.1) - u * np.sin(0.1), atol=1e-10)


def test_a_parallel_beam_is_a_source_at_infinity():
    across, ahead = across_and_ahead()
    vectors = ViewVectors.on_circle(ANGLES, (20, 24), 10.2, 8, tilt=0.4)
    rows, columns = vectors.of_pixels(range(2, 9), range(-4, 20, 2)).shadows(POINTS)
    np.testing.assert_allclose(2 * columns - 4, 10.2 + across, atol=1e-10)
    expected = 8 + POINTS[:, 2] * np.cos(0.4) - ahead * np.sin(0.4)
    np.testing.assert_allclose(rows + 2, expected, atol=1e-10)


def test_the_plane_of_the_source_is_the_fan_beam():
    geometry, head = cone(center=10.2, center_row=7), phantoms.shepp_logan()
    parts = [[v, a, b, 0.3, x, y, 0, turn] for v, a, b, x, y, turn in head.ellipses]
    expected = head.sinogram(geometry.middle_plane)
    for phantom in Solid(parts), Solid(cylinders=parts):
        np.testing.assert_allclose(phantom.scan(geometry)[:, 7], expected, atol=1e-5)
    volume = Solid(cylinders=parts).volume(geometry)
    np.testing.assert_allclose(volume[7], head.image(24), atol=1e-6)
    assert volume[10].any()
    assert not volume[12:].any()


@pytest.mark.parametrize("distance", [30, np.inf])
def test_scans_match_sums_along_the_rays(distance):
    ellipsoid = [1, 0.7, 0.4, 0.5, 0.1, -0.2, 0.2, 0.5]
    cylinder = [2, 0.3, 0.6, 0.2, 0, 0.1, -0.3, 2]
    vectors = ViewVectors.on_circle(ANGLES, (6, 7), 3.2, 2, distance=distance, roll=0.2, tilt=0.3)
    row, column = np.indices((6, 7))[..., None, None]
    pixels = vectors.corners + row * vectors.row_steps + column * vectors.column_steps
    rays = pixels * vectors.sources[:, 3:] - vectors.sources[:, :3]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    step, expected = 0.01, 0
    points = (pixels + np.arange(-6, 6, step)[:, None, None, None, None] * rays) / 4
    for (value, a, b, c, *middle, turn), power in (ellipsoid, 2), (cylinder, np.inf):
        x, y, z = np.moveaxis(points - middle, -1, 0)
        flat = (x + 1j * y) * np.exp(-1j * turn)
        radii = np.linalg.norm([np.hypot(flat.real / a, flat.imag / b), z / c], power, axis=0)
        expected += value * step * (radii <= 1).sum(0)
    found = Solid([ellipsoid], [cylinder]).line_integrals(vectors, 4)
    assert found.max() > 5
    np.testing.assert_allclose(found, expected.transpose(2, 0, 1), atol=3 * step)


@pytest.mark.parametrize("kind", ["body", "discs"])
def test_a_volume_holds_the_mass_of_its_parts(kind):
    phantom = solid(kind)
    mass = (
        4 / 3 * phantom.ellipsoids[:, :4].prod(1).sum() + 2 * phantom.cylinders[:, :4].prod(1).sum()
    )
    volume = phantom.volume(cone((40, 40)))
    assert volume.sum() == pytest.approx(np.pi * mass * 20**3, rel=0.01)
    assert volume.min() >= 0


def test_a_record_gives_the_geometry_back():
    geometry = cone(center=10.2, center_row=7, roll=-0.02)
    record = json.loads(json.dumps(geometry.record(), default=np.ndarray.tolist))
    assert np.array_equal(ConeBeam.from_record(record).vectors.matrices, geometry.vectors.matrices)
    assert repr(geometry.changed(roll=0)) == repr(cone(center=10.2, center_row=7))


@pytest.mark.parametrize(
    ("wrong", "error", "words"),
    [
        ({"shape": 24}, TypeError, "detector_shape must be"),
        ({"shape": (4, 20, 24)}, ValueError, "detector_shape must be"),
        ({"shape": (0, 24)}, ValueError, "detector_shape's rows"),
        ({"shape": (20, 24.0)}, TypeError, "detector_shape's columns"),
        ({"roll": 1.5}, ValueError, "roll is in radians"),
        ({"center_row": np.nan}, ValueError, "center_row"),
        ({"center": 30}, ValueError, "center must be on the detector"),
        ({"source_to_detector": 5}, ValueError, "both are measured from the source"),
    ],
)
def test_bad_arguments_are_named(wrong, error, words):
    with pytest.raises(error, match=words):
        cone(**wrong)
