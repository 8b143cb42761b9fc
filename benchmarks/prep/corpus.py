"""Seeded scans, sound and flawed, and what the analysis does to them and says of them.

python -m benchmarks.prep.corpus sound [--seed FIRST] [--count N]
python -m benchmarks.prep.corpus flawed [--seed FIRST] [--count ROUNDS] [NAME ...]

Images are made by FBP, so that tuning has no say, and compared with that of the exact scan.
"""

import argparse
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import fastkr
from benchmarks.prep.raw_simulation import CLEAN_KINDS, FAULTS, Exposure, Specimen
from fastkr.geometry.beam import with_views
from fastkr.geometry.missing import fill_missing
from fastkr.io import Scan
from fastkr.prep.analysis import findings_of
from fastkr.prep.pipeline.source import Source
from fastkr.tuning.survey import spread_rows
from fastkr.volume.run import file_options

KINDS = (*CLEAN_KINDS, "wound", "voids", "can", "needle", "fan")
CUT_OFF = ("truncated", "slab", "plate", "box", "half")
UNCORRECTED = dict.fromkeys(
    ["air", "remove_zingers", "mask_shaded", "mask_gaps", "mask_borders", "bound_starved"], False
) | {"unbias_logarithm": False, "select_references": False, "interpolate_flats": False}
UNCORRECTED |= {"axis_tilt": 0, "axis_along": "y"}


class Outcome(NamedTuple):
    source: Source
    geometry: object
    warnings: list

    @property
    def steps(self):
        return [step.name for step in self.source.preparation.steps if step.name != "logarithm"]


def outcome_of(exposure, folder, **options):
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        Scan(exposure.write(folder)) as scan,
    ):
        values = file_options({**exposure.specimen.scanner, **options})
        found = findings_of(source := Source.of(scan, scan.angles), values)
        (source := replace(source, preparation=found.preparation)).sample()
    return Outcome(source, found.geometry, [str(warning.message) for warning in caught])


