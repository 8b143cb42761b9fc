"""Plans in files: the container, and one loader for each format version."""
