"""``fastkr reconstruct``."""

import argparse
import io
from pathlib import Path

import numpy as np

from fastkr.backends.runtime.threads import thread_scope
from fastkr.cli.console import Console
from fastkr.cli.inputs import open_scan, run_of
from fastkr.cli.report import Transcript, report
from fastkr.cli.side_files import SUFFIXES, SideFile, files_read
from fastkr.io.optional import require
from fastkr.io.output.target import middle_slice
from fastkr.volume import reconstruct_volume


def run(options: argparse.Namespace, console: Console) -> None:
    transcript, output = Transcript(), Path(options.output)
    with transcript.listening(), open_scan(options) as scan:
        if options.preview is not None:
            pictures = require("matplotlib.image", "--preview")
        inputs = files_read(scan, options)
        preview, page = (
            None if getattr(options, what) is None else SideFile(what, options, inputs)
            for what in SUFFIXES
        )
        console.doing("analysing")
        record = reconstruct_volume(
            scan,
            options.output,
            threads=options.threads,
            backend=options.backend,
            scheduler=options.scheduler,
            resume=options.resume,
            overwrite=options.overwrite,
            progress=console.progress,
            **run_of(options),
        )
        if preview:
            image, png, marks = middle_slice(output), io.BytesIO(), {"Software": preview.mark}
            low, high = np.quantile(image, [0.002, 0.998])
            pictures.imsave(png, image, low, high, "gray", "png", metadata=marks)
            preview.write(png.getvalue())
            console.say(f"preview: {preview.path}")
        if page:
            with thread_scope(options.threads):
                html = report(
                    scan, output, record, transcript, lambda work: console.doing(f"report: {work}")
                )
            page.write(html + f"<!-- {page.mark} -->\n".encode())
            console.say(f"report: {page.path}")
