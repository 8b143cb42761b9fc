"""Fourier transforms and orthogonal series. Arrays in, arrays out, no checking."""
