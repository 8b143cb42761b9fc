"""Ordinary scans on the circulant solver: views regridded onto a circle."""

import functools

import numpy as np
import pytest
from reference import (
    HEAD,
    assert_same_to_rounding,
    kernel_of_width,
    noisy_scan,
    relative_error,
    rmse,
)
from scan_support import real_file

import fastkr
from fastkr import edges, phantoms
from fastkr.cli import main
from fastkr.core.planning import Job, estimate
from fastkr.geometry.missing import fill_missing

VIEWS, WIDTH = 100, 96
STEPS = np.arange(VIEWS)
JITTER = np.random.default_rng(0).uniform(-0.15, 0.15, 2 * VIEWS)
JITTERED = (STEPS + JITTER[:VIEWS]) * np.pi / VIEWS
# Angles, the axis's column, and the size of the circle that suits them.
SCANS = {
    "jitter": (JITTERED, None, 100),
    "jitter off centre, descending": (1 - JITTERED, 44.3, 100),
    "odd step": (STEPS * np.pi / (VIEWS - 0.3), None, 100),
    "golden": (phantoms.golden_angles(VIEWS), 49.1, 125),
    "end view": (np.linspace(0, np.pi, VIEWS + 1), 45.8, 100),
    "dropped frames": (np.delete(JITTERED, [7, 40, 41, 90]), None, 100),
    "full turn": ((np.arange(2 * VIEWS) + JITTER) * np.pi / VIEWS, None, 100),
    "half-acquisition": ((np.arange(2 * VIEWS) + JITTER) * np.pi / VIEWS, 70.2, 200),
    "tilt series": (np.radians(np.arange(-60, 61, 3) + JITTER[:41]), None, 60),
}
NU = 0.03
TRUTH = HEAD.image(WIDTH)


@pytest.mark.parametrize("name", SCANS)
def test_tuning_regrids_and_is_as_accurate_as_the_views_as_given(name):
    angles, center, size = SCANS[name]
    sinogram = noisy_scan(angles, WIDTH, center)
    choice = fastkr.tune(sinogram, fastkr.ParallelBeam(angles, WIDTH, center))
    plan = fastkr.Plan(choice.geometry, choice.kernel, choice.nu)
    assert (choice.geometry.regrid, plan.solver, plan.nu) == (size, "circulant", choice.nu)
    image = plan.reconstruct(sinogram)
    assert_same_to_rounding(image, fastkr.reconstruct(sinogram, angles, center=center))
    as_given = fastkr.reconstruct(sinogram, angles, center=center, solver="iterative")
    assert rmse(image, TRUTH) < 1.03 * rmse(as_given, TRUTH)


@pytest.mark.parametrize(
    "angles",
    [phantoms.random_angles(40, seed=0), phantoms.golden_angles(20), STEPS * np.pi / VIEWS],
)
def test_sparse_and_ideal_scans_keep_their_views(angles):
    geometry = fastkr.ParallelBeam(angles, WIDTH)
    assert not fastkr.tune(noisy_scan(angles, WIDTH, share=0.001), geometry).geometry.regrid


def test_a_support_a_solver_or_a_hand_made_geometry_keeps_the_views():
    sinogram, geometry = noisy_scan(JITTERED, WIDTH), fastkr.ParallelBeam(JITTERED, WIDTH)
    choice = fastkr.tune(sinogram, geometry)
    assert fastkr.Plan(geometry, choice.kernel, choice.nu, slices=1).solver != "circulant"
    assert estimate(geometry, choice.kernel, choice.nu, Job(1, slices=999)).solver != "circulant"
    assert not fastkr.tune(
        sinogram, fastkr.ParallelBeam(JITTERED, WIDTH, support=1)
    ).geometry.regrid
    with pytest.raises(ValueError, match="not evenly spaced"):
        fastkr.reconstruct(sinogram, JITTERED, solver="circulant")
    with pytest.raises(ValueError, match="regrid needs support=None"):
        fastkr.ParallelBeam(JITTERED, WIDTH, support=1, regrid=True)
    with pytest.raises(ValueError, match="regrid must be at least 1"):
        fastkr.ParallelBeam(JITTERED, WIDTH, regrid=-2)


def plans(angles, width=WIDTH):
    """On the circle, and for the views as given."""
    beams = (fastkr.ParallelBeam(angles, width, regrid=asked) for asked in (True, False))
    return [fastkr.Plan(beam, kernel_of_width(1.2, width), NU, slices=1) for beam in beams]


# The views as given are slow to solve, so these scans are smaller.
SMALL = {
    "jitter off centre, descending": (1 - (STEPS[:40] + JITTER[:40]) * np.pi / 40, 18.3),
    "golden": (phantoms.golden_angles(40), 20.1),
    "full turn": ((STEPS[:80] + JITTER[:80]) * np.pi / 40, None),
}
SMALL_WIDTH = 40
SMALL_TRUTH = HEAD.image(SMALL_WIDTH)


@functools.cache
def small_plans(name):
    angles, center = SMALL[name]
    beams = (
        fastkr.ParallelBeam(angles, SMALL_WIDTH, center, regrid=asked) for asked in (True, False)
    )
    return [fastkr.Plan(beam, kernel_of_width(1.2, SMALL_WIDTH), 0.1, slices=999) for beam in beams]


