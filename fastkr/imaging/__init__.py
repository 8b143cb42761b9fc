"""From coefficients to images, and the adjoint."""
