"""Saved plans."""

import copy
import mmap
import os
from pathlib import Path

import numpy as np
import pytest
from reference import (
    FALLBACK,
    HEAD,
    PROMISE,
    assert_same_to_rounding,
    exact_image,
    noisy_scan,
    relative_error,
)

import fastkr
from fastkr import phantoms
from fastkr.kernels import GaussianSum

KEPT = Path(__file__).parents[1] / "plans"
EVEN, GOLDEN = np.linspace(0, np.pi, 7), phantoms.golden_angles(5)
# What each file in plans/ was saved from, as format version 1. Never write them again.
VERSION_1 = {
    "circulant": (np.linspace(0, np.pi, 25), 14, 12.0, "circulant"),
    "dense": (GOLDEN, 6, 10.0, "dense"),
    "iterative": (GOLDEN / 2, 6, 10.0, "iterative"),
    "jittered": (EVEN[:6] + 0.01 * np.sin(np.arange(6)), 6, 10.0, "iterative"),
}


@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_files_still_give_the_exact_image(name):
    angles, width, gamma, solver = VERSION_1[name]
    plan, geometry = (
        fastkr.Plan.load(KEPT / f"{name}-1.plan"),
        fastkr.ParallelBeam(angles, width, support=1.0),
    )
    assert (plan.solver, plan.kernel, plan.nu) == (solver, fastkr.Gaussian(gamma), 0.05)
    sinogram = HEAD.sinogram(angles, width)
    assert (
        relative_error(
            plan.reconstruct(sinogram), exact_image(sinogram, geometry, plan.kernel, 0.05)
        )
        < 1e-3
    )


with np.load(KEPT / "images-1.npz") as archive:
    IMAGES_1 = dict(archive)
with np.load(KEPT / "images-2.npz") as archive:
    IMAGES_2 = dict(archive)


