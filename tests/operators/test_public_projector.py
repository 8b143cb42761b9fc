"""`fastkr.Projector`."""

import pickle

import numpy as np
import pytest
from reference import relative_error
from scipy.sparse.linalg import lsqr

import fastkr
from fastkr import phantoms

ANGLES, WIDTH = phantoms.even_angles(30), 48
FAN = {"source_to_axis": 60, "source_to_detector": 90, "pixel_size": 0.7, "center": 25.2}
SPACE = fastkr.Views.random_rotations(4, seed=0)
BEAMS = {
    "parallel": fastkr.ParallelBeam(ANGLES, WIDTH, center=25.3, pixel_size=0.2),
    "regridded": fastkr.ParallelBeam(ANGLES**1.5, WIDTH, center=10.1, regrid=True),
    "fan": fastkr.FanBeam(2 * ANGLES, WIDTH, **FAN),
    "curved": fastkr.FanBeam(2 * ANGLES, WIDTH, detector="curved", support=0.5, **FAN),
}
VIEWS = {
    "lines in space": fastkr.Views.from_images(SPACE, np.ones((4, 9, 9)))[0],
    "planes in space": fastkr.Views(SPACE, np.linspace(-0.9, 0.9, 7)),
    "lines in a plane": fastkr.Views(fastkr.Views.random_rotations(5, 2, 0), np.linspace(-1, 1, 9)),
}
GEOMETRIES = BEAMS | VIEWS


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@pytest.mark.parametrize("rows", [(), (11,)])
@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_the_dot_products_agree(geometry, rows, dtype, tolerance):
    rng, projector = np.random.default_rng(0), fastkr.Projector(geometry)
    data = rng.standard_normal((geometry.shape[0], *rows, geometry.shape[1])).astype(dtype)
    back = projector.backproject(data)
    image = (rng.standard_normal(back.shape) + 0.1 * back / back.std()).astype(dtype)
    rays = projector.project(image)
    assert (rays.shape, rays.dtype, back.dtype) == (data.shape, dtype, dtype)
    expected = np.vdot(back.astype(float), image)
    assert np.vdot(rays.astype(float), data) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(("size", "x", "y"), [(48, 9, 5), (161, -70, 70), (31, 6, -6)])
@pytest.mark.parametrize("beam", BEAMS.values(), ids=BEAMS)
def test_a_blob_has_its_exact_integrals_even_in_a_corner(beam, size, x, y):
    line = np.arange(size) - (size - 1) / 2
    blob = np.exp(-((line - x) ** 2 + (-line[:, None] - y) ** 2) / 8)
    columns = np.arange(WIDTH) - beam.center
    phi = beam.angles[:, None] - beam.fan_angles(columns)
    away = beam.offsets_at(columns) - x * np.cos(phi) - y * np.sin(phi)
    exact = np.sqrt(8 * np.pi) * np.exp(-(away**2) / 8) * beam.image_pixel_size
    assert relative_error(fastkr.Projector(beam, size=size).project(blob), exact) < 5e-3


def test_a_phantom_with_edges_is_within_two_percent():
    head, angles = phantoms.shepp_logan(), phantoms.even_angles(40)
    found = fastkr.Projector(fastkr.ParallelBeam(angles, 256)).project(head.image(256))
    assert relative_error(found, head.sinogram(angles, 256)) < 0.02


@pytest.mark.parametrize("views", VIEWS.values(), ids=VIEWS)
def test_sections_of_a_blob(views):
    n, across = views.rotations.shape[1], views.points.shape[1]
    middle, line = np.array([0.2, -0.1, 0.15])[:n], np.linspace(-1, 1, 97)[1::2]
    places = np.stack(np.meshgrid(*[line] * n, indexing="ij")[::-1], axis=-1) * [1, -1, 1][:n]
    blob = np.exp(-np.sum((places - middle) ** 2, axis=-1) / 0.08)
    away = views.points - (views.rotations @ middle)[:, None, :across]
    exact = (0.08 * np.pi) ** ((n - across) / 2) * np.exp(-np.sum(away**2, axis=-1) / 0.08)
    assert relative_error(fastkr.Projector(views, size=48).project(blob), exact) < 0.02


def test_least_squares_through_the_linear_operator():
    beam = fastkr.ParallelBeam(phantoms.even_angles(60), 32, pixel_size=0.5)
    projector = pickle.loads(pickle.dumps(fastkr.Projector(beam, size=20)))
    image = np.outer(np.hanning(20), np.hanning(20) * np.arange(20))
    operator = projector.as_linear_operator()
    assert operator.shape == (60 * 32, 400)
    found = lsqr(operator, projector.project(image).ravel(), iter_lim=80)[0]
    assert relative_error(found, image.ravel()) < 0.01
    assert relative_error((operator @ np.eye(400, 2))[:, 1], operator @ np.eye(400)[1]) < 1e-12


def test_bad_input_is_refused():
    projector = fastkr.Projector(BEAMS["parallel"])
    with pytest.raises(TypeError, match="geometry"):
        fastkr.Projector(ANGLES)
    with pytest.raises(ValueError, match=r"is for \(48, 48\)"):
        projector.project(np.ones((40, 40)))
    with pytest.raises(ValueError, match="look swapped"):
        projector.backproject(np.ones((WIDTH, 30)))
    with pytest.raises(ValueError, match="sinogram must be finite"):
        projector.backproject(np.full((30, WIDTH), np.nan))


def test_a_cone_beam():
    pytest.importorskip("numba")
    cone = fastkr.ConeBeam(2 * ANGLES, (20, WIDTH), center_row=8.4, roll=0.02, **FAN)
    ball = phantoms.Solid([(1.0, 0.5, 0.4, 0.25, 0.1, -0.1, 0.0, 0.0)])
    projector, volume, exact = fastkr.Projector(cone), ball.volume(cone), ball.scan(cone, 3)
    stack = projector.project(volume.astype(np.float32))
    assert relative_error(stack, exact) < 0.05  # its edge is blurred over a sixth of its height
    operator, data = (
        projector.as_linear_operator(),
        np.random.default_rng(0).random(stack.size, "f"),
    )
    assert np.vdot(operator.T @ data, volume) == pytest.approx(np.vdot(data, stack), rel=1e-4)
    wide = np.vdot(projector.project(volume.astype(float)), data)
    assert np.vdot(operator.T @ data.astype(float), volume) == pytest.approx(wide, rel=1e-10)
    with pytest.raises(ValueError, match=r"is for \(20, 48, 48\)"):
        projector.project(volume[0])
