"""Arrays and files are given one recipe, and its record repeats the run."""

import json

import numpy as np
import pytest
from reference import HEAD, PROMISE, noisy_scan, relative_error, rmse

import fastkr
from fastkr import phantoms
from fastkr.cli import main
from fastkr.io import Scan
from fastkr.volume import reconstruct_volume

ANGLES, WIDTH = phantoms.even_angles(30), 64
SCALES = {"small": 0.5, "whole": 1.0, "truncated": 1.5}


def scaled(scale):
    return phantoms.Phantom(HEAD.ellipses * [1, scale, scale, scale, scale, 1])


def stack_of(kind, rows):
    """The object swells along the axis, so that no two rows would be tuned alike."""
    scales = SCALES[kind] * np.linspace(0.8, 1, rows)
    slices = [noisy_scan(ANGLES, WIDTH, 30.8, 0.01, 0, scaled(s), i) for i, s in enumerate(scales)]
    return np.stack(slices, axis=1).astype(np.float32)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(stack):
    np.savez("scan.npz", data=stack, theta=np.degrees(ANGLES))
    return "scan.npz"


@pytest.mark.parametrize(
    ("kind", "rows", "options"),
    [
        *((kind, rows, {}) for kind in SCALES for rows in (12, 13, 200)),
        ("whole", 13, {"center": "auto", "size": 50, "pixel_size": 0.1}),
        ("truncated", 13, {"nu": 0.01}),
        ("whole", 13, {"prior": "edges", "strength": 2.0}),
        ("small", 2, {"nonnegative": True, "solver": "dense"}),
    ],
)
def test_arrays_files_and_replayed_records_give_one_volume(kind, rows, options):
    stack, options = stack_of(kind, rows), {"center": 30.8, **options}
    expected = fastkr.reconstruct(stack, ANGLES, couple_rows=rows >= 16, **options)
    record = reconstruct_volume(saved(stack), "a.npy", values="attenuation", **options)
    reconstruct_volume("scan.npz", "b.npy", recipe=json.loads(json.dumps(record)))
    assert relative_error(np.load("a.npy"), expected) < 1e-4
    assert relative_error(np.load("b.npy"), expected) < 1e-4
    assert kind != "small" or not expected[:, :10].any()


def test_an_object_between_the_evenly_spread_rows_is_tuned_for():
    noise = np.random.default_rng(0).normal(0, 0.15, (30, 200, WIDTH)).astype(np.float32)
    stack = noise.copy()
    stack[:, 20:25] += HEAD.sinogram(ANGLES, WIDTH)[:, None]
    reconstruct_volume(saved(stack), "v.npy", values="attenuation", center=31.5)
    alone, truth = fastkr.reconstruct(stack[:, 22], ANGLES), HEAD.image(WIDTH)
    assert rmse(np.load("v.npy")[22], truth) < 1.03 * rmse(alone, truth)


@pytest.mark.parametrize("name", ["v.tif", "v.h5", "v.mrc", "v.npy", "slices"])
def test_the_command_repeats_a_run_from_any_output(name):
    np.save("bare.npy", stack_of("whole", 9))
    run = "reconstruct bare.npy --angle-range 0 180 --bin 2 --remove-stripes --rows 1:8 -o"
    assert main([*run.split(), name]) == main([*run.split(), "first.npy"]) == 0
    assert main(["reconstruct", "bare.npy", "--recipe", name, "-o", "again.npy"]) == 0
    assert relative_error(np.load("again.npy"), np.load("first.npy")) < 1e-4


