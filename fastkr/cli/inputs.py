"""The scan, the model and the run that the options describe."""

import argparse
import os
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from fastkr.io import Scan
from fastkr.io.options import SCAN_OPTIONS
from fastkr.recipe.raw import file_option_groups
from fastkr.volume.options import OUTPUT_OPTIONS
from fastkr.volume.replay import Replay


def open_scan(options: argparse.Namespace, path: str | os.PathLike[str] | None = None) -> Scan:
    given = {option.name: getattr(options, option.name) for option in SCAN_OPTIONS}
    if options.angle_range:
        ends = np.radians(options.angle_range)
        given["angles"] = partial(np.linspace, *ends, endpoint=options.endpoint)
    if getattr(options, "recipe", None):
        recorded = Replay(options.recipe).keywords
        given = {name: recorded.get(name) if own is None else own for name, own in given.items()}
    return Scan(path or options.input, **given)


def model_of(options: argparse.Namespace) -> dict[str, Any]:
    """Of the options that this command has."""
    names = (option.name for option in chain(*file_option_groups().values()))
    return {name: getattr(options, name) for name in names if name in options}


def output_of(options: argparse.Namespace) -> dict[str, Any]:
    """Those that were given."""
    return {
        own.name: getattr(options, own.name) for own in OUTPUT_OPTIONS if own.name in options.given
    }


def run_of(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `reconstruct_volume` that choose the volume."""
    model, keywords = model_of(options), {"rows": options.rows, **output_of(options)}
    if not options.recipe:
        return keywords | model
    # A flag overrides a recipe even with its default value, which a keyword cannot.
    replay = Replay(options.recipe)
    replay.override({name: value for name, value in model.items() if name in options.given})
    return {**keywords, "recipe": replay, "mask": options.mask}
