"""Where the rotation axis is.

The view at φ + π is the view at φ, mirrored about the axis. Where a scan holds both, they are
matched. Otherwise the mirrored half turn must join the measured one as smoothly as an object
of bounded size makes it. The details of a tilt series must come out sharp.

A constant here with no derivation is empirical. tests/prep/test_centering.py holds them to a
quarter of a column, and no program calibrates them one by one.
"""

from fastkr.prep.center.finder import Axis, find_center, locate_axis

__all__ = ["Axis", "find_center", "locate_axis"]
