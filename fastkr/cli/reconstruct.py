"""``fastkr reconstruct``."""

import argparse
from pathlib import Path

import numpy as np

from fastkr.cli.console import Console
from fastkr.cli.inputs import model_of, open_scan
from fastkr.io.optional import require
from fastkr.io.output import middle_slice
from fastkr.volume import reconstruct_volume


def run(options: argparse.Namespace, console: Console) -> None:
    with open_scan(options) as scan:
        preview = None if options.preview is None else _preview_path(options)
        reconstruct_volume(
            scan,
            options.output,
            rows=options.rows,
            recipe=options.recipe,
            threads=options.threads,
            scheduler=options.scheduler,
            resume=options.resume,
            overwrite=options.overwrite,
            progress=console.progress,
            **model_of(options),
        )
    if preview:
        image = middle_slice(Path(options.output))
        low, high = np.quantile(image, [0.002, 0.998])
        pictures = require("matplotlib.image", "--preview")
        pictures.imsave(preview, image, cmap="gray", vmin=low, vmax=high)
        console.say(f"preview: {preview}")


def _preview_path(options: argparse.Namespace) -> Path:
    require("matplotlib.image", "--preview")
    path = Path(options.preview) if options.preview else Path(options.output).with_suffix(".png")
    if path.suffix.lower() != ".png":
        raise ValueError(f"--preview must end in .png, not {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the preview's folder {path.parent} does not exist")
    if path.parent.resolve() == Path(options.output).resolve():
        raise ValueError(f"--preview must be outside the output folder {options.output}")
    if path.exists() and not (options.overwrite or options.resume):
        raise FileExistsError(f"{path} exists: give --overwrite to replace it")
    return path
