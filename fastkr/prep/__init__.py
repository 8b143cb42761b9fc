"""From what a detector records to the line integrals that reconstruction takes."""

from fastkr.prep.air.levelling import level_air
from fastkr.prep.alignment.axis import find_shifts, find_tilt
from fastkr.prep.alignment.step import align_views
from fastkr.prep.center import find_center
from fastkr.prep.detector.binning import bin_pixels
from fastkr.prep.detector.correction import to_attenuation
from fastkr.prep.detector.marks import mask_gaps
from fastkr.prep.detector.orientation import is_axis_along_x
from fastkr.prep.detector.references import select_references
from fastkr.prep.detector.shade import mask_shaded
from fastkr.prep.detector.starved import bound_starved
from fastkr.prep.detector.values import infer_values
from fastkr.prep.detector.zingers import remove_zingers
from fastkr.prep.hardening import correct_hardening, find_hardening
from fastkr.prep.judging.consistency import check_consistency
from fastkr.prep.phase import retrieve_phase
from fastkr.prep.stripes.removal import remove_stripes

__all__ = [
    "align_views",
    "bin_pixels",
    "bound_starved",
    "check_consistency",
    "correct_hardening",
    "find_center",
    "find_hardening",
    "find_shifts",
    "find_tilt",
    "infer_values",
    "is_axis_along_x",
    "level_air",
    "mask_gaps",
    "mask_shaded",
    "remove_stripes",
    "remove_zingers",
    "retrieve_phase",
    "select_references",
    "to_attenuation",
]
