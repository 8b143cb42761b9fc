"""Stream.preview(), during the first turn."""

import numpy as np
import pytest

import fastkr
from fastkr import FanBeam, ParallelBeam, Plan, Stream, phantoms

WIDTH, VIEWS = 64, 48
HALF = phantoms.even_angles(VIEWS)
FULL = 2 * phantoms.even_angles(2 * VIEWS)
PHANTOM = phantoms.shepp_logan()
SCANS = {
    "half turn": (lambda angles: ParallelBeam(angles, WIDTH), HALF),
    "backwards": (lambda angles: ParallelBeam(angles, WIDTH, 31.8), 1 - HALF),
    "golden": (lambda angles: ParallelBeam(angles, WIDTH), phantoms.golden_angles(VIEWS)),
    "full turn": (lambda angles: ParallelBeam(angles, WIDTH, 32.7), FULL),
    "fan": (lambda a: FanBeam(a, WIDTH, source_to_axis=130, source_to_detector=130), FULL),
}


def tuned(geometry):
    data = PHANTOM.sinogram(geometry)
    data = phantoms.gaussian_noise(data, 0.01 * data.max(), seed=0)
    choice = fastkr.tune(data, geometry)
    return data, Plan(choice.geometry, choice.kernel, choice.nu)


def stream_of(plan, data):
    stream = Stream(plan)
    for view, projection in enumerate(data):
        stream.push(view, projection)
    return stream


@pytest.mark.filterwarnings("ignore:the angles")
@pytest.mark.parametrize("name", SCANS)
def test_it_sharpens_and_ends_as_the_image(name):
    geometry, angles = SCANS[name]
    data, plan = tuned(geometry(angles))
    truth, errors = PHANTOM.image(WIDTH), []
    assert not Stream(plan).preview().any()
    for count in (1, 5, 14, 28, 42, len(angles) - 1):
        errors.append(np.linalg.norm(stream_of(plan, data[:count]).preview() - truth))
    assert errors == sorted(errors, reverse=True)
    whole = stream_of(plan, data)
    assert np.array_equal(whole.preview(), whole.image())


_TRAILS = pytest.mark.xfail(
    reason="the plan's own image of the whole scan trails FBP's", strict=True
)


@pytest.mark.filterwarnings("ignore:the angles")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[_TRAILS] * (name == "backwards")) for name in SCANS]
)
def test_it_is_no_worse_than_fbp_of_the_same_views(name):
    geometry, angles = SCANS[name]
    (data, plan), truth = tuned(geometry(angles)), PHANTOM.image(WIDTH)
    for count in (1, 5, 14, 28, 42, len(angles) - 1):
        preview = stream_of(plan, data[:count]).preview()
        baseline = fastkr.fbp(data[:count], geometry(angles[:count]))
        assert np.linalg.norm(preview - truth) <= np.linalg.norm(baseline - truth)


@pytest.mark.parametrize("name", ["full turn", "fan"])
def test_each_row_is_previewed_alone_and_missing_rays_leave_no_trace(name):
    geometry, angles = SCANS[name]
    data, plan = tuned(geometry(angles))
    stack = np.stack([data, 2 * data[:, ::-1]], axis=1)[:60]
    expected = np.array([stream_of(plan, stack[:, row]).preview(size=50) for row in (0, 1)])
    out = np.empty((2, 50, 50), np.float32)
    assert stream_of(plan, stack).preview(out, size=50) is out
    assert np.linalg.norm(out - expected) < 1e-3 * np.linalg.norm(expected)
    stack[5, 0, 30], stack[20] = np.nan, np.inf
    spoilt = stream_of(plan, stack).preview(size=50)
    assert np.linalg.norm(spoilt - expected) < 0.05 * np.linalg.norm(expected)
