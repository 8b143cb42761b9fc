"""``fastkr demo``."""

import argparse
from pathlib import Path

import numpy as np

from fastkr.cli.compile import run as fill_cache
from fastkr.cli.console import Console
from fastkr.cli.panels import side_by_side
from fastkr.cli.specimen import Specimen
from fastkr.comparison.trials import HEADING, methods, prior_settings
from fastkr.geometry import phantoms
from fastkr.geometry.parallel import ParallelBeam
from fastkr.io.optional import require

_WIDTH, _ROWS, _VIEWS, _NOISE = 160, 48, 60, 0.02  # the noise is a share of the scan's peak
_WARMING_ROWS = 8
_PANEL_DOTS, _GREYS = 240, 32  # more greys would make a large file, and show no more


def run(options: argparse.Namespace, console: Console) -> None:
    require("matplotlib.figure", "the demo's picture")
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    console.say(
        f"a rod with pores and grains: {_VIEWS} views × {_ROWS} rows × {_WIDTH} columns, "
        f"{_NOISE:.0%} noise\n\n{HEADING}{'RMSE':>9}"
    )
    specimen, geometry = Specimen(_WIDTH, _ROWS), ParallelBeam(phantoms.even_angles(_VIEWS), _WIDTH)
    truth, exact = specimen.volume(), specimen.stack(geometry)
    stack = phantoms.gaussian_noise(exact, _NOISE * exact.max(), seed=0)

    # The picture has each prior as the command runs it on such a scan: its last, coupled form.
    columns = {"truth": ("The object\na slice, and a vertical cut", _cuts(truth))}
    for method in methods(prior_settings({}, coupled=True), ("ramp", "hann")):
        method.set_up(stack[:, :_WARMING_ROWS], geometry)(range(_WARMING_ROWS))
        trial = method.tried(stack, geometry)
        error = np.sqrt(np.mean((trial.volume - truth) ** 2))
        console.say(f"{trial.line()}{error:9.4f}")
        title = f"{trial.name}\nerror {error:.3f}"
        columns[trial.name.removesuffix(", rows coupled")] = title, _cuts(trial.volume)
    path = folder / "demo.png"
    path.write_bytes(side_by_side(dict(columns.values()), (0, 1), _PANEL_DOTS, _GREYS))
    console.say(f"\nKR is kernel reconstruction, with nothing tuned by hand.\nwrote: {path}")
    console.say("\nCompiling for later runs, as `fastkr compile` does. Ctrl-C skips it.")
    try:
        fill_cache(options, console)
    except (KeyboardInterrupt, OSError, ValueError) as error:  # the demo itself has succeeded
        console.say(f"left uncompiled: {str(error) or 'interrupted'}")


def _cuts(volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return volume[_ROWS // 2], volume[:, _WIDTH // 2]
