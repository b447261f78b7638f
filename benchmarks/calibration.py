"""DMRG's reported errors against the true ones, on seeded random rings.

Even cases are small, and their gaps come from diagonalisation. Odd cases are so large that truncation
sets the error, and theirs come from the Bethe ansatz.

    python benchmarks/calibration.py [--cases 200] [--first 0]
"""

import argparse
import time

import numpy as np

import tnasep


def random_case(seed):
    """(ring, tol, the method of reference)"""
    rng, large = np.random.default_rng([2026, seed]), seed % 2
    classes = rng.choice([1, 2]) if large else rng.choice([1, 2, 3], p=[0.3, 0.55, 0.15])
    least, most = ({1: (24, 56), 2: (13, 17)} if large else {1: (4, 16), 2: (4, 10), 3: (5, 7)})[classes]
    tokens = rng.integers(least, most + 1)
    shares = 1 + large + rng.multinomial(tokens - (1 + large) * (classes + 1), rng.dirichlet(np.full(classes + 1, 4)))
    sizes = rng.choice([0, 1, 1, 2, 2, 3, 3, 4, 7, 10], classes)
    right, left = rng.uniform(0.5, 1.5), rng.choice([0, rng.uniform(0, 0.5), rng.uniform(0, 2)])
    ring = tnasep.Ring(shares[0] + shares[1:] @ sizes, shares[1:], sizes, right, left)
    return ring, 10.0 ** -rng.integers(3, 9), "bethe" if large else "exact"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    ratios, wrong, failed = [], 0, 0
    for seed in range(arguments.first, arguments.first + arguments.cases):
        ring, tol, method = random_case(seed)
        start = time.process_time()
        try:
            truth = tnasep.gap(ring, method=method, tol=1e-9)
            level = tnasep.gap(ring, method="dmrg", tol=tol, threads=1)
        except tnasep.ConvergenceError as error:
            failed += 1
            print(f"{seed:3} {ring} tol={tol:g}: {error}", flush=True)
            continue
        # Two levels whose real parts are within the error of each other are both the gap.
        if abs(level.value - truth.value) > 3 * level.error + truth.error or level.momentum != truth.momentum:
            own = tnasep.spectrum(ring, ring.n_classes, level.momentum, method=method, tol=1e-9)
            nearest = min(own, key=lambda other: abs(other.value - level.value))
            tied = nearest.value.real - truth.value.real <= 2 * level.error
            wrong, truth = wrong + (not tied), nearest if tied else truth
        true = max(abs(level.value - truth.value), 1e-16)
        ratios.append((true / level.error, seed % 2))
        print(
            f"{seed:3} N={ring.n_sites} L={ring.n_tokens} {ring.counts} {ring.sizes} {ring.right:.2f} {ring.left:.2f} "
            f"tol={tol:g} m={level.momentum} true={true:.1e} reported={level.error:.1e} "
            f"{time.process_time() - start:.1f} s{' MISS' * bool(true > level.error)}",
            flush=True,
        )
    values, large = np.array(ratios).T
    print(f"{len(values)} levels, {wrong} wrong, {failed} raised ConvergenceError")
    print(f"true <= reported in {np.mean(values <= 1):.1%}; largest true / reported {values.max():.2f}")
    print(f"median reported / true: {1 / np.median(values):.0f}; large rings {1 / np.median(values[large > 0]):.0f}")


if __name__ == "__main__":
    main()
