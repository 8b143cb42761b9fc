"""From a scan's file to a volume's, slab by slab."""

from fastkr.volume.run import reconstruct_volume

__all__ = ["reconstruct_volume"]