def image_error(outcome, exposure):
    """Over the exact scan's image, less each slice's mean if its level cannot be known."""
    specimen = exposure.specimen
    data, exact = outcome.source.sample(), exposure.exact
    if data.shape[::2] != exact.shape[::2]:
        return np.inf
    exact = exact[:, spread_rows(exact.shape[1])] * exposure.scale
    seen, rows = ~np.isnan(data).all(axis=(1, 2)), np.s_[:, :: -(-data.shape[1] // 3)]
    data = np.nan_to_num(fill_missing(data, ~np.isnan(data)))[seen][rows]
    geometry = with_views(outcome.geometry, outcome.geometry.angles[seen])
    true = with_views(geometry, specimen.angles, center=specimen.center)
    with warnings.catch_warnings(action="ignore"):
        images = [
            ndimage.gaussian_filter(fastkr.fbp(*pair, size=specimen.columns), (0, 1, 1))
            for pair in ((data, geometry), (exact[rows], true))
        ]
    own, truth = (image[:, specimen.field()] for image in images)
    off = own - truth
    if specimen.kind in CUT_OFF:
        off -= off.mean(axis=1, keepdims=True)
    return float(np.linalg.norm(off) / np.linalg.norm(truth))


def sound_scan(seed):
    """An exposure, the options that it needs, and its name."""
    rng, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
    tilted = kind in ("slab", "needle")
    views = rng.integers(31, 100) if tilted else rng.choice([24, 60, 120, 200])
    degrees = rng.uniform(100, 140) if tilted else rng.choice([180, 360])
    shape = int(views), int(rng.choice([1, 2, 5, 16])), int(rng.integers(64, 260))
    specimen = Specimen(kind, seed, *shape, 360 if kind in ("half", "fan") else degrees)
    form = rng.choice(
        ["counts", "flats in time", "no flats", "line integrals", "exact", "emission"]
    )
    exposure = Exposure(specimen, 10 ** rng.uniform(2.3, 4.6)).stored_as(form)
    # An object that covers the detector's ends does not show what its values are, and says so.
    options = {"values": exposure.values} if exposure.flats is None and kind in CUT_OFF else {}
    return exposure, options, f"{seed}: {kind}, {form}, {shape}, {np.ptp(specimen.degrees):.0f}°"


def sound_result(seed, folder):
    """The scan's name, its outcome, and its image's error over that with no correction."""
    exposure, options, name = sound_scan(seed)
    outcome, ratio = outcome_of(exposure, folder, **options), 1.0
    if outcome.steps:
        plain = outcome_of(exposure, folder, **options, **UNCORRECTED)
        ratio = image_error(outcome, exposure) / image_error(plain, exposure)
    linear = ("attenuation", "emission")
    if (outcome.source.preparation.summary()["values"] in linear) != (exposure.values in linear):
        ratio = np.inf
    return name, outcome, ratio, abs(outcome.geometry.center - exposure.specimen.center)


def _listed(degrees):
    def spoil(scan):
        scan.degrees = degrees(scan.degrees)
        return scan

    return spoil


def _reordered(order):
    def spoil(scan):
        scan.data = scan.data[order(len(scan.data))]
        return scan

    return spoil


def _interlaced(count):
    return np.r_[0:count:2, 1:count:2]


def _outwards(count):
    return np.argsort(np.abs(np.arange(count) - count // 2 - 0.25))


def _shaken(scan):
    scan.data = scan.shot(np.exp(-scan.specimen.line_integrals(scan.rng.normal(0, 1.5, 120))))
    return scan


def _changed(scan):
    parts = scan.specimen.spheroids
    scan.specimen.spheroids = parts[:1] + [(1.2 * x, 1.2 * y, *rest) for x, y, *rest in parts[1:]]
    scan.data[60:] = scan.shot(np.exp(-scan.specimen.line_integrals()))[60:]
    return scan


def _striped(scan):
    scan.flats = (scan.flats * scan.rng.normal(1, 0.03, scan.flats.shape[1:])).astype("u2")
    return scan


def _phase(change):
    def spoil(scan):
        scan.stored_as("line integrals")
        scan.data = change(-8 * scan.data / scan.exact.max()).astype("f4")
        return scan

    return spoil


def _scaled(form, gain):
    def spoil(scan):
        scan.stored_as(form)
        time, place = np.linspace(0, 1, len(scan.data)), np.linspace(-1, 1, scan.data.shape[2])
        dark = 0 if scan.darks is None else scan.darks.mean()
        scan.data = ((scan.data - dark) * gain(time[:, None, None], place) + dark).astype("f4")
        return scan

    return spoil


def _padded(scan):
    scan.offset(1.0)
    source = np.arange(scan.data.shape[2]) - scan.rng.normal(0, 3, (120, 1, 1)).round()
    scan.data *= (source >= 0) & (source < len(source[0, 0]))
    return scan


def _pillars(scan):
    parts, far = scan.specimen.spheroids, scan.specimen.columns
    scan.specimen.spheroids = parts + [(s * far, s * far, 0, far / 8, np.inf, 0.1) for s in (1, -1)]
    scan.data = scan.shot(np.exp(-scan.specimen.line_integrals()))
    return scan


def _dim(scan):
    scan.beam = scan.beam * 8 / scan.beam.mean()
    scan.data, scan.darks = scan.rng.poisson(scan.beam * np.exp(-scan.exact)).astype("u2"), None
    scan.flats = scan.rng.poisson(scan.beam, (100, *scan.beam.shape)).astype("u2")
    return scan


# A flaw: the turn in degrees, what spoils the scan, and what a warning must say. With no words the
# flaw must be mended.
FLAWS = {name: (180, spoil, "") for name, spoil in FAULTS.items()} | {
    "370 as 360": (370, _listed(lambda own: own * 360 / 370), "span about 3(6[89]|7[012])"),
    "192 as 180": (192, _listed(lambda own: own * 180 / 192), "span about 1(89|9)"),
    "360 as 180": (360, _listed(lambda own: own / 2), "span about 360"),
    "180 as 360": (180, _listed(lambda own: own * 2), "span about 180"),
    "interlaced": (180, _reordered(_interlaced), "2 interlaced"),
    "dose-symmetric": (180, _reordered(_outwards), "dose-symmetric"),
    "shuffled": (180, _reordered(np.random.default_rng(0).permutation), "fit no object"),
    "other direction": (360, _listed(np.negative), "other direction"),
    "shaken": (180, _shaken, "give --align"),
    "changed": (360, _changed, "half turns fits one, but they differ"),
    "stripes": (180, _striped, "--remove-stripes"),
    "wrapped": (180, _phase(lambda own: np.angle(np.exp(1j * own))), "wrapped"),
    "differential": (180, _phase(lambda own: np.gradient(own, axis=2)), "derivative"),
    "bleached": (360, _scaled("emission", lambda time, _: 1.25 - time / 2), "faded"),
    "absorbed": (360, _scaled("emission", lambda _, place: np.exp(-place)), "differ|every view"),
    "vignetted": (360, _scaled("no flats", lambda _, place: 1 - 0.7 * place**2), "ends are dark"),
    "slits": (360, _scaled("no flats", lambda _, x: np.clip(12 - 12.5 * abs(x), 0.05, 1)), ""),
    "spikes": (180, lambda scan: scan.stored_as("emission").zingers(0.001), ""),
    "padding": (180, _padded, ""),
    "pillars": (180, _pillars, "shade"),
    "few photons": (180, _dim, "few photons"),
}


def _follow(advice, exposure):
    """Do as a warning says, and give the options that it names. None if it gives no advice."""
    degrees = exposure.degrees
    if span := re.search(r"span about (\d+)°, and not (\d+)°", advice):
        exposure.degrees = degrees * int(span[1]) / int(span[2])
    elif count := re.search(r"(\d) interlaced", advice):
        exposure.degrees = np.concatenate(
            [degrees[k :: int(count[1])] for k in range(int(count[1]))]
        )
    elif "dose-symmetric" in advice:
        exposure.degrees = degrees[_outwards(len(degrees))]
    elif "negate" in advice:
        exposure.degrees = -degrees
    else:
        flags = {"--align": {"align": True}, "--remove-stripes": {"stripes": 11}}
        flags |= {"--air": {"air": True}, "--axis-tilt auto": {"axis_tilt": "auto"}}
        return next((options for flag, options in flags.items() if flag in advice), None)
    return {}


def flawed_result(name, seed, folder):
    """The outcome, whether it is the right one, and the worst that its advice does to the error."""
    (degrees, spoil, words), rng = FLAWS[name], np.random.default_rng([seed, 3])
    kind = "fan" if name == "other direction" else rng.choice(["whole", "grains"])
    shape = 120, int(rng.choice([2, 6])), int(rng.integers(110, 200))
    exposure = spoil(Exposure(Specimen(kind, seed, *shape, degrees)))
    outcome = outcome_of(exposure, folder)
    error, worst = image_error(outcome, exposure), 0.0
    if words:
        right = bool(re.search(words, " ".join(outcome.warnings + outcome.steps)))
    else:
        clean = Exposure(Specimen(kind, seed, *shape, degrees))
        clean = clean.stored_as("emission") if exposure.values == "emission" else clean
        right = error < 1.5 * image_error(outcome_of(clean, folder), clean) + 0.02
    for advice in outcome.warnings:
        if (options := _follow(advice, exposure)) is not None:
            worst = max(
                worst, image_error(outcome_of(exposure, folder, **options), exposure) / error
            )
    return outcome, right, worst


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["sound", "flawed"])
    parser.add_argument("names", nargs="*", help="only the flaws with these words")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int)
    options = parser.parse_args()
    seeds = range(
        options.seed, options.seed + (options.count or {"sound": 150}.get(options.what, 1))
    )
    with tempfile.TemporaryDirectory() as folder:
        if options.what == "sound":
            results = [sound_result(seed, Path(folder)) for seed in seeds]
            for name, outcome, ratio, miss in results:
                if outcome.warnings or ratio > 1.005 or miss > 1:
                    print(
                        name,
                        outcome.steps,
                        f"×{ratio:.3f}, centre {miss:.1f} off",
                        outcome.warnings,
                    )
            _, outcomes, ratios, misses = zip(*results, strict=True)
            print(
                f"Of {len(seeds)} sound scans, {sum(bool(own.warnings) for own in outcomes)} get a "
                f"warning and {sum(bool(own.steps) for own in outcomes)} a correction. The worst "
                f"error is {max(ratios):.3f} of that with none. The centre is "
                f"{np.median(misses):.2f} columns off in the median, "
                f"and over 1 in {np.sum(np.greater(misses, 1))}."
            )
            return
        names = [own for own in FLAWS if not options.names or any(w in own for w in options.names)]
        wrong = harmful = 0
        for seed in seeds:
            for index, name in enumerate(FLAWS):
                if name in names:
                    outcome, right, worst = flawed_result(name, 100 * seed + index, Path(folder))
                    wrong, harmful = wrong + (not right), harmful + (worst > 1)
                    if not right or worst > 1:
                        print(
                            seed, name, outcome.steps, f"×{worst:.2f}", outcome.warnings, flush=True
                        )
        print(
            f"Of {len(seeds) * len(names)} flawed scans, {wrong} are not mended or named as they "
            f"should be. Advice makes {harmful} worse."
        )


if __name__ == "__main__":
    main()
