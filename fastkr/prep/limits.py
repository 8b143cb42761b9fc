"""What every part of the analysis holds evidence to."""

SIGMAS = 4  # by which anything must stand out from the noise
CERTAIN_SIGMAS = 5.5  # where very many places are searched, or the noise itself is a rough guess
LEAST_VIEWS, LEAST_COLUMNS = 8, 24  # that views can be compared with
LEAST_SERIES = 12  # views, in which a sudden change can be told from a slow one
LEAST_MEASURED = 0.5  # the share of its rays that a row or a view needs
FAINT = 0.02  # of the contrast: levels that differ by less are the same
RAYS_AT_ONCE = 4_000_000  # bounds the memory of a look at many rows
