"""--method fbp: FBP and FDK from file to file."""

import numpy as np
import pytest
from clusters import cluster_of

import fastkr
from fastkr.cli import main
from fastkr.io import Scan
from fastkr.volume import reconstruct_volume, slabs, teams

pytest.importorskip("numba")
ANGLES, ROWS = np.radians(np.arange(0, 360, 6)), 36
SCANNER = {"source_to_axis": 40.0, "source_to_detector": 60.0, "pixel_size": 0.5}
CONE = fastkr.ConeBeam(ANGLES, (ROWS, 40), center=20.3, center_row=12.2, roll=0.02, **SCANNER)
ROD = fastkr.phantoms.Solid(
    [[1, 0.2, 0.1, 0.3, 0.3, 0.1, 0.2, 0], [1, 0.1, 0.1, 0.2, -0.3, 0.2, 0.7, 0]],
    [[0.5, 0.8, 0.7, 9, 0, 0, 0, 0]],
)
STACK = ROD.scan(CONE) / 10
UNTOUCHED = {"values": "attenuation", "remove_zingers": False, "air": False}
GIVEN = {**UNTOUCHED, "center": 20.3, "method": "fbp", "filter": "hann"}
AS_CONE = {**GIVEN, **SCANNER, "cone": True, "center_row": 12.2, "axis_tilt": np.degrees(0.02)}
TOLERANCE = 1e-3  # the promised accuracy of float32


def run(folder, name, stack=STACK, **options):
    np.save(folder / "scan.npy", stack)
    with Scan(folder / "scan.npy", angles=ANGLES) as scan:
        record = reconstruct_volume(scan, folder / name, **options)
    return np.load(folder / name), record


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) < TOLERANCE * np.linalg.norm(expected)


@pytest.fixture
def small_slabs(monkeypatch):
    monkeypatch.setattr(teams, "sharing", lambda *_: slabs.Sharing(1, 5, 0))


@pytest.mark.filterwarnings("ignore:rows are reconstructed as separate fans")
@pytest.mark.parametrize("scanner", [{}, SCANNER])
def test_a_file_gives_the_fbp_of_its_array(tmp_path, small_slabs, scanner):
    head = fastkr.phantoms.shepp_logan()
    beam = (fastkr.FanBeam if scanner else fastkr.ParallelBeam)(ANGLES, 40, center=20.3, **scanner)
    stack = head.sinogram(beam)[:, None] * np.linspace(0.05, 0.1, 7)[:, None]
    volume, record = run(tmp_path, "v.npy", stack, axis_tilt=0, **GIVEN, **scanner)
    assert_close(volume, fastkr.fbp(stack, beam, "hann"))
    assert (record["method"], record["filter"], record["solver"]) == ("fbp", "hann", "none")
    assert_close(run(tmp_path, "w.npy", stack, recipe=record)[0], volume)


@pytest.mark.filterwarnings("ignore:.*count as missing")
def test_fdk_does_not_depend_on_slabs_or_rows(tmp_path, small_slabs):
    holed = STACK.copy()
    holed[:, 19:21], holed[7, 3, 9] = np.nan, np.nan
    expected = fastkr.fbp(holed, CONE, "hann")
    volume, record = run(tmp_path, "v.npy", holed, **AS_CONE)
    assert_close(volume, expected)
    assert record["pixel_size"] == pytest.approx(CONE.image_pixel_size)
    part = run(tmp_path, "w.npy", holed, recipe=record, rows=slice(30, 33))[0]
    assert_close(part, expected[30:33])
    wanted = {"rows": slice(3, 30, 9), "region": np.s_[5:30, 22:33]}
    assert_close(
        run(tmp_path, "x.npy", holed, **wanted, **AS_CONE)[0], expected[3:30:9, 5:30, 22:33]
    )


