"""A tilted axis, and views that have moved."""
