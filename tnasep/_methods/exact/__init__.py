"""The exact method: the generator as a sparse matrix over all configurations, or over one momentum sector."""

from .budget import cheap
from .evolution import evolve
from .graph import sparse_generator
from .spectra import levels, scgf
from .steady import stationary

__all__ = ["cheap", "evolve", "levels", "scgf", "sparse_generator", "stationary"]
