"""Rays: where a scan measures."""
