"""The vector loops of each back end and instruction set against direct sums and NumPy."""

from functools import cache

import numpy as np
import pytest
from reference import relative_error
from scipy.special import jv

from fastkr.backends.runtime import native
from fastkr.backends.runtime.calls import Loops
from fastkr.backends.runtime.threads import thread_scope
from fastkr.core.cleaning import clean
from fastkr.imaging.spectra import ViewSpectra
from fastkr.kernels.series import signed_bessel
from fastkr.solvers.groups import make_group
from fastkr.solvers.inverses import Inverses
from fastkr.transforms.circle import CircleTransform
from fastkr.transforms.gridding import GRADES, Gridder, Lines
from fastkr.transforms.lanes import convolve_rows

ROUNDING = {"float32": 2e-6, "float64": 1e-14}


@pytest.fixture(params=["numba", *native.INSTRUCTION_SETS])
def backend(request, monkeypatch):
    if request.param == "numba":
        return "numba"
    if not native.is_built() or request.param > native.widest_vector_bytes():
        pytest.skip("this install or processor lacks that instruction set")
    monkeypatch.setattr(native, "vector_bytes", lambda: request.param)
    return "c"


@pytest.fixture(params=ROUNDING)
def loops(backend, request):
    return Loops(backend, request.param)


def in_lanes(gridder, slices):
    """(slices, count) complex numbers as a stack's values."""
    values = np.zeros((gridder.count, 2, gridder.loops.lanes), gridder.loops.dtype)
    values[:, 0, : len(slices)], values[:, 1, : len(slices)] = slices.real.T, slices.imag.T
    return values


@cache
def direct_sums(size, count):
    rng = np.random.default_rng(size)
    x, y = rng.uniform(-7, 7, (2, count))
    x[:4], y[:4] = [0, np.pi, -np.pi, 2 * np.pi], [0, np.pi, 0, -np.pi]
    samples = rng.normal(size=(2, count)) + 1j * rng.normal(size=(2, count))
    line = np.arange(size) - (size - 1) / 2
    inside = np.hypot(line, line[:, None]) <= size / 2
    across, down = np.exp(1j * np.outer(line, x)), np.exp(-1j * np.outer(line, y))
    expected = np.array([((down * own) @ across.T).real * inside for own in samples])
    probes = rng.normal(size=(2, size, size))
    adjoints = np.array([np.sum(down * ((p * inside) @ across), axis=0).conj() for p in probes])
    return x, y, inside, samples, expected, probes, adjoints


@pytest.mark.parametrize("grade", GRADES, ids=["coarse", "fine", "float64"])
@pytest.mark.parametrize(
    ("size", "count", "threads"), [(1, 50, 1), (7, 300, 3), (32, 300, 1), (67, 41_000, 3)]
)
def test_gridding_and_its_adjoint_match_direct_sums(backend, size, count, grade, threads):
    x, y, inside, samples, expected, probes, adjoints = direct_sums(size, count)
    images = np.empty((3, size, size))
    with thread_scope(threads):
        gridder = Gridder([Lines.scattered(x, y)], inside, grade, backend)
        gridder.render(in_lanes(gridder, samples), images[:2])
        gridder.render(in_lanes(gridder, samples)[..., 1].copy(), images[2:])
        stack, alone = gridder.adjoint(probes, True), gridder.adjoint(probes[1:], False)
    assert relative_error(images, expected[[0, 1, 1]]) < 3 * grade.error
    assert relative_error(stack, in_lanes(gridder, adjoints)) < 3 * grade.error
    assert relative_error(alone, in_lanes(gridder, adjoints)[..., 1]) < 3 * grade.error