def test_fdk_gets_slabs_tall_enough_to_repay_their_lines(tmp_path, monkeypatch):
    shared = []

    def sharing(stored, recipe, threads):
        shared.append((slabs.sharing(stored, recipe, threads).slices, recipe.prior.least_slab))
        raise KeyboardInterrupt

    monkeypatch.setattr(teams, "sharing", sharing)
    tall = {**AS_CONE, "center_row": 511.5, "source_to_axis": 4e4, "source_to_detector": 6e4}
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, "v.npy", STACK[:, 12:13].repeat(1024, 1), threads=1, **tall)
    assert shared == [(128, 128)]


def test_a_cones_hardening_is_found_in_its_middle_plane(tmp_path):
    cone = fastkr.ConeBeam(
        np.radians(np.arange(0, 360, 3)), (24, 96), source_to_axis=300, source_to_detector=450
    )
    true = fastkr.phantoms.Solid([], [[1, 0.8, 0.3, 9, 0.1, 0, 0, 0]]).scan(cone) / 40
    measured = (np.sqrt(1 + 4 * 0.15 * true) - 1) / (2 * 0.15)  # p + 0.15 p² is the true one
    options = {"cone": True, "source_to_axis": 300.0, "source_to_detector": 450.0, "center": 47.5}
    np.save(tmp_path / "scan.npy", measured)
    with Scan(tmp_path / "scan.npy", angles=cone.angles) as scan:
        given = {"method": "fbp", "hardening": "auto", **options, **UNTOUCHED}
        found = reconstruct_volume(scan, tmp_path / "v.npy", **given)["hardening"]
    assert np.abs(fastkr.prep.correct_hardening(measured, found) - true).max() < 0.02 * true.max()


def test_a_cone_that_turns_backwards_is_rotated_anticlockwise(tmp_path):
    stack = STACK[-np.arange(len(ANGLES))]
    volume = run(tmp_path, "v.npy", stack, direction="reversed", rotate=90, **AS_CONE)[0]
    assert_close(volume, np.rot90(fastkr.fbp(STACK, CONE, "hann"), axes=(1, 2)))


def test_a_recipe_of_the_other_method_can_be_overridden(tmp_path):
    stack = fastkr.phantoms.shepp_logan().sinogram(ANGLES, 40, 20.3)[:, None] / 10
    record = run(tmp_path, "v.npy", stack, center=20.3, **UNTOUCHED)[1]
    volume = run(tmp_path, "w.npy", stack, recipe=record, method="fbp")[0]
    assert_close(volume, fastkr.fbp(stack, ANGLES, center=20.3))


def test_fdk_is_resumed_on_a_cluster(tmp_path, small_slabs):
    pytest.importorskip("distributed")

    def stop(stage, done):
        if stage == "reconstructing" and done > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, "v.npy", progress=stop, **AS_CONE)
    with cluster_of(1, tmp_path / "dask") as client:
        volume = run(tmp_path, "v.npy", resume=True, scheduler=client, **AS_CONE)[0]
    assert_close(volume, fastkr.fbp(STACK, CONE, "hann"))


def test_the_command_finds_a_cone_and_reports_its_fdk(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    np.save(tmp_path / "scan.npy", np.exp(-STACK))
    flags = "--cone --source-to-axis 40 --source-to-detector 60 --pixel-size 0.5 --center-row 12.2"
    given = [str(tmp_path / "scan.npy"), *f"--angle-range 0 -360 --method fbp {flags}".split()]
    assert main(["info", *given]) == 0
    assert main(["reconstruct", *given, "-o", str(tmp_path / "v.npy"), "--report"]) == 0
    said = "".join(capsys.readouterr())
    assert "method: FDK, with the filter ramp" in said
    assert "turns the other way" in said
    volume, truth = np.load(tmp_path / "v.npy")[5:25], ROD.volume(CONE)[5:25] / 10
    assert np.linalg.norm(volume - truth) < 0.15 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    "option",
    [{"gamma": 9}, {"prior": "edges"}, {"nonnegative": True}, {"solver": "dense"}, {"support": 1}],
)
def test_options_of_the_other_method_are_refused(tmp_path, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is for the method 'kr'"):
        run(tmp_path, "v.npy", method="fbp", **option)
    with pytest.raises(ValueError, match="filter is for the method 'fbp'"):
        run(tmp_path, "v.npy", filter="hann")
