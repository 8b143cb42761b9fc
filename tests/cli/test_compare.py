"""``fastkr compare``."""

import re
import shlex

import matplotlib.image
import numpy as np
import pytest

import fastkr
from fastkr import phantoms
from fastkr.cli import main
from fastkr.cli.specimen import Specimen
from fastkr.comparison.held_out import HeldOut, kept_geometry, split_views
from fastkr.comparison.trials import prior_settings
from fastkr.operators.projector import projections

ANGLES, WIDTH = phantoms.even_angles(48), 64
FAN = {"source_to_axis": 30, "source_to_detector": 45, "pixel_size": 0.3}
GEOMETRIES = {
    "parallel": fastkr.ParallelBeam(ANGLES, WIDTH, center=33.3, pixel_size=0.2),
    "half-acquisition": fastkr.ParallelBeam(2 * ANGLES, WIDTH, center=12.2),
    "fan": fastkr.FanBeam(2 * ANGLES, WIDTH, center=30.4, **FAN),
}


@pytest.fixture
def compare(tmp_path, monkeypatch, capsys):
    """Run it on a stack, and return its status, each method's errors, and all that it said."""
    monkeypatch.chdir(tmp_path)

    def run(stack, options="", turn=180):
        np.save("scan.npy", stack)
        line = f"compare scan.npy --values attenuation --angle-range 0 {turn} {options}"
        status, said = main(shlex.split(line)), "".join(capsys.readouterr())
        rows = re.findall(r"(?m)^((?:FBP|KR), .*?)  .* (\S+) +(\S+)$", said)
        return status, {name: (float(a), float(b)) for name, a, b in rows}, said

    return run


def noisy(geometry, rows=1):
    return phantoms.gaussian_noise(Specimen(WIDTH, rows).stack(geometry), 0.6, seed=0)


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_the_true_object_leaves_only_the_noise(geometry):
    size, beam = geometry.field_size, geometry.parallel_proxy
    line = np.arange(size) - (size - 1) / 2
    blob = np.exp(-((line - 9) ** 2 + (-line[:, None] - 5) ** 2) / 18)
    columns = np.arange(WIDTH) - beam.center
    skews, offsets = 0.0, columns
    if isinstance(geometry, fastkr.FanBeam):
        skews = np.arctan(columns * 0.3 / 45)
        offsets = 30 * np.sin(skews) / 0.2
    phi = beam.angles[:, None] - skews
    away = offsets - 9 * np.cos(phi) - 5 * np.sin(phi)
    exact = np.sqrt(18 * np.pi) * np.exp(-(away**2) / 18) * beam.pixel_size
    stack = phantoms.gaussian_noise(exact[:, None], 0.01, seed=0)
    stack[3], stack[:, :, 7] = np.nan, np.nan
    for truncated in (False, True):
        judge = HeldOut(stack, geometry, truncated)
        assert (
            np.abs(projections(blob[None], geometry, "auto")[0] - exact).max() < 2e-3 * exact.max()
        )
        assert judge.errors(blob[None])[:2] == pytest.approx((0.01, 0.01), rel=0.1)


def test_views_are_split_in_order_of_angle():
    angles = np.random.default_rng(0).permutation(13)
    kept, held = split_views(fastkr.ParallelBeam(angles**1.5 / 15, 8), 3)
    assert angles[kept].tolist() == [0, 3, 6, 9, 12]
    assert sorted([*kept, *held]) == list(range(13))


@pytest.mark.parametrize(("views", "directions"), [(360, 90), (375, 188)])
def test_a_full_turn_keeps_even_directions_and_the_quick_solver(views, directions):
    beam = fastkr.ParallelBeam(np.linspace(0, 2 * np.pi, views + 1), 32)
    kept, held = split_views(beam, 2)
    seen, unseen = (
        np.unique(np.round(np.degrees(beam.angles[own]), 6) % 180) for own in (kept, held)
    )
    assert len(np.unique(seen.round(3))) == directions
    assert np.ptp(np.diff(np.unique(seen.round(3)))) < 0.01
    assert np.abs(seen[:, None] - unseen).min() > 0.4
    plan = fastkr.Plan(kept_geometry(beam, kept, True), fastkr.Gaussian(100), 0.1)
    assert plan.solver == "circulant"


