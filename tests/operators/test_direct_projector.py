"""The direct projector and FDK, against dense sums and exact scans."""

import sys

import numpy as np
import pytest

import fastkr
from fastkr.backends.runtime import select
from fastkr.backends.runtime.threads import thread_scope
from fastkr.geometry.cone import ConeBeam
from fastkr.geometry.grid import Grid
from fastkr.geometry.solids import Solid, solid
from fastkr.geometry.vectors import ViewVectors
from fastkr.operators import direct
from fastkr.operators.direct import DirectProjector
from fastkr.operators.fdk import fdk, filled
from fastkr.operators.filters import fan_shares
from fastkr.operators.projector import projections

pytest.importorskip("numba")
ANGLES = np.array([0, np.pi / 4, 1.1, np.pi / 2, 3.5, 5.9])
# Of positions up to 50 pixels in each precision, with a tenfold margin.
ROUNDING = {"float32": 3e-5, "float64": 1e-10}
VIEWS = {
    "cone": {"distance": 40, "magnification": 3},
    "a source in the box": {"distance": 7.3},
    "parallel": {},
    "laminography": {"tilt": 0.6},
    "rolled": {"distance": 40, "roll": -0.3},
    "tilted cone": {"distance": 60, "tilt": 0.3, "roll": 0.1},
}


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def scanner(views=120, degrees=360, shape=(40, 48), angles=None, **more):
    angles = np.radians(np.arange(0, degrees, 360 / views)) if angles is None else angles
    return ConeBeam(angles, shape, source_to_axis=20, source_to_detector=50, pixel_size=0.4, **more)


def tent(distances):
    return np.maximum(1 - np.abs(distances), 0)


def centres(grid):
    z, down, x = np.indices(grid.shape).reshape(3, -1) + np.array(grid.origin)[:, None]
    return np.stack([x, -down, z], 1)


@pytest.mark.parametrize("voxel", [0.4, 1, 1.7, 3])
@pytest.mark.parametrize("dtype", ROUNDING)
def test_a_parallel_projection_is_josephs(dtype, voxel):
    grid = Grid((21, 9, 19), voxel, (-9.3, -4.2, -8))
    vectors = ViewVectors.on_circle(ANGLES, (19, 14), 6.1, 10.2)
    volume = np.random.default_rng(0).random(grid.shape)
    rows, columns = vectors.shadows(voxel * centres(grid))
    longer = np.maximum(abs(np.cos(ANGLES)), abs(np.sin(ANGLES)))[:, None, None]
    along = tent((np.arange(19)[:, None] - rows[:, None]) / voxel)
    across = tent((np.arange(14)[:, None] - columns[:, None]) / (voxel * longer)) * voxel / longer
    expected = (along * volume.ravel()) @ across.swapaxes(1, 2)
    found = DirectProjector(vectors.scaled(1 / voxel), grid, dtype=dtype).project(volume)
    assert found.dtype == dtype
    assert relative(found, expected) < ROUNDING[dtype]


@pytest.mark.parametrize("name", VIEWS)
@pytest.mark.parametrize("dtype", ROUNDING)
def test_backproject_is_the_adjoint(dtype, name):
    rng = np.random.default_rng(1)
    for voxel in 0.4, 1, 1.7:
        shape, detector = rng.integers(1, 40, 3), tuple(rng.integers(1, 40, 2))
        grid = Grid.centred(tuple(shape), voxel)
        vectors = ViewVectors.on_circle(
            ANGLES, detector, detector[1] / 3, detector[0] / 2, **VIEWS[name]
        )
        projector = DirectProjector(
            vectors.scaled(1 / voxel), grid, rng.random(shape[1:]) < 0.9, dtype
        )
        volume, stack = rng.normal(size=shape), rng.normal(size=vectors.shape)
        projected, back = projector.project(volume), projector.backproject(stack)
        # Rounding errors have random signs, so they add up as the terms do.
        size = np.linalg.norm(projected * stack)
        assert abs(np.vdot(projected, stack) - np.vdot(volume, back)) < 10 * ROUNDING[dtype] * size
        assert not back[:, ~projector.inside].any()


