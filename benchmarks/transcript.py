"""Ribosomes of size 10 on a transcript with made-up rates spread over a factor of ten: DMRG against Monte Carlo.

python benchmarks/transcript.py [CODONS:ENTRY[:TOL] ...]      # 3000:0.02 takes ten minutes
"""

import sys
import time

import numpy as np

import tnasep


def main():
    for method in ("dmrg", "monte_carlo"):  # loads the compiled kernels
        tnasep.stationary_state(tnasep.OpenChain(12, (3,), entry=0.3), method=method)
    for job in sys.argv[1:] or ("300:0.02", "300:1"):
        codons, entry, tol, *_ = *map(float, job.split(":")), 1e-4
        codons = int(codons)
        chain = tnasep.OpenChain(codons, (10,), 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, codons), entry=entry)
        start, verdict = time.perf_counter(), "converged"
        try:
            state = tnasep.stationary_state(chain, method="dmrg", tol=tol)
        except tnasep.ConvergenceError as error:
            state, verdict = error.best, "NOT converged"
        print(f"{codons} codons, entry {entry}: DMRG {verdict} in {time.perf_counter() - start:.0f} s", end=", ")
        print(
            f"error {state.error:.1e}, bond {state.history[-1]['bond']}, current {state.current()[0]:.6f}", flush=True
        )
        start = time.perf_counter()
        sampled = tnasep.stationary_state(chain, method="monte_carlo", tol=1e-3 if codons < 1000 else 5e-3)
        seconds, apart = time.perf_counter() - start, np.abs(sampled.density() - state.density()).max()
        print(f"  Monte Carlo: error {sampled.error:.1e} in {seconds:.0f} s, densities within {apart:.1e}", end="; ")
        print(f"1e-4 would take {seconds * (sampled.error / 1e-4) ** 2 / 3600:.1f} hours", flush=True)


if __name__ == "__main__":
    main()
