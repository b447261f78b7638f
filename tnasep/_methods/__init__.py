"""The solvers. None imports another."""
