"""An array that needs no preparation takes the short way."""

from collections import Counter

import numpy as np
import pytest
from processes import printed_by
from reference import FALLBACK, noisy_scan

import fastkr
from fastkr import _inputs, phantoms
from fastkr.geometry.grid import Grid


def test_it_loads_no_reader_and_no_step():
    script = f"""
import sys, fastkr
from fastkr.backends.runtime import select
select.outside_jobs = {FALLBACK!r}
angles = fastkr.phantoms.even_angles(20)
fastkr.reconstruct(fastkr.phantoms.shepp_logan().sinogram(angles, 32), angles)
print([name for name in sys.modules if name.startswith(("fastkr.io", "fastkr.prep"))])
"""
    assert printed_by(script) == "[]"


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 48)[None]])
def test_it_is_checked_once_and_has_one_layout(weights, monkeypatch):
    angles, calls = phantoms.even_angles(40), Counter()
    sinogram = noisy_scan(angles, 48)

    def counted(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.update([name]) or original(*given))

    counted(fastkr.ParallelBeam, "layout")
    counted(_inputs, "real_array")
    fastkr.reconstruct(sinogram, angles, weights=weights)
    assert calls == {"layout": 1, "real_array": 1 if weights is None else 2}


@pytest.mark.parametrize("side", [8, 9])
def test_a_grid_off_the_axis_is_cut_from_the_least_square_that_holds_it(side):
    whole, volume = (
        Grid.centred((2, side, side), 1.0),
        np.arange(2 * side**2).reshape(2, side, side),
    )
    part = Grid((2, 3, 2), 1.0, tuple(np.add(whole.origin, (0, 1, 4))))
    assert (whole.side, part.side) == (side, side - 2)
    assert np.array_equal(part.cropped(volume[:, 1:-1, 1:-1]), volume[:, 1:4, 4:6])
