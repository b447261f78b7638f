"""DMRG's arrays stay within `max_memory`, up to the moment when the best result is handed over."""

import tracemalloc

import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, OpenChain, Ring

TRANSCRIPT = OpenChain(60, (5,), 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, 60), entry=1)
JOBS = {
    "mirrored": (tnasep.gap, Ring(64, (32,), (1,))),
    "two sides": (tnasep.gap, Ring(48, (8, 8), (2, 3))),
    "many sectors": (tnasep.spectrum, Ring(40, (13,), (2,), right=0.8, left=0.3), 12),
    "stationary": (tnasep.stationary_state, TRANSCRIPT),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_peak_is_below_the_limit(name):
    (solver, *arguments), limit = JOBS[name], 4e7

    def run():
        with pytest.raises(ConvergenceError, match="max_memory") as caught:
            solver(*arguments, method="dmrg", tol=1e-12, max_memory=limit)
        assert caught.value.best

    run()  # compiles
    tracemalloc.start()
    try:
        run()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert limit / 4 < peak < limit
