"""The HDF5 layout of the Advanced Light Source's beamline 8.3.2: a dataset for each frame.

Projections are NAME_TILE_VIEW.tif. Flats are NAMEbak_INDEX_VIEW.tif and darks
NAMEdrk_INDEX_VIEW.tif, where VIEW is the projection at which they were taken.
"""

import posixpath
import re
from collections import defaultdict
from functools import partial

import numpy as np

from fastkr._checks import warn
from fastkr.io.contents import AngleList, Contents
from fastkr.io.frames import BadFileError, Frames, Gathered
from fastkr.io.names import listing
from fastkr.io.readers.hdf5 import Hdf5, text_of
from fastkr.io.units import length

_NAME = re.compile(r"(?P<stem>.*?)(?P<kind>bak|drk|)_(?P<index>\d{4})(_(?P<view>\d{4,}))?\.tiff?")


def read(file: Hdf5, name: str | None) -> Contents | None:
    series: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for path in file.tree:
        if match := _NAME.fullmatch(path):
            tile = f"_{match['index']}" if match["view"] else ""
            # Flats with one number do not tell when they were taken.
            view = match["view"] or (-1 if match["kind"] else match["index"])
            series[match["stem"] + (match["kind"] or tile)].append((int(view), path))
    scans = [key for key in series if not key.endswith(("bak", "drk")) and len(series[key]) > 1]
    scans = [key for key in scans if name in (None, key, posixpath.dirname(key))]
    if not scans:
        return None
    if len(scans) > 1:
        raise BadFileError(
            f"{file.path} holds several scans ({listing(scans)}): name one with --dataset"
        )
    views = sorted(series[scans[0]])
    stem = _NAME.sub(r"\g<stem>", views[0][1])
    flats, darks = (sorted(series[stem + kind]) for kind in ("bak", "drk"))
    settings = file.get(posixpath.dirname(stem)).attrs

    def joined(members: list[tuple[int, str]]) -> Frames:
        return Gathered.joined(f"{file.path}:{stem}", [file.frames(path) for _, path in members])

    found = Contents("ALS", joined(views), knows_axes=True)
    found.flats, found.darks = (partial(joined, part) if part else None for part in (flats, darks))
    numbers, taken = (np.array([view for view, _ in part]) for part in (views, flats))
    if flats and taken.min() >= 0:  # those named after the last view follow it
        found.flat_places = np.searchsorted(numbers, taken + (taken >= numbers[-1]))
    count, span = (
        length(text_of(settings.get(key, "")).lstrip("-"), "") for key in ("nangles", "arange")
    )
    if count and count[0] > len(views):
        warn(f"{file.path} holds {len(views)} of its {count[0]:g} projections")
    if span:  # the last view is at the end of the range
        step = float(text_of(settings["arange"])) / ((count[0] if count else len(views)) - 1)
        found.angles = AngleList(step * numbers, "deg", f"{file.path}:arange")
    found.pixel_size = length(text_of(settings.get("pxsize", "")), "mm")
    return found
