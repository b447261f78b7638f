"""Geometry, sizes, rates and the one list of moves. No numerics."""
