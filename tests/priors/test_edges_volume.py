"""The edge prior on coupled rows."""

import itertools

import numpy as np
import pytest
from ball_scans import ANGLES, WIDTH, ball_scan, ball_slices, noisy, rmse
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.linalg import hadamard

import fastkr
from fastkr import phantoms
from fastkr.backends.cubes import CubeFlattener
from fastkr.backends.runtime import native
from fastkr.backends.runtime.calls import Loops
from fastkr.priors.edges import blend, penalty, solid
from fastkr.priors.edges.contrast import edge_pull
from fastkr.priors.edges.surfaces import POINT_BLOB, bends_along_surfaces, to_voxel_means
from fastkr.volume import reconstruct_volume

TRUTH, CLEAN = ball_scan()
STACK = noisy(CLEAN)
SOLID = {"prior": "edges", "couple_rows": True}


@pytest.fixture(scope="module")
def volume():
    return fastkr.reconstruct(STACK, ANGLES, **SOLID)


def slowly_flattened(given, threshold):
    """By projected gradients on the dual problem, with a dense matrix, and nowhere negative."""
    places = np.arange(given.size).reshape(given.shape)
    corners = itertools.product(*(range(side - 1) for side in given.shape))
    cubes = np.array([places[z : z + 2, y : y + 2, x : x + 2].ravel() for z, y, x in corners])
    details = (hadamard(8)[1:] / 8**0.5 @ np.eye(given.size)[cubes]).reshape(-1, given.size)
    flow = np.zeros((len(cubes), 7))
    for _ in range(1500):
        found = np.maximum(given.ravel() - flow.ravel() @ details, 0)
        flow += (details @ found).reshape(-1, 7) / 5
        flow /= np.maximum(np.linalg.norm(flow, axis=1, keepdims=True) / threshold, 1)
    return found.reshape(given.shape)


@pytest.mark.parametrize("backend", ["numba", "c"])
def test_flattening_reaches_the_minimum(backend):
    if backend == "c" and not native.is_built():
        pytest.skip("the C module is not built")
    given = np.random.default_rng(0).normal(0.5, 1, (3, 3, 18)).astype(np.float32)
    loops = Loops(backend, "float32")
    flatten = CubeFlattener(given.shape, 0.4, lambda i: np.maximum(i, 0, out=i), 1, loops)
    flatten(2 * given)
    found = [flatten(given) for _ in range(100)][-1]
    assert_allclose(found, slowly_flattened(given, 0.4), atol=1e-3)


def test_cubes_beat_squares_on_flat_objects(volume):
    assert rmse(volume, TRUTH) < 0.9 * rmse(fastkr.reconstruct(STACK, ANGLES, prior="edges"), TRUTH)


def test_textures_are_safe():
    rng, line = np.random.default_rng(0), np.arange(WIDTH) - (WIDTH - 1) / 2
    texture = ndimage.gaussian_filter(rng.normal(size=(24, WIDTH, WIDTH)), 1.3)
    truth = (1 + 0.5 * texture / texture.std()) / (1 + np.exp(np.hypot(line, line[:, None]) - 18))
    turned = (ndimage.rotate(truth, -own, (1, 2), False, order=1) for own in np.degrees(ANGLES))
    stack = noisy(np.array([view.sum(axis=1) for view in turned]), 0.03)
    linear = rmse(fastkr.reconstruct(stack, ANGLES, couple_rows=True), truth)
    assert rmse(fastkr.reconstruct(stack, ANGLES, **SOLID), truth) < 1.05 * linear
    assert rmse(fastkr.reconstruct(stack, ANGLES, prior="edges"), truth) > 1.05 * linear


def test_unrelated_rows_lose_nothing():
    objects = [phantoms.random_ellipses(seed=seed) for seed in range(12)]
    stack = noisy(np.stack([own.sinogram(ANGLES, WIDTH) for own in objects], axis=1), 0.02)
    truth = np.array([own.image(WIDTH) for own in objects])
    apart = rmse(fastkr.reconstruct(stack, ANGLES, prior="edges"), truth)
    assert rmse(fastkr.reconstruct(stack, ANGLES, **SOLID), truth) < 1.01 * apart


def test_blocks_leave_no_seam_and_runs_agree(volume, tmp_path, monkeypatch):
    monkeypatch.setattr(blend, "_BLOCKS", ((np.inf, 16),))
    in_blocks = fastkr.reconstruct(STACK, ANGLES, **SOLID)
    assert max(map(rmse, in_blocks, volume)) < 0.05 * rmse(volume, TRUTH)
    np.savez(tmp_path / "scan.npz", data=STACK, theta=np.degrees(ANGLES))
    given = {"values": "attenuation", "center": (WIDTH - 1) / 2, "prior": "edges"}
    record = reconstruct_volume(tmp_path / "scan.npz", tmp_path / "a.npy", **given)
    assert_allclose(np.load(tmp_path / "a.npy"), in_blocks, atol=1e-3)
    reconstruct_volume(tmp_path / "scan.npz", tmp_path / "b.npy", recipe=record, rows=slice(13, 19))
    assert_allclose(np.load(tmp_path / "b.npy"), in_blocks[13:19], atol=1e-3)


