"""The scan and the model that the options describe."""

import argparse
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from fastkr.io import Scan
from fastkr.io.options import SCAN_OPTIONS
from fastkr.prep.pipeline.table import step_options
from fastkr.recipe.options import option_groups
from fastkr.volume.replay import Replay


def open_scan(options: argparse.Namespace) -> Scan:
    given = {option.name: getattr(options, option.name) for option in SCAN_OPTIONS}
    if options.angle_range:
        ends = np.radians(options.angle_range)
        given["angles"] = partial(np.linspace, *ends, endpoint=options.endpoint)
    if getattr(options, "recipe", None):
        recorded = Replay(options.recipe).keywords
        given = {name: recorded.get(name) if own is None else own for name, own in given.items()}
    return Scan(options.input, **given)


def model_of(options: argparse.Namespace) -> dict[str, Any]:
    """Of the options that this command has."""
    names = (option.name for option in chain(step_options(), *option_groups().values()))
    return {name: getattr(options, name) for name in names if name in options}
