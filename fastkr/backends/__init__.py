"""Compiled loops, transforms and threads. Arrays in, arrays out, no checking."""
