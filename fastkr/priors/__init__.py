"""What is assumed of the object: one file or folder a prior."""
