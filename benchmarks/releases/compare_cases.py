"""What compare.py times. Both commits run this file, so it uses only release 0.1's public names.

A case's function does the untimed work for a `Size`, in a scratch folder, and returns a `Job`.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

import fastkr
from fastkr import edges, phantoms

HEAD = phantoms.shepp_logan()
PHOTONS, PEAK_ATTENUATION = 20_000, 2.0  # of scans that are counted


class Size(NamedTuple):
    views: int
    width: int
    rows: int = 1
    noise: float = 0.01  # of the sinogram's peak


class Job(NamedTuple):
    run: Callable  # what is timed
    truth: np.ndarray | None = None  # of each slice that `run` returns
    read: Callable | None = None  # gives the slices, if `run` does not
    reset: Callable | None = None  # untimed, before each run


class Case(NamedTuple):
    set_up: Callable[[Size], Job]
    size: Size
    reference: str | None = None  # a case of the same group, which is timed at this one's size


class Scan(NamedTuple):
    data: np.ndarray  # one sinogram if there is one row
    geometry: fastkr.ParallelBeam
    truth: np.ndarray
    weights: np.ndarray | None = None


true_image = lru_cache(2)(HEAD.image)


def simulate(size, angles=None, center=None, margin=0):
    """One object with other noise in each row. It is `margin` columns too wide at each end."""
    angles = phantoms.even_angles(size.views) if angles is None else angles
    whole, seen = size.width + 2 * margin, slice(margin, margin + size.width)
    clean = HEAD.sinogram(angles, whole, center)[:, seen]
    data = np.random.default_rng(0).standard_normal((len(angles), size.rows, size.width), "f4")
    data *= size.noise * clean.max()
    data += clean[:, None]
    geometry = fastkr.ParallelBeam(angles, size.width, center)
    return Scan(data[:, 0] if size.rows == 1 else data, geometry, true_image(whole)[seen, seen])


def count_photons(size):
    """Counts, their scan without noise, and the attenuation of one unit of its data."""
    scan = simulate(size._replace(noise=0))
    unit = PEAK_ATTENUATION / scan.data.max()
    return np.random.default_rng(0).poisson(PHOTONS * np.exp(-unit * scan.data)), scan, unit


def tuned_model(scan):
    choice = fastkr.tune(scan.data, scan.geometry, weights=scan.weights)
    return choice.geometry, choice.kernel, choice.nu


def applying(plan, scan):
    width = len(scan.truth)
    out = np.zeros((*scan.data.shape[1:-1], width, width), np.float32)
    return Job(
        partial(plan.reconstruct, scan.data, out, weights=scan.weights, size=width), scan.truth
    )


def planned(scan):
    return applying(fastkr.Plan(*tuned_model(scan)), scan)


def tuning(size):
    scan = simulate(size)
    return Job(partial(fastkr.tune, scan.data, scan.geometry))


def planning(size):
    return Job(partial(fastkr.Plan, *tuned_model(simulate(size))))


def one_call(size, method=fastkr.reconstruct):
    scan = simulate(size)
    return Job(partial(method, scan.data, scan.geometry.angles), scan.truth)


def file_to_file(size):
    import h5py
    import tifffile

    from fastkr.volume import reconstruct_volume

    counts, scan, unit = count_photons(size)
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = counts.reshape(size.views, size.rows, size.width).astype("u2")
        file["exchange/data_white"] = np.full((1, size.rows, size.width), PHOTONS, "u2")
        file["exchange/theta"] = np.degrees(scan.geometry.angles)
    run = partial(reconstruct_volume, "scan.h5", "volume.tif", size=size.width, overwrite=True)
    return Job(run, unit * scan.truth, partial(tifffile.imread, "volume.tif"))


def ideal(size):
    return planned(simulate(size))


def jitter(size, share):
    """Encoder angles, each off by up to that share of a step."""
    steps = np.arange(size.views) + np.random.default_rng(1).uniform(-share, share, size.views)
    return planned(simulate(size, steps * np.pi / size.views))


def odd_step(size):
    """A step that does not divide 180°: the last view is 0.4 of a step short of it."""
    return planned(simulate(size, np.arange(size.views) * np.pi / (size.views - 0.6)))


def golden(size):
    return planned(simulate(size, phantoms.golden_angles(size.views)))


def misaligned(size, end_view=False, off_centre=False):
    angles = np.linspace(0, np.pi, size.views + 1) if end_view else None
    center = (size.width - 1) / 2 + size.width // 50 + 0.3 if off_centre else None
    return planned(simulate(size, angles, center))


def few_nans(size):
    """Five in each row, at other places in each."""
    scan, rng = simulate(size), np.random.default_rng(1)
    views, columns = (
        rng.integers(count, size=(5, size.rows)) for count in (size.views, size.width)
    )
    scan.data.reshape(size.views, size.rows, -1)[views, np.arange(size.rows), columns] = np.nan
    return planned(scan)


def dead_columns(size, places, length=1):
    """Runs of `length` columns, which begin at those shares of the detector."""
    scan = simulate(size)
    for place in places:
        scan.data[..., int(place * size.width) :][..., :length] = np.nan
    return planned(scan)


def poisson_weights(size):
    counts, scan, unit = count_photons(size)
    data = (np.log(PHOTONS / counts) / unit).astype(np.float32)
    return planned(scan._replace(data=data, weights=(counts / counts.mean()).astype(np.float32)))


def tilt_series(size):
    """It has 41 views, whatever the size says."""
    return planned(simulate(size, np.radians(np.linspace(-60, 60, 41))))


def edge_prior(size, truncated=False):
    scan = simulate(size, margin=size.width // 4 if truncated else 0)
    return applying(edges.EdgePlan(edges.tune(scan.data, scan.geometry)), scan)


def error_bars(size):
    """Each run has a new plan and fit, so that neither can remember the answer."""
    scan, latest = simulate(size), {}
    choice = fastkr.tune(scan.data, scan.geometry)

    def reset():
        latest["fit"] = fastkr.Plan(choice.geometry, choice.kernel, choice.nu).fit(scan.data)

    return Job(lambda: latest["fit"].std(choice.noise), reset=reset)


MODERATE = Size(360, 512)
SIZES = (180, 256), (360, 512), (720, 1024), (1500, 2048)


def ordinary(set_up, rows=32, reference="ideal", **options):
    """A case of the group `scans`. Those that release 0.1 is slow at have few rows."""
    return Case(partial(set_up, **options), Size(400, 576, rows), reference)


GROUPS = {
    "basics": {
        "tune": Case(tuning, MODERATE),
        "plan": Case(planning, MODERATE),
        "one-call": Case(one_call, MODERATE),
        "slice": Case(ideal, MODERATE),
        "fbp": Case(partial(one_call, method=fastkr.fbp), MODERATE),
        "edges": Case(edge_prior, Size(180, 256)),
        "file-to-file": Case(file_to_file, MODERATE._replace(rows=64)),
    },
    "sizes": {
        f"{kind}-{views}x{width}-{percent}%": Case(set_up, Size(views, width, rows, percent / 100))
        for views, width in SIZES
        for percent in (0.1, 1)
        for kind, set_up, rows in (("stack", ideal, 32), ("slice", ideal, 1), ("plan", planning, 1))
    },
    "scans": {
        "ideal": ordinary(ideal, reference=None),
        "jitter-2%": ordinary(jitter, 4, share=0.02),
        "jitter-15%": ordinary(jitter, 4, share=0.15),
        "odd-step": ordinary(odd_step, 4),
        "golden": ordinary(golden, 4),
        "end-view": ordinary(misaligned, end_view=True),
        "off-centre": ordinary(misaligned, off_centre=True),
        "end-view-off-centre": ordinary(misaligned, end_view=True, off_centre=True),
        "few-nans": ordinary(few_nans),
        "dead-columns": ordinary(dead_columns, places=(0.23, 0.46, 0.71)),
        "gap": ordinary(dead_columns, 8, places=(0.62,), length=12),
        "poisson-weights": ordinary(poisson_weights, 8),
        "tilt-series": ordinary(tilt_series, reference=None),
        "edges": ordinary(edge_prior, 2, None),
        "edges-truncated": ordinary(edge_prior, 2, None, truncated=True),
        "std": ordinary(error_bars, 1, None),
    },
}
