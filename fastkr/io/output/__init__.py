"""Volumes that appear only when they are complete, and can be resumed until then."""