def test_bounds_weights_and_missing_rays_are_kept(volume):
    stack, weights = STACK[:, :8].copy(), np.full((len(ANGLES), WIDTH), 4.0)
    stack[5, 3, 20], weights[7] = np.nan, 0
    bounds = {"nonnegative": True, "upper_bound": float(TRUTH.max())}
    with pytest.warns(UserWarning, match="1 of"):
        found = fastkr.reconstruct(stack, ANGLES, weights=weights, **bounds, **SOLID)
    assert 0 <= found.min() < found.max() <= np.float32(TRUTH.max())
    assert rmse(found, TRUTH[:8]) < 1.1 * rmse(volume[:8], TRUTH[:8])


def test_fan_scans():
    fan = fastkr.FanBeam(2 * ANGLES, WIDTH, source_to_axis=150, source_to_detector=300)
    stack = noisy(np.stack([own.sinogram(fan) for own in ball_slices()[:8]], axis=1))
    cubes, apart = (
        fastkr.reconstruct(stack, fan, prior="edges", couple_rows=f) for f in (True, False)
    )
    truth = TRUTH[:8] * apart.sum() / TRUTH[:8].sum()
    assert rmse(cubes, truth) < rmse(apart, truth)


def test_pull_is_the_gradient_of_the_spared_penalty():
    rng = np.random.default_rng(0)
    given, direction = rng.normal(size=(2, 4, 5, 6))

    def spared(volume):
        cubes = np.lib.stride_tricks.sliding_window_view(volume, (2, 2, 2)).reshape(-1, 8)
        details = np.linalg.norm(cubes @ hadamard(8)[1:].T, axis=1) / 8**0.5
        return np.sum(details - 2 * np.arctan(details / 2))

    slope = (spared(given + 1e-5 * direction) - spared(given - 1e-5 * direction)) / 2e-5
    assert np.vdot(edge_pull(given, 2.0), direction) == pytest.approx(slope, rel=1e-6)


def test_sparing_clear_edges_lowers_the_error(monkeypatch):
    stack, truth = noisy(CLEAN[:, 14:26], 0.03, (1, 1)), TRUTH[14:26]
    plan = solid.SolidPlan(fastkr.edges.tune(stack, fastkr.ParallelBeam(ANGLES, WIDTH)))
    spared = rmse(plan.reconstruct(stack), truth)
    monkeypatch.setattr(solid, "_SPARED", 0)
    assert spared < 0.97 * rmse(plan.reconstruct(stack), truth)


def test_bends_are_the_second_derivatives_along_a_surface():
    z, y, x = np.indices((9, 9, 9), dtype=float) - 4
    across, along = (z + 2 * y + 2 * x) / 3, (2 * z + y - 2 * x) / 3
    bends = bends_along_surfaces(1000 * across + 5 * across**2 + 0.5 * along**2)
    assert_allclose(bends[2:-2, 2:-2, 2:-2], 1, atol=1e-3)


def test_point_samples_of_a_ball_come_nearer_to_its_means_and_keep_their_mass():
    line = (np.arange(100) - 48.2) / 5
    fine = line[:, None, None] ** 2 + line[:, None] ** 2 + line**2 < 6.3**2
    means, points = fine.reshape((20, 5) * 3).mean(axis=(1, 3, 5)), fine[2::5, 2::5, 2::5] * 1.0
    found = points.copy()
    to_voxel_means(found, POINT_BLOB)
    assert rmse(found, means) < 0.8 * rmse(points, means)
    assert found.sum() == pytest.approx(points.sum())


def test_soft_edges_in_few_views_are_safe():
    truth = ndimage.gaussian_filter(TRUTH[14:26], 1.2)
    stack = noisy(ndimage.gaussian_filter(CLEAN[::3, 14:26], (0, 1.2, 1.2)), 0.002)
    linear = rmse(fastkr.reconstruct(stack, ANGLES[::3], couple_rows=True), truth)
    assert rmse(fastkr.reconstruct(stack, ANGLES[::3], **SOLID), truth) < 1.05 * linear


def test_edges_whose_sharpness_is_hidden_by_noise_keep_their_contrast(monkeypatch):
    stack, truth = noisy(CLEAN[:, 14:26], 0.03, (1, 1)), TRUTH[14:26]
    measured = rmse(fastkr.reconstruct(stack, ANGLES, **SOLID), truth)
    monkeypatch.setattr(penalty, "_blur", lambda sharpness: 0.43)
    assert rmse(fastkr.reconstruct(stack, ANGLES, **SOLID), truth) < 1.02 * measured
