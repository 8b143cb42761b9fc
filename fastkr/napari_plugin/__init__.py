"""The napari plug-in. It uses only fastkr's public interface."""
