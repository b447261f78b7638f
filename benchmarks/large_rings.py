"""Gaps of large rings by DMRG, against the Bethe ansatz. Errors are relative to Re E.

python benchmarks/large_rings.py [JOB ...] [--threads 1]
"""

import argparse
import resource
import time

import tnasep
from tnasep import Ring

JOBS = {  # ring, levels at m = 1 (None: the gap over all momenta), tolerance
    "100": (Ring(100, (50,), (1,)), None, 1e-6),
    "256": (Ring(256, (128,), (1,)), None, 1e-4),
    "48": (Ring(48, (8, 8), (2, 3)), 2, 1e-6),
    "72": (Ring(72, (12, 12), (2, 3)), 1, 1e-3),
    "512": (Ring(512, (256,), (1,)), None, 1e-4),
    "96": (Ring(96, (16, 16), (2, 3)), 1, 1e-3),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS)[:4])
    parser.add_argument("--threads", type=int)
    parser.add_argument("--max-memory", type=float)
    arguments = parser.parse_args()
    tnasep.gap(Ring(36, (6, 6), (2, 3)), 1, method="dmrg")  # loads the compiled kernels
    for ring, k, tol in (JOBS[name] for name in arguments.jobs):
        limits = {"method": "dmrg", "tol": tol, "threads": arguments.threads, "max_memory": arguments.max_memory}
        start = time.perf_counter()
        try:
            levels = tnasep.spectrum(ring, k, 1, **limits) if k else [tnasep.gap(ring, **limits)]
        except tnasep.ConvergenceError as error:
            print(error)
            levels = error.best if k else [error.best]
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{ring}, tol={tol:g}: {seconds:.0f} s, peak so far {peak:.1f} GB")
        for level, truth in zip(levels, tnasep.spectrum(ring, len(levels), 1, method="bethe"), strict=True):
            true, reported = abs(level.value - truth.value) / truth.value.real, level.error / truth.value.real
            print(f"  {level}: error {true:.1e}, reported {reported:.1e}, bond {level.history[-1]['bond']}", flush=True)


if __name__ == "__main__":
    main()
