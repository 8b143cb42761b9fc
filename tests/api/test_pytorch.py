"""The PyTorch example of the manual."""

import runpy
from functools import partial
from pathlib import Path

import pytest

import fastkr

torch = pytest.importorskip("torch")
EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/learned_reconstruction.py"))
ANGLES = fastkr.phantoms.even_angles(6)
GEOMETRIES = {
    "parallel": fastkr.ParallelBeam(ANGLES, 8, center=3.7),
    "fan": fastkr.FanBeam(2 * ANGLES, 8, source_to_axis=12, source_to_detector=20),
}


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_gradients_match_finite_differences(geometry):
    torch.manual_seed(0)
    plan = fastkr.Plan(geometry, fastkr.Gaussian(20), 0.05, dtype="float64")
    for function, shape in (
        (partial(EXAMPLE["project"], fastkr.Projector(geometry)), (2, 8, 8)),
        (partial(EXAMPLE["reconstruct"], plan), (6, 2, 8)),
    ):
        given = torch.randn(shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(function, given, fast_mode=True)


def test_the_network_improves_on_the_plan():
    alone, learnt = EXAMPLE["train"](steps=60, width=24, views=10)
    assert learnt < 0.9 * alone
