"""From what a detector records to the line integrals that reconstruction takes."""

from fastkr.prep.air import level_air
from fastkr.prep.binning import bin_pixels
from fastkr.prep.center import find_center
from fastkr.prep.correction import to_attenuation
from fastkr.prep.stripes import remove_stripes
from fastkr.prep.values import infer_values

__all__ = [
    "bin_pixels",
    "find_center",
    "infer_values",
    "level_air",
    "remove_stripes",
    "to_attenuation",
]
