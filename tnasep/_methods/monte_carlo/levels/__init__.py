"""Levels from the decay of time correlations in the stationary state."""
