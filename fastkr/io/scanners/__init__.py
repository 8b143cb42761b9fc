"""Laboratory scanners' own files: a reader for each vendor, and what they share."""