@pytest.mark.parametrize("name", [name for name in VIEWS if name != "a source in the box"])
def test_projections_are_within_two_percent_of_exact_ones(name):
    arguments = {**VIEWS[name], "distance": 3 * VIEWS[name].get("distance", np.inf)}
    vectors = ViewVectors.on_circle(ANGLES, (76, 80), 38.2, 36, **arguments)
    phantom, line = solid("body"), np.arange(72) - 35.5
    projector = DirectProjector(vectors, Grid.centred((72, 72, 72), 1))
    found = projector.project(phantom.voxels(line, -line, line, 40, 2))
    assert relative(found, phantom.line_integrals(vectors, 40, 2)) < 0.02


def test_layers_batches_and_threads_change_nothing(monkeypatch):
    rng, grid = np.random.default_rng(2), Grid.centred((600, 9, 17), 1)
    vectors = ViewVectors.on_circle(ANGLES, (640, 20), 9, 320, distance=90)
    projector = DirectProjector(vectors, grid)
    volume, stack = rng.random(grid.shape), rng.random((6, 640, 20))
    with thread_scope(1):
        projected, back = projector.project(volume), projector.backproject(stack)
    assert np.vdot(projected, stack) == pytest.approx(np.vdot(volume, back), rel=1e-5)
    parts = [
        DirectProjector(vectors, grid.part(slice(k, k + 200))).project(volume[k : k + 200])
        for k in (0, 200, 400)
    ]
    assert relative(sum(parts), projected) < ROUNDING["float32"]
    monkeypatch.setattr(direct, "batches_of_views", lambda *_: [slice(0, 4), slice(4, 6)])
    with thread_scope(3):
        assert relative(projector.project(volume), projected) < ROUNDING["float32"]
        assert relative(projector.backproject(stack), back) < ROUNDING["float32"]


@pytest.mark.parametrize(
    ("dtype", "name", "window"), [("float64", "ramp", [1]), ("float32", "hann", [0.25, 0.5, 0.25])]
)
def test_fdk_is_feldkamps_sum(dtype, name, window):
    cone = scanner(10, shape=(20, 24), center_row=6.3).changed(pixel_size=1.2)
    stack, grid, distance = (
        np.random.default_rng(3).random((10, 20, 24)),
        cone.grid(20, 24),
        50 / 1.2,
    )
    u, v = np.arange(24) - 11.5, np.arange(20)[:, None] - 6.3
    weighted = stack * distance / np.sqrt(distance**2 + u**2 + v**2)
    gaps = np.arange(-30, 31)
    ramp = np.convolve(np.sinc(gaps) / 2 - np.sinc(gaps / 2) ** 2 / 4, window, "same")
    views = weighted @ ramp[30 + np.arange(-1, 25) - np.arange(24)[:, None]]
    (x, y, _), (rows, columns) = centres(grid).T, cone.vectors.shadows(centres(grid))
    expected = 0
    for view, angle in enumerate(cone.angles):
        along = tent(np.arange(20)[:, None] - rows[view])
        across = tent(np.arange(-1, 25)[:, None] - columns[view])
        depth = 1 + (y * np.cos(angle) - x * np.sin(angle)) / distance
        expected += (views[view] @ across * along).sum(0) / depth**2
    expected *= np.pi / 10 / 0.48 * (np.hypot(x, y) <= distance * np.sin(np.arctan(12 / distance)))
    tolerance = max(ROUNDING[dtype], 1e-6)  # angles are told apart to 1e-7
    assert relative(fdk(stack, cone, grid, name, dtype).ravel(), expected) < tolerance


SCANS = {
    "short": {"degrees": 205},
    "three quarters, backwards": {"angles": -np.radians(np.arange(0, 270, 3))},
    "a gap": {"angles": np.radians(np.arange(30, 360, 3))},
    "uneven": {"angles": np.random.default_rng(4).uniform(-7, 7, 400)},
    "an end view and a repeat": {"angles": np.radians([*range(0, 361, 3), 30, 30])},
    "off centre": {"center": 21.2, "center_row": 12.4},
    "offset": {"center": 38.7},
    "rolled": {"roll": 0.08},
}


@pytest.mark.parametrize("name", SCANS)
def test_fdk_is_as_good_on_other_scans_as_on_a_plain_one(name):
    """It is exact for an object that does not change along the axis."""
    rod = Solid(cylinders=[[1, 0.7, 0.6, 9, 0.1, 0, 0, 1], [1, 0.2, 0.1, 9, 0.3, 0.2, 0, 2]])
    errors = []
    for cone in scanner(), scanner(**SCANS[name]):
        volume = fdk(rod.scan(cone, 2), cone, cone.grid(40, 48).part(slice(10, 28)))
        errors.append(relative(volume, rod.volume(cone)[10:28]))
    assert errors[0] < 0.06
    assert errors[1] < 1.25 * errors[0]


