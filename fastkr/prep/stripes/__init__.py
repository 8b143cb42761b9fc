"""Stripes in a sinogram, which become rings in the image."""
