"""The sections of the page that ``--report`` writes."""
