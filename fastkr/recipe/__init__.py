"""From a scan and options to all that a reconstruction needs, for arrays and files alike."""