@pytest.mark.parametrize("slices", [1, 2])
@pytest.mark.parametrize(("views", "width", "band"), [(3, 8, 2.0), (37, 9, 5.0), (4, 21, 14.0)])
def test_backprojection_matches_its_sum_and_its_adjoint(backend, views, width, band, slices):
    rng, size, center = np.random.default_rng(views), 6, 3.3
    angles, rays = rng.uniform(0, 7, views), rng.normal(size=(slices, views, width))
    line, image = np.arange(size) - 2.5, np.empty((slices, size, size))
    probe = rng.normal(size=image.shape)
    for shared in (True, False):
        spectra = ViewSpectra(angles, width, center, 9, band, lambda w: np.exp(-w / 9), shared)
        gridder = Gridder([spectra.lines], np.ones((size, size), bool), GRADES[-1], backend)
        values = gridder.new_values(slices > 1)
        spectra.fill(gridder.loops, rays, values)
        gridder.render(values, image)
        omega = spectra.lines.radii
        gains = np.exp(-omega / 9) * omega[1] / np.where(omega > 0, np.pi, 2 * np.pi)
        places = (
            np.multiply.outer(line, np.cos(angles))
            - np.multiply.outer(line, np.sin(angles))[:, None]
        )
        profiles = (
            np.cos((places[..., None] + center - np.arange(width))[..., None] * omega) @ gains
        )
        assert relative_error(image, np.einsum("yxvj,svj->syx", profiles, rays)) < 1e-12
    forward = spectra.adjoint(gridder.loops, gridder.adjoint(probe, slices > 1), slices)
    assert relative_error(forward, np.einsum("yxvj,syx->svj", profiles, probe)) < 1e-12


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    ("directions", "width"), [(1, 1), (2, 3), (7, 70), (15, 33), (181, 5), (480, 67)]
)
def test_circle_transform_matches_numpy(loops, directions, width, mirrored):
    views = np.random.default_rng(width).normal(size=(3, directions, width)).astype(loops.dtype)
    halves = views[..., width // 2 :], views[..., (width - 1) // 2 :: -1]
    expected = np.fft.rfft(np.hstack(halves) if mirrored else views, axis=1, norm="ortho")
    transform, k = CircleTransform(views.shape, mirrored, loops), np.arange(expected.shape[1])
    with thread_scope(2):
        modes = transform.forward(views)
        again = transform.backward(modes)
    found = modes[k % 2, k // 2].transpose(1, 2, 0, 3)
    assert np.abs(found[..., expected.shape[2] :]).max(initial=0) < ROUNDING[loops.dtype.name]
    parts = [expected.real, expected.imag]
    assert relative_error(found[..., : expected.shape[2]], parts) < ROUNDING[loops.dtype.name]
    assert relative_error(again, views) < ROUNDING[loops.dtype.name]


@pytest.mark.parametrize(("count", "width", "length"), [(1, 3, 8), (150, 21, 45)])
def test_convolution_matches_numpy(loops, count, width, length):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, width)).astype(loops.dtype)
    response = np.fft.rfft(rng.normal(size=length))
    expected = np.fft.irfft(np.fft.rfft(rows, length) * response, length)[:, :width]
    convolve_rows(loops, rows, response, length)
    assert relative_error(rows, expected) < ROUNDING[loops.dtype.name]


@pytest.mark.parametrize(("size", "slices"), [(1, 1), (30, 2), (621, 1), (301, 19)])
@pytest.mark.parametrize(("tolerance", "middle"), [(0, 0), (1e-5, 5), (1e-5, 2)])
def test_a_compressed_group_multiplies_as_its_inverses(loops, size, slices, tolerance, middle):
    rng, line = np.random.default_rng(size), np.arange(size)
    anchor = np.cos(0.3 * (line - line[:, None])) / (1 + np.abs(line - line[:, None]))
    anchor[:40, 75:150] += rng.normal(size=anchor[:40, 75:150].shape)  # a part of high rank
    anchor += anchor.T
    updates, signs, used = rng.normal(size=(7, size)), rng.choice([-1.0, 1], 7), np.array([7, 5, 0])
    centred = anchor + (updates[:middle].T * signs[:middle]) @ updates[:middle]
    group = make_group(
        3, np.triu(centred), updates, signs, used, loops.dtype, tolerance, middle, loops.backend
    )
    modes = np.zeros((2, 5, 2, slices, size + -size % 32), loops.dtype)
    modes[..., :size] = rng.normal(size=modes[..., :size].shape)
    expected = modes.astype(float)
    for place, count in enumerate(used, 1):
        inverse = anchor + (updates[:count].T * signs[:count]) @ updates[:count]
        expected[1, place, ..., :size] = expected[1, place, ..., :size] @ inverse
    inverses = Inverses([group], loops.backend)
    inverses.multiply(modes)
    assert relative_error(modes, expected) < ROUNDING[loops.dtype.name] + tolerance
    error = np.linalg.norm(inverses.anchors(line)[0] - centred, 2)
    assert error < 20 * ROUNDING[loops.dtype.name] + 4 * tolerance
    assert size < 300 or not tolerance or group["entries"].size < 0.5 * size**2


