"""The analysis on a seeded corpus: sound scans are left alone, and advice helps."""

import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks.prep.corpus import FLAWS, flawed_result, sound_result

SOUND = 150


def test_sound_scans_are_seldom_warned_of_and_lose_nothing(tmp_path):
    results = [sound_result(seed, tmp_path) for seed in range(SOUND)]
    warned = [(name, outcome.warnings) for name, outcome, *_ in results if outcome.warnings]
    assert len(warned) <= SOUND / 100, warned
    assert not [(name, ratio) for name, _, ratio, _ in results if not ratio <= 1.02]


@pytest.mark.parametrize(("seed", "name"), list(enumerate(FLAWS)), ids=str)
def test_a_flaw_is_mended_or_named_and_the_advice_helps(seed, name, tmp_path):
    outcome, right, worst = flawed_result(name, seed, tmp_path)
    assert right, (outcome.steps, outcome.warnings)
    assert worst <= 1, outcome.warnings
