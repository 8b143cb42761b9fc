"""From what a detector stored to line integrals, with its bad rays mended or left out."""
