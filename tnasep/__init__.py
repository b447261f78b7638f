"""Exclusion processes with molecules of any size, solved with tensor networks."""

from ._front.fluctuations import scgf
from ._front.levels import gap, spectrum
from ._front.operators import generator, projector, sparse_generator
from ._front.rates import read_rates
from ._front.scaling import gap_scaling
from ._front.scan import scan
from ._front.starts import block, uniform
from ._front.states import evolve, stationary_state
from ._front.storage import load, save
from ._model.geometry import OpenChain, Ring, Segment
from ._results.errors import ConvergenceError
from ._results.level import Level
from ._results.run import Run
from ._results.scaling import Scaling
from ._results.state import State

__all__ = [
    "ConvergenceError",
    "Level",
    "OpenChain",
    "Ring",
    "Run",
    "Scaling",
    "Segment",
    "State",
    "block",
    "evolve",
    "gap",
    "gap_scaling",
    "generator",
    "load",
    "projector",
    "read_rates",
    "save",
    "scan",
    "scgf",
    "sparse_generator",
    "spectrum",
    "stationary_state",
    "uniform",
]
