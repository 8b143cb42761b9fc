"""Raw counts that are handed in as line integrals get a warning, and nothing else does."""

import numpy as np
import pytest

import fastkr
from fastkr._inputs import warn_of_counts

ANGLES = fastkr.phantoms.even_angles(24)
HEAD = fastkr.phantoms.shepp_logan().sinogram(ANGLES, 32)
COUNTS = np.random.default_rng(0).poisson(4000 * np.exp(-HEAD / HEAD.max()))


@pytest.mark.parametrize("counts", [COUNTS.astype(np.uint16), COUNTS[:, None] - 99.5])
def test_reconstruct_warns_of_counts(counts):
    with pytest.warns(UserWarning, match="sinogram looks like raw counts.*to_attenuation"):
        fastkr.reconstruct(counts, ANGLES, gamma=100, nu=0.1)


def test_a_stream_warns_once():
    stream = fastkr.Stream(fastkr.Plan(fastkr.ParallelBeam(ANGLES, 32), fastkr.Gaussian(100), 0.1))
    with pytest.warns(UserWarning, match="projection looks like raw counts") as said:
        for index, projection in enumerate(COUNTS):
            stream.push(index, projection)
    assert len(said) == 1


@pytest.mark.parametrize(
    "rays",
    [
        1e3 * HEAD,
        1e3 * HEAD[:, 10:22],  # truncated
        (1e3 * HEAD + 500).astype(np.uint16),  # as an electron microscope stores a dark field
        np.full((4, 32), 300),
        np.full((4, 32), np.nan),
        np.random.default_rng(0).uniform(0, 1e4, (24, 32)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_large_line_integrals_pass(rays):
    warn_of_counts(rays, "sinogram")
