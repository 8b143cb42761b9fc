"""Carry a cone-beam scan to a stack of parallel sinograms, and their images to slices."""
