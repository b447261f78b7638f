"""Levels so ill-conditioned that rounding decides their values.

Rounding splits a defective level of order p into p values, as far from it as the p-th root of the rounding. In one
sweep they look like distinct levels that are nearly defective. But they come within their own noise of each other
again and again, and distinct levels never do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import estimates, tuning
from .problems import Problem


class Cluster(NamedTuple):
    blur: float  # the largest distance of two values that may be one level
    merged: bool  # whether two of them cannot be told apart
    noise: np.ndarray  # of each value, even if the levels are distinct

    @classmethod
    def among(cls, values: np.ndarray, conditions: np.ndarray, problem: Problem) -> Cluster:
        """The `conditions` are zero for the levels that rounding does not endanger."""
        apart, reach = np.abs(values[:, None] - values), estimates.rounding_error(conditions, problem.error_model)
        pairs = (apart < reach[:, None]) & (conditions > 0) & ~np.eye(len(values), dtype=bool)
        blur = float(apart[pairs].max(initial=0.0))
        unit = np.finfo(float).eps * problem.scale * conditions
        merged = bool((apart < tuning.MERGED_WITHIN * unit[:, None])[pairs].any())
        return cls(blur, merged, np.minimum(tuning.CLUSTER_NOISE * unit, blur))