def test_a_replay_opens_the_scan_as_its_run_did(tmp_path, monkeypatch):
    flat = np.random.default_rng(0).uniform(900, 1100, (1, 3, WIDTH))
    counts = (flat * np.exp(-stack_of("whole", 3) / 10)).transpose(1, 0, 2)
    np.savez("scan.npz", first=counts, second=counts[::-1], theta=np.arange(30.0))
    np.save("flat.npy", flat)
    opening = "--dataset first --axes y:theta:x --flats flat.npy --angle-range 0 180"
    assert main(f"reconstruct scan.npz {opening} -o a.npy".split()) == 0
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["reconstruct", "../scan.npz", "--recipe", "../a.npy", "-o", "b.npy"]) == 0
    reconstruct_volume("../scan.npz", "c.npy", recipe="../a.npy")
    for name in ("b.npy", "c.npy"):
        assert relative_error(np.load(name), np.load("../a.npy")) < 1e-4
    with (
        Scan("../scan.npz", dataset="first", axes="y:theta:x", angles=ANGLES) as scan,
        pytest.raises(ValueError, match="was given flats="),
    ):
        reconstruct_volume(scan, "d.npy", recipe="../a.npy")


def test_a_recipe_is_refused_for_another_width_or_if_it_is_damaged():
    stack = stack_of("whole", 3)
    record = reconstruct_volume(saved(stack), "a.npy")
    with pytest.raises(ValueError, match="for a detector of 64 columns, not 60"):
        reconstruct_volume(saved(stack[..., :60]), "b.npy", recipe=record)
    del record["recipe"]["prior"]["nu"]
    with pytest.raises(ValueError, match="lacks 'nu'"):
        reconstruct_volume(saved(stack), "b.npy", recipe=record)


def test_a_recipe_takes_other_options_and_other_angles():
    record = reconstruct_volume(saved(stack_of("whole", 3)), "a.npy")
    assert reconstruct_volume("scan.npz", "b.npy", recipe=record, nu=1)["nu"] == 1
    with Scan("scan.npz", angles=-ANGLES) as scan:
        assert reconstruct_volume(scan, "c.npy", recipe=record)["nu"] == record["nu"]
    assert relative_error(np.load("c.npy"), np.load("a.npy")[:, ::-1]) < 2 * PROMISE["float32"]


def test_another_scan_gets_its_own_corrections_and_axis_with_the_same_smoothing():
    def scan_of(center, first_dim_view):
        rows = [noisy_scan(ANGLES, WIDTH, center, 0.01, 0, HEAD, row) for row in range(3)]
        stack = np.stack(rows, axis=1)
        stack[first_dim_view : first_dim_view + 5] += 0.5 * stack.max()
        return saved(stack)

    first = reconstruct_volume(scan_of(30.8, 4), "a.npy", values="attenuation")
    own = reconstruct_volume(scan_of(32.3, 17), "own.npy", values="attenuation")
    second = reconstruct_volume("scan.npz", "b.npy", recipe=first)
    assert second["recipe"]["steps"] == own["recipe"]["steps"] != first["recipe"]["steps"]
    assert (second["kernel"], second["nu"]) == (first["kernel"], first["nu"])
    assert second["center"] == own["center"]
    truth = HEAD.image(WIDTH)
    assert rmse(np.load("b.npy")[1], truth) < 1.1 * rmse(np.load("own.npy")[1], truth)


@pytest.mark.parametrize(
    ("kind", "unit", "prior", "reason"),
    [
        ("whole", 1, "smooth", "size"),
        ("truncated", 1, "smooth", "size"),
        ("small", 0.1, "edges", "noise"),
    ],
)
def test_a_scan_that_the_recipe_does_not_suit_is_tuned_anew(kind, unit, prior, reason):
    options = {"values": "attenuation", "center": 30.8, "prior": prior}
    first = reconstruct_volume(saved(stack_of("small", 2)), "a.npy", **options)
    reconstruct_volume(saved(unit * stack_of(kind, 2)), "own.npy", **options)
    with pytest.warns(UserWarning, match=f"tuned anew: .*{reason}"):
        reconstruct_volume("scan.npz", "b.npy", recipe=first)
    assert relative_error(np.load("b.npy"), np.load("own.npy")) < 1e-4