def test_resampling_loops_match_numpy(loops):
    rng = np.random.default_rng(0)
    rays, taps = (rng.normal(size=shape).astype(loops.dtype) for shape in ((5, 169), 4))
    out = np.zeros((5, 173), loops.dtype)
    loops.run("filter_views", rays, 5, 169, taps, 4, out, 2, 166, 173)
    expected = np.pad([np.correlate(view, taps) for view in rays], ((0, 0), (2, 5)))
    assert relative_error(out, expected) < ROUNDING[loops.dtype.name]
    sources, shares = rng.integers(0, 10, (3, 4)), rng.normal(size=(3, 4)).astype(loops.dtype)
    mixed = np.empty((3, 169), loops.dtype)
    loops.run("mix_views", rays, 169, sources, shares, 3, 4, mixed)
    both_ways = np.stack([rays, rays[:, ::-1]], axis=1).reshape(10, 169)
    expected = np.einsum("pt,ptj->pj", shares, both_ways[sources])
    assert relative_error(mixed, expected) < ROUNDING[loops.dtype.name]


def test_bessel_table_matches_scipy(backend):
    rho, orders = np.array([1e-3, 0.5, 2.404825557695773, 30.0, 400.0]), np.arange(500)[:, None]
    expected = (-1.0) ** (orders // 2) * jv(orders + 1, rho)
    assert np.abs(signed_bessel(500, rho, np.full(5, 2.0), backend) - 2 * expected).max() < 1e-13


@pytest.mark.parametrize(
    "arrange",
    [
        lambda stack: stack,
        lambda stack: np.ascontiguousarray(stack.swapaxes(0, 1)).swapaxes(0, 1),
        lambda stack: np.repeat(stack, 2, axis=2)[..., ::2],
        lambda stack: stack[::-1].copy()[::-1],
        lambda stack: stack.astype(stack.dtype.newbyteorder()),
        lambda stack: np.broadcast_to(stack[:1], stack.shape),
    ],
)
def test_cleaning_scales_pads_and_marks_any_layout(loops, arrange):
    stack = np.random.default_rng(0).normal(size=(4, 7, 37)).astype(loops.dtype)
    stack[0, 2, 36], stack[0, 6, 0], stack[2] = np.nan, -np.inf, 1e30 * stack[2]
    stack = arrange(stack)
    data, weights, scales, missing = clean(stack, None, loops, 0.25, (3, 18))
    padded = np.pad(stack.astype(float), [(0, 0), (0, 0), (3, 18)])
    assert np.array_equal(weights, np.isfinite(padded))
    assert missing == np.sum(~np.isfinite(stack))
    assert np.array_equal(data * scales[:, None, None], np.where(weights, 4 * padded, 0))
    assert np.abs(data).max() < 100


@pytest.mark.parametrize(("side", "margin", "inertia"), [(37, 5, 0.5), (16, 0, 0.0)])
def test_extrapolation_matches_numpy(loops, side, margin, inertia):
    image, last, origin, ahead = (
        np.random.default_rng(0).normal(size=(4, side, side)).astype(loops.dtype)
    )
    step, coasted, sums = image - origin, image + inertia * (image - last), np.empty(2)
    expected = np.array([coasted if inertia else origin, coasted + step])
    loops.run("extrapolate", image, last, origin, ahead, side, margin, inertia, 1, sums)
    assert relative_error([origin, ahead], expected) < ROUNDING[loops.dtype.name]
    field = np.s_[margin : side - margin, margin : side - margin]
    assert sums == pytest.approx([np.sum(step[field] ** 2), np.sum(image[field] ** 2)], rel=1e-5)