@pytest.mark.parametrize("name", sorted({key.split("/")[0] for key in IMAGES_1}))
def test_version_1_files_still_give_the_images_that_they_gave(name, tmp_path):
    """Large images were kept only at every few pixels."""
    plan, expected = fastkr.Plan.load(KEPT / f"{name}-1.plan"), IMAGES_1[f"{name}/image"]
    plan.save(tmp_path / "again")
    for opened in (plan, fastkr.Plan.load(tmp_path / "again")):
        image = opened.reconstruct(IMAGES_1[f"{name}/sinogram"], size=plan.geometry.field_size)
        kept = (slice(None, None, 1 + len(image) // 50),) * image.ndim
        assert relative_error(image[kept], expected) < PROMISE[plan.dtype.name]


@pytest.mark.parametrize("name", sorted({key.split("/")[0] for key in IMAGES_2}))
def test_version_2_files_still_give_the_images_that_they_gave(name):
    plan = fastkr.Plan.load(KEPT / f"{name}-2.plan")
    images = plan.reconstruct(IMAGES_2[f"{name}/data"])
    kept = (..., *[slice(None, None, 1 + images.shape[-1] // 50)] * 2)
    assert relative_error(images[kept], IMAGES_2[f"{name}/images"]) < PROMISE[plan.dtype.name]


def test_equal_kernels_give_equal_images_of_a_truncated_object(tmp_path):
    sinogram, old = IMAGES_1["truncated/sinogram"], fastkr.Plan.load(KEPT / "truncated-1.plan")
    geometry = fastkr.ParallelBeam(old.geometry.angles, 24)
    choice = fastkr.tune(sinogram, geometry)
    plan = fastkr.Plan(geometry, choice.kernel, choice.nu)
    plan.save(tmp_path / "a")
    assert choice.kernel != GaussianSum(choice.kernel.gammas, choice.kernel.weights)
    for source, kernel in (
        (plan, fastkr.Plan.load(tmp_path / "a").kernel),
        (plan, eval(repr(choice.kernel))),
        (old, old.kernel),
    ):
        assert kernel == source.kernel
        again = fastkr.Plan(geometry, kernel, source.nu).reconstruct(sinogram)
        assert relative_error(again, source.reconstruct(sinogram)) < 1e-3


def test_a_copied_plan_outlives_writing_into_its_file(tmp_path):
    path, sinogram = tmp_path / "a", IMAGES_1["shifted/sinogram"]
    path.write_bytes((KEPT / "shifted-1.plan").read_bytes())
    plan = fastkr.Plan.load(path, copy=True)
    path.write_bytes(b"gone")
    assert relative_error(plan.reconstruct(sinogram), IMAGES_1["shifted/image"]) < 1e-3


@pytest.mark.parametrize(
    ("geometry", "kernel", "nu", "options"),
    [
        (fastkr.ParallelBeam(EVEN, 310, 150.3, 0.2), GaussianSum([9000, 300], [1, 2]), 0.01, {}),
        (
            fastkr.ParallelBeam(2 * EVEN, 20, 4.4),
            fastkr.Gaussian(50, "tsay-ke"),
            0.1,
            {"dtype": "float64"},
        ),
        (fastkr.ParallelBeam(EVEN[:6], 20).with_object_radius(1.6), fastkr.Gaussian(50), 0, {}),
        (
            fastkr.ParallelBeam(GOLDEN, 21, support=0.9),
            fastkr.Gaussian(50),
            0.1,
            {"backend": FALLBACK},
        ),
        (fastkr.ParallelBeam(GOLDEN, 21, 8.1), fastkr.Gaussian(50), 0.1, {"solver": "iterative"}),
    ],
)
def test_saved_plan_is_the_same_plan(geometry, kernel, nu, options, tmp_path):
    plan = fastkr.Plan(geometry, kernel, nu, **options)
    plan.save(tmp_path / "a")
    loaded = fastkr.Plan.load(str(tmp_path / "a"))
    loaded.save(tmp_path / "a")  # over the very file that it is mapped from
    assert (repr(loaded), loaded.backend) == (repr(plan), plan.backend)
    sinogram = noisy_scan(geometry.angles, geometry.n_detectors)
    for reopened in (loaded, fastkr.Plan.load(tmp_path / "a")):
        assert_same_to_rounding(reopened.reconstruct(sinogram), plan.reconstruct(sinogram))
    assert os.listdir(tmp_path) == ["a"]


def test_arrays_are_mapped_and_not_read():
    factor = fastkr.Plan.load(KEPT / "dense-1.plan")._engine.solver.state["factors"][0]
    assert isinstance(factor.base, mmap.mmap)
    groups = fastkr.Plan.load(KEPT / "compressed-2.plan")._engine.solver.state["groups"]
    assert all(isinstance(group["entries"].base.base.obj, mmap.mmap) for group in groups)


def test_a_kept_plan_whose_updates_lead_both_ways_gives_the_exact_image():
    plan = fastkr.Plan.load(KEPT / "centred-2.plan")
    assert any(group["used"].min() < 0 for group in plan._engine.solver.state["groups"])
    sinogram = noisy_scan(plan.geometry.angles, plan.geometry.n_detectors)
    exact = exact_image(sinogram, plan.geometry, plan.kernel, plan.nu)
    assert relative_error(plan.reconstruct(sinogram), exact) < PROMISE["float32"]


def test_any_damage_is_refused(tmp_path):
    whole, path = (KEPT / "dense-1.plan").read_bytes(), tmp_path / "bad"

    def refusal(content):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="bad") as caught:
            fastkr.Plan.load(path)
        return str(caught.value)

    for length in (3, 20, 100, len(whole) - 1):
        assert "truncated" in refusal(whole[:length])
    for place in (*range(40), *range(40, len(whole), 97)):
        refusal(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    assert "damaged" in refusal(whole[:-9] + bytes([whole[-9] ^ 4]) + whole[-8:])
    assert "damaged" in refusal(whole + b"more")
    assert "newer" in refusal(whole[:8] + b"\3" + whole[9:])
    assert "not a fastkr plan" in refusal(b"") + refusal(b"\x80\x04a pickle" * 9)


def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*plan'"):
        fastkr.Plan.load(KEPT / "dense-1.plan").save(tmp_path / "plan")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_plan_can_be_copied_for_another_process():
    plan, sinogram = fastkr.Plan.load(KEPT / "dense-1.plan", threads=1), HEAD.sinogram(GOLDEN, 6)
    twin = copy.deepcopy(plan)
    assert twin.threads == 1
    assert np.array_equal(twin.reconstruct(sinogram), plan.reconstruct(sinogram))
