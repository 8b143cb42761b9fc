"""From data to coefficients: one file a solver."""
