"""The scan that the options describe."""

import argparse
from functools import partial

import numpy as np

from fastkr.io import Scan


def open_scan(options: argparse.Namespace) -> Scan:
    angles = options.angles
    if options.angle_range:
        angles = partial(np.linspace, *np.radians(options.angle_range), endpoint=options.endpoint)
    return Scan(
        options.input,
        dataset=options.dataset,
        axes=options.axes,
        angles=angles,
        flats=options.flats,
        darks=options.darks,
    )
