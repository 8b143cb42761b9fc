"""Whether the data fit any object, and what would make them."""
