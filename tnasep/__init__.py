"""Exclusion processes with molecules of any size, solved with tensor networks."""

from ._model.geometry import OpenChain, Ring, Segment
from ._results.errors import ConvergenceError
from ._results.level import Level
from ._results.run import Run
from ._results.state import State

__all__ = ["ConvergenceError", "Level", "OpenChain", "Ring", "Run", "Segment", "State"]
