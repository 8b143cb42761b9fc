"""libfastkr, against Python. `.ci/sanitize` runs tests/c under the sanitizers."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exported_plans import HALF, NARROW, PLANS, Exported, beam, library, made, stack_for, write_case

import fastkr
from fastkr import FanBeam, ParallelBeam, Plan, phantoms

ROOT = Path(__file__).parents[2]


@pytest.fixture
def built():
    try:
        return fastkr.get_library()
    except FileNotFoundError:
        pytest.skip("this install has no libfastkr")


def exported(plan, folder, **options):
    plan.export(folder / "plan.fkp", **options)
    return Exported(folder / "plan.fkp")


def assert_close(images, expected, accuracy=1e-3):
    errors, sizes = (np.linalg.norm(a, axis=(1, 2)) for a in (images - expected, expected))
    assert (errors <= accuracy * sizes).all(), errors / sizes


def tool(name):
    return shutil.which(name) or pytest.skip(f"there is no {name}")


def compiled(compiler, source, folder, *flags):
    location = Path(fastkr.get_library()).parent
    paths = f"-I{fastkr.get_include()}", f"-L{location}", f"-Wl,-rpath,{location}"
    line = [tool(compiler), *flags, "-Wall", "-Wextra", "-Wpedantic", "-Werror", *paths]
    line += [ROOT / source, "-lfastkr", "-lm", "-pthread", "-o", folder / "program"]
    subprocess.run(line, check=True)
    return folder / "program"


@pytest.mark.parametrize("name", PLANS)
def test_it_gives_pythons_images_with_any_threads(name, built, tmp_path):
    plan = made(name)
    own, stack = exported(plan, tmp_path), stack_for(plan.geometry)
    images = own.reconstruct(stack)
    assert_close(images, plan.reconstruct(stack), 1e-6 if name == "float64" else 1e-3)
    for threads in (2, 3):
        assert np.array_equal(own.reconstruct(stack, threads=threads), images)
    assert_close(own.reconstruct(stack[:, :1]), plan.reconstruct(stack[:, :1]))


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam(np.linspace(0, np.pi, 151), 310, 153.3),
        FanBeam(np.radians(np.arange(0, 220, 2)), 64, source_to_axis=100, source_to_detector=100),
    ],
    ids=["parallel", "fan"],
)
def test_a_tuned_plan_with_coupled_rows_is_served_at_any_size(geometry, built, tmp_path):
    clean = np.repeat(phantoms.shepp_logan().sinogram(geometry)[:, None], 12, axis=1)
    stack = phantoms.gaussian_noise(clean, 0.04 * clean.max(), seed=0).astype(np.float32)
    choice = fastkr.tune(stack, geometry, couple_rows=True)
    assert choice.vertical_width > 0
    plan = Plan(choice.geometry, choice.kernel, choice.nu)
    images = exported(plan, tmp_path, size=101).reconstruct(stack, threads=2)
    assert_close(images, plan.reconstruct(stack, size=101))


@pytest.mark.parametrize("name", ["views", "regridded", "fan", "coupled"])
def test_missing_rays_are_interpolated(name, built, tmp_path):
    geometry = made(name).geometry
    own, clean = exported(made(name), tmp_path), stack_for(geometry, 8)[:, 5:]
    stack = clean.copy()
    stack[3, 0, [0, 14, 15]], stack[:, 1, 9], stack[7, 2] = np.nan, np.inf, -np.inf
    given = stack.copy()
    assert_close(own.reconstruct(stack), own.reconstruct(clean), 0.15)
    assert np.array_equal(stack, given, equal_nan=True)
    assert not own.reconstruct(np.full_like(stack, np.nan)).any()


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_data_of_any_size_are_scaled(factor, built, tmp_path):
    own, stack = exported(made("views"), tmp_path), stack_for(made("views").geometry, 2)
    assert_close(own.reconstruct(stack * factor) / factor, own.reconstruct(stack))
    assert np.isfinite(own.reconstruct(np.sign(stack) * np.finfo(np.float32).max)).all()


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Plan(beam(), NARROW, 0.1, "dense"), "'dense'.*solver='circulant'"),
        (lambda: Plan(beam(HALF**1.1, 12), NARROW, 0.1), "not evenly spaced.*regrid=True"),
        (lambda: Plan(beam(width=12), fastkr.Gaussian(1e6), 0.1), "direct sums"),
        (
            lambda: Plan(
                FanBeam(2 * HALF, 12, source_to_axis=30, source_to_detector=40), NARROW, 1
            ),
            "own rays.*fastkr.tune",
        ),
        (lambda: Plan(fastkr.Views([np.eye(3)], [[0, 0], [0.3, 0]]), NARROW, 0.1), "not Views"),
    ],
)
def test_other_plans_are_refused_with_the_reason(make, reason, tmp_path):
    with pytest.raises(ValueError, match=f"cannot be exported.*{reason}"):
        make().export(tmp_path / "plan.fkp")
    assert not list(tmp_path.iterdir())


def test_a_saved_plan_is_not_taken_for_an_exported_one(built, tmp_path):
    made("views").save(tmp_path / "saved")
    with pytest.raises(ValueError, match=r"plan\.export"):
        Exported(tmp_path / "saved")


def test_a_file_of_format_1_still_opens(built):
    geometry = ParallelBeam(HALF[::3], 9, 4.2)
    stack = stack_for(geometry, 2)
    expected = Plan(geometry, fastkr.Gaussian(12), 0.05).reconstruct(stack)
    assert_close(Exported(ROOT / "tests/plans/exported-1.fkp").reconstruct(stack), expected)


def test_the_c_tests_pass(built, tmp_path):
    program = compiled("cc", "tests/c/check.c", tmp_path, "-std=c99")
    subprocess.run(
        [program, *(write_case(name, tmp_path) for name in ("fan", "wedge"))], check=True
    )
    assert library().fastkr_version().decode() == fastkr.__version__


@pytest.mark.parametrize(
    "example", ["docs/examples/acquisition.cpp", "tests/released/0.2-acquisition.cpp"]
)
def test_the_example_reconstructs_each_turn(example, built, tmp_path):
    program = compiled("c++", example, tmp_path, "-std=c++11")
    plan = made("views")
    plan.export(tmp_path / "plan")
    turns = np.split(stack_for(plan.geometry, 6), 3, axis=1)
    np.array(turns).tofile(tmp_path / "frames")
    subprocess.run([program, "plan", "frames", "2", "images"], cwd=tmp_path, check=True)
    expected = np.concatenate([plan.reconstruct(turn) for turn in turns])
    assert_close(np.fromfile(tmp_path / "images", np.float32).reshape(expected.shape), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads ELF")
def test_it_shows_only_its_interface_and_neither_prints_nor_aborts(built):
    def names(option):
        lines = subprocess.check_output([tool("nm"), "-D", option, built], text=True).splitlines()
        return {line.split()[-1].partition("@")[0] for line in lines}

    header = (Path(fastkr.get_include()) / "fastkr.h").read_text()
    assert all(f"{name}(" in header for name in names("--defined-only") if name[0] != "_")
    forbidden = ("print", "puts", "write", "abort", "exit", "assert", "getenv", "Py", "fftw")
    assert not [name for name in names("--undefined-only") if any(w in name for w in forbidden)]
