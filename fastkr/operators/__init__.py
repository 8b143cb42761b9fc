"""Projectors: from an image's pixels to a scan's rays, and back."""
