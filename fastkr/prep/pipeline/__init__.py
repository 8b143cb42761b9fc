"""How steps are calibrated, joined and applied to the rows of a scan."""
