"""Kinetic Monte Carlo in continuous time, with a 99% bound on the error of all observables at once."""

from .steady import stationary
from .transient import evolve

__all__ = ["evolve", "stationary"]
