import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scan_support import SmallScan, project, random_discs, relative_error
from scipy import ndimage

from fastkr.prep import bin_pixels, infer_values, remove_stripes, to_attenuation
from fastkr.prep.detector.medians import median_of_few, running_median

SCAN = SmallScan(views=90, rows=3, width=128, center=64.0)
EXACT = SCAN.attenuation


def test_flats_darks_and_the_logarithm():
    flat, dark = SCAN.flats.mean(axis=0), SCAN.darks.mean(axis=0)
    counts = dark + (flat - dark) * np.exp(-EXACT)
    counts.flags.writeable = False
    assert_allclose(to_attenuation(counts, flat=SCAN.flats, dark=dark), EXACT, atol=1e-6)
    one = to_attenuation(counts[:, 1], flat=SCAN.flats[:, 1], dark=dark[1])
    assert_allclose(one, EXACT[:, 1], atol=1e-6)
    assert_allclose(to_attenuation(np.exp(-EXACT), "transmission"), EXACT, atol=1e-6)
    assert_allclose(to_attenuation(EXACT, "attenuation"), EXACT, rtol=1e-6)


def test_bad_pixels_are_missing_rays():
    counts, flats = SCAN.counts.copy(), SCAN.flats.copy()
    expected = np.zeros(counts.shape, bool)
    counts[3, 0, 9], counts[4, 0, 30] = 0, 100  # under and at the dark
    expected[3, 0, 9] = expected[4, 0, 30] = True
    flats[:, 1, 20] = 50
    counts[:, 1, 40] = 65535  # stuck
    counts[10:40, 2, 50] = 0  # flickers
    expected[:, 1, [20, 40]] = expected[:, 2, 50] = True
    counts[10:40, 2, 70:85] = 0  # an opaque grain spoils only its own rays
    expected[10:40, 2, 70:85] = True
    result = to_attenuation(counts, flat=flats, dark=SCAN.darks)
    assert_array_equal(~np.isfinite(result), expected)


def test_a_closed_shutter_and_slits_are_missing_rays():
    counts, flats = SCAN.counts.copy(), SCAN.flats.copy()
    dark = np.ceil(SCAN.darks.mean(axis=0))
    counts[57] = dark + 2
    counts[..., :6] = flats[..., :6] = dark[:, :6] + 3
    missing = np.isnan(to_attenuation(counts, flat=flats, dark=SCAN.darks))
    assert_array_equal(missing[:, 1], (np.arange(90) == 57)[:, None] | (np.arange(128) < 6))


def test_a_zinger_in_a_flat_is_left_out_but_a_brighter_flat_is_not():
    counts, flats = 1000 * np.exp(-EXACT), np.full((4, 3, 128), 1000)
    flats[2, 1, 40] = 65535
    assert_allclose(to_attenuation(counts, flat=flats), EXACT, atol=1e-6)
    flats[2] = 5000
    assert_allclose(to_attenuation(2 * counts, flat=flats), EXACT, atol=1e-6)


def test_counts_less_an_offset_are_warned_of():
    with pytest.warns(UserWarning, match="inverted"):
        assert infer_values((3000 * np.exp(-EXACT) - 32768).astype("i2")) == "attenuation"


@pytest.mark.parametrize("columns", [slice(None), slice(50, None), slice(None, 80)])
def test_counts_without_a_flat_are_normalised_by_their_air(columns):
    beam = np.array([3e4, 4e4, 5e4])[:, None]
    counts = np.random.default_rng(0).poisson(beam * np.exp(-EXACT[..., columns]))
    assert abs(np.mean(to_attenuation(counts) - EXACT[..., columns])) < 1e-3


def test_the_air_follows_a_wavering_source():
    source = np.random.default_rng(0).uniform(900, 1100, (90, 1, 1))
    assert_allclose(to_attenuation(source * np.exp(-EXACT)), EXACT, atol=1e-5)


@pytest.mark.parametrize(
    ("radius", "center"), [(50, 64), (10, 64), (100, 112), (100, 15), (20, 120), (80, 64)]
)
def test_values_are_inferred(radius, center):
    rng = np.random.default_rng(1)
    sinogram = project(random_discs(rng, radius), np.arange(60) * np.pi / 30, 128, center)
    sinogram *= 1.5 / sinogram.max()
    counts = rng.poisson(5000 * np.exp(-sinogram))
    counts[:, 77] = 0
    noisy = sinogram + rng.normal(0, 0.02, sinogram.shape)
    assert infer_values(counts) == infer_values(counts / 3) == "counts"
    assert infer_values(counts / 5000) == infer_values(counts / 7000) == "transmission"
    for attenuation in (noisy, sinogram / 2, 300 * noisy, (1e4 * sinogram + 500).astype("u2")):
        assert infer_values(attenuation) == "attenuation"


def test_counts_between_slits():
    counts = np.pad(5000 * np.exp(-EXACT), ((0, 0), (0, 0), (30, 30)), "edge")
    counts[..., :10] = counts[..., -10:] = 100
    counts = np.random.default_rng(0).poisson(counts)
    assert infer_values(counts) == "counts"
    assert abs(np.mean(to_attenuation(counts)[..., 30:-30] - EXACT)) < 0.01


def test_a_guess_is_called_one():
    with pytest.warns(UserWarning, match="guess"):
        assert infer_values(np.random.default_rng(0).poisson(900, (50, 64))) == "counts"


def test_stripes_go_and_missing_rays_stay():
    striped = EXACT.copy()
    striped[..., [25, 50, 51, 90]] += [0.2, -0.15, -0.2, 0.3]
    striped[5, 1, 60] = striped[7, 2] = np.nan
    result = remove_stripes(striped)
    known = ~np.isnan(striped)
    assert_array_equal(~np.isnan(result), known)
    before, after = (relative_error(data[known], EXACT[known]) for data in (striped, result))
    assert after < 0.3 * before
    assert_allclose(remove_stripes(striped[:, 1]), result[:, 1], atol=1e-6)


def test_binning_skips_missing_rays():
    data = np.arange(15.0).reshape(1, 3, 5)
    data[0, 0, 0] = data[0, :2, 2:4] = np.nan
    assert_array_equal(bin_pixels(data, 2), [[[4, np.nan]]])
    assert_array_equal(bin_pixels(data[:, 2], 2), [[10.5, 12.5]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: to_attenuation(EXACT, "density"), "values"),
        (lambda: to_attenuation(EXACT, "transmission", flat=EXACT[0]), "apply to counts"),
        (lambda: to_attenuation(EXACT, flat=EXACT[0, :2]), "flat must have shape"),
        (lambda: to_attenuation(EXACT[0, 0]), "data must be"),
        (lambda: remove_stripes(EXACT, 4), "window must be odd"),
        (lambda: bin_pixels(EXACT, 0), "factor"),
        (lambda: bin_pixels(EXACT, 129), "factor"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("count", [*range(1, 14), 21, 25, 27])
def test_quick_medians_are_exact(count):
    values = np.random.default_rng(count).integers(0, 30, (count, 3, 6000)).astype("f4")
    np.testing.assert_array_equal(median_of_few(values), np.median(values, axis=0))
    lines, window = values[0].T[:40].T, count | 1
    expected = ndimage.median_filter(lines, (1, window), mode="reflect")
    np.testing.assert_array_equal(running_median(lines, window), expected)
