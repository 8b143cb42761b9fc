"""`fastkr.compare`, and its verdict."""

import numpy as np
import pytest

import fastkr
from fastkr import phantoms
from fastkr.cli import main
from fastkr.comparison.held_out import Errors, HeldOut, within_chance
from fastkr.comparison.table import comparison_of
from fastkr.comparison.trials import Trial

ANGLES = phantoms.even_angles(40)
SINOGRAM = phantoms.gaussian_noise(phantoms.shepp_logan().sinogram(ANGLES, 40), 0.3, seed=0)


def test_an_array_a_file_and_the_command_agree(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", data=SINOGRAM, theta=np.degrees(ANGLES))
    stages = []
    table = fastkr.compare(SINOGRAM, ANGLES, progress=lambda stage, _: stages.append(stage))
    assert stages == ["analysing", *(row.method for row in table)]
    from_file = fastkr.compare("scan.npz", center=19.5, values="attenuation")
    assert [row.weighted for row in from_file] == pytest.approx([r.weighted for r in table], 1e-3)
    assert main(["compare", "scan.npz", "--center", "19.5", "--values", "attenuation"]) == 0
    assert capsys.readouterr().out.endswith(f"\n{from_file.verdict}\n")
    assert str(table).endswith(table.verdict)
    assert len(str(table).splitlines()) == len(table) + 3
    expected = fastkr.fbp(SINOGRAM[::2], ANGLES[::2], "hann")
    assert table.images["FBP, hann"] == pytest.approx(expected, abs=1e-4)


def test_an_array_is_coupled_only_if_that_is_asked():
    stack = phantoms.gaussian_noise(SINOGRAM[::2, None, ::2].repeat(16, axis=1), 0.3, seed=1)
    for options, count in (({}, 0), ({"couple_rows": True, "rows": slice(4)}, 2)):
        table = fastkr.compare(stack, ANGLES[::2], **options)
        assert sum("coupled" in row.method for row in table) == count


def test_equally_good_images_are_within_chance_and_a_worse_one_is_not():
    rng, beam = np.random.default_rng(0), fastkr.ParallelBeam(ANGLES, 40)
    judge = HeldOut(rng.standard_normal((40, 2, 40)), beam, False)

    def errors(noise):
        return judge.errors(noise * rng.standard_normal((2, 40, 40)))

    # Of 60 pairs, 0.6 are expected to differ, and more than 4 once in 3000 times.
    assert sum(not within_chance(errors(0.05), errors(0.05)) for _ in range(60)) <= 4
    assert not any(within_chance(errors(0.05), errors(0.12)) for _ in range(10))


@pytest.mark.parametrize(
    ("fbp", "smooth", "edges", "start", "end"),
    [
        (4, 2, 1, "KR (edges) predicts", "50 % less weighted error than FBP (hann), which is more"),
        (4, 1.01, 1, "KR (edges) predicts", "its lead over KR (smooth) is within chance."),
        (1, 4, 9, "FBP (hann) predicts", "50 % less weighted error than KR (smooth)"),
        (1.01, 1, 2, "No method wins", "which is within chance."),
    ],
)
def test_the_verdict(fbp, smooth, edges, start, end):
    rng, results = np.random.default_rng(0), []
    for name, square in (("FBP, hann", fbp), ("KR, smooth", smooth), ("KR, edges", edges)):
        scatter = rng.standard_normal(16)
        shares = (square + 0.1 * (scatter - scatter.mean())) / 16
        trial = Trial(name, np.zeros((1, 2, 2)), None if "FBP" in name else 1.0, 1.0)
        results.append((trial, Errors(1.0, square**0.5, shares)))
    verdict = comparison_of(results).verdict
    assert verdict.startswith(start)
    assert end in verdict


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"angles": None}, "needs its angles"),
        ({"every": 1}, "2 or more"),
        ({"every": 2.5}, "every"),
        ({"prior": "edges"}, "takes no prior"),
        ({"method": "fbp"}, "takes no method"),
        ({"rows": slice(0, 1, 2)}, "no step"),
        ({"stripes": 5}, "stripes"),
        ({"rows": slice(3, 9)}, "rows"),
        ({"angles": fastkr.ParallelBeam(ANGLES, 40), "center": 3}, "part of the geometry"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fastkr.compare(SINOGRAM, **{"angles": ANGLES, **arguments})
