"""Averages over replicas: stationary states, states at given times, and correlations between two times."""
