"""``fastkr reconstruct``."""

import argparse
from pathlib import Path

import numpy as np

from fastkr.backends.runtime.threads import thread_scope
from fastkr.cli.console import Console
from fastkr.cli.inputs import model_of, open_scan
from fastkr.cli.report import Transcript, report
from fastkr.io.optional import require
from fastkr.io.output.protection import protect_inputs
from fastkr.io.output.target import middle_slice
from fastkr.volume import reconstruct_volume

_SUFFIXES = {"preview": (".png",), "report": (".html", ".htm")}


def run(options: argparse.Namespace, console: Console) -> None:
    transcript, output = Transcript(), Path(options.output)
    with transcript.listening(), open_scan(options) as scan:
        if options.preview is not None:
            require("matplotlib.image", "--preview")
        preview, page = (_side_file(name, options, scan.inputs) for name in _SUFFIXES)
        record = reconstruct_volume(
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
        mode = "wb" if options.overwrite or options.resume else "xb"  # one may have appeared since
        if preview:
            image = middle_slice(output)
            low, high = np.quantile(image, [0.002, 0.998])
            with preview.open(mode) as file:
                pictures = require("matplotlib.image", "--preview")
                pictures.imsave(file, image, format="png", cmap="gray", vmin=low, vmax=high)
            console.say(f"preview: {preview}")
        if page:
            with thread_scope(options.threads):
                html = report(scan, output, record, transcript)
            with page.open(mode) as file:
                file.write(html)
            console.say(f"report: {page}")


def _side_file(name: str, options: argparse.Namespace, inputs: list[Path]) -> Path | None:
    """Where the preview or the report goes, if it is asked for. By default beside the output."""
    given, suffixes, output = getattr(options, name), _SUFFIXES[name], Path(options.output)
    if given is None:
        return None
    path = Path(given) if given else output.with_suffix(suffixes[0])
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"--{name} must end in {suffixes[0]}, not {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the {name}'s folder {path.parent} does not exist")
    if path.resolve().is_relative_to(output.resolve()):
        raise ValueError(f"--{name} must be outside the output folder {options.output}")
    protect_inputs(inputs, path)
    if path.is_dir():
        raise FileExistsError(f"{path} is a folder, so it cannot be the {name}")
    if path.exists() and not (options.overwrite or options.resume):
        raise FileExistsError(f"{path} exists: give --overwrite to replace it")
    return path
