"""Exclusion processes with molecules of any size, solved with tensor networks."""

from . import bethe, plot
from ._front.cumulants import cumulants
from ._front.fluctuations import scgf
from ._front.levels import gap, spectrum
from ._front.operators import generator, projector, sparse_generator
from ._front.rate_function import rate_function
from ._front.rates import read_rates
from ._front.scaling import gap_scaling
from ._front.scan import scan
from ._front.starts import block, uniform
from ._front.states import evolve, stationary_state
from ._front.storage import load, save
from ._front.two_time import two_time_correlation
from ._model.geometry import OpenChain, Ring, Segment
from ._results.errors import ConvergenceError
from ._results.fluctuations import Cumulants, RateFunction
from ._results.level import Level
from ._results.run import Run
from ._results.scaling import Scaling
from ._results.state import State
from ._results.two_time import TwoTimeCorrelation

__all__ = [
    "ConvergenceError",
    "Cumulants",
    "Level",
    "OpenChain",
    "RateFunction",
    "Ring",
    "Run",
    "Scaling",
    "Segment",
    "State",
    "TwoTimeCorrelation",
    "bethe",
    "block",
    "cumulants",
    "evolve",
    "gap",
    "gap_scaling",
    "generator",
    "load",
    "plot",
    "projector",
    "rate_function",
    "read_rates",
    "save",
    "scan",
    "scgf",
    "sparse_generator",
    "spectrum",
    "stationary_state",
    "two_time_correlation",
    "uniform",
]