def test_it_ranks_methods_as_the_truth_does(compare):
    stack = noisy(fastkr.ParallelBeam(ANGLES, WIDTH), 18)
    status, errors, said = compare(stack, "--center 31.5")
    assert status == 0
    first = int(re.search(r"slices (\d+):\d+ are made from 24 views", said)[1])
    assert f"and {first + 6}:{first + 10} are judged" in said
    truth = Specimen(WIDTH, 18).volume()[first : first + 16]
    kept = stack[::2, first : first + 16], ANGLES[::2]
    volumes = {
        "FBP, ramp": fastkr.fbp(*kept),
        "FBP, hann": fastkr.fbp(*kept, "hann"),
        "KR, smooth": fastkr.reconstruct(*kept),
        "KR, smooth, rows coupled": fastkr.reconstruct(*kept, couple_rows=True),
    }
    by_truth = sorted(volumes, key=lambda name: np.mean((volumes[name] - truth)[6:10] ** 2))
    assert sorted(volumes, key=lambda name: errors[name][1]) == by_truth
    assert min(errors.values())[0] > 0.6  # the noise, which a method that saw the views could fit
    assert {"KR, edges", "FBP, cosine"} < set(errors)
    assert re.fullmatch(r"KR .* predicts the held-out views best, .*\.", said.splitlines()[-1])
    assert matplotlib.image.imread("fastkr-compare.png").std() > 0.1


def test_a_fan_scan(compare):
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in FAN.items())
    stack = Specimen(WIDTH, 1).stack(GEOMETRIES["fan"])
    stack = phantoms.gaussian_noise(stack, 0.1, seed=0)
    status, errors, _ = compare(stack, f"{flags} --center 30.4", 360)
    assert status == 0
    assert 0.1 < errors["KR, smooth"][1] < errors["FBP, ramp"][1] < 0.5


def test_what_lies_outside_the_field_counts_against_no_method(compare):
    wide = phantoms.gaussian_noise(phantoms.shepp_logan().sinogram(ANGLES, 56), 0.3, seed=0)
    _, errors, said = compare(wide[:, 12:-12], "--center 15.5")
    assert "only detail is judged" in said
    assert errors["KR, smooth"][0] < 0.1 * wide.mean()
    assert errors["KR, smooth"][1] < errors["FBP, ramp"][1]


def test_air_that_is_lifted_is_not_called_an_object(compare):
    stack = phantoms.gaussian_noise(phantoms.shepp_logan().sinogram(ANGLES, WIDTH), 0.1, seed=0)
    said = compare(np.pad(stack, ((0, 0), (8, 8))) + 2, "--center 39.5 --no-air")[2]
    assert "the tuned model reaches beyond the field" in said
    assert "wider" not in said


def test_a_long_method_is_not_silent(compare, monkeypatch):
    monkeypatch.setattr("fastkr.cli.console._SILENT_SECONDS", 0)
    monkeypatch.setattr("fastkr.cli.console._REDRAW_SECONDS", 0.001)
    said = compare(noisy(fastkr.ParallelBeam(ANGLES, WIDTH)), "--center 31.5")[2]
    assert "comparing: KR, edges [" in said


def test_each_option_reaches_the_priors_that_take_it():
    smooth, edges = prior_settings({"nu": 2.0, "strength": 3.0, "nonnegative": True}, False)
    assert (smooth["nu"], smooth["strength"], smooth["nonnegative"]) == (2, None, True)
    assert (edges["nu"], edges["strength"], edges["nonnegative"]) == (None, 3, True)


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("--every 1", 2, "2 or more"),
        ("--every 20", 1, "keeps 3 of 48"),
        ("--prior edges", 2, "--prior"),
        ("--strength -1", 1, "strength"),
        ("-o scan.npy", 1, ".png"),
        ("-o absent/a.png", 1, "does not exist"),
        ("-o old.png", 1, "--overwrite"),
        ("-o link.png --overwrite", 1, "is an input"),
    ],
)
def test_refusals_come_before_any_work(options, status, cause, compare, tmp_path):
    (tmp_path / "old.png").write_text("kept")
    (tmp_path / "link.png").symlink_to("scan.npy")
    ended, errors, said = compare(np.ones((48, WIDTH)), options)
    assert (ended, errors) == (status, {})
    assert cause in said
    assert (tmp_path / "old.png").read_text() == "kept"
