"""From a scan's file to a volume's, slab by slab."""

from fastkr.volume.preview import Preview
from fastkr.volume.run import reconstruct_volume

__all__ = ["Preview", "reconstruct_volume"]
