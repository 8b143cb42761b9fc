"""Scans in the formats of instruments, read a few rows at a time."""

from fastkr.io.angles.lists import read_angles
from fastkr.io.scan import Scan

__all__ = ["Scan", "read_angles"]
