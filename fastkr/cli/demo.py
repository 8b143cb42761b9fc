"""``fastkr demo``."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from fastkr.api.filtered import fbp
from fastkr.cli.console import Console
from fastkr.core.plan import Plan
from fastkr.geometry import phantoms
from fastkr.geometry.parallel import ParallelBeam
from fastkr.io.optional import require
from fastkr.tuning import tune

Result = TypeVar("Result")
_WIDTH, _VIEWS, _NOISE = 192, 60, 0.02  # the noise is a share of the sinogram's peak


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def run(options: argparse.Namespace, console: Console) -> None:
    figures = require("matplotlib.figure", "the demo's picture")
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    phantom, angles = phantoms.shepp_logan(), phantoms.even_angles(_VIEWS)
    truth, exact = phantom.image(_WIDTH), phantom.sinogram(angles, _WIDTH)
    sinogram = phantoms.gaussian_noise(exact, _NOISE * exact.max(), seed=0)
    console.say(f"Shepp–Logan phantom: {_VIEWS} views × {_WIDTH} columns, {_NOISE:.0%} noise")

    start = time.perf_counter()
    choice = tune(sinogram, ParallelBeam(angles, _WIDTH))
    plan = Plan(choice.geometry, choice.kernel, choice.nu)
    console.say(
        f"tuned and planned in {time.perf_counter() - start:.1f} s, with any compiling: "
        f"kernel width {choice.width:.2f} pixels, nu {choice.nu:.3g}"
    )
    methods: dict[str, Callable[[], np.ndarray]] = {
        "FBP, ramp": lambda: fbp(sinogram, angles),
        "FBP, Hann": lambda: fbp(sinogram, angles, "hann"),
        "KR": lambda: plan.reconstruct(sinogram),
    }
    panels = {"Truth": truth}
    for name, method in methods.items():
        method()  # so that compiling is not timed
        image, seconds = _timed(method)
        error = np.sqrt(np.mean((image - truth) ** 2))
        console.say(f"{name:10} RMSE {error:.4f}  {1e3 * seconds:6.1f} ms a slice")
        panels[f"{name}: RMSE {error:.3f}"] = image

    figure = figures.Figure(figsize=(16, 3.4), layout="constrained")
    *places, last = figure.subplots(1, len(panels) + 1)
    for place, (title, image) in zip(places, panels.items(), strict=True):
        place.imshow(image, cmap="gray", vmin=0, vmax=0.6)
        place.set_title(title)
    deviation = plan.fit(sinogram).std()
    figure.colorbar(last.imshow(np.ma.masked_equal(deviation, 0), cmap="viridis"), shrink=0.85)
    last.set_title("KR's uncertainty (1σ)")
    for place in (*places, last):
        place.set_axis_off()
    figure.savefig(folder / "demo.png", dpi=100)
    console.say(f"wrote: {folder / 'demo.png'}")
