"""The values that an integer volume spans, where the user has not said."""

import numpy as np

from fastkr.geometry.line_integrals import Rows
from fastkr.priors.base import Reconstructor
from fastkr.tuning.survey import full_rows

_MOST_SLICES = 6
# For each type: the share of the sample's voxels that may be clipped at each end, and the room that
# is left beyond for other slices, as a share of the span. Only 16 bits have steps to spare.
_CLIPPED_AND_ROOM = {"uint16": (0.0, 0.5), "uint8": (1e-4, 0.02)}


def window_from(sample: Rows, of_planes: Reconstructor, dtype: str) -> list[float]:
    """From rows spread over the whole scan, so that every part of a volume gets the same."""
    full = full_rows(sample.content())
    rows, one = full[:: -(-len(full) // _MOST_SLICES)], range(1)
    clipped, room = _CLIPPED_AND_ROOM[dtype]
    images = (of_planes.slab(sample.take([row]), one, one) for row in rows)
    ends = np.array([np.quantile(image, [clipped, 1 - clipped]) for image in images])
    low, high = float(ends.min()), float(ends.max())
    margin = room * (high - low) or 1.0
    return [float(f"{end:.4g}") for end in (low - margin, high + margin)]
