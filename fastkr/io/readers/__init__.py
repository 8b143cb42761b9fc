"""One file for each format of scan."""