def test_a_short_scan_gets_parkers_weights():
    fan = scanner(720, 220).middle_plane
    beta, gamma = fan.angles[:, None] + np.pi / 720, fan.fan_angles(np.arange(48) - 23.5)
    delta = np.radians(20)
    rising, falling = beta / (delta + gamma), (np.pi + 2 * delta - beta) / (delta - gamma)
    expected = np.sin(np.pi / 4 * np.minimum(np.minimum(rising, falling), 2)) ** 2
    np.testing.assert_allclose(fan_shares(fan), expected * np.pi / 360, atol=1e-6)


@pytest.mark.parametrize("roll", [0, -0.1])
def test_any_box_is_a_part_of_the_volume_and_needs_only_its_rows(roll):
    cone = scanner(12, center=20.3, center_row=11.6, roll=roll)
    stack = np.random.default_rng(5).random((12, 40, 48))
    whole, every = fdk(stack, cone, cone.grid(40, 53)), slice(None)
    for slices, down, right in [
        (slice(33, 34), every, every),
        (slice(3), slice(20, 39), slice(5, 44)),
        (slice(14, 40), slice(30, 31), every),
        (slice(40), every, slice(7, 8)),
    ]:
        rows = cone.rows_seen(range(40)[slices])
        first, grid = max(rows.start, 0), cone.grid(40, 53).part(slices, down, right)
        part = fdk(stack[:, first : rows.stop], cone, grid, first_row=first)
        assert relative(part, whole[slices, down, right]) < ROUNDING["float32"]
    with pytest.raises(ValueError, match="these slices need the rows"):
        fdk(stack[:, :20], cone, cone.grid(40, 48).part(slice(30, 31)))


def test_missing_pixels_rows_and_views_are_interpolated():
    stack = np.fromfunction(lambda view, row, column: view + 2 * row + 3 * column, (6, 7, 8))
    holed = stack.copy()
    holed[1, 1, 3:5], holed[:, 3:5], holed[3] = np.inf, np.nan, np.nan
    np.testing.assert_allclose(filled(holed), stack)
    assert np.isnan(holed[3]).all()


def test_without_numba_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(select, "_numba_failure", None)
    cone = scanner(4)
    with pytest.raises(ValueError, match="a cone beam needs Numba"):
        fdk(np.zeros((4, 40, 48)), cone, cone.grid(40, 48))


def test_fbp_takes_a_cone_and_its_projections_give_the_data_back():
    cone, body = scanner(center_row=18.2), Solid([[2, 0.7, 0.6, 0.5, 0.1, 0, 0, 1]])
    stack = body.scan(cone, 2)
    holed = stack.copy()
    holed[3, 20, 24] = np.nan
    with pytest.warns(Warning, match="1 of"):
        volume = fastkr.fbp(holed, cone, "shepp-logan", size=40, dtype="float64", threads=2)
    assert np.isnan(holed[3, 20, 24])
    assert volume.dtype == np.float64
    assert relative(volume, body.volume(cone, 40)) < 0.1
    assert relative(projections(volume, cone, "numba").swapaxes(0, 1), stack) < 0.05
    with pytest.raises(ValueError, match="has 39 rows"):
        fastkr.fbp(stack[:, 1:], cone)


def test_one_view_can_be_projected_and_filtered():
    cone, volume = scanner(angles=[0.3], shape=(3, 8)), np.ones((3, 8, 8))
    stack = fastkr.Projector(cone).project(volume)
    assert stack[0, 1, 3:5] == pytest.approx(8 * cone.image_pixel_size / np.cos(0.3), rel=0.01)
    assert fastkr.fbp(stack, cone)[1, 4, 4] > 0


@pytest.mark.parametrize("is_fan", [False, True])
def test_a_row_geometry_has_vectors_too(is_fan):
    beam = scanner(7, center=22.2).middle_plane if is_fan else fastkr.ParallelBeam(ANGLES, 48, 22.2)
    head = fastkr.phantoms.shepp_logan()
    rods = Solid(cylinders=[[v, a, b, 1, x, y, 0, turn] for v, a, b, x, y, turn in head.ellipses])
    found = rods.line_integrals(beam.vectors, 24)[:, 0] * beam.image_pixel_size
    np.testing.assert_allclose(found, head.sinogram(beam), atol=1e-5)