def test_even_repeats_lose_nothing_on_the_circle():
    angles = np.random.default_rng(0).permutation(np.arange(48) * np.pi / 12)
    sinogram, (circle, given) = noisy_scan(angles, 32), plans(angles, 32)
    assert circle.geometry.regrid == 12
    assert relative_error(circle.reconstruct(sinogram), given.reconstruct(sinogram)) < 1e-3
    for kind in ("posterior", "sampling"):
        found, expected = (plan.fit(sinogram).std(0.3, kind=kind) for plan in (circle, given))
        assert relative_error(found, expected) < 1e-2


@pytest.mark.parametrize("angles", [[0.3], [0, 0, 0], [0, 1], [0, 0.1, 0.2], [0, 0.5, 0.51, 2, 9]])
def test_any_few_views_can_be_regridded(angles):
    sinogram, both = noisy_scan(np.array(angles), WIDTH), plans(angles)
    circle, given = (plan.reconstruct(sinogram).sum() for plan in both)
    assert circle == pytest.approx(given, rel=0.05)


@pytest.mark.parametrize("name", ["jitter off centre, descending", "golden", "full turn"])
def test_a_regridded_fit_projects_and_has_error_bars_as_the_exact_one(name):
    angles, center = SMALL[name]
    sinogram = noisy_scan(angles, SMALL_WIDTH, center)
    circle, given = (plan.fit(sinogram) for plan in small_plans(name))
    assert relative_error(circle.project([0.3, 4.0]), given.project([0.3, 4.0])) < 0.01
    assert relative_error(circle.std(0.3), given.std(0.3)) < 0.05


@pytest.mark.parametrize("name", ["jitter off centre, descending", "golden", "full turn"])
@pytest.mark.parametrize("damage", ["stray", "gap", "frames", "a third", "graded"])
def test_weights_and_missing_rays_cost_no_more_than_on_the_views_as_given(name, damage):
    angles, center = SMALL[name]
    sinogram, rng = noisy_scan(angles, SMALL_WIDTH, center), np.random.default_rng(0)
    weights = np.ones_like(sinogram)
    if damage == "graded":
        weights = np.exp(-2 * sinogram / sinogram.max())
    lost = {
        "stray": rng.random(sinogram.shape) < 0.01,
        "gap": np.s_[:, 25:28],
        "frames": [3, 20, 21],
        "a third": np.s_[len(angles) * 2 // 3 :],
        "graded": np.s_[5, 20],
    }
    weights[lost[damage]] = 0
    sinogram[weights == 0] = 1e6
    circle, given = (
        rmse(p.reconstruct(sinogram, weights=weights), SMALL_TRUTH) for p in small_plans(name)
    )
    assert circle < 1.05 * given


def test_a_stream_and_a_saved_plan_keep_the_circle(tmp_path):
    angles, center = SMALL[name := "jitter off centre, descending"]
    sinogram, (circle, given) = noisy_scan(angles, SMALL_WIDTH, center), small_plans(name)
    circle.save(tmp_path / "plan")
    loaded = fastkr.Plan.load(tmp_path / "plan")
    assert (repr(loaded), loaded.geometry.regrid) == (repr(circle), 40)
    streams = [fastkr.Stream(plan) for plan in (loaded, given)]
    for index, view in enumerate(sinogram):
        for stream in streams:
            stream.push(index, view)
        if index in (0, 27):
            assert rmse(streams[0].image(), SMALL_TRUTH) < 1.03 * rmse(
                streams[1].image(), SMALL_TRUTH
            )
    assert_same_to_rounding(streams[0].image(), circle.reconstruct(sinogram))


@pytest.mark.parametrize("name", ["jitter off centre, descending", "full turn"])
def test_the_edge_prior_and_nonnegativity_work_on_the_circle(name):
    angles, center = SMALL[name]
    sinogram = noisy_scan(angles, SMALL_WIDTH, center, share=0.02)
    assert (
        edges.tune(sinogram, fastkr.ParallelBeam(angles, SMALL_WIDTH, center)).geometry.regrid == 40
    )
    for options in ({"prior": "edges"}, {"nonnegative": True}):
        circle, given = (
            rmse(
                fastkr.reconstruct(sinogram, angles, center=center, solver=solver, **options),
                SMALL_TRUTH,
            )
            for solver in ("auto", "iterative")
        )
        assert circle < 1.05 * given


def test_the_command_says_that_it_regrids(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", data=noisy_scan(JITTERED, WIDTH), theta=np.degrees(JITTERED))
    assert main(["reconstruct", str(tmp_path / "a.npz"), "-o", str(tmp_path / "v.npy")]) == 0
    assert "regridded onto 100 even directions" in capsys.readouterr().out


def test_a_real_tilt_list_gets_a_circle():
    angles = fastkr.io.read_angles(real_file("TS_001.tlt"))
    assert fastkr.ParallelBeam(angles, WIDTH, regrid=True).regrid == 60


def test_missing_rays_are_filled_as_by_interpolating_each_view():
    rng, columns = np.random.default_rng(0), np.arange(9)
    data, known = rng.normal(size=(1, 200, 9)), rng.random((1, 200, 9)) < 0.5
    known[0, ~known[0].any(axis=1), 4] = True
    expected = [
        np.interp(columns, columns[k], v[k]) for v, k in zip(data[0], known[0], strict=True)
    ]
    assert relative_error(fill_missing(np.where(known, data, np.nan), known)[0], expected) < 1e-14
