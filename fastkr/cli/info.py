"""``fastkr info``."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastkr.backends.threads import active_threads, thread_scope
from fastkr.cli.console import Console
from fastkr.cli.inputs import open_scan
from fastkr.core.plan import estimate
from fastkr.geometry.parallel import ParallelBeam
from fastkr.io.angles import LIST_SUFFIXES, read_angles
from fastkr.kernels.gaussian import Gaussian
from fastkr.volume.run import describe
from fastkr.volume.settings import Settings, slab_size
from fastkr.volume.source import Source

# Tuning can take longer than planning, so a typical outcome stands in for it.
_TYPICAL_WIDTH, _TYPICAL_NU = 1.2, 1e-4


def run(options: argparse.Namespace, console: Console) -> None:
    path = Path(options.input)
    if path.suffix.lower() in LIST_SUFFIXES and path.is_file():
        degrees = np.degrees(read_angles(path))
        console.say(f"a list of {len(degrees)} angles\n{_describe_angles(degrees)}")
        return
    given = ("center", "size", "support", "gamma", "nu", "solver")
    settings = Settings(**{name: getattr(options, name) for name in given})
    with thread_scope(options.threads), open_scan(options) as scan:
        source = Source(scan, options.values, options.rows, options.bin, None)
        for line in list(_findings(source, settings)):  # all of them, or only the error
            console.say(line)


def _findings(source: Source, settings: Settings) -> Iterator[str]:
    scan = source.scan
    yield from describe(scan)
    if scan.pixel_size:
        yield f"pixel size: {scan.pixel_size:g} {scan.pixel_unit}".strip()
    yield f"values: {source.settle_values()}"
    sample = source.sample()
    if missing := np.isnan(sample).mean():
        yield f"missing: {missing:.2%} of the rays in {sample.shape[1]} sampled rows"
    if scan.angles is None:
        yield "angles: none; give --angles or --angle-range. What follows is for an even half turn"
        angles = np.arange(source.views) * np.pi / source.views
        if settings.center == "auto":
            settings = replace(settings, center=(scan.shape[2] - 1) / 2)
        geometry = settings.geometry(source, angles, sample)
    else:
        yield _describe_angles(np.degrees(scan.angles))
        geometry = settings.geometry(source, scan.angles, sample)
        yield f"centre: {settings.describe_center(source, geometry)}"
    yield from _needs(source, settings, geometry)


def _describe_angles(degrees: np.ndarray) -> str:
    line = f"range: {degrees.min():g}° to {degrees.max():g}°"
    if len(degrees) < 2:
        return line
    steps = np.diff(np.sort(degrees))
    if np.ptp(steps) <= 0.1 * steps.mean():
        return f"{line}, in steps of {steps.mean():.4g}°"
    return f"{line}, in steps from {steps.min():.3g}° to {steps.max():.3g}°"


def _needs(source: Source, settings: Settings, geometry: ParallelBeam) -> Iterator[str]:
    size = settings.size or geometry.field_size
    yield f"volume: {source.slices} × {size} × {size}, {_bytes(4 * source.slices * size**2)}"
    kernel = Gaussian(settings.gamma or (source.width / 2 / _TYPICAL_WIDTH) ** 2 / 2)
    nu = _TYPICAL_NU if settings.nu is None else settings.nu
    try:
        plan = estimate(geometry, kernel, nu, settings.solver)
        slices, slabs = slab_size(source, size, active_threads())
    except MemoryError as error:
        yield f"memory: {error}"
        return
    yield f"solver: {plan.solver}"
    yield (
        f"memory: about {_bytes(plan.memory + slabs)}, "
        f"of which {_bytes(slabs)} is for slabs of {slices} slices"
    )


def _bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
