"""Levels from sweeps that refine the right and the left vectors together, in real numbers and without momenta."""
