"""The angles of a scan, from lists and from its own files."""
